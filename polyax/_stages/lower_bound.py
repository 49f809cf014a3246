"""The lower bound f* at which a model is truncated, and its online estimate."""

import warnings
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, states, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Tree
from polyax._core import Subproblem

_BELOW = (
    "The loss, {:.6g}, is below the lower bound, {:.6g}. A Polyak step stalls at its bound, so "
    "this run may look converged when it is not. Use `polyax.auto`, which needs no bound, or "
    "pass a lower `lower_bound` with `adapt_lower_bound=True`."
)
_FIRST_STEPS = 10
_CLEAR_OF_ZERO = 1e-3  # times the depth of a negative floor


class StepSizes(NamedTuple):
    """τ, and the Polyak step size ζ that the learning rate caps to give it."""

    taken: jax.Array
    adaptive: jax.Array


class TruncatedStepState(NamedTuple):
    """The state of a Polyak step.

    Attributes:
        version: That of the format.
        steps: How many have been taken.
        step_size: The last τ.
        adaptive_step_size: The last ζ.
        lower_bound: f*, or its estimate for the next step.
        below_bound: Whether a loss has been below the bound that is in force.
    """

    version: jax.Array
    steps: jax.Array
    step_size: jax.Array
    adaptive_step_size: jax.Array
    lower_bound: jax.Array
    below_bound: jax.Array

    def after(self, sizes: StepSizes, lower_bound: jax.Array, below_bound: jax.Array) -> Self:
        """The state after one more step."""
        return self._replace(
            steps=optax.safe_increment(self.steps),
            step_size=sizes.taken,
            adaptive_step_size=sizes.adaptive,
            lower_bound=lower_bound,
            below_bound=states.flag(below_bound),
        )

    def diagnostics(self) -> dict[str, jax.Array]:
        return {name: x for name, x in self._asdict().items() if name != "version"}


class LowerBound:
    """Chooses f* before a step, and estimates it anew afterwards.

    The user's bound is the floor of the online estimate, and its first value.
    """

    def __init__(self, lower_bound: ScalarOrSchedule, adapt: bool, share: ScalarOrSchedule) -> None:
        self._schedule = checks.schedule_in("lower_bound", lower_bound, checks.BELOW_INFINITY)
        self._adapt = checks.flag("adapt_lower_bound", adapt)
        self._share = checks.schedule_in("gap_share", share, checks.NONNEGATIVE)
        self._warned = False

    def init(self, params: Tree) -> TruncatedStepState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        steps = jnp.zeros((), jnp.int32)
        self._share(steps)  # which checks its first value
        return TruncatedStepState(
            version=states.version(),
            steps=steps,
            step_size=jnp.zeros((), dtype),
            adaptive_step_size=jnp.zeros((), dtype),
            lower_bound=jnp.array(self._schedule(steps), dtype),
            below_bound=states.flag(False),
        )

    def floor(self, state: TruncatedStepState, override: Scalar | None) -> jax.Array:
        """The user's bound for this step."""
        if override is None:
            return trees.cast_like(self._schedule(state.steps), state.lower_bound)
        override = checks.scalar_in("lower_bound", override, checks.BELOW_INFINITY)
        return trees.cast_like(override, state.lower_bound)

    def lowered(
        self,
        state: TruncatedStepState,
        floor: jax.Array,
        batch: Subproblem,
        override: Scalar | None,
    ) -> jax.Array:
        """If an averaged model and the loss are both under the bound, the run would stand still.

        The bound is then as far below them as it was above. In the first steps it stays, since the
        model is little more than one batch, whose loss may be low by chance.
        """
        if batch.slope_weight is None or batch.loss is None or override is not None:
            return floor
        level = jnp.maximum(trees.cast_like(batch.value, floor), trees.cast_like(batch.loss, floor))
        is_wrong = (level < floor) & (state.steps >= _FIRST_STEPS)
        return jnp.where(is_wrong, level - (floor - level), floor)

    def is_below(
        self, state: TruncatedStepState, loss: jax.Array, floor: jax.Array, override: Scalar | None
    ) -> jax.Array:
        """Whether a loss has proved the bound wrong. Outside `jit`, the first one warns.

        A stalled run hovers around its bound, so the verdict stands until the bound is lowered. A
        batch's own bound is judged by that batch alone.
        """
        below = trees.cast_like(loss, floor) < floor
        if override is not None:
            return below
        if not self._warned and not checks.is_traced(below) and below:
            self._warned = True
            warnings.warn(_BELOW.format(float(loss), float(floor)), stacklevel=3)
        return below | ((state.below_bound == 1) & (floor >= state.lower_bound))

    def gap(
        self,
        state: TruncatedStepState,
        floor: jax.Array,
        value: jax.Array,
        resting_value: jax.Array,
        fall: jax.Array,
        loss: jax.Array,
    ) -> jax.Array:
        """How far this step may lower the model from h, its `value`.

        The model is worth `resting_value` at τ = 0, and falls by `fall` for each unit of τ.
        """
        share = trees.cast_like(self._share(state.steps), value)
        whole = value - floor
        if self._adapt:  # Schaipp, Algorithm 14
            estimate = jnp.where(state.steps == 0, floor, jnp.maximum(state.lower_bound, floor))
            last_gap = numerics.divide(state.step_size * fall, share)
            loss = trees.cast_like(loss, value)
            whole = value - resting_value + _depth(resting_value, estimate, floor, last_gap, loss)
        return share * jnp.where((share == 0) & (whole == jnp.inf), 0, whole)

    def after_step(self, floor: jax.Array, value: jax.Array, decrease: jax.Array) -> jax.Array:
        """The next f*, from h and `decrease` = τ ‖d‖² (Schaipp, Algorithm 15)."""
        return jnp.maximum(value - decrease / 2, floor) if self._adapt else floor


def _depth(
    value: jax.Array, estimate: jax.Array, floor: jax.Array, last_gap: jax.Array, loss: jax.Array
) -> jax.Array:
    """How far under the model's `value` to aim.

    Where the model has fallen through the estimate, the paper halves the value, which never crosses
    zero. Over a negative floor, that serves only while the value is well above zero. From there on
    the gap is a trust region: it at most doubles, and after a fall only if the loss has proved the
    estimate wrong. A share of the way to the floor would overshoot wherever the floor is loose.
    """
    fell = estimate >= value
    published = jnp.where(fell, value / 2, value - estimate)
    renewed = jnp.where(
        last_gap > 0, jnp.where(loss <= estimate, 2, 1) * last_gap, _CLEAR_OF_ZERO * (value - floor)
    )
    kept = jnp.where(last_gap > 0, jnp.minimum(published, 2 * last_gap), published)
    trusted = jnp.where(fell, jnp.maximum(published, renewed), kept)
    clear = (floor >= 0) | (value > -_CLEAR_OF_ZERO * floor)
    return jnp.minimum(jnp.where(clear, published, trusted), value - floor)
