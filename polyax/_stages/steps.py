"""The closing stages, which solve the subproblem and return ordinary updates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._formats import TruncatedStepState
from polyax._stages.bound import LowerBound, Truncation
from polyax._subproblem.inner_products import loss_unit, products, recall
from polyax._subproblem.leaf import Leaf
from polyax._subproblem.path import Path, Step, shrinkage
from polyax._subproblem.root import decreasing_root
from polyax._subproblem.subproblem import Subproblem

_barrier = jax.lax.optimization_barrier


def polyak_step_size(
    gap: jax.Array, steepness: jax.Array, cap: jax.Array, *, sound: Any, when_flat: float = 0.0
) -> tuple[jax.Array, jax.Array]:
    """τ = min{cap, ζ} and ζ = (gap)₊ / steepness. Both are NaN unless the inputs are `sound`."""
    adaptive = numerics.divide(jnp.maximum(gap, 0), steepness, when_flat)
    sound = sound & jnp.isfinite(steepness) & ~jnp.isnan(gap)
    adaptive = numerics.nan_unless(sound, adaptive)
    return jnp.minimum(cap, adaptive), adaptive


class StepRule(NamedTuple):
    """A rule for the step size, which `step_with` makes a closing stage of.

    Attributes:
        init: Maps the parameters to the rule's state.
        update: Maps a `Path` and that state to a step size, or else to a `path.step(...)`, and to
            the next state.
        nesterov: The share of the newest gradient in the direction of a step, beside the slope.
    """

    init: Callable[[Tree], Any]
    update: Callable[[Path, Any], tuple[Any, Any]]
    nesterov: float = 0.0


def step_with(rule: StepRule) -> Transformation:
    """The closing stage of a rule. It works after any preconditioner, decay and regularizer.

    The state is that of the rule. If that is a `NamedTuple` with a method `diagnostics()`, which
    returns a dict, `polyax.diagnostics` reports it.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> polyak = polyax.StepRule(lambda _: (), lambda p, state: (p.loss / p.steepness, state))
        >>> tx, x = polyax.step_with(polyak), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-0.5 -1. ]
    """
    if not all(callable(getattr(rule, name, None)) for name in ("init", "update")):
        raise TypeError(f"`rule` must be a `polyax.StepRule(init, update)`, but got {rule!r}.")

    def init(params: Tree) -> Any:
        trees.check_real(params)
        return rule.init(params)

    def update(updates: Any, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        subproblem = Subproblem.of(updates, **extra_args)
        path = Path(subproblem, params, getattr(rule, "nesterov", 0.0), extra_args)
        step, state = rule.update(path, state)
        if not isinstance(step, Step):
            step = path.step(checks.scalar_in("the rule's step size", step, checks.NONNEGATIVE))
        return path._updates(step), state

    return optax.GradientTransformationExtraArgs(init, update)


class _Descent:
    """How the linear model changes along a path at the learning rate α, as a function of τ."""

    def __init__(self, path: Path, rate: Scalar, loss: jax.Array) -> None:
        self._path, self._rate, unit = path, rate, loss_unit(loss)
        known, rows = recall(path.subproblem, path.params), list[Any]()
        for places, leaf in zip(path._groups.places, path._leaves, strict=True):
            if leaf.frozen:
                rows.append([None] * 3)
                continue
            _, slope_param, slope_slope = known.get((*places,)) or products(leaf, unit)
            decay, gain = shrinkage(leaf, rate)
            at_rest = None if decay is None else -decay * slope_param
            rows.append([leaf.scale * slope_slope, gain * slope_slope, at_rest])
        # ‖d‖², and how fast the model falls with τ where no regularizer holds it back, in `unit`s.
        totals = (path._total(row[k] for row in rows) for k in range(3))
        self.norm, self.steepness, self.from_decay = totals
        self.unit = unit.astype(self.norm.dtype)

    def at(self, step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """⟨d, x⁺ − x⟩ and its derivative in τ, from one pass."""

        def tied(leaf: Leaf) -> Leaf:
            """From a loop over τ, XLA would hoist and store whatever seems not to depend on it."""
            names = "param", "slope", "direction" if leaf.turned else "inverse_metric"
            arrays = {name: getattr(leaf, name) for name in names}
            return leaf._replace(**jax.tree.map(lambda x: _barrier((x, step_size))[0], arrays))

        leaves = [*map(tied, self._path._leaves)]
        moving = functools.partial(self._path._moves, leaves, rate=self._rate)
        moves, rates = jax.jvp(moving, (step_size,), (jnp.ones_like(step_size),))
        rows = [
            (None, None) if leaf.frozen else reductions.sums(leaf.slope * move, leaf.slope * rate)
            for leaf, move, rate in zip(leaves, moves, rates, strict=True)
        ]
        return self._path._total(x for x, _ in rows), self._path._total(x for _, x in rows)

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

    def update(path: Path, stored: TruncatedStepState) -> tuple[Step, TruncatedStepState]:
        subproblem, state = path.subproblem, Truncation(**stored.fields())
        checks.required("params", path.params, "A Polyak step")
        dtype, lower_bound = state.step_size.dtype, path.keywords.get("lower_bound")
        height = jnp.asarray(checks.required("value", subproblem.value, "A Polyak step"), dtype)
        loss = height if subproblem.loss is None else subproblem.loss
        rate = schedule(state.steps)
        cap, descent = jnp.asarray(rate, dtype), _Descent(path, rate, loss)
        at_rest = descent.from_decay
        if subproblem.regularizers and adapt_lower_bound:
            at_rest, _slope = descent.at(jnp.zeros_like(cap))
        floor = bound.floor(state, lower_bound)
        shortening = 1.0 if subproblem.gap_scale is None else subproblem.gap_scale
        fall = descent.norm / descent.unit / shortening  # of the model, for each unit of τ
        resting = height + at_rest / shortening
        gap = bound.gap(state, floor, height, resting, fall * jnp.asarray(c, dtype), loss)
        gap = shortening * gap / jnp.asarray(c, dtype)
        step_size, adaptive = polyak_step_size(
            (gap + at_rest) * descent.unit, descent.steepness, cap, sound=jnp.isfinite(height)
        )
        if subproblem.regularizers:
            adaptive = descent.search(gap, cap, guess=adaptive)
            step_size = jnp.minimum(cap, adaptive)
        step, below = path.step(step_size, rate), bound.is_below(state, loss, floor, lower_bound)
        estimate = bound.after_step(floor, height, step_size * fall)
        state = Truncation(optax.safe_increment(state.steps), step_size, adaptive, estimate, below)
        return step, TruncatedStepState.of(state)

    return step_with(StepRule(init, update))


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
        schedule(count := jnp.zeros((), jnp.int32))
        return LinearStepState(count, jnp.zeros((), trees.working_dtype(params)))

    def update(path: Path, state: LinearStepState) -> tuple[Step, LinearStepState]:
        step_size = trees.cast_like(rate := schedule(state.steps), state.step_size)
        count = optax.safe_increment(state.steps)
        return path.step(step_size, rate), LinearStepState(count, step_size)

    return step_with(StepRule(init, update))
