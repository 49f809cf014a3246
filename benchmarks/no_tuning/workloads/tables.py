"""Workloads on tables: the census, web pages, and a month of air-quality readings."""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from benchmarks import data
from benchmarks.no_tuning import models
from benchmarks.no_tuning.training import Setup
from benchmarks.no_tuning.workloads import supervised as common
from benchmarks.no_tuning.workloads.supervised import split, supervised

_LINEAR = nn.Dense(1, kernel_init=nn.initializers.zeros)


def adult(folder: Path) -> Setup:
    features, labels = data.libsvm("a9a", folder)
    return supervised(models.MLP((64, 64, 2)), *split(26_000, features.toarray(), 1 * (labels > 0)))


def rare_positives(folder: Path) -> Setup:
    """Logistic regression on w8a, where 3% of the pages are positive."""
    features, labels = data.libsvm("w8a", folder)
    shuffle = np.random.default_rng(0).permutation(labels.size)
    parts = split(40_000, features[shuffle].toarray(), np.float32(labels[shuffle] > 0))
    return supervised(_LINEAR, *parts, common.binary_cross_entropy)


def completion(folder: Path) -> Setup:
    table = data.sensors(folder)
    places = np.random.default_rng(0).permutation(np.argwhere(table != 0))
    readings, cut = table[tuple(places.T)], int(0.8 * len(places))
    readings = (readings - readings[:cut].mean()) / readings[:cut].std()
    parts = split(cut, places, readings)
    plain = supervised(models.Factorization(table.shape), *parts, common.squared_error, common.rmse)

    def loss(params: Any, *rest: Any) -> jax.Array:  # so that every optimizer has one objective
        return plain.loss(params, *rest) + 1e-4 / 2 * optax.tree.norm(params, squared=True)

    return plain._replace(loss=loss)


def series(folder: Path, length: int) -> np.ndarray:
    """All stretches of one sensor's successive readings, standardized, in a random order."""
    sensors = [row[row != 0] for row in data.sensors(folder) if np.count_nonzero(row) >= length]
    stretches = np.vstack([np.lib.stride_tricks.sliding_window_view(s, length) for s in sensors])
    return np.random.default_rng(0).permutation((stretches - stretches.mean()) / stretches.std())


def large_targets(folder: Path) -> Setup:
    """The next reading from the last twelve, in units that put it at 10,000 ± 2,000."""
    rows = series(folder, 13)
    parts = split(-8000, rows[:, :-1], 1e4 + 2e3 * rows[:, -1])
    return supervised(models.MLP((32, 32, 1)), *parts, common.squared_error, common.rmse)


def forecast(folder: Path) -> Setup:
    """The next six readings from the last 24, under the absolute error."""
    rows = series(folder, 30)
    parts = split(-8000, rows[:, :24], rows[:, 24:])
    return supervised(models.MLP((48, 48, 6)), *parts, common.absolute_error)


def linear_regression(folder: Path) -> Setup:
    """The grey level of a pixel, from 0 to 255, as a linear function of the four rows above it."""
    images = data.fashion_mnist(folder)[0].reshape(-1, 28, 28)
    parts = split(50_000, images[:, 10:14].reshape(-1, 112) / 255, np.float32(images[:, 14, 14]))
    return supervised(_LINEAR, *parts, common.squared_error, common.rmse)
