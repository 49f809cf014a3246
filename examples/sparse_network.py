"""Trains a Flax NNX network to 90% exact zeros with `auto` and an ℓ1 penalty, and a dense one."""

from typing import Any

import digits
import jax
import numpy as np
import optax
from flax import nnx

import polyax


def kernels_only(params: Any) -> Any:
    return jax.tree.map(lambda x: x.ndim == 2, params)


@nnx.jit
def step(model: nnx.Sequential, optimizer: nnx.Optimizer, images: Any, labels: Any) -> None:
    def loss_fn(model: nnx.Sequential) -> jax.Array:  # the penalty stays out of the loss
        return optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean()

    loss, grads = nnx.value_and_grad(loss_fn)(model)
    optimizer.update(model, grads, value=loss)


def train(name: str, regularizer: polyax.regularizers.Regularizer | None) -> None:
    rngs, steps = nnx.Rngs(0), 2000
    model = nnx.Sequential(nnx.Linear(64, 256, rngs=rngs), nnx.relu, nnx.Linear(256, 10, rngs=rngs))
    tx = polyax.auto(steps, regularizer=regularizer, mask=kernels_only)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for images, labels in digits.batches(steps):
        step(model, optimizer, images, labels)

    weights = np.concatenate([np.ravel(x) for x in jax.tree.leaves(nnx.state(model, nnx.Param))])
    accuracy = np.mean(model(digits.test_images).argmax(axis=1) == digits.test_labels)
    print(f"{name}: {np.mean(weights == 0):.1%} zeros, {accuracy:.1%} accuracy")


if __name__ == "__main__":
    train("dense", None)
    train("sparse", polyax.regularizers.l1(2.5e-3))
