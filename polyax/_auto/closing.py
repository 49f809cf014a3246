"""The closing stage that needs neither a learning rate nor a lower bound."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._auto import constants, horizon, rate, rounding, sums
from polyax._auto.constants import Constants
from polyax._auto.gap import History
from polyax._auto.rate import Limit, Rate
from polyax._auto.sizes import Findings, steady_lengthening
from polyax._base import checks, numerics, reductions, states, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._base.averages import mix
from polyax._core import Leaf, Path, Step, StepRule, Weighing, step_with

_SINCE = 7  # the format in which the state last changed


class ProgressStepState(NamedTuple):
    """The state of `progress_step`.

    Attributes:
        version: That of the format.
        steps: How many have been taken.
        steps_left: How many are left, or None without a horizon.
        rate: r, before `scale` and the decay.
        usual_size: The size of the parameters to which r belongs, or 0 for their present one.
        step_size: The last step's, after `scale` and the decay.
        relative_step: The rms of the last step, over the usual size.
        gap: The estimate from which r came.
        history: The losses so far.
        limited_by: The `Limit` that set r.
        rounded_away: The share of the last step that is too small for half precision.
        answer: The average of the iterates, or None with a horizon.
    """

    version: jax.Array
    steps: jax.Array
    steps_left: jax.Array | None
    rate: jax.Array
    usual_size: jax.Array
    step_size: jax.Array
    relative_step: jax.Array
    gap: jax.Array
    history: History
    limited_by: jax.Array
    rounded_away: jax.Array
    answer: Tree | None

    def diagnostics(self) -> dict[str, jax.Array]:
        (limit,) = jax.tree.leaves(self.limited_by)  # which Flax NNX has put in a `Variable`
        reported = {
            "steps": self.steps,
            "step_size": self.step_size,
            "adaptive_step_size": self.rate,
            "relative_step": self.relative_step,
            "gap": self.gap,
            "limited_by": limit,
            "at_floor": limit == Limit.FLOOR.value,
            "at_growth_limit": limit == Limit.GROWTH.value,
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

        x⁺ = prox(x − s (1 − t/T) r D⁻¹d)

    The rate r follows the gap over ⟨g, D⁻¹g⟩, between a floor and a ceiling. An offset or a scale
    of the loss changes nothing. The rule is Polyax's own and empirical. Its floor needs `momentum`
    or `average_model`. Its ceiling is a share of the usual size from `precondition_by_size`, or
    else of the parameters' mean magnitude.

    Without `num_steps` there is no decay, and the answer is an average of the iterates: take it
    from `eval_params`. That adds a copy of the parameters to the state, which is otherwise a few
    scalars. Moves of half-precision parameters are rounded at random, so that small ones count.

    After `num_steps` the updates are zero, `steps_left` in `diagnostics` is negative, and outside
    `jit` there is a warning. To extend a run, go on from its state with a larger `num_steps`.

    `update` needs `params` and `value`, the loss without any penalty.

    Args:
        num_steps: T, the length of the run, or None if that is not known.
        scale: s, a factor on the rate, or a schedule for it.
        max_rate: The rate s r never exceeds this, for any leaf. After Adam's, SOAP's or Muon's
            preconditioner, it is in the units of Adam's learning rate.
        step_sizes: s (1 − t/T) r for each of the T steps, in place of the rule's choice, such as
            `Run.step_sizes`. The factors of `precondition_by_size` still apply.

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
    num_steps = horizon.checked(num_steps)
    schedule = checks.schedule_in("scale", scale, checks.NONNEGATIVE)
    if max_rate is not None:
        max_rate = checks.scalar_in("max_rate", max_rate, checks.POSITIVE)
    given = None if step_sizes is None else _checked(step_sizes, num_steps)
    rule = constants.current()

    def init(params: Tree) -> ProgressStepState:
        dtype = trees.working_dtype(params)
        steps = jnp.zeros((), jnp.int32)
        schedule(steps)  # which checks its first value
        return ProgressStepState(
            version=states.version(),
            steps=steps,
            steps_left=None if num_steps is None else jnp.array(num_steps, jnp.int32),
            rate=jnp.array(rule.first_rate * rule.least_size, dtype),
            usual_size=jnp.array(rule.least_size, dtype),
            step_size=jnp.zeros((), dtype),
            relative_step=jnp.zeros((), dtype),
            gap=jnp.zeros((), dtype),
            history=History.blank(dtype),
            limited_by=jnp.array(Limit.NO_STEP.value, states.FLAG),
            rounded_away=jnp.zeros((), dtype),
            answer=trees.copy(params) if num_steps is None else None,
        )

    def update(path: Path, state: ProgressStepState) -> tuple[Step, ProgressStepState]:
        checks.required("params", path.params, "The progress step")
        checks.required("value", path.subproblem.loss, "The progress step")
        if (num_steps is None) != (state.steps_left is None):
            raise ValueError("A run cannot switch between having a `num_steps` and having none.")
        subproblem = path.subproblem
        steps = optax.safe_increment(state.steps)
        steps_left = None if num_steps is None else num_steps - state.steps
        counts = _counts(path, steps_left, num_steps)
        length = horizon.length(num_steps, steps, rule, state.rate)
        decay = 1.0 if steps_left is None else trees.cast_like(steps_left.clip(0), length) / length
        own_scale = trees.cast_like(schedule(state.steps), state.rate)

        # The gap. The loss has the penalties, for whose sake a step may raise it.
        path, found = _with_findings(path, rule)
        # Where the loss never changes, the floor alone finds the rate, at any size of the model.
        is_counted = (found.sums.live > 0) & (state.history.noise > 0)
        own_rule = rule.for_a_model_of(jnp.sum(jnp.where(is_counted, found.sums.entries, 0)))
        weighing = _weighing(path)
        loss = reductions.once(path.loss + path.penalty)
        # After SOAP's bases turn, the momentum may lie where the second moments are still small.
        norms = jnp.maximum(found.sums.norm, found.sums.momentum_norm)
        norm = weighing.unclipping * jnp.sum(found.factors * norms)
        history = state.history.after(loss, norm, weighing, own_rule)
        t = trees.cast_like(steps, length)
        gap = history.gap(t / length, rule)

        # The rate. With the larger of N and its average, it falls at once when gradients spike.
        polyak = numerics.divide(gap, jnp.maximum(norm, history.norm))
        last = state.rate * numerics.divide(found.usual_size, state.usual_size, 1)
        vote = None if subproblem.newest_share is None else rate.vote(found.sums, rule)
        ceiling = found.usual_size * rule.drift / jnp.sqrt(length)
        chosen = rate.choose(polyak, last, vote, ceiling, t, own_rule)
        # A step that is not taken says nothing of the right rate, nor does one that has yet to
        # measure the sizes of an upgraded state.
        is_idle = ~(counts & (own_scale > 0) & (state.usual_size > 0))
        chosen = chosen.unless(is_idle, last, Limit.NO_STEP)
        highest = None
        if max_rate is not None:
            highest = numerics.divide(trees.cast_like(max_rate, own_scale), own_scale, jnp.inf)
            chosen = chosen.at_most(highest, Limit.MAX_RATE)
        step_size = own_scale * chosen.value * decay
        if given is not None:
            step_size = trees.cast_like(given, own_scale).at[state.steps].get(mode="clip")
            chosen = Rate.of(numerics.divide(step_size, own_scale * decay), Limit.STEP_SIZES)

        # The step.
        is_sound = jnp.isfinite(loss + norm) & _is_whole(state)
        step_size = reductions.once(numerics.nan_unless(is_sound, jnp.where(counts, step_size, 0)))
        factors = found.factors
        shortening = None
        if highest is not None:  # which holds for each leaf too
            allowed = numerics.divide(highest, chosen.value * factors, 1)
            factors *= jnp.minimum(allowed, 1)
            shortening = path.each(Leaf.spread, path.by_leaf(jnp.minimum(allowed, 1)))
        step = path.step(step_size, factors=shortening)

        return rounding.at_random(path, step, state.steps), ProgressStepState(
            version=state.version,
            steps=steps,
            steps_left=None if steps_left is None else steps_left - 1,
            rate=chosen.value,
            usual_size=found.usual_size,
            step_size=step_size,
            relative_step=step_size * _rms(found.sums, factors) / found.usual_size,
            gap=jnp.where(counts, gap, state.gap),
            history=trees.select(counts, history, state.history),
            limited_by=chosen.limited_by,
            rounded_away=rounding.share_too_small(path, step),
            answer=None if state.answer is None else _averaged(state.answer, path, step, t, rule),
        )

    return step_with(StepRule(init, update, handles_outliers=True, state_class=ProgressStepState))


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
    """Whether this batch makes a step. It does not after the run's end, or if it is skipped."""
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


def _is_whole(state: ProgressStepState) -> jax.Array:
    """Orbax's `partial_restore` takes only some fields of an earlier format."""
    is_current = state.version >= _SINCE
    whole = is_current & ((state.step_size == 0) | (state.history.age > 0))
    if not checks.is_traced(whole) and not whole:
        raise ValueError(f"Only a part of this state was restored. {states.UPGRADE}")
    return whole


def _with_findings(path: Path, rule: Constants) -> tuple[Path, Findings]:
    """Those of `precondition_by_size`, or else ones in which all leaves have one size."""
    if isinstance(path.findings, Findings):
        return path, path.findings
    if path.subproblem.factors is not None:
        raise ValueError("`precondition_by_size` must come directly before `progress_step`.")
    path = sums.with_a_limited_preconditioner(path, rule)
    ones = jnp.ones(sum(leaf.members for leaf in path.leaves), path.dtype)
    measured = sums.measure(path, 0 * ones, rule)
    magnitude = numerics.divide(jnp.sum(measured.distance), jnp.sum(measured.live))
    size = jnp.maximum(magnitude, rule.least_size)
    if path.subproblem.newest_share is not None:  # only a steady gradient gets the whole size
        whole = jax.tree.map(jnp.sum, measured)
        size *= steady_lengthening(whole.cosines, 1.0, rule) / (1 + rule.steady_gain)
    # Nothing is known of the direction's length, so the size is in units of it.
    return path, Findings(measured, ones, numerics.divide(size, _rms(measured, ones), size))


def _weighing(path: Path) -> Weighing:
    """Without `mark_outliers`, every batch is a usual one."""
    subproblem = path.subproblem
    if subproblem.weighing is not None:
        return subproblem.weighing
    one = jnp.ones((), path.dtype)
    unclipping = one if subproblem.gap_scale is None else 1 / subproblem.gap_scale
    return Weighing(weight=one, rescaling=one, unclipping=unclipping)


def _rms(measured: sums.Sums, factors: jax.Array) -> jax.Array:
    """That of a step at a rate of 1."""
    squares = jnp.sum(factors**2 * measured.direction_squares)
    return numerics.sqrt(numerics.divide(squares, jnp.sum(measured.entries)))


def _averaged(answer: Tree, path: Path, step: Step, t: jax.Array, rule: Constants) -> Tree:
    """The average of the recent iterates, which keeps the zeros that a regularizer makes."""
    share = rule.answer_window / (t + rule.answer_window - 1)
    sparse = {i for own in path.regularized if own.leafwise for i in own.numbers}
    averages = []
    for i, old in enumerate(path.groups.stack(answer)):
        point = path.leaves[i].param + step.moves[i]
        average = jnp.where((point == old) | jnp.isinf(old), old, mix(old, point, share))
        averages.append(jnp.where(point == 0, 0, average) if i in sparse else average)
    return path.groups.unstack(averages, answer)
