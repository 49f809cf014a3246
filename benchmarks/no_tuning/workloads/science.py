"""Workloads that make their own samples: a differential equation and a control task."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup


def poisson_equation(folder: Path) -> Setup:
    """u″ = f on [−1, 1], from the residual at 64 fixed points and the two boundary values."""
    network = models.MLP((24, 24, 24, 1), jnp.tanh)

    def exact(x: jax.Array) -> jax.Array:
        return jnp.sin(jnp.pi * x) + jnp.sin(4 * jnp.pi * x) / 4

    def error(params: Any, x: jax.Array) -> jax.Array:
        return network.apply(params, x[:, None])[:, 0] - exact(x)

    def derivative(function: Any) -> Any:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    def loss(params: Any, *_: Any) -> jax.Array:
        residual = derivative(derivative(lambda x: error(params, x)))(jnp.linspace(-1, 1, 64))
        return jnp.mean(residual**2) + 10 * jnp.mean(error(params, jnp.array([-1.0, 1.0])) ** 2)

    def metric(params: Any, _: Any) -> jax.Array:
        x = jnp.linspace(-1, 1, 1001)
        return jnp.log10(jnp.linalg.norm(error(params, x)) / jnp.linalg.norm(exact(x)))

    return Setup(lambda key: network.init(key, jnp.zeros(1)), loss, metric)


def pendulum(folder: Path) -> Setup:
    """REINFORCE holds a pendulum upright, from 32 episodes of 40 steps for each update.

    The loss is the usual surrogate. Its value says nothing about the return.
    """
    policy, spread = models.MLP((32, 1), jnp.tanh), 0.5

    def torque(params: Any, angle: jax.Array, speed: jax.Array) -> jax.Array:
        return policy.apply(params, jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], -1))[
            ..., 0
        ]

    def episodes(params: Any, key: jax.Array, count: int) -> Any:
        def advance(state: Any, noise: jax.Array) -> Any:
            action = torque(params, *state) + spread * noise
            speed = state[1] + 0.1 * (5 * jnp.sin(state[0]) + 3 * jnp.clip(action, -1, 1))
            angle = state[0] + 0.1 * speed
            return (angle, speed), (*state, action, jnp.cos(angle) - 0.02 * speed**2)

        first, second = jax.random.split(key)
        start = tuple(jax.random.uniform(first, (2, count), minval=-2.0, maxval=2.0))
        return jax.lax.scan(advance, start, jax.random.normal(second, (40, count)))[1]

    def loss(params: Any, _: Any, key: jax.Array, __: Any) -> jax.Array:
        *states, actions, rewards = jax.lax.stop_gradient(episodes(params, key, 32))
        to_come = jax.lax.cumsum(rewards, reverse=True)
        advantages = to_come - to_come.mean(axis=1, keepdims=True)
        return jnp.mean(advantages * ((actions - torque(params, *states)) / spread) ** 2 / 2)

    def metric(params: Any, seed: Any) -> jax.Array:
        return episodes(params, jax.random.key(seed), 2000)[-1].sum(axis=0).mean()

    return Setup(lambda key: policy.init(key, jnp.zeros(3)), loss, metric, (), 0, lambda _: (1, 0))
