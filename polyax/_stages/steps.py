"""The closing stages, which solve the subproblem and return ordinary updates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._stages.bound import LowerBound, TruncatedStepState
from polyax._subproblem.inner_products import Products, loss_unit, products, recall
from polyax._subproblem.path import Path
from polyax._subproblem.root import decreasing_root
from polyax._subproblem.subproblem import Subproblem


def polyak_step_size(
    gap: jax.Array,
    steepness: jax.Array,
    cap: jax.Array,
    *,
    sound: jax.Array,
    when_flat: float = 0.0,
) -> tuple[jax.Array, jax.Array]:
    """τ = min{cap, ζ} and ζ = (gap)₊ / steepness. Both are NaN unless the inputs are `sound`."""
    adaptive = numerics.divide(jnp.maximum(gap, 0), steepness, when_flat)
    sound = sound & jnp.isfinite(steepness) & ~jnp.isnan(gap)
    adaptive = numerics.nan_unless(sound, adaptive)
    return jnp.minimum(cap, adaptive), adaptive


class _Descent:
    """How the linear model changes along a path, as a function of τ."""

    def __init__(self, path: Path, known: dict[int, Products], loss: jax.Array, dtype: Any) -> None:
        self._path, self._loss, self._dtype = path, loss, dtype
        unit = loss_unit(loss)
        self.unit = unit.astype(dtype)
        norms, steepness, decay_terms = {}, {}, {}
        for i, leaf in enumerate(path.leaves):
            if leaf.frozen:
                continue
            _, slope_param, slope_slope = known.get(i) or products(leaf, unit)
            norms[i], steepness[i] = leaf.scale * slope_slope, path.gains[i] * slope_slope
            if (decay := path.decays[i]) is not None:
                decay_terms[i] = -decay * slope_param
        # ‖d‖², and how fast the model falls with τ where no regularizer holds it back, in `unit`s.
        self.norm, self.steepness = self._total(norms), self._total(steepness)
        self.from_decay = self._total(decay_terms)

    def _total(self, parts: dict[int, Any]) -> jax.Array:
        return reductions.total(
            map(parts.get, range(len(self._path.leaves))), self._dtype, self._loss
        )

    def at(self, step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """⟨d, x⁺ − x⟩ and its derivative in τ, from one pass."""
        path = self._path.tied_to(step_size)
        moves, rates = jax.jvp(path.moves, (step_size,), (jnp.ones_like(step_size),))
        changes, slopes = {}, {}
        for i, leaf in enumerate(path.leaves):
            if not leaf.frozen:
                changes[i], slopes[i] = reductions.sums(
                    leaf.slope * moves[i], leaf.slope * rates[i]
                )
        return self._total(changes), self._total(slopes)

    def search(self, gap: jax.Array, cap: jax.Array, guess: jax.Array) -> jax.Array:
        """ζ on a path that a regularizer bends (Schaipp, Lemma 4.12)."""

        def excess(step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
            change, slope = self.at(step_size)
            return gap + change, slope

        def reach(value: jax.Array) -> jax.Array:  # a proximal operator never lengthens a step
            return numerics.divide(value * self.unit, self.steepness)

        return decreasing_root(excess, cap, guess=guess, reach=reach, scale=jnp.abs(gap))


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
    alone. The state is four scalars; see `diagnostics`.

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
        schedule(state.steps)
        return state

    def update(
        updates: Any,
        state: TruncatedStepState,
        params: Tree = None,
        *,
        lower_bound: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, TruncatedStepState]:
        subproblem = Subproblem.of(updates, **extra_args)
        checks.required("params", params, "A Polyak step")
        dtype = state.step_size.dtype
        height = jnp.asarray(checks.required("value", subproblem.value, "A Polyak step"), dtype)
        loss = height if subproblem.loss is None else subproblem.loss
        rate = schedule(state.steps)
        cap = jnp.asarray(rate, dtype)

        path = Path(subproblem, params, rate)
        descent = _Descent(path, recall(subproblem, params), loss, dtype)
        at_rest = descent.from_decay
        if subproblem.regularizers and adapt_lower_bound:
            at_rest, _slope = descent.at(jnp.zeros_like(cap))
        floor = bound.floor(state, lower_bound)
        shortening = 1.0 if subproblem.gap_scale is None else subproblem.gap_scale
        fall = descent.norm / descent.unit / shortening  # of the model, for each unit of τ
        gap = bound.gap(
            state, floor, height, height + at_rest / shortening, fall * jnp.asarray(c, dtype), loss
        )
        gap = shortening * gap / jnp.asarray(c, dtype)
        step_size, adaptive = polyak_step_size(
            (gap + at_rest) * descent.unit, descent.steepness, cap, sound=jnp.isfinite(height)
        )
        if subproblem.regularizers:
            adaptive = descent.search(gap, cap, guess=adaptive)
            step_size = jnp.minimum(cap, adaptive)
        return path.updates(step_size), bound.after_step(
            state,
            floor,
            value=height,
            below=bound.is_below(state, loss, floor, lower_bound),
            decrease=step_size * fall,
            step_size=step_size,
            adaptive_step_size=adaptive,
        )

    return optax.GradientTransformationExtraArgs(init, update)


class LinearStepState(NamedTuple):
    """The step count and the last step's α."""

    steps: jax.Array
    step_size: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"steps": self.steps, "step_size": self.step_size}


def linear_step(learning_rate: ScalarOrSchedule) -> Transformation:
    """The closing stage that solves the subproblem without its lower bound.

        x⁺ = prox(x − α D⁻¹d)

    It turns the stages into SGD, Adam, AdaGrad and their proximal forms. `update` needs no `value`,
    and `params` only for weight decay or a regularizer. The state is two scalars.

    Args:
        learning_rate: α, or a schedule for it; finite and at least 0.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithms 1 and 4.
    """
    schedule = checks.schedule_in("learning_rate", learning_rate, checks.NONNEGATIVE)

    def init(params: Tree) -> LinearStepState:
        trees.check_real(params)
        count = jnp.zeros((), jnp.int32)
        schedule(count)
        return LinearStepState(count, jnp.zeros((), trees.working_dtype(params)))

    def update(
        updates: Any, state: LinearStepState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, LinearStepState]:
        subproblem = Subproblem.of(updates, **extra_args)
        if subproblem.weight_decay is not None or subproblem.regularizers:
            checks.required("params", params, "A proximal step")
        rate = schedule(state.steps)
        path = Path(subproblem, subproblem.gradient if params is None else params, rate)
        step_size = trees.cast_like(rate, state.step_size)
        count = optax.safe_increment(state.steps)
        return path.updates(step_size), LinearStepState(count, step_size)

    return optax.GradientTransformationExtraArgs(init, update)
