"""The first idea: a batch counts only up to a few times the usual length of a gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._auto import constants
from polyax._auto.constants import Constants
from polyax._base import averages, numerics, reductions, states, trees
from polyax._base.aliases import Transformation, Tree
from polyax._core import Groups, Leaf, Path, Subproblem, Weighing, stage


class WeightState(NamedTuple):
    """What the stage remembers of the batches.

    Attributes:
        version: That of the format.
        counted: The number of batches that were finite.
        usual_length: The running geometric mean of the gradients' norms, or 0 before the first.
        variation: The running mean of how far a norm is from that, as a share of it.
        usual_clipping: The running mean of the factors by which gradients arrive clipped.
        outlier: Whether the last batch was skipped, or had less than its full weight.
        skipped: The number of batches that were not finite.
        broken: How many in a row have not been finite, up to the last.
    """

    version: jax.Array
    counted: jax.Array
    usual_length: jax.Array
    variation: jax.Array
    usual_clipping: jax.Array
    outlier: jax.Array
    skipped: jax.Array
    broken: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {
            "outlier": self.outlier,
            "skipped_steps": self.skipped,
            "consecutive_skipped_steps": self.broken,
        }


def mark_outliers() -> Transformation:
    """A stage that gives a batch less weight if it is far out of line, and none if it is broken.

        g ← w g,    w = min{1, 5 u / ‖g‖}

    u is the running geometric mean of ‖w g‖, so the limit follows a rise that lasts. The gap of a
    Polyak step is shortened by w too, as by `clip_model`. The later stages hold their averages in
    units of u. So a corrupt start, which nothing could tell from a sound one, leaves no trace.

    A batch whose loss or gradient is not finite is skipped: every later stage keeps its state, and
    no step is taken. The tenth in a row is not, so a loss that stays NaN makes the updates NaN.

    Put it first, or after `clip_model`. The state is a few scalars.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx, x = optax.chain(polyax.mark_outliers(), polyax.linear_step(1.0)), jnp.zeros(())
        >>> state = tx.init(x)
        >>> for gradient in (1.0, jnp.nan, 1e6):
        ...     update, state = tx.update(jnp.array(gradient), state, x, value=1.0)
        ...     print(f"{abs(update):.1f}")
        1.0
        0.0
        5.0
    """
    rule = constants.current()

    def init(params: Tree) -> WeightState:
        dtype = trees.working_dtype(params)
        return WeightState(
            version=states.version(),
            counted=jnp.zeros((), jnp.int32),
            usual_length=jnp.zeros((), dtype),
            variation=jnp.zeros((), dtype),
            usual_clipping=jnp.ones((), dtype),
            outlier=states.flag(False),
            skipped=jnp.zeros((), jnp.int32),
            broken=jnp.zeros((), jnp.int32),
        )

    def update(
        subproblem: Subproblem, state: WeightState, params: Tree
    ) -> tuple[Subproblem, WeightState]:
        if subproblem.loss is None:  # the closing stage says so
            return subproblem, state
        if subproblem.slope_weight is not None or subproblem.inverse_metric is not None:
            raise ValueError("`mark_outliers` must come before the average and the preconditioner.")
        loss = trees.cast_like(subproblem.loss, state.usual_length)
        length = trees.cast_like(_length(subproblem), loss)

        is_finite = jnp.isfinite(loss) & jnp.isfinite(length)
        broken = jnp.where(is_finite, 0, optax.safe_increment(state.broken))
        is_skipped = reductions.once_true(~is_finite & (broken < rule.patience))

        # A gradient of exactly 0 says nothing of the usual length.
        has_length = is_finite & (length > 0)
        length = jnp.where(has_length, length, state.usual_length)
        earlier = jnp.where(state.usual_length > 0, state.usual_length, length)
        excess = numerics.divide(length, earlier, 1)
        counted = jnp.where(is_finite, optax.safe_increment(state.counted), state.counted)
        share = averages.newest_share(counted, rule.memory, loss)
        rescaling = jnp.minimum(excess, rule.clip) ** share
        weight = numerics.nan_unless(is_finite | is_skipped, jnp.minimum(rule.clip / excess, 1))
        weight = reductions.once(weight)

        deviation = jnp.minimum(jnp.abs(excess - 1), 1)
        variation = averages.mix(state.variation, deviation, jnp.where(has_length, share, 0))
        clip_factor = subproblem.clip_factor
        if clip_factor is None:
            clip_factor = _outer_clip_factor(subproblem.gradient, variation, counted, rule)
        clip_factor = jnp.where(is_finite, clip_factor, state.usual_clipping)
        usual_clipping = averages.mix(state.usual_clipping, clip_factor, share)
        weighing = _weighing(weight, rescaling, clip_factor, usual_clipping, rule)

        # Even a share of 0 would keep a NaN, so a batch that is skipped gets finite stand-ins.
        gradient = _weighted(subproblem.gradient, weight, is_skipped)
        loss = jnp.where(is_skipped, 0, loss)
        weighted = subproblem.replace(
            gradient=gradient,
            slope=gradient,
            loss=loss,
            value=loss,
            gap_scale=weight * clip_factor,
            clipped_steps=jnp.maximum(counted, 1),
            outlier=is_skipped,
            weighing=weighing,
        )
        return weighted, WeightState(
            version=state.version,
            counted=counted,
            usual_length=rescaling * earlier,
            variation=variation,
            usual_clipping=usual_clipping,
            outlier=states.flag(is_skipped | (weighing.weight < 1)),
            skipped=jnp.where(is_skipped, optax.safe_increment(state.skipped), state.skipped),
            broken=broken,
        )

    return stage(init, update, WeightState)


def _length(subproblem: Subproblem) -> jax.Array:
    """That of the gradient. It is infinite where the second moments would overflow."""

    def squares(leaf: Leaf) -> jax.Array:
        return jnp.where(leaf.scale == 0, 0, jnp.sum(leaf.gradient**2))

    path = Path.of(subproblem.replace(groups=subproblem.grouped()), None)
    return numerics.sqrt(path.total(path.each(squares)))


def _weighing(
    weight: jax.Array,
    rescaling: jax.Array,
    clip_factor: jax.Array,
    usual_clipping: jax.Array,
    rule: Constants,
) -> Weighing:
    """A spike that clipping has hidden counts as it would have without."""
    spike = jnp.maximum(usual_clipping / clip_factor, 1)
    counted_spike = jnp.minimum(spike, rule.clip)
    return Weighing(
        weight=weight * jnp.where(spike > rule.clip, rule.clip / spike, 1),
        rescaling=reductions.once(rescaling),
        unclipping=counted_spike**2 / usual_clipping,
    )


def _outer_clip_factor(
    gradient: Tree, variation: jax.Array, counted: jax.Array, rule: Constants
) -> jax.Array:
    """If all gradients are equally long, Optax has clipped them, by a factor that is lost.

    A Polyak step would be too long by that factor, which only a large model minds. A gradient grows
    with its model, so the factor is taken to fall with the number of entries.
    """
    entries = float(sum(jnp.size(leaf) for leaf in jax.tree.leaves(gradient)))
    assumed = rule.smallness(trees.cast_like(entries, variation))
    return jnp.where((counted > 1) & (variation < rule.same_length), assumed, 1)


def _weighted(gradient: Tree, weight: jax.Array, is_skipped: jax.Array) -> Tree:
    def of_leaf(leaf: jax.Array) -> jax.Array:
        leaf = trees.widen(leaf)
        return jnp.where(is_skipped, 0, trees.cast_like(weight, leaf) * leaf)

    return trees.structure(gradient).unflatten(Groups.map(of_leaf, jax.tree.leaves(gradient)))
