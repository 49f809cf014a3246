"""Sums over parameters, the only part of a step that couples them.

A Polyak step reads the parameters twice: once for a few inner products, and once to move them.
The first pass is what it costs over Adam, and three choices keep it short:

* The inner products are written as sums of elementwise terms. `jnp.vdot` flattens its operands,
  which explicitly sharded arrays refuse.
* One `lax.reduce` with several operands is one kernel and one trip through memory, where XLA may
  give each `jnp.sum` its own. The partitioner, though, gathers the partial results of such a
  reduction where it would all-reduce a scalar, so it is not used on a mesh. Its form depends on
  the device that the step is lowered for, and never on the host.
* The terms share nothing with the second pass but arrays that are in the state anyway. XLA stores
  a common subexpression such as D⁻¹d in full rather than compute it twice.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import platforms
from polyax._base.platforms import Arrays
from polyax._base.versions import varying_axes

_LONGEST_RUN = 4096  # terms that are added in sequence, beyond which they would lose accuracy
_SHORTEST_RUN = 16  # under which the partial sums take too much memory

Splits: TypeAlias = dict[Any, jax.Array]  # for each named axis, which leaves are split along it

_DECLARED: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("axes", default=())


def sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each of several arrays of one shape and dtype, in one pass where that can be."""
    is_on_a_mesh = any(jax.typeof(term).sharding.mesh.size > 1 for term in terms)
    if is_on_a_mesh or len(terms) == 1 or not terms[0].ndim:
        return tuple(map(jnp.sum, terms))
    return tuple(_joint_sums(terms[0].ndim)(*terms))


@functools.cache
def _joint_sums(count: int) -> platforms.ArrayFunction:
    """The function that sums its terms over their last `count` axes."""
    return platforms.specialized(
        "sums",
        lambda *terms: _separately(terms, count),
        cpu=lambda *terms: _run_by_run(terms, count),
        accelerator=lambda *terms: _all_at_once(terms, count),
    )


def _separately(terms: Arrays, count: int) -> Arrays:
    return [jnp.sum(term, tuple(range(-count, 0))) for term in terms]


def _jointly(terms: Arrays, count: int) -> Arrays:
    def add(left: Arrays, right: Arrays) -> Arrays:
        return [a + b for a, b in zip(left, right, strict=True)]

    zeros = [np.zeros((), term.dtype) for term in terms]
    axes = tuple(range(terms[0].ndim)[-count:])
    return jax.lax.reduce(list(terms), zeros, add, axes)


def _run_by_run(terms: Arrays, count: int) -> Arrays:
    """A CPU adds in sequence and on one thread, so a large array is summed row by row first."""
    kept = terms[0].shape[:-count]
    summed = terms[0].shape[-count:]
    if math.prod(summed) <= _LONGEST_RUN:
        return _jointly(terms, count)
    if _SHORTEST_RUN <= summed[-1] <= _LONGEST_RUN:
        return _run_by_run(_jointly(terms, 1), count - 1)
    run = math.gcd(math.prod(summed), _LONGEST_RUN)
    if run < _SHORTEST_RUN:
        return _separately(terms, count)
    return _run_by_run([term.reshape(*kept, -1, run) for term in terms], 2)


def _all_at_once(terms: Arrays, count: int) -> Arrays:
    """On a GPU, a joint reduction must keep no axis.

    XLA may lay that axis out innermost, and the kernel then needs more shared memory than there is.
    """
    keeps_an_axis = math.prod(terms[0].shape[:-count]) > 1
    return _separately(terms, count) if keeps_an_axis else _jointly(terms, count)


@contextlib.contextmanager
def declared(axes: tuple[Any, ...], split: list[bool]) -> Iterator[None]:
    """While an update is traced, says which leaves are split along axes that JAX does not track."""
    token = _DECLARED.set((*_DECLARED.get(), (axes, split)))
    try:
        yield
    finally:
        _DECLARED.reset(token)


def has_declared_axes() -> bool:
    return bool(_DECLARED.get())


def split_axes(leaves: Sequence[Any], loss: jax.Array | None) -> list[tuple[Any, ...]]:
    """For each leaf, the axes over which it is split among devices that share one loss.

    Along an axis on which the loss varies too, each device trains a model of its own.
    """
    found = [varying_axes(leaf) - varying_axes(loss) for leaf in leaves]
    for axes, split in _DECLARED.get():
        if all(split):
            split = [True] * len(leaves)
        elif len(split) != len(leaves):
            raise ValueError(
                "The `mask` of `across_shards` is for other leaves than this optimizer sees. Put "
                "`across_shards` inside `optax.masked` or `optax.partition`."
            )
        found = [own.union(axes) if mark else own for own, mark in zip(found, split, strict=True)]
    return [tuple(sorted(axes, key=str)) for axes in found]


def untracked_axes() -> list[Any]:
    """The axes of `pmap` and of `shard_map(check_vma=False)` that `across_shards` has not named."""
    named = {axis for axes, _ in _DECLARED.get() for axis in axes}
    axes = [axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis not in named]
    return [axis for axis in axes if axis not in varying_axes(jax.lax.axis_index(axis))]


def splits(gradients: Sequence[jax.Array], loss: jax.Array | None) -> Splits:
    """Along an untracked axis, a leaf is split if its gradient differs while the loss does not.

    A replicated leaf has one gradient, and separate models have losses of their own.
    """
    axes = untracked_axes()
    if loss is None or not axes:
        return {}
    marks = jnp.stack([loss, *(jnp.sum(jnp.abs(gradient)) for gradient in gradients)])
    found = {}
    for axis in axes:
        everywhere = jax.lax.all_gather(jax.lax.stop_gradient(marks), axis)
        differs = jnp.any(everywhere != everywhere[0], axis=0)
        found[axis] = differs[1:] & ~differs[0]
    return found


def with_other_shards(vector: jax.Array, splits: Splits) -> jax.Array:
    """Adds the other devices' shares to those entries or rows that are marked as split."""
    for axis, is_split in splits.items():
        vector = jnp.where(
            is_split.reshape(-1, *[1] * (vector.ndim - 1)), jax.lax.psum(vector, axis), vector
        )
    return vector


def once(array: jax.Array) -> jax.Array:
    """The array, which XLA then computes in one kernel, and does not copy into all that read it.

    All readers get the same bits, where each copy might fuse a product and a sum differently. For a
    GPU, XLA heeds the barrier. For a CPU it does not, but repeats no division. This one is by 1, in
    a form that it cannot see.
    """
    return jax.lax.optimization_barrier(
        array / jnp.where(jnp.isnan(array), 2, jnp.ones_like(array))
    )


def once_true(condition: jax.Array) -> jax.Array:
    """The same for a condition."""
    return once(condition.astype(jnp.float32)) > 0


def _add_up(scalars: list[jax.Array]) -> jax.Array:
    """The last of the running sums, which XLA computes once.

    It would copy a chain of additions, or a plain sum, into the kernel of each leaf that uses the
    result. The time to compile would then grow with the square of the number of leaves.
    """
    return jnp.cumsum(jnp.stack(scalars))[-1] if len(scalars) > 2 else sum(scalars[1:], scalars[0])


def total(parts: Iterable[Any], dtype: Any, loss: jax.Array | None) -> jax.Array:
    """Adds one scalar, or None, for each leaf, and the other devices' shares of a split leaf."""
    by_axes: dict[tuple[Any, ...], list[jax.Array]] = {}
    for part, axes in zip(parts := list(parts), split_axes(parts, loss), strict=True):
        if part is not None:
            by_axes.setdefault(axes, []).append(part.astype(dtype))
    owns = {axes: _add_up(scalars) for axes, scalars in by_axes.items()}
    shares = (jax.lax.psum(own, axes) if axes else own for axes, own in owns.items())
    return sum(shares, jnp.zeros((), dtype))


def each(
    parts: Sequence[jax.Array], leaves: Sequence[Any], dtype: Any, loss: jax.Array | None
) -> jax.Array:
    """The vectors of some `leaves` end to end, with all devices' shares of a split one."""
    shares = zip(parts, split_axes(leaves, loss), strict=True)
    wholes = [(jax.lax.psum(part, axes) if axes else part).astype(dtype) for part, axes in shares]
    return jnp.concatenate(wholes) if wholes else jnp.zeros(0, dtype)


def anywhere(flags: Iterable[jax.Array], loss: jax.Array | None) -> jax.Array:
    """Whether any entry of any of the arrays is true, on any device that shares the loss."""
    count = _add_up([jnp.zeros((), jnp.int32), *(jnp.any(f).astype(jnp.int32) for f in flags)])
    axes = (varying_axes(count) - varying_axes(loss)).union(*(axes for axes, _ in _DECLARED.get()))
    return (jax.lax.psum(count, tuple(sorted(axes, key=str))) if axes else count) > 0


def dot(left: Any, right: Any, dtype: Any, loss: jax.Array | None = None) -> jax.Array:
    """The inner product of two trees."""
    parts = jax.tree.map(lambda a, b: jnp.sum(a * b), left, right)
    return total(jax.tree.leaves(parts), dtype, loss)
