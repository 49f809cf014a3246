"""Katyusha and Point-SAGA for ℓ2-regularized logistic regression with rows of length at most 1.

Each yields the passes so far and its answer. `rows` has each row times its label.
"""

import itertools
from collections.abc import Iterator

import numba
import numpy as np

Array = np.ndarray


@numba.njit(fastmath=True)
def _katyusha_epoch(
    rows: Array, order: Array, mu: float, anchor: Array, y: Array, z: Array
) -> Array:
    bound = 0.25
    slopes = -1 / (1 + np.exp(rows @ anchor))
    share = min(np.sqrt(order.size * mu / (3 * bound)), 0.5)
    rate = 1 / (3 * share * bound)
    full = slopes @ rows / len(rows)
    total = np.zeros_like(y)
    weights = 0.0
    weight = 1.0
    for i in order:
        score = 0.0
        for j in range(y.size):
            y[j] = share * z[j] + anchor[j] / 2 + (0.5 - share) * y[j]
            score += rows[i, j] * y[j]
        change = -1 / (1 + np.exp(score)) - slopes[i]
        for j in range(y.size):
            estimate = full[j] + change * rows[i, j]
            z[j] = (z[j] - rate * estimate) / (1 + rate * mu)
            y[j] = (3 * bound * y[j] - estimate) / (3 * bound + mu)
            total[j] += weight * y[j]
        weights = weights + weight
        weight = weight * (1 + rate * mu)
    return total / weights


def katyusha(rows: Array, mu: float) -> Iterator[tuple[int, Array]]:
    """Allen-Zhu, JMLR, 2018, Algorithm 1, with epochs of 2n steps."""
    rng = np.random.default_rng(0)
    (anchor, y, z) = np.zeros((3, rows.shape[1]))
    for epoch in itertools.count(1):
        anchor = _katyusha_epoch(
            rows, rng.integers(len(rows), size=2 * len(rows)), mu, anchor, y, z
        )
        yield 3 * epoch, anchor


@numba.njit(fastmath=True)
def _point_saga_pass(
    rows: Array, order: Array, mu: float, rate: float, x: Array, table: Array, mean: Array
) -> None:
    shrink = 1 / (1 + rate * mu)
    for i in order:
        z = x + rate * (table[i] - mean)
        score = shrink * (rows[i] @ z)
        reach = shrink * rate * (rows[i] @ rows[i])
        low = 0.0
        high = 1.0
        for _ in range(48):  # the size of the loss's slope at the proximal point
            slope = (low + high) / 2
            low, high = (
                (low, slope) if slope * (1 + np.exp(score + reach * slope)) > 1 else (slope, high)
            )
        for j in range(x.size):
            x[j] = shrink * (z[j] + rate * slope * rows[i, j])
            fresh = (z[j] - x[j]) / rate
            mean[j] += (fresh - table[i, j]) / len(rows)
            table[i, j] = fresh


def point_saga(rows: Array, mu: float) -> Iterator[tuple[int, Array]]:
    """Defazio, NeurIPS, 2016, with the step size of its Theorem 5."""
    n = len(rows)
    bound = 0.25 + mu
    rng = np.random.default_rng(0)
    rate = (((n - 1) ** 2 + 4 * n * bound / mu) ** 0.5 - (n - 1)) / (2 * bound * n)
    (x, mean) = np.zeros((2, rows.shape[1]))
    table = np.zeros_like(rows)
    for passes in itertools.count(1):
        _point_saga_pass(rows, rng.integers(n, size=n), mu, rate, x, table, mean)
        yield passes, x
