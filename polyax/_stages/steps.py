"""The closing stages, which solve the subproblem and return ordinary updates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax import _checks, _numerics, _sums, _trees
from polyax._stages.bound import LowerBound, TruncatedStepState
from polyax._stages.path import Path
from polyax._stages.root import decreasing_root
from polyax._stages.subproblem import Subproblem, loss_unit, products
from polyax._types import Scalar, ScalarOrSchedule, Transformation, Tree


def polyak_step_size(
    gap: jax.Array,
    steepness: jax.Array,
    cap: jax.Array,
    *,
    sound: jax.Array,
    when_flat: float = 0.0,
) -> tuple[jax.Array, jax.Array]:
    """τ = min{cap, ζ} and ζ = (gap)₊ / steepness. Both are NaN unless the inputs are `sound`."""
    adaptive = _numerics.divide(jnp.maximum(gap, 0), steepness, when_flat)
    sound = sound & jnp.isfinite(steepness) & ~jnp.isnan(gap)
    adaptive = jnp.where(sound, adaptive, jnp.nan)
    return jnp.minimum(cap, adaptive), adaptive


class _Descent:
    """How the linear model changes along a path, as a function of τ."""

    def __init__(self, path: Path, loss: jax.Array, dtype: Any, bent: bool) -> None:
        self._path, self._loss, self._dtype = path, loss, dtype
        unit = loss_unit(loss)
        self.unit = unit.astype(dtype)
        norms, steepness, decay_terms = [], [], []
        for leaf, decay, gain in zip(path.leaves, path.decays, path.gains, strict=True):
            if leaf.frozen:
                continue
            _, slope_param, slope_slope = products(leaf, unit)
            norms.append(leaf.scale * slope_slope)
            steepness.append(gain * slope_slope)
            if decay is not None:
                decay_terms.append(-decay * slope_param)
        # ‖d‖², and how fast the model falls with τ where no regularizer holds it back, in `unit`s.
        self.norm, self.steepness = self._total(norms), self._total(steepness)
        if bent:
            self.at_rest, self.slope_at_rest = self.at(jnp.zeros((), dtype))
        else:
            self.at_rest = self._total(decay_terms)

    def _total(self, parts: list[jax.Array]) -> jax.Array:
        return _sums.total(parts, self._dtype, self._loss)

    def at(self, step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """⟨d, x⁺ − x⟩ and its derivative in τ, from one pass."""
        moves, rates = jax.jvp(self._path.moves, (step_size,), (jnp.ones_like(step_size),))
        pairs = [
            _sums.sums(leaf.slope * move, leaf.slope * rate)
            for leaf, move, rate in zip(self._path.leaves, moves, rates, strict=True)
            if not leaf.frozen
        ]
        return self._total([p[0] for p in pairs]), self._total([p[1] for p in pairs])


def _search(
    descent: _Descent, gap: jax.Array, cap: jax.Array, straight: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """τ and ζ on a bent path (Schaipp, Lemma 4.12), given the ζ of the `straight` one.

    A proximal operator never lengthens a step, so the root is at least `straight`. Where that is 0
    or beyond the cap, or the model is still above f* at the cap, there is nothing to search.
    """

    def excess(step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
        change, slope = descent.at(step_size)
        return gap + change, slope

    open_question = (straight > 0) & (straight < cap)
    at_cap = jax.lax.cond(open_question, lambda: excess(cap)[0], lambda: jnp.zeros_like(gap))
    at_rest, interior = gap + descent.at_rest, open_question & (at_cap < 0)
    guess = _numerics.divide(at_rest, -descent.slope_at_rest)
    root = decreasing_root(excess, straight, cap, guess=guess, scale=at_rest, needed=interior)
    beyond = cap + _numerics.divide(at_cap * descent.unit, descent.steepness)
    adaptive = jnp.where(interior, root, jnp.where(open_question, beyond, straight))
    return jnp.minimum(cap, adaptive), adaptive


def truncated_step(
    learning_rate: ScalarOrSchedule,
    lower_bound: ScalarOrSchedule = 0.0,
    *,
    adapt_lower_bound: bool = False,
    c: Scalar = 1.0,
) -> Transformation:
    """The closing stage that stops a step where the model reaches the lower bound.

        x⁺ = x − τ D⁻¹d,    τ = min{α, ζ},    ζ = (h − f*)₊ / (c ‖d‖²_{D⁻¹})

    With weight decay or a regularizer, ζ is the step size at which the model reaches f* after
    their proximal operator. A zero slope gives τ = 0. A loss or a gradient that is not finite
    gives NaN updates. `update` needs `params` and `value`, and takes a `lower_bound` for this batch
    alone. The state is four scalars; see `diagnostics`.

    Args:
        learning_rate: α, the largest step size, or a schedule for it. It may be 0, and without
            weight decay or a regularizer it may be infinite.
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        adapt_lower_bound: If true, estimate f* online, never below `lower_bound`.
        c: Close only 1 / c of the gap h − f*.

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
    schedule = _checks.schedule_in("learning_rate", learning_rate, _checks.NONNEGATIVE_OR_INFINITE)
    bound = LowerBound(lower_bound, adapt_lower_bound)
    c = _checks.scalar_in("c", c, _checks.POSITIVE)

    def init(params: Tree) -> TruncatedStepState:
        state = bound.init(params)
        schedule(state.steps)
        return state

    def update(
        updates: Any,
        state: TruncatedStepState,
        params: Tree = None,
        *,
        value: Any = None,
        lower_bound: Any = None,
        **_: Any,
    ) -> tuple[Tree, TruncatedStepState]:
        subproblem = Subproblem.of(updates, value)
        _checks.required("params", params, "A Polyak step")
        dtype = state.step_size.dtype
        height = jnp.asarray(_checks.required("value", subproblem.value, "A Polyak step"), dtype)
        loss = height if subproblem.loss is None else subproblem.loss
        rate = schedule(state.steps)
        cap = jnp.asarray(rate, dtype)

        path = Path(subproblem, params, rate)
        descent = _Descent(path, loss, dtype, bent=bool(subproblem.regularizers))
        floor = bound.floor(state, lower_bound)
        target = bound.before_step(state, floor, height + descent.at_rest)
        gap = (height - target) / jnp.asarray(c, dtype)
        step_size, adaptive = polyak_step_size(
            (gap + descent.at_rest) * descent.unit,
            descent.steepness,
            cap,
            sound=jnp.isfinite(height),
        )
        if subproblem.regularizers:
            step_size, adaptive = _search(descent, gap, cap, adaptive)
        return path.updates(step_size), bound.after_step(
            state,
            floor,
            value=height,
            decrease=step_size * descent.norm / descent.unit,
            step_size=step_size,
            adaptive_step_size=adaptive,
        )

    return optax.GradientTransformationExtraArgs(init, update)


class LinearStepState(NamedTuple):
    """The step count and the last step's α."""

    steps: jax.Array
    step_size: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"step_size": self.step_size}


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
    schedule = _checks.schedule_in("learning_rate", learning_rate, _checks.NONNEGATIVE)

    def init(params: Tree) -> LinearStepState:
        _trees.check_real(params)
        count = jnp.zeros((), jnp.int32)
        schedule(count)
        return LinearStepState(count, jnp.zeros((), _trees.working_dtype(params)))

    def update(
        updates: Any, state: LinearStepState, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, LinearStepState]:
        subproblem = Subproblem.of(updates, value)
        if subproblem.weight_decay is not None or subproblem.regularizers:
            _checks.required("params", params, "A proximal step")
        rate = schedule(state.steps)
        path = Path(subproblem, subproblem.gradient if params is None else params, rate)
        step_size = _trees.cast_like(rate, state.step_size)
        count = optax.safe_increment(state.steps)
        return path.updates(step_size), LinearStepState(count, step_size)

    return optax.GradientTransformationExtraArgs(init, update)
