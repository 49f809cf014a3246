"""The implicit step of a linear model, whose matrix is at hand."""

from typing import Any

import numpy as np

from polyax._implicit.newton import ImplicitStep, conjugate_gradients
from polyax._problems import matrices, penalty
from polyax._problems.linear import LinearProblem
from polyax.losses._base import Root

# Forming and factoring the smaller Gram matrix runs at the speed of the processor, and a product
# with the matrix at that of the memory. These bound the side, and the flops for each stored entry.
_LONGEST_SIDE = 1500
_FLOPS_AN_ENTRY = 8000


class Restriction:
    """The regularizer as a function of some rows of a point, in the metric of `steps`."""

    def __init__(self, problem: LinearProblem, columns: np.ndarray | slice, steps: Any) -> None:
        self._problem, self._columns, self._all_steps = problem, columns, steps
        self.steps = steps[columns] if np.ndim(steps) else steps
        self._terms = None
        if problem._terms is not None:
            shape = problem._origin.shape
            terms = (
                np.broadcast_to(t, shape)[columns] if np.ndim(t) else t for t in problem._terms
            )
            self._terms = penalty.Terms(*map(np.asarray, terms))

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self._columns, slice):
            return rows
        point = np.zeros(self._problem._origin.shape)
        point[self._columns] = rows
        return point

    def prox(self, point: np.ndarray) -> np.ndarray:
        if self._terms is not None:
            return self._terms.prox(point, self.steps)
        moved = penalty.prox(self._problem._penalty, self._padded(point), self._all_steps)
        return np.asarray(moved)[self._columns]

    def derivative(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if self._terms is not None:
            return self._terms.gain(point, self.steps) * direction
        arguments = self._padded(point), self._all_steps, self._padded(direction)
        return np.asarray(penalty.prox_derivative(self._problem._penalty, *arguments))[
            self._columns
        ]


class MatrixStep(ImplicitStep):
    def __init__(self, matrix: Any, regularizer: Restriction, separable: bool, *step: Any) -> None:
        super().__init__(*step)
        self._matrix, self._regularizer, self._separable = matrix, regularizer, separable

    def forward(self, direction: np.ndarray) -> np.ndarray:
        return self._matrix @ direction

    def backward(self, duals: np.ndarray) -> np.ndarray:
        return self._matrix.T @ duals

    def scale(self, gradient: np.ndarray, power: int = 1) -> np.ndarray:
        steps = self._regularizer.steps
        return gradient * steps if power > 0 else gradient / steps

    def prox(self, point: np.ndarray) -> np.ndarray:
        return self._regularizer.prox(point)

    def dot(self, left: np.ndarray, right: np.ndarray) -> Any:
        return matrices.dot(left, right)

    def newton_direction(self, point: np.ndarray, root: Root, target: np.ndarray) -> np.ndarray:
        """Only the active columns, where the Jacobian U is not zero, enter the system."""
        rng = np.random.default_rng(0)
        probe = np.ones(point.shape) if self._separable else rng.random(point.shape) + 0.5
        gains = self._regularizer.derivative(point, self.scale(probe))  # the diagonal of UT, if any
        active: Any = np.flatnonzero(gains.reshape(len(gains), -1).any(axis=1))
        if not active.size:
            return target
        if 2 * active.size > len(gains):
            active = slice(None)
        matrix = matrices.take(self._matrix, slice(None), active)

        side, length = sorted(matrix.shape)
        cheap = side <= _LONGEST_SIDE and side**2 * length <= _FLOPS_AN_ENTRY * matrices.stored(
            matrix
        )
        if cheap and self._separable and target.ndim == 1:
            return _direct(matrix, root.diagonal, np.sqrt(gains[active]), target)

        transposed = matrix.T

        def times(duals: np.ndarray) -> np.ndarray:
            pull = transposed @ root.times(duals)
            if self._separable:
                return duals + root.transposed_times(matrix @ (gains[active] * pull))
            whole = np.zeros(point.shape)
            whole[active] = pull
            move = self._regularizer.derivative(point, self.scale(whole))[active]
            return duals + root.transposed_times(matrix @ move)

        # On a tall matrix, a diagonal would spoil the form "identity plus low rank".
        diagonal: Any = 1.0
        if self._separable and target.ndim == 1 and matrix.shape[0] < matrix.shape[1]:
            diagonal = 1 + root.diagonal**2 * matrices.row_squares(matrix, gains[active])
        return conjugate_gradients(
            times, target, self.dot, tolerance=1e-2, max_iterations=1000, diagonal=diagonal
        )


def _direct(matrix: Any, left: np.ndarray, right: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solves `(I + BBᵀ) p = target` for `B = diag(left) A diag(right)`, on B's shorter side."""
    if matrix.shape[0] <= matrix.shape[1]:
        return np.linalg.solve(np.eye(left.size) + matrices.gram(matrix.T, right, left), target)
    system = np.eye(right.size) + matrices.gram(matrix, left, right)
    inner = np.linalg.solve(system, right * (matrix.T @ (left * target)))
    return target - left * (matrix @ (right * inner))
