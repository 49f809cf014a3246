"""The closing stage that needs neither a learning rate nor a lower bound."""

import warnings
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._auto import agreement, cap, regret
from polyax._auto.survey import NEWEST, lengths, limit_the_metric, objective, survey
from polyax._base import checks, control_flow, numerics, reductions, trees
from polyax._base.aliases import ScalarOrSchedule, Transformation, Tree
from polyax._stages.averaging import mix
from polyax._subproblem.path import Path
from polyax._subproblem.subproblem import Leaf, Subproblem
from polyax.regularizers._base import Leafwise

_BOLDNESS, _BOLDNESS_WITHOUT_HORIZON = 9.0, 2.0
_MEASURING_PERIOD = 16  # for what takes a pass over the parameters of its own
_AVERAGED = 12.0  # without a horizon, the answer is the mean of about the last twelfth of the run


class _Events(NamedTuple):
    """Small whole numbers that share one 32-bit integer, since the state's fields are fixed."""

    restarts: Any
    at_floor: Any
    at_growth_limit: Any
    capped: Any
    measured: Any  # whether `capped` and the floor's unit are known, which in format 2 they are not
    rounded_away: Any  # in hundredths

    def packed(self) -> jax.Array:
        fields = zip(self, _PLACES, _WIDTHS, strict=True)
        parts = [jnp.minimum(jnp.int32(x), 2**width - 1) << place for x, place, width in fields]
        return sum(parts[1:], parts[0])

    @classmethod
    def of(cls, packed: jax.Array) -> Self:
        return cls(*(packed >> p & 2**w - 1 for p, w in zip(_PLACES, _WIDTHS, strict=True)))


_PLACES, _WIDTHS = (0, 20, 21, 22, 23, 24), (20, 1, 1, 1, 1, 7)


class ProgressStepState(NamedTuple):
    """`steps_left` is None without a horizon, and `answer` is None with one.

    `restarts` holds all the `_Events`, with the count of restarts in its low bits.
    """

    steps: jax.Array
    step_size: jax.Array
    restarts: jax.Array
    record: regret.Record
    steps_left: jax.Array | None
    answer: Tree | None

    def diagnostics(self) -> dict[str, jax.Array]:
        events = _Events.of(jax.tree.leaves(self.restarts)[0])
        dtype = jax.tree.leaves(self.step_size)[0].dtype
        return {
            "steps": self.steps,
            "step_size": self.step_size,
            "adaptive_step_size": self.record.rate,
            "gap": self.record.gap,
            "restarts": events.restarts,
            "at_floor": events.at_floor,
            "at_growth_limit": events.at_growth_limit,
            "capped": events.capped,
            "rounded_away": events.rounded_away.astype(dtype) / 100,
        } | ({} if self.steps_left is None else {"steps_left": self.steps_left})

    def eval_params(self, params: Tree) -> Tree:
        return params if self.answer is None else self.answer


def _rounded_away(subproblem: Subproblem, moves: Tree, params: Tree, dtype: Any) -> jax.Array:
    """The share of all the moves that half-precision parameters are too coarse to take."""
    pairs = list(zip(*map(jax.tree.leaves, (moves, params)), strict=True))
    coarse = [jnp.finfo(move.dtype).bits < 32 for move, _ in pairs]
    if not any(coarse):
        return jnp.zeros((), dtype)
    lost, whole = [], []
    for (move, param), is_coarse in zip(pairs, coarse, strict=True):
        length, start = jnp.abs(trees.widen(move)), trees.widen(param)
        end = numerics.rounded(start + trees.widen(move), move.dtype)
        lost.append(jnp.sum(jnp.where(end == start, length, 0)) if is_coarse else None)
        whole.append(jnp.sum(length))
    return numerics.divide(*(reductions.total(x, dtype, subproblem.loss) for x in (lost, whole)))


def _averaged(answer: Tree, path: Path, moves: Tree, steps: jax.Array) -> Tree:
    """The average of the iterates, which keeps the zeros that a regularizer makes."""
    share = _AVERAGED / (steps.astype(trees.working_dtype(answer)) + _AVERAGED)
    sparse = {i for r, chosen in path.regularized() if isinstance(r, Leafwise) for i in chosen}
    averages = {}
    for i, (old, move) in enumerate(zip(*map(jax.tree.leaves, (answer, moves)), strict=True)):
        point = path.leaves[i].param + trees.cast_like(move, old)
        average = jnp.where(point == old, old, mix(old, point, share))
        averages[i] = jnp.where(point == 0, 0, average) if i in sparse else average
    return path.as_tree(averages)


def progress_step(num_steps: Any = None, *, scale: ScalarOrSchedule = 1.0) -> Transformation:
    """The closing stage that takes a Polyak step, with a gap estimated from the run's progress.

        x⁺ = prox(x − s (1 − t/T) r D⁻¹(0.85 d + 0.15 g)),
        r follows 9 √(t/T) (Q + 6σ/√t) / N

    Q is how far the mean of all the losses so far lies above the mean of the recent ones, σ is
    their noise, and N = ⟨g, D⁻¹g⟩ + ⟨d, D⁻¹d⟩. The rate r starts at 1e-5, rises gradually and falls
    at once. An offset or a scale of the loss changes nothing. If the loss rises above its own
    past, as on new data, the estimate starts again. The rule is Polyax's own and empirical.

    After `average_model`, the rate r also has a floor, which rises while new gradients agree
    with the momentum. After a preconditioner, noise alone cannot take r far above a fifth of the
    parameters' rms. And no parameter moves by more than a share of its own size, or of 1.

    Without `num_steps` there is no decay, the factor 9 √(t/T) is 2, and the answer is an average
    of the iterates: take it from `eval_params`. That adds a copy of the parameters to the state,
    which is otherwise a few scalars.

    After `num_steps` the updates are zero, `steps_left` in `diagnostics` is negative, and outside
    `jit` there is a warning. To extend a run, go on from its state with a larger `num_steps`.

    `update` needs `params` and `value`, the loss without any penalty.

    Args:
        num_steps: T, the length of the run, or None if that is not known.
        scale: s, a factor on the rate, or a schedule for it.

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

    def init(params: Tree) -> ProgressStepState:
        trees.check_real(params)
        dtype, count = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        schedule(count)
        return ProgressStepState(
            steps=count,
            step_size=jnp.zeros((), dtype),
            restarts=jnp.zeros((), jnp.int32),
            record=regret.Record.blank(dtype),
            steps_left=None if horizon is None else jnp.array(horizon, jnp.int32),
            answer=trees.copy(params) if horizon is None else None,
        )

    def update(
        updates: Any, state: ProgressStepState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, ProgressStepState]:
        subproblem = Subproblem.of(updates, **extra_args)
        checks.required("params", params, "The progress step")
        if (horizon is None) != (state.steps_left is None):
            raise ValueError("A run cannot switch between having a `num_steps` and having none.")
        dtype = state.step_size.dtype
        loss = jnp.asarray(checks.required("value", subproblem.loss, "The progress step"), dtype)
        path = Path(subproblem, params, 0.0)
        limit_the_metric(subproblem, path, dtype)
        loss, found = objective(subproblem, path, loss), survey(subproblem, path, state.record.rate)
        norm = reductions.last_sum(found.norms)
        norm = norm if subproblem.gap_scale is None else norm / subproblem.gap_scale

        left: Any = None if horizon is None else horizon - state.steps
        going: Any = True if left is None else left > 0
        if not checks.is_traced(going) and not going:
            warnings.warn(_FINISHED.format(horizon), stacklevel=2)

        going = going if subproblem._outlier is None else going & ~subproblem._outlier

        def boldness(age: jax.Array) -> Any:
            if left is None:
                return _BOLDNESS_WITHOUT_HORIZON
            return _BOLDNESS * jnp.sqrt(age / (age + jnp.maximum(left - 1, 0).astype(dtype)))

        restart, moved = state.record.outdated & going, state.step_size > 0
        record = trees.select(restart, regret.Record.blank(dtype), state.record)
        before = _Events.of(state.restarts)
        leaning = path.leaning(NEWEST, 0.0)

        def measure() -> tuple[jax.Array, jax.Array]:
            # Only what is stored anyway enters a branch, or XLA would store it at every step.
            pairs = zip(path.leaves, leaning.leaves, strict=True)
            own = path.with_leaves([a if a.rotation is None else b for a, b in pairs])
            factors = cap.factors(own, found, state.record.rate * factor, horizon)
            sizes, moves, cuts = lengths(own, factors, dtype, subproblem.loss)
            return agreement.unit(found, sizes, moves), jnp.any(cuts > 0)

        factor = trees.cast_like(schedule(state.steps), loss)
        unit, capped = control_flow.cond(
            (before.measured == 0) | (state.steps % _MEASURING_PERIOD == 0),
            measure,
            lambda: (state.record.loss, before.capped > 0),
        )
        # Agreement says nothing without momentum, nor while the parameters are held still.
        informed = (factor > 0) & (subproblem._newest_share is not None)
        least = jnp.where(informed, agreement.floor(record.rate, found, unit), 0)
        # Without a metric, a rate is no measure of how far the parameters move.
        ceiling = None if subproblem.inverse_metric is None else agreement.ceiling(found, unit)
        record, rate = regret.observe(
            record, loss, norm, least, ceiling, boldness, steps=state.steps, moved=moved
        )
        record = trees.select(going, record, state.record)._replace(loss=unit)
        step_size = undecayed = jnp.where(going, factor * rate.value, 0)
        if left is not None:
            step_size = undecayed * jnp.maximum(left, 0).astype(dtype) / jnp.asarray(horizon, dtype)
        step_size = numerics.nan_unless(jnp.isfinite(loss + norm), step_size)

        factors = cap.factors(leaning, found, undecayed, horizon)
        shortened = list(map(Leaf.shortened, leaning.leaves, factors))
        moves = path.with_leaves(shortened, step_size).updates(step_size)
        events = _Events(
            restarts=before.restarts + restart.astype(jnp.int32),
            at_floor=rate.at_floor & going,
            at_growth_limit=rate.at_growth_limit & going,
            capped=capped,
            measured=True,
            rounded_away=jnp.round(100 * _rounded_away(subproblem, moves, params, dtype)),
        )
        return moves, ProgressStepState(
            steps=optax.safe_increment(state.steps),
            step_size=step_size,
            restarts=events.packed(),
            record=record,
            steps_left=None if left is None else left - 1,
            answer=_averaged(state.answer, path, moves, state.steps) if left is None else None,
        )

    return optax.GradientTransformationExtraArgs(init, update)


_FINISHED = (
    "This optimizer has taken its {} steps, and its updates are now zero. To train on, keep the "
    "state and pass a larger `num_steps`. For a run of unknown length, leave `num_steps` out."
)
