"""The set-up that most workloads share: a Flax model, inputs and targets."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.no_tuning.training import Setup

Measure = Callable[[jax.Array, jax.Array], jax.Array]


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def binary_cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(logits.reshape(labels.shape), labels).mean()


def accuracy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return 100 * jnp.mean(logits.argmax(axis=-1) == labels)


def squared_error(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((outputs.reshape(targets.shape) - targets) ** 2)


def absolute_error(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean(jnp.abs(outputs.reshape(targets.shape) - targets))


def rmse(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.sqrt(squared_error(outputs, targets))


def split(cut: int, *arrays: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    return tuple(array[:cut] for array in arrays), tuple(array[cut:] for array in arrays)


def alternate_rows(held: Any) -> tuple[Any, Any]:
    return jax.tree.map(lambda x: x[::2], held), jax.tree.map(lambda x: x[1::2], held)


def supervised(
    model: nn.Module,
    training: Any,
    validation: Any,
    loss: Measure = cross_entropy,
    metric: Measure | None = None,
) -> Setup:
    """Trains on `loss`, and judges by `metric` on the validation set, by default by the loss."""
    return Setup(
        init=lambda key: model.init(key, training[0][:1]),
        loss=lambda params, batch, *_: loss(model.apply(params, batch[0]), batch[1]),
        metric=lambda params, held: (metric or loss)(model.apply(params, held[0]), held[1]),
        training=training,
        shared=validation,
        halves=alternate_rows,
    )
