"""Batches whose loss or gradient is far out of line, or is not finite."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._auto.constants import CONSTANTS
from polyax._base import numerics, reductions, states, trees
from polyax._base.aliases import Transformation, Tree
from polyax._base.averages import mix
from polyax._core import Groups, Leaf, Path, Subproblem, stage


class OutlierState(NamedTuple):
    """What the stage remembers of the batches.

    Attributes:
        loss: The last loss that counted.
        change: The peak, which is the largest change of the loss so far.
        weight: The number of batches that counted.
        started: Whether there has been a batch.
        wary: Whether the last batch counted, so that the next one may be skipped.
        version: That of the format.
        steepest: The norm of the longest gradient that counted, after the first.
        at_limit: The share of the recent gradients that were exactly as long as that.
        skipped: The number of batches that were skipped for not being finite.
        broken: How many in a row have not been finite, up to the last.
    """

    loss: jax.Array
    change: jax.Array
    weight: jax.Array
    started: jax.Array
    wary: jax.Array
    version: jax.Array = states.ADDED
    steepest: jax.Array = states.ADDED
    at_limit: jax.Array = states.ADDED
    skipped: jax.Array = states.ADDED
    broken: jax.Array = states.ADDED

    def diagnostics(self) -> dict[str, jax.Array]:
        states.check(self, OutlierState)
        started, wary, broken = jax.tree.leaves((self.started, self.wary, self.broken))
        was_skipped = ((started == 1) & (wary == 0)) | (broken > 0)
        return {
            "outlier": was_skipped.astype(jnp.int32),
            "skipped_steps": self.skipped,
            "consecutive_skipped_steps": self.broken,
        }


def mark_outliers() -> Transformation:
    """A stage that tells the later ones to skip a batch that is broken or far out of line.

    Its gradient would shrink the steps for as long as the second moments remember it. A batch is
    skipped if its loss rises by over ten times the peak, which is the largest change so far. Each
    skip raises the peak tenfold. So a few corrupt batches are all skipped, while a task that keeps
    coming back is soon trained, however rare it is. The batch after a skipped one always counts, so
    a rise that lasts costs one step.

    A batch whose loss or gradient is not finite is skipped too. The tenth in a row is not, so a
    loss that stays NaN makes the updates NaN. A gradient that counts is clipped to ten times the
    longest so far, as by `clip_model`.

    It sets `Subproblem.outlier`, which every later stage heeds: it keeps its state, and the
    closing stage takes no step. So put it first, or after `clip_model`. The state is a few scalars.
    """

    def init(params: Tree) -> OutlierState:
        dtype = trees.working_dtype(params)
        return OutlierState(
            loss=jnp.zeros((), dtype),
            change=jnp.zeros((), dtype),
            weight=jnp.zeros((), dtype),
            started=states.flag(False),
            wary=states.flag(False),
            version=states.version(),
            steepest=jnp.zeros((), dtype),
            at_limit=jnp.zeros((), dtype),
            skipped=jnp.zeros((), jnp.int32),
            broken=jnp.zeros((), jnp.int32),
        )

    def update(
        subproblem: Subproblem, state: OutlierState, params: Tree
    ) -> tuple[Subproblem, OutlierState]:
        if subproblem.loss is None:  # the closing stage says so
            return subproblem, state
        # A kernel that fused the loss's last product with its rise would round it differently. A
        # loss that has not changed could then be skipped there, and counted in the next kernel.
        loss = reductions.once(trees.cast_like(subproblem.loss, state.loss))
        if subproblem.slope_weight is not None or subproblem.inverse_metric is not None:
            raise ValueError("`mark_outliers` must come before the average and the preconditioner.")
        norm = trees.cast_like(_norm(subproblem), loss)
        is_finite = jnp.isfinite(loss) & jnp.isfinite(norm)
        broken = jnp.where(is_finite, 0, optax.safe_increment(state.broken))
        is_dropped = ~is_finite & (broken < CONSTANTS.patience)

        is_high, after_the_loss = _judged(loss, state)
        is_high &= is_finite
        # Until two gradients have counted, there is none to go by. The first may be corrupt itself.
        longest = CONSTANTS.steepest_rise * state.steepest
        factor = jnp.where((norm > longest) & (longest > 0), numerics.divide(longest, norm), 1)
        counts = is_finite & ~is_high & (state.weight > 0)
        steepest = jnp.maximum(state.steepest, jnp.where(counts, factor * norm, 0))

        at_limit = _share_at_limit(norm, state)
        is_dropped = reductions.once_true(is_dropped)
        outlier = reductions.once_true(is_high | is_dropped)
        following = trees.select(is_finite, after_the_loss, state)._replace(
            steepest=steepest,
            at_limit=jnp.where(counts, at_limit, state.at_limit),
            skipped=jnp.where(is_dropped, optax.safe_increment(state.skipped), state.skipped),
            broken=broken,
        )
        factor = reductions.once(numerics.nan_unless(is_finite | is_dropped, factor))
        gradient, remake = _times(factor, subproblem.gradient, is_dropped)
        earlier_factor = subproblem.clip_factor
        if earlier_factor is None:
            earlier_factor = _outer_clip_factor(gradient, following.at_limit)

        # Even a share of 0 would keep a NaN, so a batch that is dropped gets finite stand-ins.
        factor = jnp.where(is_dropped, 1, factor * earlier_factor)
        loss = jnp.where(is_dropped, state.loss, loss)
        cleaned = subproblem.replace(gradient=gradient, slope=gradient, loss=loss, value=loss)
        marked = cleaned.replace(gap_scale=factor, clip_factor=factor, outlier=outlier)
        return marked.replace(remake=remake), following

    return stage(init, update, OutlierState)


def _norm(subproblem: Subproblem) -> jax.Array:
    """That of the gradient. It is infinite where the second moments would overflow."""

    def squares(leaf: Leaf) -> jax.Array:
        # The idle second sum keeps XLA from storing the squares.
        total, idle = reductions.sums(leaf.gradient**2, leaf.gradient)
        return jnp.where(leaf.scale == 0, 0, total + 0 * idle)

    path = Path.of(subproblem.replace(groups=subproblem.grouped()), None)
    return numerics.sqrt(path.total(path.each(squares)))


def _share_at_limit(norm: jax.Array, state: OutlierState) -> jax.Array:
    is_at_limit = jnp.abs(norm - state.steepest) < CONSTANTS.same_norm * state.steepest
    # The second batch sets the limit, so the third is the first that can meet it.
    share = jnp.maximum(1 / jnp.maximum(state.weight - 1, 1), 1 - CONSTANTS.noise_decay)
    return mix(state.at_limit, is_at_limit, share)


def _outer_clip_factor(gradient: Tree, at_limit: jax.Array) -> jax.Array:
    """If all gradients are equally long, Optax has clipped them, by a factor that is lost.

    A Polyak step would be too long by that factor, which only a large model minds. A gradient grows
    with its model, so the factor is taken to fall with the number of entries.
    """
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(gradient))
    assumed = CONSTANTS.many_entries / max(entries, CONSTANTS.many_entries)
    return jnp.where(at_limit > CONSTANTS.always_clipped, trees.cast_like(assumed, at_limit), 1)


def _judged(loss: jax.Array, state: OutlierState) -> tuple[jax.Array, OutlierState]:
    """Whether a finite loss is too high to count, and the state after it."""
    rise = loss - state.loss
    started = state.started == 1
    wary = state.wary == 1
    is_high = wary & (rise > CONSTANTS.outlier_rise * state.change)
    # The first loss may be corrupt itself, so the fall from it says nothing.
    seen = jnp.where(started & ~(wary & (state.weight == 1)), jnp.abs(rise), 0)
    raised = jnp.maximum(CONSTANTS.outlier_rise * state.change, CONSTANTS.least_threshold * rise)
    return is_high, state._replace(
        loss=jnp.where(is_high, state.loss, loss),
        change=jnp.where(is_high, raised, jnp.maximum(state.change, seen)),
        weight=jnp.where(is_high, state.weight, state.weight + 1),
        started=jnp.ones_like(state.started),
        wary=states.flag(~is_high),
    )


class _Cleaned(NamedTuple):
    """A gradient, and its `Subproblem.remake`."""

    gradient: Tree
    remake: Callable[[jax.Array], jax.Array]


def _times(factor: jax.Array, gradient: Tree, is_dropped: jax.Array) -> _Cleaned:
    def scaled(leaf: jax.Array) -> jax.Array:
        leaf = trees.widen(leaf)
        return jnp.where(is_dropped, 0, trees.cast_like(factor, leaf) * leaf)

    received = jax.tree.leaves(gradient)
    cleaned = Groups.map(scaled, received)
    numbers = {id(leaf): number for number, leaf in enumerate(cleaned)}

    def remake(array: jax.Array) -> jax.Array:
        number = numbers.get(id(array))
        if number is None or cleaned[number] is not array:
            return array
        return scaled(received[number])

    return _Cleaned(trees.structure(gradient).unflatten(cleaned), remake)
