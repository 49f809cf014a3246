"""Sweeps of block coordinate descent over a quadratic model.

The same source runs compiled by Numba and as plain Python, so both give the same answers. Only the
operations on a whole row or column differ: a loop for Numba, and a call to NumPy without it.

The entries of a block are adjacent. `settings` has the rows l1, l2, lower and upper.
"""

import math
from typing import NamedTuple

import numpy as np

_ROOT_STEPS = 50
_PATH_SWEEPS = 200


class Blocks(NamedTuple):
    """Where each block starts, its group strength, and a diagonal above the Hessian within each."""

    starts: np.ndarray
    strengths: np.ndarray
    bounds: np.ndarray


class SparseModel(NamedTuple):
    """A Hessian BᵀB − CᵀC by its sparse columns, with the images of the moves so far.

    The columns of B and of C share their `ends`. Without a C, the last three arrays are empty.
    """

    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    image: np.ndarray
    shared_rows: np.ndarray
    shared_values: np.ndarray
    coupling: np.ndarray


def _add_row(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    target += factor * row


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return left @ right


def _gather(
    image: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, last: int
) -> float:
    return values[first:last] @ image[rows[first:last]]


def _scatter(
    image: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, last: int, factor: float
) -> None:
    image[rows[first:last]] += factor * values[first:last]


def _step_block(
    point: np.ndarray,
    slopes: np.ndarray,
    first: int,
    count: int,
    block: tuple[float, np.ndarray],
    settings: np.ndarray,
) -> float:
    """Takes a proximal step on one block, and leaves the moves in `slopes`."""
    strength, bounds = block
    squares = 0.0
    largest = 0.0
    for i in range(count):
        entry = first + i
        ahead = bounds[entry] * point[entry] - slopes[i]
        slopes[i] = math.copysign(max(abs(ahead) - settings[0, entry], 0.0), ahead)
        squares = squares + slopes[i] ** 2
        largest = max(largest, bounds[entry])
    # The group's term acts as a ridge of strength / r, where r is the norm that the block ends at.
    ridge = 0.0
    moved = 0.0
    if strength > 0:
        norm = (math.sqrt(squares) - strength) / largest  # at most r, and Newton's steps stay so
        for _ in range(_ROOT_STEPS if norm > 0 and count > 1 else 0):
            total = 0.0
            slope = 0.0
            for i in range(count):
                share = 1 / (bounds[first + i] * norm + strength)
                total += (slopes[i] * share) ** 2
                slope += (slopes[i] * share) ** 2 * bounds[first + i] * share
            rise = total * (math.sqrt(total) - 1) / slope
            norm += rise
            if rise <= 1e-8 * norm:  # what is left is of the order of its square
                break
        ridge = strength / norm if norm > 0 else math.inf
    for i in range(count):
        entry = first + i
        new = slopes[i] / (bounds[entry] + settings[1, entry] + ridge)
        new = min(max(new, settings[2, entry]), settings[3, entry])
        slopes[i] = new - point[entry]
        point[entry] = new
        moved += bounds[entry] * slopes[i] ** 2
    return moved


def gram_sweep(
    hessian: np.ndarray,
    gradient: np.ndarray,
    point: np.ndarray,
    blocks: Blocks,
    settings: np.ndarray,
    order: np.ndarray,
) -> float:
    """Updates `point` and `gradient`, and returns the squared length of the moves."""
    starts, strengths, bounds = blocks
    slopes = np.empty(point.size)
    total = 0.0
    for block in order:
        first = starts[block]
        count = starts[block + 1] - starts[block]
        for i in range(count):
            slopes[i] = gradient[first + i]
        total += _step_block(point, slopes, first, count, (strengths[block], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(gradient, slopes[i], hessian[first + i])
    return total


def gram_path(
    hessian: np.ndarray,
    gradient: np.ndarray,
    settings: np.ndarray,
    strengths: np.ndarray,
    enough: float,
) -> np.ndarray:
    """From zero, sweeps at each factor on l1 and l2 until the squared moves are `enough`."""
    size = gradient.size
    scaled = settings.copy()
    point = np.zeros(size)
    found = np.empty((strengths.size, size))
    blocks = Blocks(np.arange(size + 1), np.zeros(size), np.diag(hessian).copy())
    for k in range(strengths.size):
        scaled[:2] = strengths[k] * settings[:2]
        for _ in range(_PATH_SWEEPS):
            if gram_sweep(hessian, gradient, point, blocks, scaled, blocks.starts[:-1]) <= enough:
                break
        found[k] = point
    return found


def column_sweep(
    model: SparseModel,
    gradient: np.ndarray,
    point: np.ndarray,
    blocks: Blocks,
    settings: np.ndarray,
    order: np.ndarray,
) -> float:
    """The same for a Hessian BᵀB − CᵀC, by their sparse columns. `gradient` is the start's."""
    starts, strengths, bounds = blocks
    ends, rows, values, image, shared_rows, shared_values, coupling = model
    slopes = np.empty(point.size)
    total = 0.0
    for block in order:
        first = starts[block]
        count = starts[block + 1] - starts[block]
        for i in range(count):
            low = ends[first + i]
            high = ends[first + i + 1]
            slopes[i] = gradient[first + i] + _gather(image, rows, values, low, high)
            if coupling.size:
                slopes[i] -= _gather(coupling, shared_rows, shared_values, low, high)
        total += _step_block(point, slopes, first, count, (strengths[block], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                low = ends[first + i]
                high = ends[first + i + 1]
                _scatter(image, rows, values, low, high, slopes[i])
                if coupling.size:
                    _scatter(coupling, shared_rows, shared_values, low, high, slopes[i])
    return total


def factor_sweep(
    columns: np.ndarray,
    image: np.ndarray,
    gradient: np.ndarray,
    point: np.ndarray,
    blocks: Blocks,
    settings: np.ndarray,
    order: np.ndarray,
) -> float:
    """The same for a Hessian BᵀB, from B's dense `columns` and the `image` of the moves so far."""
    starts, strengths, bounds = blocks
    slopes = np.empty(point.size)
    total = 0.0
    for block in order:
        first = starts[block]
        count = starts[block + 1] - starts[block]
        for i in range(count):
            slopes[i] = gradient[first + i] + _dot(columns[first + i], image)
        total += _step_block(point, slopes, first, count, (strengths[block], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(image, slopes[i], columns[first + i])
    return total


def column_overlaps(model: SparseModel, starts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The product of the diagonal blocks of BᵀB with `factors`."""
    ends, rows, values, image, _, _, _ = model
    sums = np.empty(factors.size)
    for block in range(starts.size - 1):
        for entry in range(starts[block], starts[block + 1]):
            _scatter(image, rows, values, ends[entry], ends[entry + 1], factors[entry])
        for entry in range(starts[block], starts[block + 1]):
            sums[entry] = _gather(image, rows, values, ends[entry], ends[entry + 1])
        for entry in range(starts[block], starts[block + 1]):
            _scatter(image, rows, values, ends[entry], ends[entry + 1], -factors[entry])
    return sums
