"""Skipping a step that would spoil the run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, reductions, trees
from polyax._base.aliases import Transformation, Tree
from polyax._wrappers.accumulate import without_waiting
from polyax._wrappers.inner import with_extra_args


class SkipNonfiniteState(NamedTuple):
    skipped: jax.Array
    consecutive: jax.Array
    inner: optax.OptState

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"skipped_steps": self.skipped, "consecutive_skipped_steps": self.consecutive}


def _spoiled(old: Any, new: Any) -> jax.Array:
    """Where a leaf of the state has gone bad. A scalar, such as ζ or f*, may be infinite."""
    bad = jnp.isnan if jnp.ndim(new) == 0 else lambda x: ~jnp.isfinite(x)
    return bad(new) & ~bad(old)


def _inexact(tree: Tree) -> list[Any]:
    """The leaves that can be NaN, which a frozen integer and its gradient cannot."""
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]


def skip_nonfinite(inner: optax.GradientTransformation) -> Transformation:
    """Skips a step whose loss, gradient or result is NaN or infinite.

    The result is the update, the updated parameters and the inner state. A skipped step leaves the
    parameters and the inner state bit for bit as they were. It never gives up, so watch
    `skipped_steps` and `consecutive_skipped_steps` in `diagnostics`. Around `accumulate` it drops
    a bad micro-batch, or all that wait if their joint step is bad. Inside it, it drops the whole
    step. The state adds two counters.

    Args:
        inner: Any optimizer.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.skip_nonfinite(polyax.momo()), jnp.ones(2)
        >>> updates, state = tx.update(x, tx.init(x), x, value=jnp.nan)
        >>> print(x + updates, polyax.diagnostics(state)["skipped_steps"])
        [1. 1.] 1
    """
    inner = with_extra_args(inner)

    def init(params: Tree) -> SkipNonfiniteState:
        skipped = jnp.zeros((), jnp.int32)
        consecutive = jnp.zeros((), jnp.int32)
        return SkipNonfiniteState(skipped, consecutive, inner.init(params))

    def update(
        updates: Tree, state: SkipNonfiniteState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SkipNonfiniteState]:
        loss = checks.given_loss(extra_args)
        moves, inner_state = inner.update(updates, state.inner, params, **extra_args)
        result = moves if params is None else optax.apply_updates(params, moves)

        given = [~jnp.isfinite(leaf) for leaf in _inexact((loss, updates))]
        faults = [~jnp.isfinite(leaf) for leaf in _inexact(result)]
        for old, new in zip(*map(jax.tree.leaves, (state.inner, inner_state)), strict=True):
            if jnp.issubdtype(jnp.asarray(new).dtype, jnp.inexact):
                faults.append(_spoiled(old, new))
        bad_batch = reductions.anywhere(given, loss)
        bad_result = reductions.anywhere(faults, loss)
        skip = bad_batch | bad_result
        # A finite spike among the waiting micro-batches would spoil every later step too.
        before = trees.select(bad_batch, state.inner, without_waiting(state.inner))

        moves = trees.select(skip, jax.tree.map(trees.no_update, moves), moves)
        return moves, SkipNonfiniteState(
            skipped=jnp.where(skip, optax.safe_increment(state.skipped), state.skipped),
            consecutive=jnp.where(skip, optax.safe_increment(state.consecutive), 0),
            inner=trees.select(skip, before, inner_state),
        )

    return optax.GradientTransformationExtraArgs(init, update)
