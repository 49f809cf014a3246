"""The closing stage that needs neither a learning rate nor a lower bound."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._auto import agreement, cap, regret
from polyax._auto.regret import History
from polyax._auto.survey import NEWEST, Survey, lengths, limit_the_preconditioner, objective, survey
from polyax._base import checks, control_flow, numerics, reductions, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._formats import ProgressStepState
from polyax._stages.averaging import mix
from polyax._stages.steps import StepRule, step_with
from polyax._subproblem.path import Path, Step
from polyax.regularizers._base import Leafwise

_BOLDNESS, _BOLDNESS_WITHOUT_HORIZON = 9.0, 2.0
_MEASURING_PERIOD = 16  # for what takes a pass over the parameters of its own
_AVERAGED = 12.0  # without a horizon, the answer is the mean of about the last twelfth of the run


class _Progress(NamedTuple):
    """The rule's state. `unit`, `outward` and `capped` hold once they have been `measured`."""

    steps: jax.Array
    step_size: jax.Array
    history: History
    steps_left: jax.Array | None
    answer: Tree | None
    unit: Any
    outward: Any = 0.0
    capped: Any = False
    measured: Any = False
    restarts: Any = 0
    at_floor: Any = False
    at_growth_limit: Any = False
    rounded_away: Any = 0.0


def _rounded_away(path: Path, step: Step) -> Any:
    """The share of all the moves that half-precision parameters are too coarse to take."""
    params, lost, whole = jax.tree.leaves(path.params), [], []
    for places, leaf, move in zip(path._groups.places, path._leaves, step.moves, strict=True):
        dtype = jnp.result_type(params[places[0]])
        stuck = numerics.rounded(leaf.param + move, dtype) == leaf.param
        lost.append(jnp.sum(jnp.where(stuck, abs(move), 0)) if dtype.itemsize < 4 else None)
        whole.append(jnp.sum(abs(move)))
    return numerics.divide(path._total(lost), path._total(whole))


def _averaged(answer: Tree, path: Path, step: Step, steps: jax.Array) -> Tree:
    """The average of the iterates, which keeps the zeros that a regularizer makes."""
    share = _AVERAGED / (steps.astype(trees.working_dtype(answer)) + _AVERAGED)
    sparse = {i for r, chosen in path._regularized() if isinstance(r, Leafwise) for i in chosen}
    averages = []
    for i, (old, move) in enumerate(zip(path._groups.stack(answer), step.moves, strict=True)):
        point = path._leaves[i].param + move
        average = jnp.where(point == old, old, mix(old, point, share))
        averages.append(jnp.where(point == 0, 0, average) if i in sparse else average)
    return path._groups.unstack(averages, answer)


def _norm(path: Path, found: Survey) -> jax.Array:
    """N. A batch that is clipped more than most is as steep as if it had not been."""
    norm, usual = reductions.last_sum(found.norms), path.subproblem.gap_scale
    if usual is None:
        return norm
    own = usual if path.subproblem.clip_factor is None else path.subproblem.clip_factor
    return norm / usual * jnp.maximum(usual / own, 1) ** 2


def progress_step(
    num_steps: Any = None, *, scale: ScalarOrSchedule = 1.0, max_rate: Scalar | None = None
) -> Transformation:
    """The closing stage that takes a Polyak step, with a gap estimated from the run's progress.

        x⁺ = prox(x − s (1 − t/T) r D⁻¹(0.85 d + 0.15 g)),
        r follows 9 √(t/T) (Q + 6σ/√t) / N

    Q is how far the mean of all the losses so far lies above the mean of the recent ones, σ is
    their noise, and N = ⟨g, D⁻¹g⟩ + ⟨d, D⁻¹d⟩. The rate r starts at 1e-5, rises gradually and falls
    at once. An offset or a scale of the loss changes nothing. If the loss rises above its own
    past, as on new data, the estimate starts again. The rule is Polyax's own and empirical.

    After `momentum` or `average_model`, r also has a floor, which rises while new gradients agree
    with the momentum. After a preconditioner it has a ceiling of min{0.2, 3/√T} times the
    parameters' typical size. A leaf's steady gradient lifts that for the leaf, and no loss can. And
    no parameter moves by more than a share of its own size, or of 1.

    Without `num_steps` there is no decay, the factor 9 √(t/T) is 2, and the answer is an average
    of the iterates: take it from `eval_params`. That adds a copy of the parameters to the state,
    which is otherwise a few scalars.

    After `num_steps` the updates are zero, `steps_left` in `diagnostics` is negative, and outside
    `jit` there is a warning. To extend a run, go on from its state with a larger `num_steps`.

    `update` needs `params` and `value`, the loss without any penalty.

    Args:
        num_steps: T, the length of the run, or None if that is not known.
        scale: s, a factor on the rate, or a schedule for it.
        max_rate: The rate s r never exceeds this. After Adam's, SOAP's or Muon's preconditioner, it
            is in the units of Adam's learning rate.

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
    horizon = None if num_steps is None else checks.count_in("num_steps", num_steps)
    schedule = checks.schedule_in("scale", scale, checks.NONNEGATIVE)
    if max_rate is not None:
        max_rate = checks.scalar_in("max_rate", max_rate, checks.POSITIVE)

    def init(params: Tree) -> ProgressStepState:
        dtype, count = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        schedule(count)
        left = None if horizon is None else jnp.array(horizon, jnp.int32)
        answer = trees.copy(params) if horizon is None else None
        step_size, unit = jnp.zeros((), dtype), jnp.zeros((), dtype)
        state = _Progress(count, step_size, History.blank(dtype), left, answer, unit)
        return ProgressStepState.of(state)

    def update(path: Path, stored: ProgressStepState) -> tuple[Step, ProgressStepState]:
        state, subproblem = _Progress(**stored.fields()), path.subproblem
        before, dtype = History(**state.history), state.step_size.dtype  # type: ignore[arg-type]
        checks.required("params", path.params, "The progress step")
        if (horizon is None) != (state.steps_left is None):
            raise ValueError("A run cannot switch between having a `num_steps` and having none.")
        loss = jnp.asarray(checks.required("value", subproblem.loss, "The progress step"), dtype)
        limit_the_preconditioner(path)
        loss, found = objective(path, loss), survey(path, before.rate)
        norm, factor = _norm(path, found), trees.cast_like(schedule(state.steps), loss)

        left: Any = None if horizon is None else horizon - state.steps
        going: Any = True if left is None else left > 0
        if not checks.is_traced(going) and not going:
            warnings.warn(_FINISHED.format(horizon), stacklevel=3)
        going = going if subproblem.outlier is None else going & ~subproblem.outlier

        def boldness(age: jax.Array) -> Any:
            if left is None:
                return _BOLDNESS_WITHOUT_HORIZON
            return _BOLDNESS * jnp.sqrt(age / (age + jnp.maximum(left - 1, 0).astype(dtype)))

        momentum = subproblem.newest_share is not None

        def measure() -> Any:
            *squares, cuts = lengths(path, cap.factors(path, found, before.rate * factor, horizon))
            bearings = agreement.bearings(found, *squares, momentum=momentum)
            return *bearings, jnp.any(cuts > 0).astype(jnp.int32)

        due = (state.measured == 0) | (state.steps % _MEASURING_PERIOD == 0)
        known = state.unit, state.outward, state.capped
        unit, outward, capped = control_flow.when(due, measure, known)
        restart = before.outdated & going
        history = trees.select(restart, History.blank(dtype), before)
        # Agreement says nothing without momentum, nor while the parameters are held still.
        informed = (factor > 0) & momentum
        floor = jnp.where(informed, agreement.floor(history.rate, found, unit), 0)
        # Without a preconditioner, a rate is no measure of how far the parameters move.
        bounded = subproblem.inverse_metric is not None
        steady = agreement.steadiness(jnp.sum(found.products), jnp.sum(found.norms))
        ceiling, own = (
            agreement.ceiling(x, unit, outward, horizon) if bounded else jnp.inf
            for x in (steady, agreement.steadiness(found.products, found.norms))
        )
        # While the loss says nothing, the floor sets the rate, unless the gradient is constant.
        guided = informed & (steady < 0.5)
        bounds, moved = (floor, ceiling, jnp.where(guided, floor, ceiling)), state.step_size > 0
        # The first loss is left out, since nothing could show that its batch was corrupt.
        history = history._replace(age=jnp.where(state.steps < 2, 0, history.age))
        history, at_floor, held_back = regret.observe(history, loss, norm, bounds, boldness, moved)
        if max_rate is not None:
            most = numerics.divide(trees.cast_like(max_rate, loss), factor, jnp.inf)
            history = history._replace(rate=jnp.minimum(history.rate, most))
        step_size = undecayed = jnp.where(going, factor * history.rate, 0)
        if left is not None:
            step_size *= jnp.maximum(left, 0).astype(dtype) / jnp.asarray(horizon, dtype)
        step_size = numerics.nan_unless(jnp.isfinite(loss + norm), step_size)

        step_size, undecayed = (reductions.once(x) for x in (step_size, undecayed))
        # Each leaf must lift its own ceiling, or a critic's steady gradient would heat its policy.
        shared = jnp.minimum(history.rate, ceiling)
        parts = jnp.minimum(jnp.maximum(own, floor), shared) / shared
        step = path.step(step_size, factors=cap.factors(path, found, undecayed, horizon, parts))
        coarse = any(jnp.result_type(x).itemsize < 4 for x in jax.tree.leaves(path.params))
        state = _Progress(
            steps=optax.safe_increment(state.steps),
            step_size=step_size,
            history=trees.select(going, history, before),
            steps_left=None if left is None else left - 1,
            answer=_averaged(state.answer, path, step, state.steps) if left is None else None,
            unit=unit,
            outward=outward,
            capped=capped,
            measured=True,
            restarts=jnp.where(restart, state.restarts + 1, state.restarts),
            at_floor=at_floor & going,
            at_growth_limit=held_back & going,
            rounded_away=_rounded_away(path, step) if coarse else 0.0,
        )
        return step, ProgressStepState.of(state)

    return step_with(StepRule(init, update, nesterov=NEWEST))


_FINISHED = (
    "This optimizer has taken its {} steps, and its updates are now zero. To train on, keep the "
    "state and pass a larger `num_steps`. For a run of unknown length, leave `num_steps` out."
)
