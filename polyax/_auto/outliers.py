"""Batches whose loss is far out of line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._auto.constants import CONSTANTS
from polyax._base import states, trees
from polyax._base.aliases import Transformation, Tree
from polyax._core import Subproblem, stage


class OutlierState(NamedTuple):
    """What the stage remembers of the losses.

    Attributes:
        loss: The last loss that counted.
        change: The peak, which is the largest change of the loss so far.
        weight: The number of batches that counted.
        started: Whether there has been a batch.
        wary: Whether the last batch counted, so that the next one may be skipped.
    """

    loss: jax.Array
    change: jax.Array
    weight: jax.Array
    started: jax.Array
    wary: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        started, wary = jax.tree.leaves((self.started, self.wary))
        return {"outlier": ((started == 1) & (wary == 0)).astype(jnp.int32)}


def mark_outliers() -> Transformation:
    """A stage that tells the later ones to skip a batch whose loss is far out of line.

    Its gradient would shrink the steps for as long as the second moments remember it. A batch is
    skipped if its loss rises by over ten times the peak, which is the largest change so far. Each
    skip raises the peak tenfold. So a few corrupt batches are all skipped, while a task that keeps
    coming back is soon trained, however rare it is. The batch after a skipped one always counts, so
    a rise that lasts costs one step.

    It sets `Subproblem.outlier`, which every later stage heeds: it keeps its state, and the
    closing stage takes no step. So put it first, or after `clip_model`. The state is five scalars.
    """

    def init(params: Tree) -> OutlierState:
        dtype = trees.working_dtype(params)
        return OutlierState(
            loss=jnp.zeros((), dtype),
            change=jnp.zeros((), dtype),
            weight=jnp.zeros((), dtype),
            started=states.flag(False),
            wary=states.flag(False),
        )

    def update(
        subproblem: Subproblem, state: OutlierState, params: Tree
    ) -> tuple[Subproblem, OutlierState]:
        if subproblem.loss is None:  # the closing stage says so
            return subproblem, state
        loss = trees.cast_like(subproblem.loss, state.loss)
        rise = loss - state.loss
        started, wary = state.started == 1, state.wary == 1
        outlier = wary & (rise > CONSTANTS.outlier_rise * state.change)
        # The first loss may be corrupt itself, so the fall from it says nothing.
        seen = jnp.where(started & ~(wary & (state.weight == 1)), jnp.abs(rise), 0)
        raised = jnp.maximum(
            CONSTANTS.outlier_rise * state.change, CONSTANTS.least_threshold * rise
        )
        state = OutlierState(
            loss=jnp.where(outlier, state.loss, loss),
            change=jnp.where(outlier, raised, jnp.maximum(state.change, seen)),
            weight=jnp.where(outlier, state.weight, state.weight + 1),
            started=jnp.ones_like(state.started),
            wary=trees.cast_like(~outlier, state.wary),
        )
        return subproblem.replace(outlier=outlier), state

    return stage(init, update, OutlierState)
