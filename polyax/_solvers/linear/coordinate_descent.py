"""Sweeps of block coordinate descent over a quadratic model.

The same source runs compiled by Numba and as plain Python, so both give the same answers. Only the
operations on a whole row or column differ: a loop for Numba, and a call to NumPy without it.

The entries of a block are adjacent. `blocks` holds where each starts, its group strength, and the
bound on its curvature. `settings` has the rows l1, l2, lower and upper.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from polyax._base import extras


def _add_row(target: Any, factor: float, row: Any) -> None:
    target += factor * row


def _dot(left: Any, right: Any) -> float:
    return left @ right


def _column_slope(model: Any, entry: int) -> float:
    starts, rows, values, columns, outputs, _, shared, image, coupling = model
    span, k = slice(starts[columns[entry]], starts[columns[entry] + 1]), outputs[entry]
    own = image[k][rows[span]]
    return values[span] @ (
        own - shared[k][rows[span]] * coupling[rows[span]] if coupling.size else own
    )


def _add_column(model: Any, entry: int, move: float) -> None:
    starts, rows, values, columns, outputs, own, shared, image, coupling = model
    span, k = slice(starts[columns[entry]], starts[columns[entry] + 1]), outputs[entry]
    image[k][rows[span]] += move * values[span] * own[k][rows[span]]
    if coupling.size:
        coupling[rows[span]] += move * values[span] * shared[k][rows[span]]


def _step_block(
    point: Any, slopes: Any, first: int, count: int, block: Any, settings: Any
) -> float:
    """Takes a proximal step on one block, and leaves the moves in `slopes`."""
    strength, bound = block
    squares = 0.0
    for i in range(count):
        e = first + i
        ahead = bound * point[e] - slopes[i]
        ahead = math.copysign(max(abs(ahead) - settings[0, e], 0.0), ahead) / (
            bound + settings[1, e]
        )
        slopes[i] = min(max(ahead, settings[2, e]), settings[3, e])
        squares += slopes[i] ** 2
    kept, moved = 1.0, 0.0
    if strength > 0:
        kept = (
            1 - strength / bound / math.sqrt(squares) if squares * bound**2 > strength**2 else 0.0
        )
    for i in range(count):
        new = kept * slopes[i]
        slopes[i], point[first + i] = new - point[first + i], new
        moved += bound * slopes[i] ** 2
    return moved


def gram_sweep(
    hessian: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """Updates `point` and `gradient`, and returns the squared length of the moves."""
    starts, strengths, bounds = blocks
    slopes, total = np.empty(point.size), 0.0
    for b in order:
        first, count = starts[b], starts[b + 1] - starts[b]
        for i in range(count):
            slopes[i] = gradient[first + i]
        total += _step_block(point, slopes, first, count, (strengths[b], bounds[b]), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(gradient, slopes[i], hessian[first + i])
    return total


def column_sweep(
    model: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """The same for a Hessian that is known by its sparse columns. `gradient` is the start's."""
    starts, strengths, bounds = blocks
    slopes, total = np.empty(point.size), 0.0
    for b in order:
        first, count = starts[b], starts[b + 1] - starts[b]
        for i in range(count):
            slopes[i] = gradient[first + i] + _column_slope(model, first + i)
        total += _step_block(point, slopes, first, count, (strengths[b], bounds[b]), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_column(model, first + i, slopes[i])
    return total


def factor_sweep(
    columns: Any, image: Any, gradient: Any, point: Any, blocks: Any, settings: Any, order: Any
) -> float:
    """The same for a Hessian BᵀB, from B's dense `columns` and the `image` of the moves so far."""
    starts, strengths, bounds = blocks
    slopes, total = np.empty(point.size), 0.0
    for b in order:
        first, count = starts[b], starts[b + 1] - starts[b]
        for i in range(count):
            slopes[i] = gradient[first + i] + _dot(columns[first + i], image)
        total += _step_block(point, slopes, first, count, (strengths[b], bounds[b]), settings)
        for i in range(count):
            if slopes[i] != 0:
                _add_row(image, slopes[i], columns[first + i])
    return total


def sweep(function: Callable[..., float], entries: int) -> Callable[..., float]:
    """A few entries are swept in less time than it takes to load Numba."""
    return _compiled(function) if entries > 48 and extras.has_numba() else function


@functools.cache
def _compiled(function: Callable[..., float]) -> Callable[..., float]:
    from polyax._solvers.linear import compiled_sweeps

    return compiled_sweeps.compiled(function)
