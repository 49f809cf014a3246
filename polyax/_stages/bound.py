"""The lower bound f* at which a model is truncated, and its online estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax import _checks, _trees
from polyax._types import ScalarOrSchedule, Tree


class TruncatedStepState(NamedTuple):
    """The step count, the last step's τ and ζ, and f*."""

    steps: jax.Array
    step_size: jax.Array
    adaptive_step_size: jax.Array
    lower_bound: jax.Array

    def diagnostics(self) -> dict[str, jax.Array]:
        return {
            "step_size": self.step_size,
            "adaptive_step_size": self.adaptive_step_size,
            "lower_bound": self.lower_bound,
        }


class LowerBound:
    """Chooses f* before a step and records the step afterwards.

    The user's bound is the floor of the online estimate, and its first value.
    """

    def __init__(self, lower_bound: ScalarOrSchedule, adapt: bool, share: ScalarOrSchedule) -> None:
        self._schedule = _checks.schedule_in("lower_bound", lower_bound, _checks.BELOW_INFINITY)
        self._adapt = _checks.flag("adapt_lower_bound", adapt)
        self._share = _checks.schedule_in("gap_share", share, _checks.NONNEGATIVE)

    def init(self, params: Tree) -> TruncatedStepState:
        _trees.check_real(params)
        count, dtype = jnp.zeros((), jnp.int32), _trees.working_dtype(params)
        self._share(count)
        first = jnp.array(self._schedule(count), dtype)
        return TruncatedStepState(count, jnp.zeros((), dtype), jnp.zeros((), dtype), first)

    def floor(self, state: TruncatedStepState, override: Any) -> jax.Array:
        """The user's bound for this step."""
        if override is None:
            return _trees.cast_like(self._schedule(state.steps), state.lower_bound)
        override = _checks.scalar_in("lower_bound", override, _checks.BELOW_INFINITY)
        return _trees.cast_like(override, state.lower_bound)

    def gap(
        self,
        state: TruncatedStepState,
        floor: jax.Array,
        value: jax.Array,
        resting_value: jax.Array,
    ) -> jax.Array:
        """How far this step may lower the model from h, its `value`."""
        share = _trees.cast_like(self._share(state.steps), value)
        whole = value - self._before_step(state, floor, resting_value)
        return share * jnp.where((share == 0) & (whole == jnp.inf), 0, whole)

    def _before_step(
        self, state: TruncatedStepState, floor: jax.Array, resting_value: jax.Array
    ) -> jax.Array:
        """f* for a model that is worth `resting_value` at τ = 0 (Schaipp, Algorithm 14)."""
        if not self._adapt:
            return floor
        estimate = jnp.where(state.steps == 0, floor, jnp.maximum(state.lower_bound, floor))
        return jnp.where(estimate >= resting_value, jnp.maximum(resting_value / 2, floor), estimate)

    def after_step(
        self,
        state: TruncatedStepState,
        floor: jax.Array,
        *,
        value: jax.Array,
        decrease: jax.Array,
        step_size: jax.Array,
        adaptive_step_size: jax.Array,
    ) -> TruncatedStepState:
        """The next state, from h and `decrease` = τ ‖d‖² (Schaipp, Algorithm 15)."""
        bound = jnp.maximum(value - decrease / 2, floor) if self._adapt else floor
        count = optax.safe_increment(state.steps)
        return TruncatedStepState(count, step_size, adaptive_step_size, bound)
