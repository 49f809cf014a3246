"""Workloads with unusual data or parameters: corrupt, masked, clamped, distant or complex ones."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import supervised as common
from benchmarks.no_tuning.workloads import tables
from benchmarks.no_tuning.workloads.noiseless import digits_of, minimizing, photograph
from benchmarks.no_tuning.workloads.supervised import split, supervised


def corrupt_rows(folder: Path) -> Setup:
    """A sensor's next reading, where eight of 16,000 targets hold the code −9999."""
    rows = tables.series(folder, 13)[:20_000]
    targets = rows[:, -1].copy()
    targets[:8] = -9999
    parts = split(16_000, rows[:, :-1], targets)
    return supervised(models.MLP((32, 32, 1)), *parts, common.squared_error, common.rmse)


def masked_classes(folder: Path) -> Setup:
    """The digits, by a network whose six spare outputs have a bias of −1e9."""

    def mask(key: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
        return jnp.zeros(shape, dtype).at[10:].set(-1e9)

    model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(16, bias_init=mask)])
    images, labels = datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return supervised(model, *split(1400, images[order] / 16, labels[order]))


def clamped(folder: Path) -> Setup:
    """Nonnegative least squares, from the upper half of a digit to the lower."""
    upper, lower = np.split(np.float32(datasets.load_digits().data / 16), 2, axis=1)

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.mean((upper @ weights - lower) ** 2)

    setup = minimizing(lambda key: 0.1 * jax.random.uniform(key, (32, 32)), loss)
    return setup._replace(project=jax.nn.relu)


def style_transfer(folder: Path) -> Setup:
    """An image takes on the statistics of another, in the features of random convolutions."""
    content = photograph("china.jpg", 48)
    rng = np.random.default_rng(0)
    widths = [(3, 16), (16, 24), (24, 32)]
    kernels = [np.float32(rng.normal(0, (2 / 9 / a) ** 0.5, (3, 3, a, b))) for a, b in widths]

    def features(image: jax.Array) -> list[jax.Array]:
        maps = [4 * (image[None] - 0.45)]
        for kernel, stride in zip(kernels, (1, 2, 2), strict=True):
            padding = ((1, 1), (1, 1))
            maps.append(jax.nn.relu(models.convolve(maps[-1], kernel, (stride, stride), padding)))
        return [own.reshape(-1, own.shape[-1]) for own in maps[1:]]

    def gram(rows: jax.Array) -> jax.Array:
        return rows.T @ rows / len(rows)

    kept = features(content)[1]
    styles = [gram(rows) for rows in features(photograph("flower.jpg", 48))]

    def loss(image: jax.Array) -> jax.Array:
        found = features(image)
        pairs = zip(found, styles, strict=True)
        style = sum(jnp.mean((gram(rows) - wanted) ** 2) for rows, wanted in pairs)
        return 0.1 * jnp.mean((found[1] - kept) ** 2) + 10 * style

    return minimizing(lambda key: content + 0.02 * jax.random.normal(key, content.shape), loss)


def distant(folder: Path) -> Setup:
    """A regression in full batches, whose ten coefficients are of the order of 1e5."""
    features = datasets.load_diabetes().data
    features = np.float32(features / features.std(axis=0))
    solution = np.float32(1e5 * np.random.default_rng(0).standard_normal(10))

    def loss(coefficients: jax.Array) -> jax.Array:
        return jnp.mean((features @ (coefficients - solution)) ** 2)

    return minimizing(lambda key: jax.random.normal(key, (10,)) / 10, loss)


def hologram(folder: Path) -> Setup:
    """A complex field of 32 × 32, from the intensities of its spectrum behind six masks."""
    colours = photograph("flower.jpg", 32)
    truth = colours[..., 0] * np.exp(2j * colours[..., 1])
    masks = np.exp(2j * np.pi * np.random.default_rng(0).random((6, 32, 32)))

    def intensities(field: jax.Array) -> jax.Array:
        spectra = jnp.fft.fft2(masks * field, norm="ortho")
        return spectra.real**2 + spectra.imag**2

    seen = intensities(truth)

    def loss(field: jax.Array) -> jax.Array:
        return jnp.mean((intensities(field) - seen) ** 2)

    def init(key: jax.Array) -> optax.Params:
        return 0.3 + 0.1 * jax.random.normal(key, (32, 32), jnp.complex64)

    return minimizing(init, loss, digits_of(loss))
