"""An MLP (100, 100) on 20,000 Fashion-MNIST images, split 80/20, in batches of 64."""

import pathlib
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import polyax
from benchmarks import data

MODEL = nn.Sequential([nn.Dense(100), nn.relu, nn.Dense(100), nn.relu, nn.Dense(10)])
_TRAINING = 16_000
_BATCH = 64
EPOCH = _TRAINING // _BATCH


def load(folder: pathlib.Path) -> tuple[jax.Array, jax.Array]:
    images, labels = data.fashion_mnist(folder)
    return jnp.asarray(images[:20_000] / 255, jnp.float32), jnp.asarray(labels[:20_000])


def accuracies(
    tx: Any, dataset: Any, model_key: jax.Array, order_key: jax.Array, steps: int, rounds: int = 1
) -> jax.Array:
    """The validation accuracy in percent after each round of `steps`."""
    (images, labels) = dataset
    tx = optax.with_extra_args_support(tx)

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        logits = MODEL.apply(params, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, rows)
        updates, state = tx.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    def one_round(carry: Any, order: jax.Array) -> tuple[Any, jax.Array]:
        (params, state), _ = jax.lax.scan(step, carry, order)
        logits = MODEL.apply(polyax.eval_params(state, params), images[_TRAINING:])
        return (params, state), 100 * jnp.mean(logits.argmax(axis=1) == labels[_TRAINING:])

    keys = jax.random.split(order_key, -(-rounds * steps // EPOCH))
    order = jax.vmap(lambda key: jax.random.permutation(key, _TRAINING))(keys).reshape(-1, _BATCH)
    params = MODEL.init(model_key, images[:1])
    order = order[: rounds * steps].reshape(rounds, steps, _BATCH)
    return jax.lax.scan(one_round, (params, tx.init(params)), order)[1]
