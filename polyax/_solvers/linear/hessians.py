"""The Hessian of the losses on a working set: as a dense matrix, or by its columns.

All offer the same methods to `quadratic`, and keep the model's gradient as the point moves.
"""

import abc
from collections.abc import Callable

import numpy as np
import scipy.sparse

from polyax._implicit.semismooth_newton import conjugate_gradients
from polyax._problems import matrices
from polyax._problems.matrices import Matrix
from polyax._solvers.linear import coordinate_descent, sweeping
from polyax._solvers.linear.coordinate_descent import Blocks, SparseModel
from polyax._solvers.linear.shrinking_system import ShrinkingSystem
from polyax._solvers.linear.working_set import WorkingSet
from polyax.losses._bound import Curvature


class Bending:
    """The penalty's Hessian where it is smooth: `diag(diagonal) − vvᵀ` within each run."""

    def __init__(self, diagonal: np.ndarray, vector: np.ndarray | None, runs: WorkingSet) -> None:
        self.diagonal = diagonal
        self.vector = vector
        self.runs = runs

    def times(self, direction: np.ndarray) -> np.ndarray:
        if self.vector is None:
            return self.diagonal * direction
        along = self.runs.spread(self.runs.pool(self.vector * direction))
        return self.diagonal * direction - self.vector * along


def _pairs_within(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the blocks on the diagonal, for sorted labels."""
    first = np.searchsorted(labels, labels)
    last = np.searchsorted(labels, labels, "right")
    rows = np.repeat(np.arange(labels.size), last - first)
    return rows, np.arange(rows.size) + (last - np.cumsum(last - first))[rows]


class Hessian(abc.ABC):
    """The quadratic model.

    Attributes:
        bounds: A diagonal that lies above the Hessian within each run.
        patience: How many slow sweeps cost about as much as a Newton step.
        newton_steps: How many of those to take in a row, while each meets an edge.
        costs: The work of a visit to each run, where that differs.
        crawled: Whether sweeps have been too slow, which a dense matrix mends.
    """

    bounds: np.ndarray
    patience: int
    crawled = False
    newton_steps = 2
    costs: np.ndarray | None = None

    @abc.abstractmethod
    def start(self, gradient: np.ndarray) -> None:
        """Centres the model on a point with this gradient."""

    @abc.abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abc.abstractmethod
    def sweep(
        self, point: np.ndarray, blocks: Blocks, settings: np.ndarray, order: np.ndarray
    ) -> float: ...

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
        self.matrix = matrix
        self._runs = runs
        self.patience = 4 + min(len(matrix) // 20, 40)
        self.newton_steps = 2 if runs.grouped or len(matrix) > 1500 else 60
        matrix[np.diag_indices_from(matrix)] += floor
        self._measure()

    def _measure(self) -> None:
        self.bounds = np.diag(self.matrix).copy()
        self._system: ShrinkingSystem | None = None
        if self._runs.places.size > self._runs.strengths.size:  # Gershgorin's bound
            rows, columns = _pairs_within(self._runs.labels)
            lengths = np.sqrt(abs(self.bounds))
            self.bounds = lengths * np.bincount(
                rows, abs(self.matrix[rows, columns]) / lengths[columns]
            )

    def learn(self, move: np.ndarray, change: np.ndarray) -> None:
        """The update of BFGS, from the `change` that a move made to the true gradient."""
        image = self.matrix @ move
        expected = move @ image
        found = move @ change
        if 0.05 * expected < found < 20 * expected:
            pair = np.stack([change / found**0.5, image / expected**0.5])
            self.matrix += (pair.T * [1, -1]) @ pair
            self._measure()

    def start(self, gradient: np.ndarray) -> None:
        self._gradient = gradient.copy()

    def gradient(self) -> np.ndarray:
        return self._gradient

    def sweep(
        self, point: np.ndarray, blocks: Blocks, settings: np.ndarray, order: np.ndarray
    ) -> float:
        sweep = sweeping.fastest(coordinate_descent.gram_sweep, point.size)
        return sweep(self.matrix, self._gradient, point, blocks, settings, order)

    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        image = self.matrix @ move
        return move @ image, lambda: self.start(self._gradient + image)

    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        if bending.vector is not None or not (self._system and self._system.covers(free)):
            places = np.flatnonzero(free)
            system = self.matrix.take(places, axis=0).take(places, axis=1)
            if bending.vector is not None:
                rows, columns = _pairs_within(self._runs.labels[places])
                vector = bending.vector[places]
                system[rows, columns] -= vector[rows] * vector[columns]
            system[np.diag_indices_from(system)] += bending.diagonal[places]
            self._system = ShrinkingSystem(system, free)
        return self._system.solve(free, target)


class SparseHessian(Hessian):
    """`BᵀB − CᵀC`, for sparse B and C with one column an entry.

    B has a row for each row and output of the data. C couples a row's classes, and is else empty.
    """

    patience = 50

    def __init__(
        self,
        matrix: Matrix,
        columns: np.ndarray,
        outputs: np.ndarray,
        curvature: Curvature,
        runs: WorkingSet,
        floor: np.ndarray,
    ) -> None:
        matrix = scipy.sparse.csc_array(matrix)
        count = matrix.shape[0]
        if not np.array_equal(columns, np.arange(matrix.shape[1])):
            matrix = matrix[:, columns]
        starts = matrix.indptr
        rows = matrix.indices
        sizes = np.diff(matrix.indptr)
        roots = np.sqrt(curvature.own.T.ravel())
        places = rows if roots.size == count else rows + np.repeat(outputs * count, sizes)
        values = [matrix.data * roots.take(places)]
        if curvature.shared is not None:
            values.append(matrix.data * curvature.shared.T.ravel().take(places))
        self._factors = [
            scipy.sparse.csc_array((entries, indices, starts), (height, sizes.size))
            for entries, indices, height in zip(
                values, (places, rows), (roots.size, count), strict=False
            )
        ]
        self._starts = starts.astype(np.uint64)
        squares = [
            matrices.column_squares(factor, np.ones(factor.shape[0])) for factor in self._factors
        ]
        self._diagonal = np.maximum(squares[0] - sum(squares[1:]), 0) + floor
        self.bounds = self._diagonal
        self.costs = runs.pool(sizes + 20.0)
        if runs.places.size > runs.strengths.size:  # Gershgorin's bound on BᵀB, which lies above
            lengths = np.sqrt(squares[0] + floor)
            model = self._model([abs(self._factors[0])], [np.zeros(roots.size)])
            overlaps = sweeping.fastest(coordinate_descent.column_overlaps, lengths.size)
            self.bounds = lengths * np.maximum(overlaps(model, runs.starts, 1 / lengths), lengths)

    def _model(self, factors: list[scipy.sparse.sparray], images: list[np.ndarray]) -> SparseModel:
        """What the sweeps read."""
        own, *rest = (
            (matrices.unsigned(factor.indices), factor.data, image)
            for factor, image in zip(factors, images, strict=True)
        )
        rows, values, image = own
        shared = rest[0] if rest else (rows[:0], values[:0], image[:0])
        return SparseModel(self._starts, *own, *shared)

    def start(self, gradient: np.ndarray) -> None:
        self._first = gradient
        self._images = [np.zeros(factor.shape[0]) for factor in self._factors]
        self._arrays = self._model(self._factors, self._images)

    @staticmethod
    def _slopes(transposes: list[scipy.sparse.sparray], images: list[np.ndarray]) -> np.ndarray:
        own, *shared = (turned @ image for turned, image in zip(transposes, images, strict=True))
        return own - sum(shared)

    def gradient(self) -> np.ndarray:
        return self._first + self._slopes([factor.T for factor in self._factors], self._images)

    def sweep(
        self, point: np.ndarray, blocks: Blocks, settings: np.ndarray, order: np.ndarray
    ) -> float:
        sweep = sweeping.fastest(coordinate_descent.column_sweep, point.size)
        return sweep(self._arrays, self._first, point, blocks, settings, order)

    def try_move(self, move: np.ndarray) -> tuple[float, Callable[[], None]]:
        changes = [factor @ move for factor in self._factors]
        own, *shared = (matrices.dot(change, change) for change in changes)

        def make() -> None:
            for image, change in zip(self._images, changes, strict=True):
                image += change

        return own - sum(shared), make

    def solve(
        self, free: np.ndarray, bending: Bending, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        parts = [factor[:, np.flatnonzero(free)] for factor in self._factors]
        transposes = [part.T for part in parts]
        direction = np.zeros(free.size)
        diagonal = (self._diagonal + bending.diagonal)[free]

        def times(vector: np.ndarray) -> np.ndarray:
            direction[free] = vector
            image = self._slopes(transposes, [part @ vector for part in parts])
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

    patience = 50

    def __init__(
        self, columns: np.ndarray, curvature: Curvature, runs: WorkingSet, floor: np.ndarray
    ) -> None:
        """`columns` has one row for each entry of the working set, in its order."""
        self._columns = np.ascontiguousarray(columns) * np.sqrt(curvature.own)
        self._runs = runs
        self._diagonal = np.einsum("ij,ij->i", self._columns, self._columns) + floor
        self.bounds = self._diagonal * runs.spread(np.diff(runs.starts))

    def start(self, gradient: np.ndarray) -> None:
        self._first = gradient
        self._image = np.zeros(self._columns.shape[1])

    def gradient(self) -> np.ndarray:
        return self._first + self._columns @ self._image

    def sweep(
        self, point: np.ndarray, blocks: Blocks, settings: np.ndarray, order: np.ndarray
    ) -> float:
        sweep = sweeping.fastest(coordinate_descent.factor_sweep, point.size)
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
        columns = self._columns[free] * roots[:, None]
        units = bending.vector[free] * roots
        right = target[free] * roots
        labels = self._runs.labels[free]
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
