"""The data of a linear problem as its solvers see them: in float64, centred and measured.

Solvers see no intercept. It gets a constant column as large as a typical entry, and is the last row
of a point. The other columns are centred, so that it is independent of them: in a sparse matrix,
those that are mostly full. Nor do solvers see the empty columns of a sparse matrix.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from polyax._base import free_memory
from polyax._problems import matrices
from polyax._problems.inputs import Sample
from polyax._problems.matrices import Matrix
from polyax._problems.processes import Processes
from polyax._problems.products import Products

_ROUNDING = 2 * float(np.finfo(np.float64).eps)
_SAFE = 1e-6  # the least share of a sum of squares that may be left after cancelling


class Centre(NamedTuple):
    """What was taken off the columns and off the outputs, and the entry of the constant column."""

    means: np.ndarray
    level: np.ndarray
    constant: float


class _Centred(NamedTuple):
    """A matrix less its columns' `means`, with one more column whose entries are `constant`."""

    matrix: Matrix
    means: np.ndarray
    constant: float


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """The rows of this process, and the way from a user's parameters to a point and back.

    Attributes:
        products: Those of the matrix, which is a NumPy array or SciPy CSR.
        weights: Each row's share of the mean.
        targets: Those of the rows.
        offset: What is added to the outputs, or None.
        squares: The mean square of each column.
        centre: It is None without an intercept.
        columns: Which of the user's columns the matrix has.
        rounding: The relative error in the sums of squares that these rows stand for, if any.
        least_ridge: The ridge that is needed for that error to be harmless.
    """

    products: Products
    weights: np.ndarray
    targets: np.ndarray
    offset: np.ndarray | None
    squares: np.ndarray
    centre: Centre | None
    columns: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))
    rounding: float = 0.0
    least_ridge: float = 0.0

    @property
    def matrix(self) -> Matrix:
        return self.products.matrix

    @functools.cached_property
    def row_sizes(self) -> np.ndarray:
        """The squares of the rows' lengths, for columns of one size."""
        return matrices.row_squares(self.matrix, 1 / np.where(self.squares > 0, self.squares, 1))

    def shifted(self, linear: np.ndarray) -> np.ndarray:
        """The outputs, from the product of the matrix and a point."""
        return linear if self.offset is None else linear + self.offset

    def pack(self, params: np.ndarray, intercept: float | np.ndarray | None) -> np.ndarray:
        params = params[self.columns]
        if self.centre is None:
            return params.copy()
        means, level, constant = self.centre
        shift = means @ params + (0.0 if intercept is None else intercept - level)
        return np.concatenate([params, [shift / constant]])

    def unpack(self, point: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        params = np.zeros((width, *point.shape[1:]))
        intercept = np.zeros(point.shape[1:])
        if self.centre is not None:
            means, level, constant = self.centre
            intercept = constant * point[-1] - means @ point[:-1] + level
            point = point[:-1]
        params[self.columns] = point + 0.0  # which turns −0 into 0
        return params, intercept


def _typical(array: np.ndarray, processes: Processes) -> np.ndarray:
    """The median of a few hundred rows."""
    some = array[:: -(-len(array) // 255)].astype(np.float64)
    return np.median(processes.each(np.median(some, axis=0)), axis=0)


def whole(sample: Sample, intercept: bool, drops_empty: bool) -> Data:
    """All the rows. With an intercept, targets that have a level are measured from it."""
    matrix, targets, weights, offset, processes = sample[:5]
    columns: np.ndarray | slice = slice(None)
    if scipy.sparse.issparse(matrix) and drops_empty:
        matrix, columns = _without_empty_columns(matrix)
    centre = None
    level = np.zeros(())
    if intercept:
        if sample.kind == "residuals":
            level = _typical(targets, processes)
            targets = targets - level
        elif sample.kind == "counts":
            offset = np.zeros(targets.shape) if offset is None else offset
            top = processes.each(offset.max()).max()  # which keeps the exposures in range
            mean_count = processes.total(weights @ targets)
            mean_exposure = processes.total(weights @ np.exp(offset - top))
            rate = mean_count / mean_exposure
            level = np.log(np.where((rate > 0) & (rate < np.inf), rate, 1)) - top
            offset = offset + level
        centring = _sparse_with_constant if scipy.sparse.issparse(matrix) else _with_constant
        matrix, means, constant = centring(matrix, weights, processes)
        centre = Centre(means, level, constant)
    elif not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix, np.float64, "F" if matrix.flags.f_contiguous else "C")
    with np.errstate(all="ignore"):
        squares = processes.total(matrices.column_squares(matrix, weights))
    if not squares.max() < 1e300:
        raise ValueError("`features` has entries whose squares overflow. Rescale them.")
    return Data(Products(matrix, processes), weights, targets, offset, squares, centre, columns)


def reduced(sample: Sample, intercept: bool) -> Data | None:
    """About as many rows as columns that give the same squared errors, or None if that is unsafe.

    They are the Cholesky factor of the Gram matrix, which is summed a block of rows at a time. So
    the matrix is never copied, whatever its dtype. One row holds the error that no fit removes.
    """
    matrix, targets, weights, _, processes = sample[:5]
    width = matrix.shape[1]
    wide = targets.reshape(len(targets), -1)
    # Sums are taken around typical values, so that centring them later cancels few digits.
    anchor = _typical(matrix, processes) * intercept
    level = _typical(wide, processes) * intercept
    gram = np.zeros((width + 1,) * 2)
    cross = np.zeros((width + 1, level.size))
    target_squares = 0 * level
    roots = None if (weights == weights[0]).all() else np.sqrt(weights / weights[0])[:, None]
    with np.errstate(all="ignore"):
        for rows, part in matrices.dense_blocks(matrix, 4 * (width + level.size)):
            if not rows.start:  # NumPy subtracts a whole block faster than it broadcasts a row
                anchors = np.tile(np.append(anchor, 0), (len(part), 1))
                space = np.ones(anchors.shape)
            block = space[: len(part)]
            misses = wide[rows] - level
            block[:, :-1] = part
            block -= anchors[: len(part)]
            if roots is not None:
                block = block * roots[rows]
                misses = misses * roots[rows]
            gram += block.T @ block
            cross += block.T @ misses
            target_squares += np.einsum("ij,ij->j", misses, misses)
        gram = processes.total(weights[0] * gram)
        cross = processes.total(weights[0] * cross)
        target_squares = processes.total(weights[0] * target_squares)
        means = gram[-1, :-1] * intercept
        shift = cross[-1] * intercept
        moments = np.diag(gram)[:-1]
        gram = gram[:-1, :-1] - np.outer(means, means)
        cross = cross[:-1] - np.outer(means, shift)
        # This much more is within the rounding, and lets a ridge have dependent columns.
        # SciPy has a BLAS of its own, whose threads would compete with NumPy's for a while.
        try:
            factor = np.linalg.cholesky(gram + np.diag(1e-14 * moments + 1e-290)).T
        except np.linalg.LinAlgError:
            return None
        lengths = np.sqrt(moments + 1e-290)[:, None]
        fitted = np.linalg.solve(factor.T / lengths, cross / lengths)
        rest = target_squares - shift**2 - np.einsum("ij,ij->j", fitted, fitted)
        needed = _SAFE * moments + (1e-12 * anchor) ** 2
    if not (rest > _SAFE * target_squares).all():
        return None
    count = width + 2
    squares = np.diag(gram)
    constant = float(np.sqrt(squares.mean())) or 1.0
    short = np.zeros((count, width + intercept), order="F")
    short[:width, :width] = factor
    short[width, width:] = constant
    values = np.vstack([fitted, 0 * rest, np.sqrt(rest)]).reshape(count, *targets.shape[1:])
    centre = Centre(anchor + means, (level + shift).reshape(targets.shape[1:]), constant)
    return Data(
        Products(count**0.5 * short, Processes()),
        np.full(count, 1 / count),
        count**0.5 * values,
        None,
        np.append(squares, [constant**2] * intercept),
        centre if intercept else None,
        rounding=1e-14,
        least_ridge=float(np.max(needed - np.diag(factor) ** 2 + 1e-280, initial=0)),
    )


def _without_empty_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray | slice]:
    """Their parameters are zero, and would cost time in every pass."""
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    if used.mean() > 0.9 or not used.any():
        return matrix, slice(None)
    numbers = (np.cumsum(used) - 1).astype(matrix.indices.dtype)
    arrays = matrix.data, numbers[matrix.indices], matrix.indptr
    return scipy.sparse.csr_array(arrays, (matrix.shape[0], used.sum())), np.flatnonzero(used)


def _centre(
    columns: np.ndarray, out: np.ndarray, weights: np.ndarray, processes: Processes
) -> tuple[np.ndarray, np.ndarray]:
    """Fills in `out`, and returns the means and the variances.

    A column that varies by its rounding alone, as between 0.3 and 0.1 + 0.2, becomes zero.
    """
    anchor = processes.each(columns[weights.argmax()].astype(np.float64))[0]
    np.subtract(columns, anchor, out=out)  # exact in a column that is nearly constant
    means = processes.total(weights @ out)
    out -= means
    with np.errstate(over="ignore"):
        variances = processes.total(matrices.column_squares(out, weights))
    for column in np.flatnonzero(np.sqrt(variances) <= _ROUNDING * abs(anchor)):
        if processes.each(abs(out[:, column]).max()).max() <= 4 * _ROUNDING * abs(anchor[column]):
            out[:, column] = variances[column] = 0
    return anchor + means, variances


def _with_constant(matrix: Matrix, weights: np.ndarray, processes: Processes) -> _Centred:
    rows, columns = matrix.shape
    with processes.failing_together():
        size = 8 * rows * (columns + 1)
        what = "A centred copy of `features`"
        free_memory.check_fits(size, free_memory.free_on_host(), what, "Use fewer rows.")
    extended = matrices.aligned((rows, columns + 1))
    means, variances = _centre(matrix, extended[:, :-1], weights, processes)
    constant = float(np.sqrt(variances.mean())) or 1.0
    extended[:, -1] = constant
    return _Centred(extended, means, constant)


def _sparse_with_constant(matrix: Matrix, weights: np.ndarray, processes: Processes) -> _Centred:
    rows, columns = matrix.shape
    means = np.zeros(columns)
    counts = np.bincount(matrix.indices, minlength=columns)
    full = np.flatnonzero(counts > 0.9 * rows)
    if full.size:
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
    return _Centred(scipy.sparse.hstack([matrix, column], "csr"), means, constant)
