"""Losses of a linear model.

Solvers see no intercept. It is the last row of the point, against a constant column as large as a
typical entry. The columns are centred so that it is independent of them, in a sparse matrix those
that are mostly full, and so are the targets of a regression.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from polyax import _checks, _memory
from polyax._problems import inputs, matrices, penalty, sparse_inputs
from polyax._problems.base import Evaluation, Problem
from polyax._problems.batches import Batches, DenseBatches, SparseBatches
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import check_loss
from polyax.losses._classification import CrossEntropy
from polyax.regularizers import Regularizer, Separable

_SAMPLE = 4096


class LinearProblem(Problem):
    _dtype = np.dtype(np.float64)

    def __init__(
        self,
        features: Any,
        targets: Any,
        loss: Loss,
        regularizer: Regularizer | None,
        intercept: bool,
        sample_weight: Any,
    ) -> None:
        self._sparse = sparse_inputs.is_sparse(features)
        matrix = (
            sparse_inputs.canonical(features)
            if self._sparse
            else inputs.real_array("features", features)
        )
        if not matrix.shape or not matrix.shape[0]:
            raise ValueError("`features` has no rows.")
        if matrix.ndim != 2 or not matrix.shape[1]:
            raise ValueError(
                "`features` must have one row a sample and at least one column, but has shape "
                f"{matrix.shape}. For a single feature, use `features.reshape(-1, 1)`."
            )
        self._weights = inputs.shares(sample_weight, matrix.shape[0])
        self._targets, self._classes = inputs.targets_for(loss, targets, self._weights > 0)
        self._level: Any = 0.0
        if intercept and self._classes is None:
            self._level = np.median(self._targets[self._weights > 0], axis=0)
            self._targets = self._targets - self._level
        outputs = (loss.num_classes,) if isinstance(loss, CrossEntropy) else self._targets.shape[1:]
        self._loss, self._intercept, self._shape = loss, intercept, (matrix.shape[1], *outputs)
        zeros = jax.ShapeDtypeStruct(self._shape, self._dtype)
        with jax.enable_x64():
            jax.eval_shape(penalty.prox, regularizer, zeros, 1.0)  # fails on a bad shape
            scalable = penalty.has_scaled_prox(regularizer, zeros)
        self._separable = regularizer is None or isinstance(regularizer, Separable)
        terms = penalty.terms_of(regularizer)

        self._columns: np.ndarray | slice = slice(None)
        if (
            self._sparse
            and terms
            and not any(map(np.ndim, terms))
            and terms.lower <= 0 <= terms.upper
        ):
            matrix, self._columns = _without_empty_columns(matrix)
        self._penalty, self._terms = regularizer, terms
        if intercept:
            matrix, self._means, self._constant = _with_constant(matrix, self._weights)
            self._spare_intercept((matrix.shape[1] - 1, *outputs))
        elif not self._sparse and not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = np.ascontiguousarray(matrix)
        self._matrix, self._origin = matrix, np.zeros((matrix.shape[1], *outputs))
        self._steps = self._metric(scalable)

    def _spare_intercept(self, shape: tuple[int, ...]) -> None:
        if self._penalty is not None:
            self._penalty = penalty.SparingIntercept(self._penalty)
        if self._terms is not None:
            self._terms = penalty.Terms(
                *(
                    np.concatenate([np.broadcast_to(term, shape), np.full((1, *shape[1:]), free)])
                    for term, free in zip(self._terms, penalty.Terms(), strict=True)
                )
            )

    def _metric(self, scalable: bool) -> Any:
        """T: 1 / L for each column on its own, which makes the columns' units irrelevant."""
        with np.errstate(all="ignore"):
            squares = matrices.column_squares(self._matrix, self._weights)
        if not squares.max() < 1e300:
            raise ValueError("`features` has entries whose squares overflow. Rescale them.")
        typical = float(squares.mean()) or 1.0
        if not scalable:
            return 1 / (self._loss.smoothness * typical)
        steps = 1 / (self._loss.smoothness * np.where(squares > 1e-290, squares, typical))
        return matrices.along_rows(steps, self._origin) + self._origin

    def _evaluate(self, point: np.ndarray) -> Evaluation:
        with np.errstate(all="ignore"):
            shape = self._weights.shape + point.shape[1:]
            outputs = self._matrix @ point if point.any() else np.zeros(shape)
            slopes = self._loss.derivative(outputs, self._targets)
            gradient = ((matrices.along_rows(self._weights, slopes) * slopes).T @ self._matrix).T
        return self._assess(point, gradient, outputs, slopes)

    def _assess(
        self, point: np.ndarray, gradient: np.ndarray, outputs: np.ndarray, slopes: np.ndarray
    ) -> Evaluation:
        """The rest of `_evaluate`, after the pass over the matrix."""
        with np.errstate(all="ignore"):
            losses = self._loss.value(outputs, self._targets)
            value = float(np.sum(matrices.along_rows(self._weights, losses) * losses))
        rest, residual = penalty.value_and_residual(self._penalty, point, gradient, self._steps)
        return Evaluation(point, value + float(rest), float(residual), gradient, outputs, slopes)

    def _reference(self, origin: Evaluation) -> float:
        """Where zero is a solution but for rounding, its residual is noise, and no yardstick."""
        largest = np.sqrt(np.sum(self._weights @ origin.slopes**2) / self._loss.smoothness)
        return max(origin.residual, 1e-6 * float(largest))

    def _gradient_norm_for(self, residual: float) -> float:
        return residual / float(np.max(self._steps)) ** 0.5

    def _pack(self, params: Any, intercept: Any) -> np.ndarray:
        params = inputs.real_array("init", params)
        if params.shape != self._shape:
            raise ValueError(f"`init` must have shape {self._shape}, but has {params.shape}.")
        params = params[self._columns]
        if not self._intercept:
            return params.copy()
        offset = self._means @ params + (0.0 if intercept is None else intercept - self._level)
        return np.concatenate([params, [offset / self._constant]])

    def _unpack(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        params, intercept = np.zeros(self._shape), np.zeros(self._shape[1:])
        if self._intercept:
            point, intercept = point[:-1], self._constant * point[-1] - self._means @ point[:-1]
        params[self._columns], intercept = point, intercept + self._level
        return params, intercept if intercept.ndim else float(intercept)

    def _batches(self, rows: np.ndarray, weights: np.ndarray) -> Batches:
        layout = SparseBatches if self._sparse else DenseBatches
        return layout(self._matrix, self._loss, self._targets, self._weights, rows, weights)

    def _row_smoothness(self) -> np.ndarray:
        return self._loss.smoothness * matrices.row_squares(self._matrix)

    def _smoothness(self, *, rough: bool) -> float:
        matrix, weights = self._matrix, self._weights
        if rough and weights.size > 2 * _SAMPLE:
            rows = np.random.default_rng(0).choice(weights.size, _SAMPLE, p=weights)
            matrix, weights = matrix[rows], np.full(_SAMPLE, 1 / _SAMPLE)
        return self._loss.smoothness * matrices.largest_eigenvalue(matrix, weights)


def _without_empty_columns(matrix: Any) -> tuple[Any, np.ndarray | slice]:
    """Their parameters are zero, and would cost time in every pass."""
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    if used.all() or not used.any():
        return matrix, slice(None)
    numbers = (np.cumsum(used) - 1).astype(matrix.indices.dtype)
    arrays = matrix.data, numbers[matrix.indices], matrix.indptr
    return scipy.sparse.csr_array(arrays, (matrix.shape[0], used.sum())), np.flatnonzero(used)


def _with_constant(matrix: Any, weights: np.ndarray) -> tuple[Any, np.ndarray, float]:
    """The matrix with a constant column, what was taken off the others, and the constant."""
    rows, columns = matrix.shape
    if scipy.sparse.issparse(matrix):
        centres = np.zeros(columns)
        if (
            full := np.flatnonzero(np.bincount(matrix.indices, minlength=columns) > 0.9 * rows)
        ).size:
            centres[full] = np.median(matrix[:, full].toarray(), axis=0)
            ones = scipy.sparse.csr_array(np.ones((rows, 1)))
            matrix = matrix - ones @ scipy.sparse.csr_array(centres[None])
        constant = float(np.linalg.norm(matrix.data)) / max(matrix.nnz, 1) ** 0.5 or 1.0
        column = scipy.sparse.csr_array(np.full((rows, 1), constant))
        return scipy.sparse.hstack([matrix, column], "csr"), centres, constant
    _memory.check_fits(
        8 * rows * (columns + 1),
        _memory.free_on_host(),
        "A centred copy of `features`",
        "Use fewer rows.",
    )
    extended, anchor = matrices.aligned((rows, columns + 1)), matrix[weights.argmax()]
    centred = np.subtract(matrix, anchor, out=extended[:, :-1])  # exactly 0 in a constant column
    means = weights @ centred
    centred -= means
    constant = float(np.sqrt(matrices.column_squares(centred, weights).mean())) or 1.0
    extended[:, -1] = constant
    return extended, anchor + means, constant


def linear_problem(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """The problem `min_{x, b}  Σᵢ wᵢ ℓ(aᵢᵀx + b, yᵢ) / Σᵢ wᵢ + φ(x)`, for `solve`.

    It is solved in float64, whatever the dtype of the data and JAX's configuration. The problem
    refers to float64 `features` without copying them, so do not change them while you use it.

    Args:
        features: One row aᵢ a sample: anything that NumPy reads as a matrix, a SciPy sparse matrix
            or array, or a JAX BCOO. A sparse one stays sparse.
        targets: One yᵢ a sample. Labels may be numbers, booleans or strings: of two the larger is
            the positive class, and `cross_entropy` gives the sorted labels one column of x each.
            A regression may have several columns of targets, whose losses add up.
        loss: ℓ, from `polyax.losses`.
        regularizer: φ, from `polyax.regularizers`. It sees x, with one row a feature.
        intercept: Whether to fit b, which is never regularized.
        sample_weight: w, at least 0. An integer weight stands for that many copies of the row.
    """
    check_loss(loss)
    check_regularizer(regularizer)
    if any(map(_checks.is_traced, jax.tree.leaves((loss, regularizer)))):
        raise TypeError("A problem cannot be built inside `jit` or `vmap`. Use a Python loop.")
    intercept = _checks.flag("intercept", intercept)
    return LinearProblem(features, targets, loss, regularizer, intercept, sample_weight)
