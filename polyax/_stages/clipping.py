"""Gradient clipping that a Polyak step can follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._core import Leaf, Path, Subproblem, stage


class ClipModelState(NamedTuple):
    steps: jax.Array


def clip_model(max_norm: Scalar | None) -> Transformation:
    """A stage that clips the gradient by its global norm, and shortens the gap alike.

        g ← s g,    f − f* ← s (f − f*),    s = min{1, max_norm / ‖g‖}

    `optax.clip_by_global_norm` shortens the gradient alone. The loss then looks flatter than it is,
    and a Polyak step grows by 1 / s. Here that step stays as it was, while a step that the learning
    rate caps is clipped as usual. The stage goes first, or after `precondition_by_group` to leave
    frozen leaves out of the norm. The state is a step count.

    Args:
        max_norm: The longest gradient; positive. None clips nothing.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx, x = optax.chain(polyax.clip_model(1.0), polyax.momo_adam(1e3)), jnp.array(10.0)
        >>> print(x + tx.update(2 * x, tx.init(x), x, value=x**2)[0])
        5.0
    """
    if max_norm is not None:
        max_norm = checks.scalar_in("max_norm", max_norm, checks.POSITIVE)

    def init(params: Tree) -> ClipModelState:
        return ClipModelState(jnp.zeros((), jnp.int32))

    def update(
        subproblem: Subproblem, state: ClipModelState, params: Tree
    ) -> tuple[Subproblem, ClipModelState]:
        count = optax.safe_increment(state.steps)
        if max_norm is None:
            return subproblem, ClipModelState(count)
        if subproblem.slope_weight is not None or subproblem.inverse_metric is not None:
            raise ValueError("`clip_model` must come before the average and the preconditioner.")

        def squares(leaf: Leaf) -> jax.Array:  # in units of the limit, which keeps them in range
            total = jnp.sum((leaf.gradient / trees.cast_like(max_norm, leaf.gradient)) ** 2)
            return jnp.where(leaf.scale == 0, 0, total)

        path = Path.of(subproblem.replace(groups=subproblem.grouped()), None)
        excess = numerics.sqrt(path.total(map(squares, path.leaves)))
        factor = numerics.nan_unless(excess < jnp.inf, 1 / jnp.maximum(excess, 1))
        gradient = trees.combine((factor, subproblem.gradient))
        if subproblem.gap_scale is not None:
            factor *= subproblem.gap_scale
        clipped = subproblem.replace(gradient=gradient, slope=gradient, gap_scale=factor)
        return clipped.replace(clip_factor=factor, clipped_steps=count), ClipModelState(count)

    return stage(init, update, ClipModelState)
