"""The snapshot option that SVRG and SNSPP share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, trees
from polyax._base.aliases import Transformation, Tree
from polyax._base.averages import mix


class SnapshotAverageState(NamedTuple):
    phase: jax.Array
    mean: Tree
    inner: optax.OptState


def with_snapshot(inner: Transformation, snapshot: str, period: Any) -> Transformation:
    """For "average", ends every period of `inner` at the mean of that period's iterates."""
    if checks.choice("snapshot", snapshot, "last", "average") == "last":
        return inner

    def init(params: Tree) -> SnapshotAverageState:
        inner_state = inner.init(params)
        return SnapshotAverageState(jnp.zeros((), jnp.int32), trees.zeros_like(params), inner_state)

    def update(
        updates: Tree, state: SnapshotAverageState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SnapshotAverageState]:
        moves, inner_state = inner.update(updates, state.inner, params, **extra_args)
        share = 1 / (state.phase + 1).astype(trees.working_dtype(params))
        iterate = trees.combine((1.0, params), (1.0, moves))
        mean = jax.tree.map(lambda old, new: mix(old, new, share), state.mean, iterate)
        phase = (state.phase + 1) % period
        moves = trees.select(phase == 0, trees.move_to(mean, params), moves)
        return moves, SnapshotAverageState(phase, mean, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
