"""The jobs. Each trains with the optimizer that it is given, and returns a score; lower is better.

The constants of `auto` are chosen on `TUNING` alone.
"""

import functools
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy import stats

from benchmarks import data
from benchmarks.moving_losses import rivals
from benchmarks.no_tuning import models
from benchmarks.no_tuning.workloads import images
from examples import ppo

Train = Callable[[Any, jax.Array], jax.Array]


class Job(NamedTuple):
    """A job, and what is usual for it.

    Attributes:
        load: Maps the folder of the data to `train(tx, key)`.
        steps: The updates in a run.
        max_norm: The norm to which its users clip.
        rate: Where the search for Adam's best rate starts.
        collapse: The score from which on a run counts as lost.
    """

    load: Callable[[pathlib.Path], Train]
    steps: int
    max_norm: float
    rate: float
    collapse: float


def _descend(tx: Any, loss: Any, params: Any, key: jax.Array, steps: int) -> Any:
    """`loss` takes the parameters, a key and the step."""

    def step(count: jax.Array, carry: Any) -> Any:
        value, grads = jax.value_and_grad(loss)(carry[0], jax.random.fold_in(key, count), count)
        updates, state = tx.update(grads, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (params, tx.init(params)))[0]


class Pendulum:
    """A weak motor swings a pendulum up. Rewards lie between −16 and 0, and are not normalized."""

    longest, discount = 200, 0.95
    rounds, worlds, horizon = 200, 8, 128
    outputs = 2  # the mean torque, and the logarithm of its spread

    def reset(self, key: jax.Array) -> jax.Array:
        return jnp.array([jnp.pi, 1]) * jax.random.uniform(key, (2,), minval=-1)

    def observe(self, state: jax.Array) -> jax.Array:
        return jnp.stack([jnp.cos(state[0]), jnp.sin(state[0]), state[1]])

    def move(self, state: jax.Array, action: jax.Array) -> tuple[jax.Array, Any, Any]:
        angle, torque = (state[0] + jnp.pi) % (2 * jnp.pi) - jnp.pi, action.clip(-2, 2)
        speed = jnp.clip(state[1] + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        cost = angle**2 + 0.1 * state[1] ** 2 + 0.001 * torque**2
        return jnp.stack([angle + 0.05 * speed, speed]), -cost, jnp.zeros((), bool)

    def _normal(self, policy: jax.Array) -> tuple[jax.Array, jax.Array]:
        return policy[..., 0], jnp.exp(policy[..., 1].clip(-5, 2))

    def sample(self, policy: jax.Array, key: jax.Array) -> jax.Array:
        mean, spread = self._normal(policy)
        return mean + spread * jax.random.normal(key)

    def log_chance(self, policy: jax.Array, action: jax.Array) -> jax.Array:
        return stats.norm.logpdf(action, *self._normal(policy))

    def entropy(self, policy: jax.Array) -> jax.Array:
        return jnp.zeros(())  # as is usual with continuous actions, it earns no bonus


def _ppo(task: Any, folder: pathlib.Path) -> Train:
    return lambda tx, key: -ppo.train(task, tx, key)


def dqn(folder: pathlib.Path) -> Train:
    """Double Q-learning on the cart, from a replay of all its 40,000 steps in four worlds."""
    task, network, steps, worlds = ppo.CartPole(), models.MLP((64, 64, 2)), 10_000, 4

    def loss(params: Any, target: Any, batch: Any) -> jax.Array:
        states, actions, after, lost = batch
        best = network.apply(params, after).argmax(axis=1)
        worth = 1 + task.discount * ~lost * network.apply(target, after)[jnp.arange(64), best]
        return jnp.mean((network.apply(params, states)[jnp.arange(64), actions] - worth) ** 2)

    def train(tx: Any, key: jax.Array) -> jax.Array:
        def step(count: jax.Array, carry: Any) -> Any:
            params, state, target, world, replay = carry
            keys = jax.random.split(jax.random.fold_in(key, count), 4)
            explores = jax.random.uniform(keys[0], (worlds,)) < jnp.maximum(1 - count / 3000, 0.05)
            greedy = network.apply(params, world[0]).argmax(axis=1)
            actions = jnp.where(explores, jax.random.randint(keys[1], (worlds,), 0, 2), greedy)
            moved, (_, after, lost, _) = jax.vmap(functools.partial(ppo.step_or_reset, task))(
                world, actions, jax.random.split(keys[2], worlds)
            )
            news = world[0], actions, after, lost
            replay = [old.at[count].set(new) for old, new in zip(replay, news, strict=True)]
            rows = jnp.divmod(jax.random.randint(keys[3], (64,), 0, (count + 1) * worlds), worlds)
            value, grads = jax.value_and_grad(loss)(params, target, [x[rows] for x in replay])
            updates, state = tx.update(grads, state, params, value=value)
            params = optax.apply_updates(params, updates)
            return params, state, optax.periodic_update(params, target, count, 100), moved, replay

        params = network.init(key, jnp.zeros(4))
        world = jax.vmap(task.reset)(jax.random.split(key, worlds)), jnp.zeros(worlds, int)
        kinds = [((4,), float), ((), int), ((4,), float), ((), bool)]
        replay = [jnp.zeros((steps, worlds, *shape), dtype) for shape, dtype in kinds]
        start = params, tx.init(params), params, world, replay
        params = jax.lax.fori_loop(0, steps, step, start)[0]
        return -ppo.mean_return(task, lambda seen, _: network.apply(params, seen).argmax(), key)

    return train


def full_covariance(folder: pathlib.Path) -> Train:
    """A hierarchical logistic regression on a9a, with NumPyro's full-covariance guide."""
    import numpyro
    from numpyro import distributions, infer

    features, labels = data.libsvm("a9a", folder)
    features, labels = jnp.float32(features.toarray()), jnp.float32(labels > 0)

    def model(size: int | None) -> None:
        spread = numpyro.sample("spread", distributions.HalfCauchy(1.0))
        weights = numpyro.sample("weights", distributions.Normal(jnp.zeros(123), spread).to_event())
        offset = numpyro.sample("offset", distributions.Normal(0, 5))
        with numpyro.plate("rows", len(labels), subsample_size=size) as rows:
            odds = features[rows] @ weights + offset
            numpyro.sample("labels", distributions.Bernoulli(logits=odds), obs=labels[rows])

    guide = infer.autoguide.AutoMultivariateNormal(model)
    infer.SVI(model, guide, optax.identity(), infer.Trace_ELBO()).init(jax.random.key(0), 256)

    def train(tx: Any, key: jax.Array) -> jax.Array:
        svi = infer.SVI(model, guide, tx, infer.Trace_ELBO())
        state = jax.lax.scan(lambda s, _: svi.update(s, 256), svi.init(key, 256), length=3000)[0]
        judge = infer.Trace_ELBO(32, vectorize_particles=False)
        score = judge.loss(jax.random.key(0), svi.get_params(state), model, guide, None)
        return jnp.where(score > 0, score, jnp.nan)  # only rounding can take it below 0

    return train


def warming_vae(folder: pathlib.Path) -> Train:
    """A variational autoencoder whose KL term has its full weight after half of the steps."""
    encoder, decoder = models.MLP((64, 32)), models.MLP((64, 196))
    training, held = jnp.split(jnp.asarray(images.fashion(folder, 14)[0]), [55_000])

    def negative_elbo(params: Any, rows: jax.Array, key: jax.Array, weight: Any) -> jax.Array:
        mean, log_variance = jnp.split(encoder.apply(params[0], rows), 2, axis=1)
        latent = mean + jnp.exp(log_variance / 2) * jax.random.normal(key, mean.shape)
        misfit = optax.sigmoid_binary_cross_entropy(decoder.apply(params[1], latent), rows).sum()
        divergence = jnp.sum(mean**2 + jnp.expm1(log_variance) - log_variance) / 2
        return (misfit + weight * divergence) / len(rows)

    def loss(params: Any, key: jax.Array, count: jax.Array) -> jax.Array:
        keys = jax.random.split(key)
        rows = training[jax.random.randint(keys[0], (32,), 0, len(training))]
        return negative_elbo(params, rows, keys[1], jnp.minimum(count / 1000, 1))

    def train(tx: Any, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 3)
        params = encoder.init(keys[0], jnp.zeros(196)), decoder.init(keys[1], jnp.zeros(16))
        return negative_elbo(_descend(tx, loss, params, keys[2], 2000), held, jax.random.key(0), 1)

    return train


# A pole that falls at once earns 9, and random pushes 22. A pendulum that never gets up loses over
# 1,000. The mean image scores 96.
TUNING = {
    "PPO, discrete": Job(functools.partial(_ppo, ppo.CartPole()), 3200, 0.5, 1e-3, -50),
    "PPO, Gaussian": Job(functools.partial(_ppo, Pendulum()), 3200, 0.5, 3e-3, 800),
    "full covariance": Job(full_covariance, 3000, 10.0, 1e-2, 12_000),
    "GAN": Job(rivals.gan, rivals.GAN_STEPS, 1.0, 3e-3, -1),
    "SAC": Job(rivals.sac, rivals.SAC_STEPS, 10.0, 1e-2, 800),
}
HELD_OUT = {
    "DQN": Job(dqn, 10_000, 10.0, 1e-3, -50),
    "VAE, warming up": Job(warming_vae, 2000, 1.0, 1e-2, 90),
}
JOBS = TUNING | HELD_OUT
