"""Trains a Flax network to 90% exact zeros with `auto` and an ℓ1 penalty, and a dense one."""

import digits
import flax.linen as nn
import jax
import numpy as np
import optax

import polyax

STEPS = 2000
MODEL = nn.Sequential([nn.Dense(256), nn.relu, nn.Dense(10)])


def kernels_only(params: optax.Params) -> optax.Params:
    return jax.tree.map(lambda x: x.ndim == 2, params)


def loss_fn(params: optax.Params, images: jax.Array, labels: jax.Array) -> jax.Array:
    """The penalty stays out of the loss."""
    logits = MODEL.apply(params, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def train(name: str, regularizer: polyax.regularizers.Regularizer | None) -> None:
    tx = polyax.auto(STEPS, regularizer=regularizer, mask=kernels_only)

    @jax.jit
    def step(
        params: optax.Params, state: optax.OptState, images: jax.Array, labels: jax.Array
    ) -> tuple[optax.Params, optax.OptState]:
        loss, grads = jax.value_and_grad(loss_fn)(params, images, labels)
        updates, state = tx.update(grads, state, params, value=loss)
        return optax.apply_updates(params, updates), state

    params = MODEL.init(jax.random.key(0), digits.train_images[:1])
    state = tx.init(params)
    for images, labels in digits.batches(STEPS):
        params, state = step(params, state, images, labels)

    weights = np.concatenate([np.ravel(x) for x in jax.tree.leaves(params)])
    predictions = MODEL.apply(params, digits.test_images).argmax(axis=1)
    accuracy = np.mean(predictions == digits.test_labels)
    print(f"{name}: {np.mean(weights == 0):.1%} zeros, {accuracy:.1%} accuracy")


if __name__ == "__main__":
    train("dense", None)
    train("sparse", polyax.regularizers.l1(2.5e-3))
