"""Batches whose loss is far out of line."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import trees
from polyax._base.aliases import Transformation, Tree
from polyax._stages.averaging import advance, mix
from polyax._stages.subproblem import Subproblem

_OUT_OF_LINE = 30.0  # times the usual change of the loss


class OutlierState(NamedTuple):
    """The last loss that counted, its average change with that average's weight, and two flags.

    The stage is `wary` unless this is the first batch, or the one after an outlier.
    """

    loss: jax.Array
    change: jax.Array
    weight: jax.Array
    started: jax.Array
    wary: jax.Array


def mark_outliers() -> Transformation:
    """A stage that tells the later ones of `auto` to sit out a batch whose loss has leapt.

    Its gradient would shrink the steps for as long as the second moments remember it. The next
    batch always counts, so a rise that lasts costs one step. Judging by the loss takes no pass over
    the gradient.
    """

    def init(params: Tree) -> OutlierState:
        loss, change, weight = (jnp.zeros((), trees.working_dtype(params)) for _ in range(3))
        return OutlierState(loss, change, weight, jnp.zeros((), bool), jnp.zeros((), bool))

    def update(
        updates: Any, state: OutlierState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Subproblem, OutlierState]:
        subproblem = Subproblem.of(updates, value)
        if subproblem.loss is None:  # the closing stage says so
            return subproblem, state
        loss = trees.cast_like(subproblem.loss, state.loss)
        rise = loss - state.loss
        outlier = state.wary & (state.change > 0) & (rise > _OUT_OF_LINE * state.change)
        outlier |= state.wary & (state.weight == 0) & (rise > 0)  # nothing to judge by yet
        weight, share = advance(state.weight, 0.9)
        counts = state.started & ~outlier
        change = jnp.where(counts, mix(state.change, jnp.abs(rise), share), state.change)
        weight = jnp.where(counts, weight, state.weight)
        state = OutlierState(
            jnp.where(outlier, state.loss, loss), change, weight, state.started | ~outlier, ~outlier
        )
        return subproblem.replace(_outlier=outlier), state

    return optax.GradientTransformationExtraArgs(init, update)
