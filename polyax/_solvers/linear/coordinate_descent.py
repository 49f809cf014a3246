"""Sweeps of block coordinate descent over a quadratic model.

The same source runs compiled by Numba and as plain Python, so both give the same answers. Only the
operations on a whole row or column differ: a loop for Numba, and a call to NumPy without it.

The entries of a block are adjacent. `blocks` holds where each starts, its group strength, and a
diagonal that lies above the Hessian within each block. `settings` has the rows l1, l2, lower and
upper.
"""

import math
from typing import Any

import numpy as np

_ROOT_STEPS = 50
_PATH_SWEEPS = 200


def _add_row(target: Any, factor: float, row: Any) -> None:
    target += factor * row


def _dot(left: Any, right: Any) -> float:
    return left @ right


def _gather(image: Any, rows: Any, values: Any, first: int, last: int) -> float:
    return values[first:last] @ image[rows[first:last]]


def _scatter(image: Any, rows: Any, values: Any, first: int, last: int, factor: float) -> None:
    image[rows[first:last]] += factor * values[first:last]


def _step_block(
    point: Any, slopes: Any, first: int, count: int, block: Any, settings: Any
) -> float:
    """Takes a proximal step on one block, and leaves the moves in `slopes`."""
    strength, bounds = block
    squares = 0.0
    largest = 0.0
    for i in range(count):
        e = first + i
        ahead = bounds[e] * point[e] - slopes[i]
        slopes[i] = math.copysign(max(abs(ahead) - settings[0, e], 0.0), ahead)
        squares = squares + slopes[i] ** 2
        largest = max(largest, bounds[e])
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
        e = first + i
        new = slopes[i] / (bounds[e] + settings[1, e] + ridge)
        new = min(max(new, settings[2, e]), settings[3, e])
        slopes[i] = new - point[e]
        point[e] = new
        moved += bounds[e] * slopes[i] ** 2
    return moved


def gram_sweep(
    hessian: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """Updates `point` and `gradient`, and returns the squared length of the moves."""
    starts, strengths, bounds = blocks
    slopes = np.empty(point.size)
    total = 0.0
    for b in order:
        first = starts[b]
        count = starts[b + 1] - starts[b]
        for i in range(count):
            slopes[i] = gradient[first + i]
        total += _step_block(point, slopes, first, count, (strengths[b], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(gradient, slopes[i], hessian[first + i])
    return total


def gram_path(hessian: Any, gradient: Any, settings: Any, strengths: Any, enough: float) -> Any:
    """From zero, sweeps at each factor on l1 and l2 until the squared moves are `enough`."""
    size = gradient.size
    scaled = settings.copy()
    point = np.zeros(size)
    found = np.empty((strengths.size, size))
    blocks = np.arange(size + 1), np.zeros(size), np.diag(hessian).copy()
    for k in range(strengths.size):
        scaled[:2] = strengths[k] * settings[:2]
        for _ in range(_PATH_SWEEPS):
            if gram_sweep(hessian, gradient, point, blocks, scaled, blocks[0][:-1]) <= enough:
                break
        found[k] = point
    return found


def column_sweep(
    model: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """The same for a Hessian BᵀB − CᵀC, by their sparse columns. `gradient` is the start's."""
    starts, strengths, bounds = blocks
    ends, rows, values, image, shared_rows, shared_values, coupling = model
    slopes = np.empty(point.size)
    total = 0.0
    for b in order:
        first = starts[b]
        count = starts[b + 1] - starts[b]
        for i in range(count):
            low = ends[first + i]
            high = ends[first + i + 1]
            slopes[i] = gradient[first + i] + _gather(image, rows, values, low, high)
            if coupling.size:
                slopes[i] -= _gather(coupling, shared_rows, shared_values, low, high)
        total += _step_block(point, slopes, first, count, (strengths[b], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                low = ends[first + i]
                high = ends[first + i + 1]
                _scatter(image, rows, values, low, high, slopes[i])
                if coupling.size:
                    _scatter(coupling, shared_rows, shared_values, low, high, slopes[i])
    return total


def factor_sweep(
    columns: Any, image: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """The same for a Hessian BᵀB, from B's dense `columns` and the `image` of the moves so far."""
    starts, strengths, bounds = blocks
    slopes = np.empty(point.size)
    total = 0.0
    for b in order:
        first = starts[b]
        count = starts[b + 1] - starts[b]
        for i in range(count):
            slopes[i] = gradient[first + i] + _dot(columns[first + i], image)
        total += _step_block(point, slopes, first, count, (strengths[b], bounds), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(image, slopes[i], columns[first + i])
    return total


def column_overlaps(model: Any, starts: Any, factors: Any) -> np.ndarray:
    """The product of the diagonal blocks of BᵀB with `factors`."""
    ends, rows, values, image, _, _, _ = model
    sums = np.empty(factors.size)
    for b in range(starts.size - 1):
        for e in range(starts[b], starts[b + 1]):
            _scatter(image, rows, values, ends[e], ends[e + 1], factors[e])
        for e in range(starts[b], starts[b + 1]):
            sums[e] = _gather(image, rows, values, ends[e], ends[e + 1])
        for e in range(starts[b], starts[b + 1]):
            _scatter(image, rows, values, ends[e], ends[e + 1], -factors[e])
    return sums
