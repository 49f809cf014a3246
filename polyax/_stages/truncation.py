"""The closing stage that takes a Polyak step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import checks, numerics, reductions
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._base.root import decreasing_root
from polyax._core import Leaf, Path, Step, StepRule, step_with
from polyax._stages.lower_bound import LowerBound, StepSizes, TruncatedStepState
from polyax._stages.products import loss_unit, products


def polyak_step_size(
    gap: jax.Array,
    steepness: jax.Array,
    cap: jax.Array,
    *,
    sound: jax.Array,
    when_flat: float = 0.0,
) -> StepSizes:
    """τ = min{cap, ζ} and ζ = (gap)₊ / steepness. Both are NaN unless the inputs are `sound`."""
    adaptive = numerics.divide(jnp.maximum(gap, 0), steepness, when_flat)
    sound = sound & jnp.isfinite(steepness) & ~jnp.isnan(gap)
    adaptive = numerics.nan_unless(sound, adaptive)
    return StepSizes(jnp.minimum(cap, adaptive), adaptive)


class _Descent(NamedTuple):
    """How the linear model changes along a path, where no regularizer holds the step back.

    Attributes:
        unit: The `loss_unit`.
        norm: ⟨d, m D⁻¹d⟩, times `unit`.
        steepness: The fall of the model for each unit of τ, after weight decay, times `unit`.
        from_decay: Its change at τ = 0.
    """

    unit: jax.Array
    norm: jax.Array
    steepness: jax.Array
    from_decay: jax.Array


def _descent(path: Path, rate: Scalar) -> _Descent:
    of_leaves = products(path)
    squares = [own.slope_slope for own in of_leaves]
    along_params = [own.slope_param for own in of_leaves]
    shrinkages = [leaf.shrinkage(rate) for leaf in path.leaves]
    return _Descent(
        unit=loss_unit(path).astype(path.dtype),
        norm=_weighted(path, [leaf.scale for leaf in path.leaves], squares),
        steepness=_weighted(path, [own.gain for own in shrinkages], squares),
        from_decay=-_weighted(path, [own.decay for own in shrinkages], along_params),
    )


def _weighted(path: Path, weights: Sequence[Scalar | None], sums: Sequence[jax.Array]) -> jax.Array:
    """Σ weight × sum, over the leaves that move and have a weight.

    It is a product of two vectors, since a GPU would launch a kernel for each leaf's product.
    """
    counted = [
        x is not None and not leaf.frozen for leaf, x in zip(path.leaves, weights, strict=True)
    ]
    if not any(counted):
        return jnp.zeros((), path.dtype)
    pairs = zip(sums, counted, strict=True)
    vector = path.joined([(x if counts else jnp.zeros_like(x))[None] for x, counts in pairs])
    factors = jnp.array([0 if weight is None else weight for weight in weights], path.dtype)
    return reductions.once(jnp.sum(factors * vector))


def _change(path: Path, rate: Scalar, step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """⟨d, x⁺ − x⟩ and its derivative in τ, from one pass."""

    def tie(array: jax.Array) -> jax.Array:
        """From a loop over τ, XLA would hoist and store whatever seems not to depend on it."""
        return jax.lax.optimization_barrier((array, step_size))[0]

    def tied(leaf: Leaf) -> Leaf:
        leaf = leaf._replace(param=tie(leaf.param), slope=tie(leaf.slope))
        if leaf.direction is not None:
            return leaf._replace(direction=tie(leaf.direction))
        return leaf._replace(inverse_metric=jax.tree.map(tie, leaf.inverse_metric))

    path = path.replace(leaves=tuple(map(tied, path.leaves)))
    step, derivative = jax.jvp(
        lambda size: path.step(size, rate), (step_size,), (jnp.ones_like(step_size),)
    )
    changes: list[jax.Array | None] = [None] * len(path.leaves)
    slopes: list[jax.Array | None] = [None] * len(path.leaves)
    for i, leaf in enumerate(path.leaves):
        if not leaf.frozen:
            terms = leaf.slope * step.moves[i], leaf.slope * derivative.moves[i]
            changes[i], slopes[i] = reductions.sums(*terms)
    return path.total(changes), path.total(slopes)


def _search(
    path: Path, rate: Scalar, descent: _Descent, gap: jax.Array, guess: jax.Array
) -> StepSizes:
    """τ and ζ on a path that a regularizer bends (Schaipp, Lemma 4.12)."""

    def excess(step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
        change, slope = _change(path, rate, step_size)
        return gap + change, slope

    def reach(value: jax.Array) -> jax.Array:  # a proximal operator never lengthens a step
        return numerics.divide(value * descent.unit, descent.steepness)

    cap = jnp.asarray(rate, gap.dtype)
    adaptive = decreasing_root(excess, cap, guess=guess, reach=reach, scale=jnp.abs(gap))
    return StepSizes(jnp.minimum(cap, adaptive), adaptive)


def truncated_step(
    learning_rate: ScalarOrSchedule,
    lower_bound: ScalarOrSchedule = 0.0,
    *,
    adapt_lower_bound: bool = False,
    c: Scalar = 1.0,
    gap_share: ScalarOrSchedule = 1.0,
) -> Transformation:
    """The closing stage that stops a step where the model reaches the lower bound.

        x⁺ = x − τ D⁻¹d,    τ = min{α, ζ},    ζ = s (h − f*)₊ / (c ‖d‖²_{D⁻¹})

    With weight decay or a regularizer, ζ is the step size at which the model reaches f* after
    their proximal operator. A zero slope gives τ = 0. A loss or a gradient that is not finite
    gives NaN updates. `update` needs `params` and `value`, and takes a `lower_bound` for this batch
    alone. The state is a few scalars; see `diagnostics`.

    Args:
        learning_rate: α, the largest step size, or a schedule for it. It may be 0, and without
            weight decay or a regularizer it may be infinite.
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        adapt_lower_bound: If true, estimate f* online, never below `lower_bound`.
        c: Divides the gap h − f*, as in `sps`.
        gap_share: s, the share of the gap h − f* that one step may close, or a schedule for it. A
            learning-rate schedule has no effect while ζ is below α; this one has.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.truncated_step(100.0), jnp.array([1.0, 2.0])
        >>> updates, state = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(updates, polyax.diagnostics(state)["step_size"])
        [-0.5 -1. ] 0.25

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Lemmas 4.12 and 5.2, Algorithms 14, 15
        and 17.
    """
    schedule = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE_OR_INFINITE)
    bound = LowerBound(lower_bound, adapt_lower_bound, gap_share)
    c = checks.scalar_in("c", c, checks.POSITIVE)

    def init(params: Tree) -> TruncatedStepState:
        state = bound.init(params)
        schedule(state.steps)  # which checks its first value
        return state

    def update(path: Path, state: TruncatedStepState) -> tuple[Step, TruncatedStepState]:
        subproblem = path.subproblem
        dtype = state.step_size.dtype
        checks.required("params", path.params, "A Polyak step")
        height = jnp.asarray(checks.required("value", subproblem.value, "A Polyak step"), dtype)
        loss = height if subproblem.loss is None else subproblem.loss
        rate = schedule(state.steps)
        cap = jnp.asarray(rate, dtype)
        divisor = jnp.asarray(c, dtype)
        shortening = 1.0 if subproblem.gap_scale is None else subproblem.gap_scale

        descent = _descent(path, rate)
        at_rest = descent.from_decay
        if subproblem.regularizers and adapt_lower_bound:
            at_rest, _ = _change(path, rate, jnp.zeros_like(cap))
        fall = descent.norm / descent.unit / shortening  # of the model, for each unit of τ
        own_bound = path.keywords.get("lower_bound")
        stated = bound.floor(state, own_bound)
        floor = bound.lowered(state, stated, subproblem, own_bound)
        gap = bound.gap(state, floor, height, height + at_rest / shortening, fall * divisor, loss)
        gap = shortening * gap / divisor

        sizes = polyak_step_size(
            (gap + at_rest) * descent.unit, descent.steepness, cap, sound=jnp.isfinite(height)
        )
        if subproblem.regularizers:
            sizes = _search(path, rate, descent, gap, guess=sizes.adaptive)
        following = state.after(
            sizes,
            lower_bound=bound.after_step(floor, height, sizes.taken * fall),
            below_bound=bound.is_below(state, loss, stated, own_bound),
        )
        return path.step(sizes.taken, rate), following

    return step_with(StepRule(init, update, state_class=TruncatedStepState))
