"""Kinds of job that were written after the constants of `auto` and of `fit` were fixed."""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets, neighbors

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import images
from benchmarks.no_tuning.workloads import supervised as common
from benchmarks.no_tuning.workloads.supervised import alternate_rows, split, supervised


class _Graph(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, near: jax.Array) -> jax.Array:
        for width, activation in [(32, nn.relu), (10, jnp.positive)]:
            x = activation(nn.Dense(width)(x) + nn.Dense(width)(x)[near].mean(axis=1))
        return x


def graph(folder: Path) -> Setup:
    """Classifies the nodes of a graph of 3,000 nearest images from 400 labels, in full batches."""
    x, labels = (array[:3000] for array in images.fashion(folder, 7))
    near, model = neighbors.NearestNeighbors(n_neighbors=5).fit(x).kneighbors()[1], _Graph()

    def at(params: Any, nodes: Any) -> jax.Array:
        return common.cross_entropy(model.apply(params, x, near)[nodes[0]], nodes[1])

    known, held = split(400, np.arange(3000), labels)
    return Setup(
        init=lambda key: model.init(key, x, near),
        loss=lambda params, *_: at(params, known),
        metric=at,
        shared=held,
        halves=alternate_rows,
    )


def survival(folder: Path) -> Setup:
    """Cox's partial likelihood within each 100 people, for censored times drawn from the census."""
    x, rng = data.libsvm("a9a", folder)[0][:16_000].toarray(), np.random.default_rng(0)
    risk = np.tanh(x @ rng.normal(0, 0.4, (x.shape[1], 6))) @ rng.normal(0, 0.8, 6)
    death, censoring = rng.exponential(np.exp(-risk)), rng.exponential(2, len(x))

    def loss(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        risks, times, seen = (v.reshape(-1, 100) for v in (outputs, *targets.T))
        risks -= risks.max(axis=1, keepdims=True)  # or a huge common risk rounds the loss to 0
        alive = times[:, None] >= times[..., None]
        return jnp.mean(
            seen * (nn.logsumexp(jnp.where(alive, risks[:, None], -jnp.inf), 2) - risks)
        )

    targets = np.c_[np.minimum(death, censoring), death < censoring]
    return supervised(models.MLP((32, 32, 1), nn.selu), *split(12_000, x, targets), loss)


def ranking(folder: Path) -> Setup:
    """Orders lists of eight images by their class, under a pairwise hinge."""
    x, labels = images.fashion(folder, 7)

    def loss(scores: jax.Array, grades: jax.Array) -> jax.Array:
        above = grades[..., None] > grades[:, None]
        return jnp.mean(nn.relu(1 - scores + scores.mT), where=above)

    lists = x.reshape(-1, 8, x.shape[1]), labels.reshape(-1, 8)
    return supervised(models.MLP((48, 24, 1)), *split(6500, *lists), loss)


class _Reader(nn.Module):
    @nn.compact
    def __call__(self, columns: jax.Array) -> jax.Array:
        padded = jnp.pad(columns, [(0, 0), (4, 4), (0, 0)])
        windows = jnp.stack([padded[:, i : i + 10] for i in range(0, 24, 2)], axis=1)
        return models.MLP((48, 11))(windows.reshape(len(columns), 12, -1))


def transcription(folder: Path) -> Setup:
    """Reads strings of three handwritten digits with no alignment, by CTC (Graves et al., 2006)."""
    pixels, digits = datasets.load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    rows = np.r_[rng.integers(0, 1300, (8000, 3)), rng.integers(1300, len(digits), (1500, 3))]

    def loss(logits: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.ctc_loss(logits, 0 * logits[..., 0], labels, 0.0 * labels).mean()

    columns = pixels.reshape(-1, 8, 8).swapaxes(1, 2)[rows].reshape(-1, 24, 8) / 16
    return supervised(_Reader(), *split(8000, columns, digits[rows] + 1), loss)


def meta_learning(folder: Path) -> Setup:
    """A start from which one gradient step fits a sine from ten points (Finn et al., 2017)."""
    rng, model = np.random.default_rng(0), models.MLP((32, 32, 1))
    x = rng.uniform(-5, 5, (9000, 2, 10, 1))
    y = rng.uniform(0.1, 5, (9000, 1, 1, 1)) * np.sin(x + rng.uniform(0, np.pi, (9000, 1, 1, 1)))

    def error(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return common.squared_error(model.apply(params, x), y)

    def adapted(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        slope = jax.grad(error)(params, x[0], y[0])
        return error(jax.tree.map(lambda p, g: p - 0.01 * g, params, slope), x[1], y[1])

    def loss(params: Any, tasks: Any, *_: Any) -> jax.Array:
        return jax.vmap(adapted, (None, 0, 0))(params, *tasks).mean()

    training, held = split(8000, x, y)
    return Setup(lambda key: model.init(key, x[0, 0]), loss, loss, training, held, alternate_rows)


class _Operator(nn.Module):
    @nn.compact
    def __call__(self, u: jax.Array) -> jax.Array:
        x = nn.Dense(12)(u[..., None])
        for layer in range(2):
            parts = self.param(f"modes_{layer}", nn.initializers.normal(0.05), (2, 8, 12, 12))
            modes = jnp.einsum(
                "bmi,mio->bmo", jnp.fft.rfft(x, axis=1)[:, :8], jax.lax.complex(*parts)
            )
            x = nn.gelu(nn.Dense(12)(x) + jnp.fft.irfft(modes, u.shape[1], axis=1))
        return nn.Dense(1)(x)


def neural_operator(folder: Path) -> Setup:
    """A Fourier neural operator (Li et al., 2021) that advances Burgers' equation on 32 points."""
    rng, waves = np.random.default_rng(0), np.arange(17)
    modes = 12 * (rng.normal(size=(3000, 17, 2)) @ [1, 1j]) / (1 + waves**2) * (waves > 0)
    start = np.fft.irfft(modes)
    for _ in range(400):
        modes -= 2e-3 * (
            0.5j * waves * np.fft.rfft(np.fft.irfft(modes) ** 2) + waves**2 * modes / 9
        )
    return supervised(_Operator(), *split(2400, start, np.fft.irfft(modes)), common.squared_error)
