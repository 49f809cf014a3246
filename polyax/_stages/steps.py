"""The closing stage with a learning rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, trees
from polyax._base.aliases import ScalarOrSchedule, Transformation, Tree
from polyax._core import Path, Step, StepRule, step_with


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
        steps = jnp.zeros((), jnp.int32)
        schedule(steps)  # which checks its first value
        return LinearStepState(steps, jnp.zeros((), trees.working_dtype(params)))

    def update(path: Path, state: LinearStepState) -> tuple[Step, LinearStepState]:
        rate = schedule(state.steps)
        step_size = trees.cast_like(rate, state.step_size)
        following = LinearStepState(optax.safe_increment(state.steps), step_size)
        return path.step(step_size, rate), following

    return step_with(StepRule(init, update, state_class=LinearStepState))
