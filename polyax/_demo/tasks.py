"""Two networks to train: one with few examples, which overfits, and one with many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from polyax._base.aliases import Tree

Examples = tuple[jax.Array, jax.Array]


class Task(NamedTuple):
    """A model, its data and the length of a run.

    Attributes:
        title: What the network learns.
        loss_fn: As `fit` takes it.
        params: The initial parameters.
        training: The inputs and targets that give the gradients.
        validation: Those by which a run and a checkpoint are chosen.
        test: Those on which the choice is scored.
        num_steps: The length of a run.
        batch_size: The rows in a batch.
        quality: The test score of some parameters, in a familiar unit.
        unit: The format of that score.
        seeds: How many orders of the batches to average over. Few test examples need more.
    """

    title: str
    loss_fn: Callable[..., jax.Array]
    params: Tree
    training: Examples
    validation: Examples
    test: Examples
    num_steps: int
    batch_size: int
    quality: Callable[[Tree], float]
    unit: str = "{}"
    seeds: int = 1

    def test_loss(self, params: Tree) -> float:
        return float(self.loss_fn(params, self.test))


def digits() -> Task:
    images, labels = datasets.load_digits(return_X_y=True)
    training, validation, test = _split(images / 16, labels, held_out=360)
    model = _network(width=64, outputs=10)

    def loss_fn(params: Tree, batch: Examples, key: Any = None) -> jax.Array:
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def accuracy(params: Tree) -> float:
        return float(jnp.mean(model.apply(params, test[0]).argmax(axis=1) == test[1]))

    title = "Classify handwritten digits"
    params = model.init(jax.random.key(0), test[0])
    data = training, validation, test
    return Task(title, loss_fn, params, *data, 1000, 64, accuracy, "{:.1%} right", seeds=5)


def photograph() -> Task:
    """From the place of a pixel, as random Fourier features, to its colour."""
    image = datasets.load_sample_image("china.jpg") / 255
    places = np.indices(image.shape[:2]).reshape(2, -1).T / max(image.shape)
    training, validation, test = _split(places, image.reshape(-1, 3), held_out=10_240)
    frequencies = 2 * np.pi * 10 * np.random.default_rng(0).standard_normal((2, 64))

    def waves(places: jax.Array) -> jax.Array:
        return jnp.hstack([jnp.sin(places @ frequencies), jnp.cos(places @ frequencies)])

    model = nn.Sequential([waves, _network(width=128, outputs=3)])

    def loss_fn(params: Tree, batch: Examples, key: Any = None) -> jax.Array:
        return optax.squared_error(model.apply(params, batch[0]), batch[1]).mean()

    def psnr(params: Tree) -> float:
        return float(-10 * jnp.log10(loss_fn(params, test)))

    title = "Predict the pixels of a photograph"
    params = model.init(jax.random.key(0), test[0])
    data = training, validation, test
    return Task(title, loss_fn, params, *data, 1500, 256, psnr, "{:.1f} dB PSNR")


def _network(width: int, outputs: int) -> Any:
    return nn.Sequential([nn.Dense(width), nn.relu, nn.Dense(width), nn.relu, nn.Dense(outputs)])


def _split(inputs: np.ndarray, targets: np.ndarray, held_out: int) -> list[Examples]:
    """Random rows for training, then `held_out` each for validation and for the test."""
    order = np.random.default_rng(0).permutation(len(inputs))
    parts = np.split(order, [-2 * held_out, -held_out])
    return [(jnp.asarray(inputs[rows]), jnp.asarray(targets[rows])) for rows in parts]
