"""Jobs in which several optimizers share one loop, and each changes the others' losses."""

import pathlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.no_tuning import models

Train = Callable[[optax.GradientTransformationExtraArgs, jax.Array], jax.Array]
GAN_STEPS = 3000
SAC_STEPS = 5000


class Player(NamedTuple):
    params: optax.Params
    state: optax.OptState


def _enter(tx: optax.GradientTransformationExtraArgs, params: optax.Params) -> Player:
    return Player(params, tx.init(params))


def _move(
    tx: optax.GradientTransformationExtraArgs,
    player: Player,
    loss: Callable[[optax.Params], jax.Array],
) -> Player:
    value, grads = jax.value_and_grad(loss)(player.params)
    updates, state = tx.update(grads, player.state, player.params, value=value)
    return Player(optax.apply_updates(player.params, updates), state)


def gan(folder: pathlib.Path) -> Train:
    """A GAN on a ring of eight Gaussians. The score is minus the number of modes that it covers."""
    angles = np.arange(8) * np.pi / 4
    centres = jnp.float32(2 * np.stack([np.cos(angles), np.sin(angles)], axis=1))
    generator = models.MLP((48, 48, 2))
    critic = models.MLP((48, 48, 1), lambda x: jax.nn.leaky_relu(x, 0.2))

    def real(key: jax.Array) -> jax.Array:
        choice, noise = jax.random.split(key)
        return jax.random.choice(choice, centres, (128,)) + 0.1 * jax.random.normal(noise, (128, 2))

    def fake(params: optax.Params, key: jax.Array, count: int = 128) -> jax.Array:
        return generator.apply(params, jax.random.normal(key, (count, 8)))

    def surprise(params: optax.Params, points: jax.Array, label: float) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(critic.apply(params, points), label).mean()

    def train(tx: optax.GradientTransformationExtraArgs, key: jax.Array) -> jax.Array:
        def step(count: jax.Array, players: tuple[Player, Player]) -> tuple[Player, Player]:
            forger, judge = players
            keys = jax.random.split(jax.random.fold_in(key, count), 3)
            forged = fake(forger.params, keys[0])
            genuine = real(keys[1])
            judge = _move(tx, judge, lambda p: surprise(p, genuine, 1) + surprise(p, forged, 0))
            forger = _move(tx, forger, lambda p: surprise(judge.params, fake(p, keys[2]), 1))
            return forger, judge

        first, second = jax.random.split(key)
        forger = _enter(tx, generator.init(first, jnp.zeros(8)))
        judge = _enter(tx, critic.init(second, jnp.zeros(2)))
        forger, _ = jax.lax.fori_loop(0, GAN_STEPS, step, (forger, judge))
        samples = fake(forger.params, jax.random.key(0), 2000)
        hits = jnp.sum(jnp.linalg.norm(samples[:, None] - centres, axis=-1) < 0.3, axis=0)
        return -jnp.sum(hits > 40)

    return train


class _Agent(NamedTuple):
    actor: Player
    critics: Player
    log_temperature: Player
    targets: optax.Params
    worlds: jax.Array
    replay: jax.Array
    coldest: jax.Array


def _observe(states: jax.Array) -> jax.Array:
    return jnp.stack([jnp.cos(states[:, 0]), jnp.sin(states[:, 0]), states[:, 1] / 4], axis=1)


def _swing(states: jax.Array, actions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next angles and speeds of pendulums, and their transitions as rows of a replay."""
    angles = (states[:, 0] + jnp.pi) % (2 * jnp.pi) - jnp.pi
    torques = 2 * actions[:, 0]
    costs = angles**2 + 0.1 * states[:, 1] ** 2 + 0.001 * torques**2
    speeds = jnp.clip(states[:, 1] + 0.05 * (15 * jnp.sin(angles) + 3 * torques), -8, 8)
    after = jnp.stack([angles + 0.05 * speeds, speeds], axis=1)
    return after, jnp.c_[_observe(states), actions, -costs, _observe(after)]


def _reset(key: jax.Array, count: int) -> jax.Array:
    return jnp.array([jnp.pi, 1]) * jax.random.uniform(key, (count, 2), minval=-1)


def sac(folder: pathlib.Path) -> Train:
    """Soft actor-critic swings a pendulum up, with an optimizer for its temperature too.

    The score is the cost of an episode, or infinity if the temperature has ever been under 1e-6.
    """
    policy = models.MLP((48, 48, 2))
    critic = models.MLP((48, 48, 1))

    def act(params: optax.Params, seen: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Actions, and the logarithms of their densities."""
        mean, log_spread = jnp.split(policy.apply(params, seen), 2, axis=1)
        spread = jnp.exp(log_spread.clip(-5, 2))
        raw = mean + spread * jax.random.normal(key, mean.shape)
        squashing = 2 * (jnp.log(2) - raw - jax.nn.softplus(-2 * raw))
        return jnp.tanh(raw), jax.scipy.stats.norm.logpdf(raw, mean, spread) - squashing

    def worth(critics: optax.Params, seen: jax.Array, actions: jax.Array) -> jax.Array:
        return jnp.stack([critic.apply(own, jnp.c_[seen, actions]) for own in critics])

    def train(tx: optax.GradientTransformationExtraArgs, key: jax.Array) -> jax.Array:
        def step(count: jax.Array, agent: _Agent) -> _Agent:
            keys = jax.random.split(jax.random.fold_in(key, count), 5)
            worlds = jnp.where(count % 200 == 0, _reset(keys[0], 4), agent.worlds)
            worlds, rows = _swing(worlds, act(agent.actor.params, _observe(worlds), keys[1])[0])
            filled = 1000 + 4 * count
            replay = jax.lax.dynamic_update_slice_in_dim(agent.replay, rows, filled, 0)
            batch = replay[jax.random.randint(keys[2], (64,), 0, filled)]
            seen, taken, rewards, after = jnp.split(batch, [3, 4, 5], axis=1)
            temperature = jnp.exp(agent.log_temperature.params)

            def soft_worth(actor: optax.Params, critics: optax.Params, at: jax.Array) -> jax.Array:
                actions, log_densities = act(actor, at, keys[3])
                return worth(critics, at, actions).min(axis=0) - temperature * log_densities

            goals = rewards + 0.99 * soft_worth(agent.actor.params, agent.targets, after)
            critics = _move(
                tx, agent.critics, lambda p: jnp.mean((worth(p, seen, taken) - goals) ** 2)
            )
            actor = _move(tx, agent.actor, lambda p: -soft_worth(p, critics.params, seen).mean())
            spare_entropy = 1 - act(actor.params, seen, keys[4])[1].mean()
            log_temperature = _move(tx, agent.log_temperature, lambda p: p * spare_entropy)
            targets = optax.incremental_update(critics.params, agent.targets, 0.01)
            coldest = jnp.minimum(agent.coldest, temperature)
            return _Agent(actor, critics, log_temperature, targets, worlds, replay, coldest)

        keys = jax.random.split(key, 5)
        critics = [critic.init(own, jnp.zeros(4)) for own in keys[:2]]
        _, rows = _swing(_reset(keys[2], 1000), jax.random.uniform(keys[3], (1000, 1), minval=-1))
        agent = _Agent(
            actor=_enter(tx, policy.init(keys[4], jnp.zeros(3))),
            critics=_enter(tx, critics),
            log_temperature=_enter(tx, jnp.zeros(())),
            targets=critics,
            worlds=jnp.zeros((4, 2)),
            replay=jnp.pad(rows, ((0, 4 * SAC_STEPS), (0, 0))),
            coldest=jnp.ones(()),
        )
        agent = jax.lax.fori_loop(0, SAC_STEPS, step, agent)

        def greedy(worlds: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            means = policy.apply(agent.actor.params, _observe(worlds))[:, :1]
            worlds, rows = _swing(worlds, jnp.tanh(means))
            return worlds, -rows[:, 4].mean()

        costs = jax.lax.scan(greedy, _reset(jax.random.key(0), 64), length=200)[1]
        return jnp.where(agent.coldest < 1e-6, jnp.inf, costs.sum())

    return train
