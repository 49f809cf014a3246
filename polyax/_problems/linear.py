"""Losses of a linear model.

Solvers see no intercept: it is the last row of the point; see `centring`. The targets of a
regression are centred with it. Nor do they see rows of weight zero, or empty sparse columns.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

from polyax._base import checks
from polyax._problems import centring, duality, inputs, matrices, proximal, sparse_inputs
from polyax._problems.batches import Batches, DenseBatches, SparseBatches
from polyax._problems.matrices import Matrix
from polyax._problems.penalty import Entrywise, Penalty, entrywise_of, is_norm, penalty_of
from polyax._problems.problem import (
    Certificate,
    Evaluation,
    Objective,
    Problem,
    describe,
    objective_of,
)
from polyax._problems.processes import Processes
from polyax._problems.products import Products
from polyax._problems.workers import Workers
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import check_loss
from polyax.losses._bound import RowLosses
from polyax.losses._regression import Poisson
from polyax.regularizers import Regularizer

_SAMPLE = 4096
_EPS = float(np.finfo(np.float64).eps)


class LinearObjective(Objective):
    """What the linear solvers know beyond an `Objective`.

    Attributes:
        matrix: This process's rows, as a NumPy array or SciPy CSR.
        products: Those of the matrix, with the sums over all the processes.
        features: The number of columns that the user gave.
        sparse: Whether the matrix is.
        losses: Those of this process's rows.
        penalty: φ on NumPy arrays.
        stiffness: The loss's L, or a typical curvature where it has none.
    """

    dtype = np.dtype(np.float64)

    def __init__(
        self,
        features: Any,
        targets: Any,
        loss: Loss,
        regularizer: Regularizer | None,
        intercept: bool,
        sample_weight: Any,
    ) -> None:
        self.processes = processes = Processes(features, targets, sample_weight)
        self.intercept, self.sparse = intercept, sparse_inputs.is_sparse(features)
        matrix, targets, self.weights, self.classes = inputs.read(
            features, targets, sample_weight, loss, processes
        )
        self.rows = int(processes.total(len(targets)))
        with processes.failing_together():
            self.losses = RowLosses(loss, targets, self.weights)
        self.link = "log" if isinstance(loss, Poisson) else "identity"
        self._level: Any = 0.0
        if intercept and self.losses.is_of_residuals:
            self._level = np.median(processes.each(np.median(targets, axis=0)), axis=0)
            self.losses = RowLosses(loss, targets - self._level, self.weights)
        self.stiffness = self._stiffness()

        self._shape = (matrix.shape[1], *self.losses.shape[1:])
        self.features = matrix.shape[1]
        self._columns: np.ndarray | slice = slice(None)
        plain, self._is_norm = entrywise_of(regularizer), is_norm(regularizer)
        if (
            self.sparse
            and plain
            and not any(map(np.ndim, plain.fields))
            and plain.lower <= 0 <= plain.upper
        ):
            matrix, self._columns = _without_empty_columns(matrix)
        penalty = penalty_of(regularizer, (matrix.shape[1], *self._shape[1:]), intercept)
        if intercept:
            matrix, self._means, self._constant = centring.with_constant(
                matrix, self.weights, processes
            )
            regularizer = regularizer and proximal.SparingIntercept(regularizer)
        elif not self.sparse and not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = np.ascontiguousarray(matrix)
        self._set_penalty(penalty, regularizer)
        self.matrix, self.products = matrix, Products(matrix, processes)
        self.origin = np.zeros((matrix.shape[1], *self._shape[1:]))
        self.steps = self._metric()
        slopes = self.losses.slopes(np.zeros(self.losses.shape))
        squares = processes.total(np.sum(self.losses.weights * slopes**2))
        self.size = squares / self.stiffness

    def _set_penalty(self, penalty: Penalty, regularizer: Regularizer | None) -> None:
        self.penalty, self.regularizer = penalty, regularizer
        self.entrywise = penalty if isinstance(penalty, Entrywise) else None

    def _stiffness(self) -> float:
        if (bound := self.losses.loss.smoothness) < math.inf:
            return bound
        sizes = self.losses.weights * abs(self.losses.targets)
        size = float(self.processes.total(sizes.sum(axis=0).mean())) or 1.0
        return 1 / size if self.losses.kinked else size

    def _metric(self) -> Any:
        """T: 1 / L for each column on its own, which makes the columns' units irrelevant."""
        with np.errstate(all="ignore"):
            squares = self.processes.total(matrices.column_squares(self.matrix, self.weights))
        if not squares.max() < 1e300:
            raise ValueError("`features` has entries whose squares overflow. Rescale them.")
        typical, squares = float(squares.mean()) or 1.0, self.penalty.metric(squares)
        steps = 1 / (self.stiffness * np.where(squares > 1e-290, squares, typical))
        return matrices.along_rows(steps, self.origin) + self.origin if steps.ndim else float(steps)

    def times(self, factor: float) -> Self:
        """The problem on the same data, with `factor` times the regularizer."""
        other = copy.copy(self)
        if not factor and self._is_norm:
            other._set_penalty(Entrywise(), None)
            other.steps = other._metric()
            return other
        multiple = self.regularizer and proximal.Multiple(self.regularizer, factor)
        other._set_penalty(self.penalty.times(factor), multiple)
        return other

    @contextlib.contextmanager
    def on_threads(self, count: int) -> Iterator[Self]:
        """The problem whose passes over the matrix are shared among threads."""
        if self.products.workers is not None:  # a path shares them, and what they have copied
            yield self
            return
        other = copy.copy(self)
        with Workers(count) as workers:
            other.products = Products(self.matrix, self.processes, workers)
            yield other

    def compressed(self) -> Self:
        """The problem in the form that suits many solves.

        The rows of tall least squares become the Cholesky factor of the Gram matrix of the features
        and the targets, where that is safe. A wide matrix is copied so that its columns are whole.
        """
        width = self.matrix.shape[1]
        if not self.sparse and width > self.rows:
            other = copy.copy(self)
            other.matrix = np.asfortranarray(self.matrix)
            other.products = Products(other.matrix, self.processes)
            return other
        if not self.losses.is_quadratic or 4 * width > self.rows or width > 3000 or self.sparse:
            return self
        targets = self.losses.targets.reshape(self.weights.size, -1)
        cross = self.products.backward(self.weights[:, None] * targets)
        own = self.processes.total(targets.T @ (self.weights[:, None] * targets))
        gram = np.block([[self.products.gram(self.weights), cross], [cross.T, own]])
        factor, failed = scipy.linalg.lapack.dpotrf(gram)
        if failed or np.min(np.diag(factor) ** 2 / np.diag(gram)) < 1e-6:
            return self
        other, rows = copy.copy(self), len(factor)
        factor = factor * rows**0.5
        other.processes, other.rows, other.weights = Processes(), rows, np.full(rows, 1 / rows)
        other.matrix = np.asfortranarray(factor[:, :width])
        other.products = Products(other.matrix, other.processes)
        other.losses = RowLosses(
            self.losses.loss, factor[:, width:].reshape(rows, *self._shape[1:]), other.weights
        )
        return other

    def evaluate(self, point: np.ndarray, outputs: Any = None, slopes: Any = None) -> Evaluation:
        """One pass, or half of one for known `outputs`. At a kink, `slopes` are subgradients."""
        with np.errstate(all="ignore"):
            if outputs is None:
                outputs = (
                    self.products.forward(point) if point.any() else np.zeros(self.losses.shape)
                )
            slopes = self.losses.slopes(outputs) if slopes is None else slopes
            gradient = self.products.backward(self.losses.weights * slopes)
        return self.assess(point, gradient, outputs, slopes)

    def assess(
        self, point: np.ndarray, gradient: np.ndarray, outputs: Any, slopes: Any
    ) -> Evaluation:
        """The rest of `evaluate`, after the pass over the matrix."""
        with np.errstate(all="ignore"):
            value = float(self.processes.total(self.losses.value(outputs))) + self.penalty.value(
                point
            )
            residual = self.norm(
                point - self.penalty.prox(point - self.steps * gradient, self.steps)
            )
            # A step below the rounding error of x reads as zero, so that error is added.
            return Evaluation(
                point, value, residual + _EPS * self.norm(point), gradient, outputs, slopes
            )

    def norm(self, move: np.ndarray) -> float:
        """The norm of T⁻¹."""
        return math.sqrt(matrices.dot(move, move / self.steps))

    def project(self, point: np.ndarray) -> np.ndarray:
        return self.penalty.prox(point, 0.0 * self.steps)

    def reference(self, origin: Evaluation, now: Evaluation) -> float:
        """The residual at zero, unless rounding is a larger yardstick.

        It is where zero is a solution, and where huge coefficients of collinear columns cancel.
        """
        size = self.norm(now.point) if now.objective <= origin.objective else 0.0
        return max(origin.residual, 1e-6 * math.sqrt(self.size), 1e-6 * size)

    def certify(self, now: Evaluation) -> Certificate:
        with np.errstate(all="ignore"):
            found = duality.certify(self.products, self.losses, self.penalty, now, self.intercept)
        if found.proven or not np.isfinite(found.excess):
            return found
        # Where huge coefficients cancel, the objective is known no better than this.
        size = math.sqrt(abs(now.objective))
        rounding = size * min(_EPS * self.norm(now.point), 1e-4 * size)
        return found._replace(excess=max(found.excess - rounding, 0.0))

    def gradient_norm_for(self, residual: float) -> float:
        return residual / float(np.max(self.steps)) ** 0.5

    def pack(self, params: Any, intercept: Any) -> np.ndarray:
        params = inputs.real_array("init", params)
        if params.shape != self._shape:
            raise ValueError(f"`init` must have shape {self._shape}, but has {params.shape}.")
        params = params[self._columns]
        if not self.intercept:
            return params.copy()
        offset = self._means @ params + (0.0 if intercept is None else intercept - self._level)
        return np.concatenate([params, [offset / self._constant]])

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        params, intercept = np.zeros(self._shape), np.zeros(self._shape[1:])
        if self.intercept:
            point, intercept = point[:-1], self._constant * point[-1] - self._means @ point[:-1]
        if self.losses.coupled:  # a shift of all the classes' scores alike changes nothing
            intercept = intercept - intercept.mean()
        params[self._columns], intercept = point + 0.0, intercept + self._level
        return params, intercept if intercept.ndim else float(intercept)

    def batches(self, rows: np.ndarray, weights: np.ndarray) -> Batches:
        layout = SparseBatches if self.sparse else DenseBatches
        return layout(
            self.matrix, self.losses.loss, self.losses.targets, self.weights, rows, weights
        )

    def row_sizes(self) -> np.ndarray:
        """The squares of the rows' lengths, in the metric of `steps`."""
        steps = np.broadcast_to(self.steps, self.origin.shape).reshape(len(self.origin), -1)
        return matrices.row_squares(self.matrix, steps[:, 0])

    def row_smoothness(self) -> np.ndarray:
        return self.stiffness * matrices.row_squares(self.matrix)

    def smoothness(self, *, rough: bool) -> float:
        matrix, weights = self.matrix, self.weights
        if rough and weights.size > 2 * _SAMPLE:
            rows = np.random.default_rng(0).choice(weights.size, _SAMPLE, p=weights)
            matrix, weights = matrix[rows], np.full(_SAMPLE, 1 / _SAMPLE)
        return self.stiffness * matrices.largest_eigenvalue(matrix, weights)


def _without_empty_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray | slice]:
    """Their parameters are zero, and would cost time in every pass."""
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    if used.mean() > 0.9 or not used.any():
        return matrix, slice(None)
    numbers = (np.cumsum(used) - 1).astype(matrix.indices.dtype)
    arrays = matrix.data, numbers[matrix.indices], matrix.indptr
    return scipy.sparse.csr_array(arrays, (matrix.shape[0], used.sum())), np.flatnonzero(used)


def with_strength(problem: Problem, strength: float) -> Problem:
    """A linear problem whose regularizer is multiplied by `strength`."""
    objective = objective_of(problem)
    assert isinstance(objective, LinearObjective)
    return (
        problem
        if strength == 1
        else Problem(objective.times(strength), f"{strength:g} times the regularizer")
    )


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
            or array, or a JAX BCOO. A sparse one stays sparse, as does a frame of sparse columns.
            Of a `jax.Array` that is sharded by rows over processes, each reads its own rows only.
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
    if any(map(checks.is_traced, jax.tree.leaves((loss, regularizer)))):
        raise TypeError("A problem cannot be built inside `jit` or `vmap`. Use a Python loop.")
    intercept = checks.flag("intercept", intercept)
    objective = LinearObjective(features, targets, loss, regularizer, intercept, sample_weight)
    shape = (
        f"{objective.rows:,} × {objective.features:,} {'sparse' if objective.sparse else 'dense'}"
    )
    parts = [shape, *(describe(part) for part in (loss, regularizer) if part is not None)]
    return Problem(objective, ", ".join(parts + ["intercept"] * intercept))
