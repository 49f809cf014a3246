"""The loops that stand in for NumPy's calls when Numba compiles `coordinate_descent`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import extending

from polyax._solvers.kernel_cache import compiled
from polyax._solvers.linear import coordinate_descent as plain

__all__ = ["compiled"]

_OPTIONS: Any = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}

extending.register_jitable(error_model="numpy", inline="always")(plain._step_block)
extending.register_jitable(error_model="numpy")(plain.gram_sweep)


def _replaces(function: Callable[..., object]) -> Callable[[Callable[..., object]], None]:
    def register(loop: Callable[..., object]) -> None:
        extending.overload(function, jit_options=_OPTIONS, strict=False)(lambda *_: loop)

    return register


@_replaces(plain._add_row)
def _add_row(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    for i in range(target.size):
        target[i] += factor * row[i]


@_replaces(plain._dot)
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@_replaces(plain._gather)
def _gather(
    image: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, last: int
) -> float:
    total = 0.0
    for i in range(first, last):
        total += values[i] * image[rows[i]]
    return total


@_replaces(plain._scatter)
def _scatter(
    image: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, last: int, factor: float
) -> None:
    for i in range(first, last):
        image[rows[i]] += factor * values[i]
