"""The matrix of a problem with an intercept.

The intercept gets a constant column as large as a typical entry. The other columns are centred, so
that it is independent of them: in a sparse matrix, those that are mostly full.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from polyax._base import free_memory
from polyax._problems import matrices
from polyax._problems.matrices import Matrix
from polyax._problems.processes import Processes

_ROUNDING = 2 * float(np.finfo(np.float64).eps)


class Centred(NamedTuple):
    """The matrix with its constant column, what was taken off the others, and the constant."""

    matrix: Matrix
    means: np.ndarray
    constant: float


def _centre(
    columns: np.ndarray, out: np.ndarray, weights: np.ndarray, processes: Processes
) -> tuple[np.ndarray, np.ndarray]:
    """Fills in `out`, and returns the means and the variances.

    A column that varies by its rounding alone, as between 0.3 and 0.1 + 0.2, becomes zero.
    """
    anchor = processes.each(columns[weights.argmax()])[0]
    np.subtract(columns, anchor, out=out)  # exact in a column that is nearly constant
    means = processes.total(weights @ out)
    out -= means
    with np.errstate(over="ignore"):
        variances = processes.total(matrices.column_squares(out, weights))
    for column in np.flatnonzero(np.sqrt(variances) <= _ROUNDING * abs(anchor)):
        if processes.each(abs(out[:, column]).max()).max() <= 4 * _ROUNDING * abs(anchor[column]):
            out[:, column] = variances[column] = 0
    return anchor + means, variances


def with_constant(matrix: Matrix, weights: np.ndarray, processes: Processes) -> Centred:
    rows, columns = matrix.shape
    if scipy.sparse.issparse(matrix):
        return _sparse_with_constant(matrix, weights, processes)
    with processes.failing_together():
        size, what = 8 * rows * (columns + 1), "A centred copy of `features`"
        free_memory.check_fits(size, free_memory.free_on_host(), what, "Use fewer rows.")
    extended = matrices.aligned((rows, columns + 1))
    means, variances = _centre(matrix, extended[:, :-1], weights, processes)
    extended[:, -1] = constant = float(np.sqrt(variances.mean())) or 1.0
    return Centred(extended, means, constant)


def _sparse_with_constant(matrix: Matrix, weights: np.ndarray, processes: Processes) -> Centred:
    rows, columns = matrix.shape
    means, counts = np.zeros(columns), np.bincount(matrix.indices, minlength=columns)
    if (full := np.flatnonzero(counts > 0.9 * rows)).size:
        dense = matrix[:, full].toarray()
        centred = np.empty_like(dense)
        means[full], _ = _centre(dense, centred, weights, processes)
        places = np.tile(full, rows), np.arange(rows + 1) * full.size
        for sign, block in [(-1, dense), (1, centred)]:  # in two steps, so that no digit is lost
            matrix = matrix + scipy.sparse.csr_array((sign * block.ravel(), *places), matrix.shape)
    with np.errstate(over="ignore"):
        size = float(weights @ matrices.row_squares(matrix))
    constant = (size / max(weights @ np.diff(matrix.indptr), 1e-300)) ** 0.5 or 1.0
    column = scipy.sparse.csr_array(np.full((rows, 1), constant))
    return Centred(scipy.sparse.hstack([matrix, column], "csr"), means, constant)
