"""Losses of a linear model: data, losses and a penalty, and the objective that the three make."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from polyax._base import checks
from polyax._problems import data as preparing
from polyax._problems import duality, inputs, matrices, operators
from polyax._problems.batches import Batches, DenseBatches, SparseBatches
from polyax._problems.data import Data
from polyax._problems.inputs import Sample
from polyax._problems.penalty import (
    Entrywise,
    Penalty,
    PerEntry,
    by_feature,
    entrywise_of,
    is_norm,
    penalty_of,
)
from polyax._problems.problem import Certificate, Evaluation, Objective, Problem, describe
from polyax._problems.products import Products
from polyax._problems.workers import Workers
from polyax._stages.regularization import check_regularizer
from polyax.losses import Loss
from polyax.losses._base import check_loss
from polyax.losses._bound import RowLosses, outputs_of
from polyax.losses._regression import Squared
from polyax.regularizers import Regularizer

_SAMPLE = 4096
_EPS = float(np.finfo(np.float64).eps)
_NARROW = 256  # columns, up to which least squares are always reduced
_WIDEST = 3000  # columns, beyond which they never are


class Statement(NamedTuple):
    """A problem as the user stated it, with `factor` times the regularizer."""

    sample: Sample
    loss: Loss
    regularizer: Regularizer | None
    intercept: bool
    factor: float = 1.0

    @property
    def ridge(self) -> float:
        plain = entrywise_of(self.regularizer)
        return self.factor * float(np.min(plain.l2)) if plain else 0.0

    def whole(self) -> "LinearObjective":
        plain = entrywise_of(self.regularizer)
        even = plain is not None and not any(map(np.ndim, plain.fields))
        drops_empty = bool(plain and even and plain.lower <= 0 <= plain.upper)
        return self._on(preparing.whole(self.sample, self.intercept, drops_empty))

    @property
    def _is_tall_least_squares(self) -> bool:
        matrix = self.sample.matrix
        tall = matrix.shape[1] <= min(self.sample.rows / 4, _WIDEST)
        return tall and isinstance(self.loss, Squared) and isinstance(matrix, np.ndarray)

    def reduced(self) -> "LinearObjective | None":
        """Tall least squares on about as many rows as columns, where that is safe."""
        if not self._is_tall_least_squares:
            return None
        data = preparing.reduced(self.sample, self.intercept)
        if data is not None and self.ridge >= data.least_ridge:
            return self._on(data)
        return None

    def _may_use_most_columns(self) -> bool:
        """Whether at zero over a quarter of the slopes are ten times what the ℓ1 penalty holds."""
        plain = entrywise_of(self.regularizer)
        matrix, targets, weights = self.sample[:3]
        if plain is None or plain.smooth:
            return plain is not None
        targets = targets.reshape(len(targets), -1)
        pulls = weights[:, None] * (targets - self.intercept * (weights @ targets))
        with np.errstate(all="ignore"):
            blocks = matrices.dense_blocks(matrix, matrix.shape[1])
            slopes = 2 * sum(pulls[rows].T @ part for rows, part in blocks)
        return bool(np.mean(np.abs(slopes) > 10 * self.factor * np.mean(plain.l1)) > 0.25)

    def prepared(self) -> "LinearObjective":
        """The form that suits one solve. A sparse solution needs only a part of a Gram matrix."""
        pays = self.sample.processes.count == 1 and self._is_tall_least_squares
        pays = pays and (self.sample.matrix.shape[1] <= _NARROW or self._may_use_most_columns())
        return (pays and self.reduced()) or self.whole()

    def _on(self, data: Data) -> "LinearObjective":
        return LinearObjective(self._replace(factor=1.0), data).times(self.factor)


class LinearObjective(Objective):
    """The mean of `losses` at the outputs that `data` give, plus `penalty`.

    Attributes:
        statement: What the other forms of this problem are made from.
        data: The rows, which own the dtype, the centring and the scale of the columns.
        losses: Those of this process's rows.
        penalty: φ on NumPy arrays.
        stiffness: The loss's L, or a typical curvature where it has none.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, statement: Statement, data: Data) -> None:
        sample, loss, regularizer, intercept, _ = statement
        self.statement = statement
        self.intercept = intercept
        self.data = data
        self.weights = data.weights
        self.processes = data.products.processes
        self.rows = data.products.rows
        self.classes = sample.classes
        self.names = sample.names
        self.link = "log" if sample.kind == "counts" else "identity"
        with self.processes.failing_together():
            self.losses = RowLosses(loss, data.targets, data.weights)
        self.origin = np.zeros((data.products.width, *self.losses.shape[1:]))
        self.stiffness, self.size = self.losses.scales(
            data.shifted(np.zeros(self.losses.shape)), self.processes.total
        )
        shape = (len(self.origin) - self.intercept, *self.origin.shape[1:])
        penalty = penalty_of(regularizer, shape, self.intercept)
        spared = regularizer and operators.SparingIntercept(regularizer)
        self._set_penalty(penalty, spared if self.intercept else regularizer)
        self.steps = self._metric()

    def _set_penalty(self, penalty: Penalty, regularizer: Regularizer | None) -> None:
        self.penalty = penalty
        self.regularizer = regularizer
        self.entrywise = penalty if isinstance(penalty, Entrywise) else None

    def _metric(self) -> PerEntry:
        """T: 1 / L for each column on its own, which makes the columns' units irrelevant."""
        typical = float(self.data.squares.mean()) or 1.0
        squares = self.penalty.metric(self.data.squares)
        steps = 1 / (self.stiffness * np.where(squares > 1e-290, squares, typical))
        return matrices.along_rows(steps, self.origin) + self.origin if steps.ndim else float(steps)

    def times(self, factor: float) -> Self:
        """The problem on the same data, with `factor` times the regularizer."""
        if factor == 1:
            return self
        other = copy.copy(self)
        other.statement = self.statement._replace(factor=factor * self.statement.factor)
        if not factor and is_norm(self.statement.regularizer):
            other._set_penalty(Entrywise(), None)
            other.steps = other._metric()
            return other
        multiple = self.regularizer and operators.Multiple(self.regularizer, factor)
        other._set_penalty(self.penalty.times(factor), multiple)
        return other

    @contextlib.contextmanager
    def on_threads(self, count: int, *, by_columns: bool = False) -> Iterator[Self]:
        """The problem whose passes are shared among threads, and whose columns may be whole."""
        if self.data.products.workers is not None:  # a path shares them, and what they have copied
            yield self
            return
        other = copy.copy(self)
        matrix = self.data.matrix
        with Workers(count) as workers:
            products = Products(
                np.asfortranarray(matrix) if by_columns else matrix, self.processes, workers
            )
            other.data = dataclasses.replace(self.data, products=products)
            yield other

    def evaluate(
        self, point: np.ndarray, outputs: np.ndarray | None = None, slopes: np.ndarray | None = None
    ) -> Evaluation:
        """One pass, or half of one for known `outputs`. At a kink, `slopes` are subgradients."""
        with np.errstate(all="ignore"):
            if outputs is None:
                products = self.data.products
                linear = products.forward(point) if point.any() else np.zeros(self.losses.shape)
                outputs = self.data.shifted(linear)
            slopes = self.losses.slopes(outputs) if slopes is None else slopes
            gradient = self.data.products.backward(self.losses.weights * slopes)
        return self.assess(point, gradient, outputs, slopes)

    def assess(
        self, point: np.ndarray, gradient: np.ndarray, outputs: np.ndarray, slopes: np.ndarray
    ) -> Evaluation:
        """The rest of `evaluate`, after the pass over the matrix."""
        with np.errstate(all="ignore"):
            loss = float(self.processes.total(self.losses.value(outputs)))
            move = point - self.penalty.prox(point - self.steps * gradient, self.steps)
            # A step below the rounding error of x reads as zero, so that error is added.
            residual = self.norm(move) + _EPS * self.norm(point)
            value = loss + self.penalty.value(point)
        return Evaluation(point, value, residual, gradient, outputs, slopes)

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
            return duality.certify(self.data, self.losses, self.penalty, now, self.norm(now.point))

    def gradient_norm_for(self, residual: float) -> float:
        return residual / float(np.max(self.steps)) ** 0.5

    def pack(self, params: ArrayLike, intercept: float | np.ndarray | None) -> np.ndarray:
        params = inputs.real_array("init", params)
        shape = (self.statement.sample.matrix.shape[1], *self.origin.shape[1:])
        if params.shape != shape:
            raise ValueError(f"`init` must have shape {shape}, but has {params.shape}.")
        return self.data.pack(params, intercept)

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, float | np.ndarray]:
        params, intercept = self.data.unpack(point, self.statement.sample.matrix.shape[1])
        if self.losses.coupled:  # a shift of all the classes' scores alike changes nothing
            intercept = intercept - intercept.mean()
        return params, intercept if intercept.ndim else float(intercept)

    def batches(self, rows: np.ndarray, weights: np.ndarray) -> Batches:
        data = self.data
        layout = SparseBatches if data.products.sparse else DenseBatches
        return layout(
            data.matrix, self.losses.loss, data.targets, data.offset, data.weights, rows, weights
        )

    def row_smoothness(self) -> np.ndarray:
        return self.stiffness * matrices.row_squares(self.data.matrix)

    def smoothness(self, *, rough: bool) -> float:
        matrix = self.data.matrix
        weights = self.weights
        if rough and weights.size > 2 * _SAMPLE:
            rows = np.random.default_rng(0).choice(weights.size, _SAMPLE, p=weights)
            matrix = matrix[rows]
            weights = np.full(_SAMPLE, 1 / _SAMPLE)
        return self.stiffness * matrices.largest_eigenvalue(matrix, weights)


def stated(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None,
    intercept: bool,
    sample_weight: ArrayLike | None,
    offset: ArrayLike | None,
) -> Statement:
    """The checked arguments of `linear_problem`."""
    check_loss(loss)
    check_regularizer(regularizer)
    if any(map(checks.is_traced, jax.tree.leaves((loss, regularizer)))):
        raise TypeError("A problem cannot be built inside `jit` or `vmap`. Use a Python loop.")
    intercept = checks.flag("intercept", intercept)
    sample = inputs.read(features, targets, sample_weight, offset, loss)
    regularizer = by_feature(
        regularizer, (sample.matrix.shape[1], *outputs_of(loss, sample.targets))
    )
    return Statement(sample, loss, regularizer, intercept)


def linear_problem(
    features: Any,
    targets: Any,
    loss: Loss,
    regularizer: Regularizer | None = None,
    *,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Problem:
    """The problem `min_{x, b}  Σᵢ wᵢ ℓ(aᵢᵀx + b + oᵢ, yᵢ) / Σᵢ wᵢ + φ(x)`, for `solve`.

    It is solved in float64, whatever the dtype of the data and JAX's configuration. The problem
    refers to the arrays without copying them, so do not change them while you use it.

    Args:
        features: One row aᵢ a sample: anything that NumPy reads as a matrix, a SciPy sparse matrix
            or array, or a JAX BCOO. A sparse one stays sparse, as does a frame of sparse columns.
            Of a `jax.Array` that is sharded by rows over processes, each reads its own rows only.
        targets: One yᵢ a sample. Labels may be numbers, booleans or strings: of two the larger is
            the positive class, and `cross_entropy` gives the sorted labels one column of x each.
            A regression may have several columns of targets, whose losses add up.
        loss: ℓ, from `polyax.losses`.
        regularizer: φ, from `polyax.regularizers`. It sees x, with one row a feature. With several
            outputs, a vector of strengths or bounds may have one entry a feature or one an output.
        intercept: Whether to fit b, which is never regularized.
        sample_weight: w, at least 0. An integer weight stands for that many copies of the row.
        offset: o, a known term of each row's output, such as the logarithm of an exposure.
    """
    statement = stated(features, targets, loss, regularizer, intercept, sample_weight, offset)
    sample, _, regularizer, intercept, _ = statement
    layout = "dense" if isinstance(sample.matrix, np.ndarray) else "sparse"
    parts = [f"{sample.rows:,} × {sample.matrix.shape[1]:,} {layout}"]
    parts += [describe(part) for part in (loss, regularizer) if part is not None]
    return Problem(statement.prepared(), ", ".join(parts + ["intercept"] * intercept))
