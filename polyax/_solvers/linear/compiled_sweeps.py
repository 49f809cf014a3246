"""The loops that stand in for NumPy's calls when Numba compiles `coordinate_descent`."""

from typing import Any

from numba import extending

from polyax._solvers.linear import coordinate_descent as plain
from polyax._solvers.sparse.kernels import compiled

__all__ = ["compiled"]

_OPTIONS: Any = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}

extending.register_jitable(error_model="numpy", inline="always")(plain._step_block)


def _replaces(function: Any) -> Any:
    def register(loop: Any) -> None:
        extending.overload(function, jit_options=_OPTIONS, strict=False)(lambda *_: loop)

    return register


@_replaces(plain._add_row)
def _add_row(target: Any, factor: float, row: Any) -> None:
    for i in range(target.size):
        target[i] += factor * row[i]


@_replaces(plain._dot)
def _dot(left: Any, right: Any) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@_replaces(plain._column_slope)
def _column_slope(model: Any, entry: int) -> float:
    starts, rows, values, columns, outputs, _, shared, image, coupling = model
    total, k, j = 0.0, outputs[entry], columns[entry]
    if coupling.size:
        for i in range(starts[j], starts[j + 1]):
            total += values[i] * (image[k, rows[i]] - shared[k, rows[i]] * coupling[rows[i]])
    else:
        for i in range(starts[j], starts[j + 1]):
            total += values[i] * image[k, rows[i]]
    return total


@_replaces(plain._add_column)
def _add_column(model: Any, entry: int, move: float) -> None:
    starts, rows, values, columns, outputs, own, shared, image, coupling = model
    k, j = outputs[entry], columns[entry]
    for i in range(starts[j], starts[j + 1]):
        image[k, rows[i]] += move * values[i] * own[k, rows[i]]
    if coupling.size:
        for i in range(starts[j], starts[j + 1]):
            coupling[rows[i]] += move * values[i] * shared[k, rows[i]]
