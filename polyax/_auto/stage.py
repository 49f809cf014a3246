"""The closing stage that needs neither a learning rate nor a lower bound."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._auto import cap, measurements, rounding, rule
from polyax._auto.constants import CONSTANTS
from polyax._auto.history import History
from polyax._auto.measurements import Bearings, LeafSums
from polyax._auto.rule import Situation
from polyax._auto.units import Units
from polyax._base import checks, control_flow, numerics, reductions, states, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._base.averages import mix
from polyax._core import Path, Step, StepRule, step_with


class ProgressStepState(NamedTuple):
    """The state of `progress_step`.

    Attributes:
        version: That of the format.
        steps: How many have been taken.
        steps_left: How many are left, or None without a horizon.
        rate: r, before `scale` and the decay.
        step_size: The last step's, after both.
        gap: The estimate from which r came.
        history: The losses since the last restart.
        bearings: The last that were measured.
        restarts: How often the history has been dropped.
        at_floor: See `rule.Decision`.
        at_growth_limit: See `rule.Decision`.
        rounded_away: The share of the last step that is too small for half precision.
        answer: The average of the iterates, or None with a horizon.
        units: Those of the leaves, in the order of the tree.
    """

    version: jax.Array
    steps: jax.Array
    steps_left: jax.Array | None
    rate: jax.Array
    step_size: jax.Array
    gap: jax.Array
    history: History
    bearings: Bearings
    restarts: jax.Array
    at_floor: jax.Array
    at_growth_limit: jax.Array
    rounded_away: jax.Array
    answer: Tree | None
    units: Units = states.ADDED

    def diagnostics(self) -> dict[str, jax.Array]:
        reported = {
            "steps": self.steps,
            "step_size": self.step_size,
            "adaptive_step_size": self.rate,
            "gap": self.gap,
            "restarts": self.restarts,
            "at_floor": self.at_floor,
            "at_growth_limit": self.at_growth_limit,
            "capped": self.bearings.capped,
            "rounded_away": self.rounded_away,
        }
        return reported if self.steps_left is None else reported | {"steps_left": self.steps_left}

    def eval_params(self, params: Tree) -> Tree:
        return params if self.answer is None else self.answer


def progress_step(
    num_steps: int | jax.Array | None = None,
    *,
    scale: ScalarOrSchedule = 1.0,
    max_rate: Scalar | None = None,
    step_sizes: Sequence[float] | np.ndarray | None = None,
) -> Transformation:
    """The closing stage that takes a Polyak step, with a gap estimated from the run's progress.

        x⁺ = prox(x − s (1 − t/T) r D⁻¹(0.85 d + 0.15 g))

    The rate r follows the gap over the squared norm of the gradient, within bounds that the manual
    lists. An offset or a scale of the loss changes nothing. The rule is Polyax's own and empirical.
    Its floor needs `momentum` or `average_model`, and its ceiling a preconditioner.

    Without `num_steps` there is no decay, and the answer is an average of the iterates: take it
    from `eval_params`. That adds a copy of the parameters to the state, which is otherwise a few
    numbers for each leaf. Moves of half-precision parameters are rounded at random, so that small
    ones count.

    After `num_steps` the updates are zero, `steps_left` in `diagnostics` is negative, and outside
    `jit` there is a warning. To extend a run, go on from its state with a larger `num_steps`.

    `update` needs `params` and `value`, the loss without any penalty.

    Args:
        num_steps: T, the length of the run, or None if that is not known.
        scale: s, a factor on the rate, or a schedule for it.
        max_rate: The rate s r never exceeds this. After Adam's, SOAP's or Muon's preconditioner, it
            is in the units of Adam's learning rate.
        step_sizes: s (1 − t/T) r for each of the T steps, in place of the rule's choice, such as
            `Run.step_sizes`. The factors on single leaves and entries still apply.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx = optax.chain(polyax.precondition_by_adam(), polyax.progress_step(200))
        >>> x = jnp.array([300.0, -400.0])
        >>> state = tx.init(x)
        >>> for _ in range(200):
        ...     updates, state = tx.update(2 * x, state, x, value=x @ x - 7)
        ...     x += updates
        >>> print(x @ x < 1e-2)
        True
    """
    if isinstance(num_steps, float):
        raise ValueError(
            f"`num_steps` must be an integer, but got {num_steps}. There is no learning rate."
        )
    if num_steps is not None:
        num_steps = checks.count_in("num_steps", num_steps)
    schedule = checks.schedule_in("scale", scale, checks.NONNEGATIVE)
    if max_rate is not None:
        max_rate = checks.scalar_in("max_rate", max_rate, checks.POSITIVE)
    given = None if step_sizes is None else _checked(step_sizes, num_steps)

    def init(params: Tree) -> ProgressStepState:
        dtype = trees.working_dtype(params)
        steps = jnp.zeros((), jnp.int32)
        schedule(steps)  # which checks its first value
        return ProgressStepState(
            version=states.version(),
            steps=steps,
            steps_left=None if num_steps is None else jnp.array(num_steps, jnp.int32),
            rate=jnp.full((), CONSTANTS.first_rate, dtype),
            step_size=jnp.zeros((), dtype),
            gap=jnp.zeros((), dtype),
            history=History.blank(dtype),
            bearings=Bearings(jnp.zeros((), dtype), jnp.zeros((), dtype), states.flag(False)),
            restarts=jnp.zeros((), jnp.int32),
            at_floor=states.flag(False),
            at_growth_limit=states.flag(False),
            rounded_away=jnp.zeros((), dtype),
            answer=trees.copy(params) if num_steps is None else None,
            units=Units.blank(len(jax.tree.leaves(params)), dtype),
        )

    def update(path: Path, state: ProgressStepState) -> tuple[Step, ProgressStepState]:
        checks.required("params", path.params, "The progress step")
        checks.required("value", path.subproblem.loss, "The progress step")
        if (num_steps is None) != (state.steps_left is None):
            raise ValueError("A run cannot switch between having a `num_steps` and having none.")
        steps_left = None if num_steps is None else num_steps - state.steps
        counts = _counts(path, steps_left, num_steps)
        factor = trees.cast_like(schedule(state.steps), state.rate)
        decay = _decay(steps_left, num_steps, state.rate)
        given_rate = None
        if given is not None:
            given_size = trees.cast_like(given, state.rate).at[state.steps].get(mode="clip")
            given_rate = numerics.divide(given_size, factor * decay)

        # Measure.
        path = measurements.with_a_limited_preconditioner(path, CONSTANTS)
        sums = measurements.leaf_sums(path, state.rate, CONSTANTS)
        order = np.array([number for places in path.groups.places for number in places], int)
        units, bearings = _surveyed(path, state, order, sums, factor, counts)
        trained = jnp.where(sums.norms > 0, sums.counts, 0)
        leaf_factors = units.current * units.boosts(trained, state.rate, num_steps, CONSTANTS)
        measured = measurements.measure(path, sums, leaf_factors, CONSTANTS)

        # Remember.
        restarts = state.history.is_outdated(CONSTANTS) & counts
        earlier = trees.select(restarts, History.blank(path.dtype), state.history)
        # The first loss is left out, since nothing could show that its batch was corrupt.
        earlier = earlier._replace(age=jnp.where(state.steps < 2, 0, earlier.age))
        history = earlier.after(measured.loss, measured.norm, CONSTANTS)

        # Decide.
        situation = Situation(
            last_rate=jnp.where(restarts, CONSTANTS.restart_share * state.rate, state.rate),
            has_moved=state.step_size > 0,
            history=history,
            is_silent=earlier.is_silent(measured.loss, CONSTANTS),
            measured=measured,
            bearings=bearings,
            leaf_factors=leaf_factors,
            density=units.density,
            num_steps=num_steps,
            steps_left=steps_left,
            scale=factor,
            max_rate=max_rate,
            given_rate=given_rate,
        )
        decision = rule.decide(situation, CONSTANTS)

        # Step.
        undecayed = reductions.once(jnp.where(counts, factor * decision.rate, 0))
        step_size = undecayed * decay
        sound = jnp.isfinite(measured.loss + measured.norm) & _is_whole(state)
        step_size = reductions.once(numerics.nan_unless(sound, step_size))
        shares = decision.leaf_shares
        factors = cap.factors(path, measured, units, shares, undecayed, CONSTANTS)
        step = path.step(step_size, factors=factors)

        return rounding.at_random(path, step, state.steps), ProgressStepState(
            version=state.version,
            steps=optax.safe_increment(state.steps),
            steps_left=None if steps_left is None else steps_left - 1,
            rate=jnp.where(counts, decision.rate, state.rate),
            step_size=step_size,
            gap=jnp.where(counts, decision.gap, state.gap),
            history=trees.select(counts, history, state.history),
            bearings=bearings,
            restarts=jnp.where(restarts, state.restarts + 1, state.restarts),
            at_floor=states.flag(decision.at_floor & counts),
            at_growth_limit=states.flag(decision.at_growth_limit & counts),
            rounded_away=rounding.share_too_small(path, step),
            answer=None if state.answer is None else _averaged(state, path, step),
            units=units.reordered(np.argsort(order)),
        )

    return step_with(
        StepRule(
            init, update, CONSTANTS.nesterov, handles_outliers=True, state_class=ProgressStepState
        )
    )


def _checked(
    step_sizes: Sequence[float] | np.ndarray, num_steps: int | jax.Array | None
) -> np.ndarray:
    sizes = np.asarray(step_sizes, float)
    if checks.is_traced(num_steps) or sizes.shape != (num_steps,):
        raise ValueError(
            f"`step_sizes` must have one number for each of `num_steps`, which is {num_steps}, "
            f"but has the shape {sizes.shape}."
        )
    if not np.all((sizes >= 0) & (sizes < np.inf)):
        raise ValueError("`step_sizes` must be finite and at least 0.")
    return sizes


def _counts(
    path: Path, steps_left: jax.Array | None, num_steps: int | jax.Array | None
) -> bool | jax.Array:
    """Whether this batch makes a step. It does not after the run's end, or as an outlier."""
    under_way: bool | jax.Array = True if steps_left is None else steps_left > 0
    if not checks.is_traced(under_way) and not under_way:
        warnings.warn(
            f"This optimizer has taken its {num_steps} steps, and its updates are now zero. To "
            "train on, keep the state and pass a larger `num_steps`. For a run of unknown length, "
            "leave `num_steps` out.",
            stacklevel=4,
        )
    outlier = path.subproblem.outlier
    return under_way if outlier is None else under_way & ~outlier


def _decay(
    steps_left: jax.Array | None, num_steps: int | jax.Array | None, like: jax.Array
) -> Scalar:
    if steps_left is None:
        return 1.0
    return trees.cast_like(jnp.maximum(steps_left, 0), like) / trees.cast_like(num_steps, like)


def _is_whole(state: ProgressStepState) -> jax.Array:
    """Every step leaves a unit. Steps without one come from a checkpoint of an earlier format, of
    which Orbax's `partial_restore` has taken only the fields whose names it knew.
    """
    whole = (state.steps == 0) | (state.bearings.unit != 0)
    if not checks.is_traced(whole) and not whole:
        raise ValueError(f"Only a part of this state was restored. {states.UPGRADE}")
    return whole


def _surveyed(
    path: Path,
    state: ProgressStepState,
    order: np.ndarray,
    sums: LeafSums,
    factor: jax.Array,
    counts: bool | jax.Array,
) -> tuple[Units, Bearings]:
    """What takes further passes, and so is measured only now and then.

    `order` has the places in the tree of the path's leaves, whose groups may differ between runs.
    """
    earlier = state.units.reordered(order)

    def survey() -> tuple[Units, Bearings]:
        measured = measurements.measure(path, sums, earlier.current, CONSTANTS)
        rate = factor * state.rate
        leaves = [x._replace(gradient=path.subproblem.remake(x.gradient)) for x in path.leaves]
        remade = path.replace(leaves=tuple(leaves))
        factors = cap.factors(remade, measured, earlier, earlier.current, rate, CONSTANTS)
        rare = measurements.second_pass(remade, factors, earlier)
        units = earlier
        if measured.is_preconditioned:  # or the length of a step depends on its gradient anyway
            units = earlier.after(measurements.survey(sums, rare), CONSTANTS)
        bearings = measurements.take_bearings(measured, rare, units, CONSTANTS)
        is_wanted = (counts & (is_regular | (earlier.usual_steepness == 0))) | (state.steps == 0)
        return trees.select(is_wanted, (units, bearings), (earlier, state.bearings))

    # A skipped batch is no guide, so the first steps stand by to take its place. The data cannot
    # decide when to look, since devices with models of their own meet in a survey.
    is_regular = (state.steps < 2) | (state.steps % CONSTANTS.measuring_period == 0)
    due = is_regular | (state.steps < CONSTANTS.patience)
    return control_flow.when(due, survey, (earlier, state.bearings))


def _averaged(state: ProgressStepState, path: Path, step: Step) -> Tree:
    """The average of the iterates, which keeps the zeros that a regularizer makes."""
    window = CONSTANTS.answer_window
    share = window / (state.steps.astype(path.dtype) + window)
    sparse = {i for own in path.regularized if own.leafwise for i in own.numbers}
    averages = []
    for i, old in enumerate(path.groups.stack(state.answer)):
        point = path.leaves[i].param + step.moves[i]
        average = jnp.where(point == old, old, mix(old, point, share))
        averages.append(jnp.where(point == 0, 0, average) if i in sparse else average)
    return path.groups.unstack(averages, state.answer)
