"""Parameters that are split along an axis which JAX does not track."""

from collections.abc import Hashable
from typing import Any

import jax
import optax

from polyax._base import checks, reductions, trees, versions
from polyax._base.aliases import Mask, Transformation, Tree
from polyax._wrappers.inner import with_extra_args


def across_shards(
    inner: optax.GradientTransformation, axis_name: Hashable, mask: Mask = None
) -> Transformation:
    """Makes the sums over parameters in `inner` run over all the devices that share them.

    Under `pmap` and `shard_map(check_vma=False)`, a shard of the parameters looks like a whole
    model. Each would claim the whole gap of the loss, and the step would be far too long. Under
    `jit`, and for parameters that are replicated, this wrapper is not needed.

    `value` must be the whole loss, the same on every device. Only Polyax's own sums are joined,
    not those of an Optax transformation in `inner`. The state is that of `inner`.

    Args:
        inner: Any optimizer, with its wrappers, and not yet under `jit`.
        axis_name: The named axis along which leaves are split, or a tuple of several.
        mask: True for the leaves that are split, and False for those that are replicated; see
            `proximal_weight_decay`. By default all are split.

    Example:
        >>> import jax, jax.numpy as jnp, polyax
        >>> tx = polyax.across_shards(polyax.momo(100.0), "shards")
        >>> def step(x):
        ...     loss = jax.lax.psum(x @ x, "shards")
        ...     return x + tx.update(2 * x, tx.init(x), x, value=loss)[0]
        >>> print(jax.vmap(step, axis_name="shards")(jnp.array([[2.0, 4.0], [6.0, 8.0]])))
        [[1. 2.]
         [3. 4.]]
    """
    inner = with_extra_args(inner)
    axes = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        tree = updates if params is None else params
        split = jax.tree.leaves(trees.static_mask("mask", mask, tree))
        _check(axes, tree, split, checks.given_loss(extra_args))
        with reductions.declared(axes, split):
            return inner.update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(inner.init, update)


def _check(axes: tuple[Any, ...], params: Tree, split: list[bool], loss: Any) -> None:
    """Compares the declaration with what JAX knows, which under `check_vma=True` is all of it."""
    for axis in axes:
        try:
            tracked = axis in versions.varying_axes(jax.lax.axis_index(axis))
        except NameError:
            raise ValueError(
                f"`across_shards` sums over the axis {axis!r}, but `update` runs under no `pmap` "
                "or `shard_map` with that name. Under `jit` alone, leave the wrapper out."
            ) from None
        if axis in versions.varying_axes(loss):
            raise ValueError(
                f"`value` differs between the shards. Pass `jax.lax.psum(loss, {axis!r})`, or its "
                "`pmean` if that is what you differentiate."
            )
        for (path, leaf), mark in zip(jax.tree.leaves_with_path(params), split, strict=True):
            if tracked and mark != (axis in versions.varying_axes(leaf)):
                raise ValueError(
                    f"`params{jax.tree_util.keystr(path)}` is {'not ' * mark}split along {axis!r}. "
                    f"Mark it {not mark} in the `mask` of `across_shards`."
                )
