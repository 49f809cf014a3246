"""The Hessian of the losses on a working set: as a dense matrix, or by its columns.

All offer the same methods to `quadratic`, and keep the model's gradient as the point moves.
"""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from polyax._implicit.newton import conjugate_gradients
from polyax._problems import matrices
from polyax._solvers.linear import coordinate_descent
from polyax._solvers.linear.working_set import WorkingSet
from polyax.losses._bound import Curvature

_DAMPING = 1e-13  # of the diagonal, which keeps a singular system solvable


class Bending:
    """The penalty's Hessian where it is smooth: `diag(diagonal) − vvᵀ` within each run."""

    def __init__(self, diagonal: np.ndarray, vector: np.ndarray | None, runs: WorkingSet) -> None:
        self.diagonal, self.vector, self.runs = diagonal, vector, runs

    def times(self, direction: np.ndarray) -> np.ndarray:
        if self.vector is None:
            return self.diagonal * direction
        along = self.runs.spread(self.runs.pool(self.vector * direction))
        return self.diagonal * direction - self.vector * along


def _pairs_within(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the blocks on the diagonal, for sorted labels."""
    first, last = np.searchsorted(labels, labels), np.searchsorted(labels, labels, "right")
    rows = np.repeat(np.arange(labels.size), last - first)
    return rows, np.arange(rows.size) + (last - np.cumsum(last - first))[rows]


class Hessian(abc.ABC):
    """The quadratic model.

    Attributes:
        bounds: For each run, a bound on the curvature within it.
        patience: How many slow sweeps cost about as much as a Newton step.
    """

    bounds: np.ndarray
    patience: int

    @abc.abstractmethod
    def start(self, gradient: np.ndarray) -> None:
        """Centres the model on a point with this gradient."""

    @abc.abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abc.abstractmethod
    def sweep(self, point: np.ndarray, blocks: Any, settings: Any, order: np.ndarray) -> float: ...

    @abc.abstractmethod
    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        """`⟨move, H move⟩`, and a function that makes the move."""

    @abc.abstractmethod
    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Newton's direction in the `free` entries, and zero in the others."""


class DenseHessian(Hessian):
    def __init__(self, matrix: np.ndarray, runs: WorkingSet, floor: np.ndarray) -> None:
        self.matrix, self._runs, self.patience = matrix, runs, 4 + len(matrix) // 20
        matrix[np.diag_indices_from(matrix)] += floor
        self._measure()

    def _measure(self) -> None:
        self.bounds = np.diag(self.matrix).copy()
        if self._runs.places.size > self._runs.strengths.size:  # Gershgorin's bound
            rows, columns = _pairs_within(self._runs.spread(np.arange(self._runs.strengths.size)))
            sums = np.bincount(rows, abs(self.matrix[rows, columns]))
            self.bounds = np.maximum.reduceat(sums, self._runs.starts[:-1])

    def learn(self, move: np.ndarray, change: np.ndarray) -> None:
        """The update of BFGS, from the `change` that a move made to the true gradient."""
        image = self.matrix @ move
        expected, found = move @ image, move @ change
        if 0.05 * expected < found < 20 * expected:
            pair = np.stack([change / found**0.5, image / expected**0.5])
            self.matrix += (pair.T * [1, -1]) @ pair
            self._measure()

    def start(self, gradient: np.ndarray) -> None:
        self._gradient = gradient.copy()

    def gradient(self) -> np.ndarray:
        return self._gradient

    def sweep(self, point: np.ndarray, blocks: Any, settings: Any, order: np.ndarray) -> float:
        sweep = coordinate_descent.sweep(coordinate_descent.gram_sweep, point.size)
        return sweep(self.matrix, self._gradient, point, blocks, settings, order)

    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        image = self.matrix @ move
        return move @ image, lambda: self.start(self._gradient + image)

    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        places, direction = np.flatnonzero(free), np.zeros(free.size)
        system = self.matrix.take(places, axis=0).take(places, axis=1)
        if bending.vector is not None:
            rows, columns = _pairs_within(
                self._runs.spread(np.arange(self._runs.strengths.size))[places]
            )
            system[rows, columns] -= bending.vector[places[rows]] * bending.vector[places[columns]]
        diagonal = np.diag(system) + bending.diagonal[places]
        for damping in (_DAMPING, 1e-9, 1e-5):
            np.fill_diagonal(system, (1 + damping) * diagonal)
            try:
                factor = np.linalg.cholesky(system)
            except np.linalg.LinAlgError:
                continue
            direction[places] = scipy.linalg.cho_solve(
                (factor.T, False), target[places], check_finite=False
            )
            break
        return direction


class SparseHessian(Hessian):
    """It keeps what the moves so far have done to the rows' slopes, one row for each output."""

    patience = 6

    def __init__(
        self,
        matrix: Any,
        columns: np.ndarray,
        outputs: np.ndarray,
        curvature: Curvature,
        runs: WorkingSet,
        floor: np.ndarray,
    ) -> None:
        matrix, rows = scipy.sparse.csc_array(matrix), matrix.shape[0]
        self._own = np.ascontiguousarray(curvature.own.reshape(rows, -1).T)
        self._shared = (
            np.zeros((0, 0))
            if curvature.shared is None
            else np.ascontiguousarray(curvature.shared.T)
        )
        indices = matrix.indptr.astype(np.uint64), matrices.unsigned(matrix.indices)
        self._fixed = *indices, matrix.data, columns, outputs, self._own, self._shared
        # The columns of each output's entries, on a block diagonal.
        spread = (
            matrix if len(self._own) == 1 and (np.diff(columns) == 1).all() else matrix[:, columns]
        )
        offsets = np.repeat(outputs * rows, np.diff(spread.indptr)) if len(self._own) > 1 else 0
        arrays = spread.data, spread.indices + offsets, spread.indptr
        self._spread = scipy.sparse.csc_array(arrays, (self._own.size, columns.size))
        self._floor = floor
        self._diagonal = matrices.squared(self._spread).T @ curvature.diagonal.T.ravel() + floor
        self.bounds = self._diagonal
        if runs.places.size > runs.strengths.size:
            self.bounds = self._group_bounds(runs)

    def _group_bounds(self, runs: WorkingSet) -> np.ndarray:
        """Gershgorin's bound on `diag(own)`, which lies above the Hessian."""
        sizes, count = abs(self._spread), runs.strengths.size
        arrays = np.ones(runs.places.size), np.arange(runs.places.size), runs.starts
        members = scipy.sparse.csc_array(arrays, (runs.places.size, count))
        totals = (sizes @ members)[:, runs.spread(np.arange(count))]
        sums = sizes.multiply(totals).T @ self._own.ravel()
        return np.maximum.reduceat(sums + self._floor, runs.starts[:-1])

    def start(self, gradient: np.ndarray) -> None:
        self._first, self._image = gradient, np.zeros(self._own.shape)
        self._coupling = np.zeros(self._shared.shape[1])

    def _effects(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = change.reshape(self._own.shape)
        return self._own * change, np.einsum(
            "ki,ki->i", self._shared, change
        ) if self._coupling.size else self._coupling

    def _slopes(self, image: np.ndarray, coupling: np.ndarray) -> np.ndarray:
        return (image - self._shared * coupling if coupling.size else image).ravel()

    def gradient(self) -> np.ndarray:
        return self._first + self._spread.T @ self._slopes(self._image, self._coupling)

    def sweep(self, point: np.ndarray, blocks: Any, settings: Any, order: np.ndarray) -> float:
        sweep = coordinate_descent.sweep(coordinate_descent.column_sweep, point.size)
        return sweep(
            (*self._fixed, self._image, self._coupling), self._first, point, blocks, settings, order
        )

    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        change = self._spread @ move
        image, coupling = self._effects(change)

        def make() -> None:
            self._image += image
            self._coupling += coupling

        return matrices.dot(change, self._slopes(image, coupling)), make

    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        part, direction = self._spread[:, np.flatnonzero(free)], np.zeros(free.size)
        transposed, diagonal = part.T, (self._diagonal + bending.diagonal)[free]

        def times(vector: np.ndarray) -> np.ndarray:
            direction[free] = vector
            image = transposed @ self._slopes(*self._effects(part @ vector))
            return image + bending.times(direction)[free] + 1e-9 * diagonal * vector

        direction[free] = conjugate_gradients(
            times,
            target[free],
            matrices.dot,
            tolerance=tolerance,
            max_iterations=100,
            diagonal=diagonal,
        )
        return direction


class WideHessian(Hessian):
    """`BᵀB` for a dense B with one output and fewer rows than the groups have entries.

    Newton's system is then solved in the space of the rows, by Woodbury's identity. A group's norm
    does not bend along the group itself, and those directions make a second small system.
    """

    patience = 4

    def __init__(
        self, matrix: np.ndarray, curvature: Curvature, runs: WorkingSet, floor: np.ndarray
    ) -> None:
        self._columns, self._runs = np.ascontiguousarray(matrix.T) * np.sqrt(curvature.own), runs
        self._diagonal = np.einsum("ij,ij->i", self._columns, self._columns) + floor
        lengths = np.sqrt(self._diagonal)
        self.bounds = np.maximum.reduceat(lengths, runs.starts[:-1]) * runs.pool(lengths)

    def start(self, gradient: np.ndarray) -> None:
        self._first, self._image = gradient, np.zeros(self._columns.shape[1])

    def gradient(self) -> np.ndarray:
        return self._first + self._columns @ self._image

    def sweep(self, point: np.ndarray, blocks: Any, settings: Any, order: np.ndarray) -> float:
        sweep = coordinate_descent.sweep(coordinate_descent.factor_sweep, point.size)
        return sweep(self._columns, self._image, self._first, point, blocks, settings, order)

    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        change = move @ self._columns

        def make() -> None:
            self._image += change

        return change @ change, make

    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        assert bending.vector is not None
        roots = np.maximum(bending.diagonal, 1e-8 * self._diagonal)[free] ** -0.5
        columns, units, right = (
            self._columns[free] * roots[:, None],
            bending.vector[free] * roots,
            target[free] * roots,
        )
        labels = self._runs.spread(np.arange(self._runs.strengths.size))[free]
        numbers = np.unique(labels, return_inverse=True)[1]
        along = scipy.sparse.csr_array((units, (numbers, np.arange(units.size))))
        # In the scaled entries, the system is I + CCᵀ − UᵀU, with rows of U of length 1 or 0.
        images = (along @ columns).T
        inner = columns.T @ columns + np.eye(columns.shape[1])
        solved = np.linalg.solve(inner, np.c_[images, right @ columns])
        schur = images.T @ solved[:, :-1]
        schur += np.diag(1e-10 * np.diag(schur) + (np.bincount(numbers, units**2) < 0.5) + 1e-300)
        weights = np.linalg.solve(schur, along @ right - images.T @ solved[:, -1])
        direction = np.zeros(free.size)
        direction[free] = roots * (
            right + along.T @ weights - columns @ (solved @ np.r_[weights, 1])
        )
        return direction
