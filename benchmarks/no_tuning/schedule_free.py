"""ScheduleFree+ (Defazio, 2026), which Optax lacks: schedule-free Adam with a Polyak step size.

Adam moves z, x is the average of z, and the gradient is taken at y = βx + (1 − β)z. The rate is the
loss, extrapolated from y to z, over √(π/2) times the ℓ1 norm of the gradient. So it needs a loss
whose least value is about 0. Weight decay goes with the square of the rate.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_BETA = 0.9


class State(NamedTuple):
    adam: Any
    z: Any
    x: Any
    top_rate: jax.Array
    weight: jax.Array


def _between(a: Any, b: Any, share: Any) -> Any:
    return jax.tree.map(lambda a, b: a + share * (b - a), a, b)


def schedule_free_plus(warm_up: Any, weight_decay: Any) -> optax.GradientTransformationExtraArgs:
    """With its author's defaults. The average starts after twice the warm-up, as he advises."""
    adam = optax.scale_by_adam(b2=0.95)

    def init(params: Any) -> State:
        return State(adam.init(params), params, params, jnp.full((), 1e-8, float), jnp.zeros(()))

    def update(grads: Any, state: State, y: Any, *, value: jax.Array) -> tuple[Any, State]:
        direction, moments = adam.update(grads, state.adam)
        at_z = value + _BETA * optax.tree.vdot(grads, optax.tree.sub(state.z, state.x))
        rate = jnp.maximum(at_z, 0) / (math.sqrt(math.pi / 2) * optax.tree.norm(grads, 1) + 1e-30)
        rate *= jnp.minimum(moments.count / warm_up, 1)
        z = jax.tree.map(
            lambda z, y, d: z - rate * (d + rate * weight_decay * y), state.z, y, direction
        )
        top_rate, averages = jnp.maximum(state.top_rate, rate), moments.count > 2 * warm_up
        weight = state.weight + averages * top_rate**2
        x = _between(state.x, z, jnp.where(averages, top_rate**2 / weight, 1))
        return optax.tree.sub(_between(z, x, _BETA), y), State(moments, z, x, top_rate, weight)

    return optax.GradientTransformationExtraArgs(init, update)
