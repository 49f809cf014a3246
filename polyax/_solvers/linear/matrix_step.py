"""The implicit step of a linear model, whose matrix is at hand."""

from typing import Any

import numpy as np

from polyax._implicit.semismooth_newton import ImplicitStep, conjugate_gradients
from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.products import Products
from polyax.losses._base import Root

# Forming and factoring the smaller Gram matrix runs at the speed of the processor, and a product
# with the matrix at that of the memory. These bound the side, and the flops for each stored entry.
_LONGEST_SIDE = 1500
_FLOPS_AN_ENTRY = 8000


class Restriction:
    """The penalty as a function of some rows of a point, in the metric of `steps`.

    Only an entrywise penalty is ever restricted to fewer rows than all.
    """

    def __init__(self, problem: LinearObjective, columns: np.ndarray | slice, steps: Any) -> None:
        self.steps = steps[columns] if np.ndim(steps) else steps
        self.penalty = problem.entrywise.take(columns) if problem.entrywise else problem.penalty

    def prox(self, point: np.ndarray) -> np.ndarray:
        return self.penalty.prox(point, self.steps)

    def derivative(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self.penalty.prox_derivative(point, self.steps, direction)


class MatrixStep(ImplicitStep[np.ndarray]):
    def __init__(self, products: Products, regularizer: Restriction, *step: Any) -> None:
        super().__init__(*step)
        self._products = products
        self._regularizer = regularizer

    def forward(self, direction: np.ndarray) -> np.ndarray:
        return self._products.forward(direction)

    def backward(self, duals: np.ndarray) -> np.ndarray:
        return self._products.backward(duals)

    def scale(self, gradient: np.ndarray, power: int = 1) -> np.ndarray:
        steps = self._regularizer.steps
        return gradient * steps if power > 0 else gradient / steps

    def prox(self, point: np.ndarray) -> np.ndarray:
        return self._regularizer.prox(point)

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return matrices.dot(left, right)

    def row_dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return self._products.row_dot(left, right)

    def newton_direction(self, point: np.ndarray, root: Root, target: np.ndarray) -> np.ndarray:
        """Only the active columns, where the Jacobian U is not zero, enter the system."""
        separable = self._regularizer.penalty.separable
        probe = (
            np.ones(point.shape)
            if separable
            else np.random.default_rng(0).random(point.shape) + 0.5
        )
        gains = self._regularizer.derivative(point, self.scale(probe))  # the diagonal of UT, if any
        moving = np.flatnonzero(gains.reshape(len(gains), -1).any(axis=1))
        if not moving.size:
            return target
        # A copy of most of the columns would cost more than it saves.
        active = slice(None) if 2 * moving.size > len(gains) else moving
        part = self._products.of_columns(active)
        gains = gains[active]

        if root.diagonal is not None and separable and _is_cheap(part):
            # Each output has a system of its own.
            by_output = (
                array.reshape(len(array), -1).T for array in (root.diagonal, np.sqrt(gains), target)
            )
            directions = [_direct(part, *system) for system in zip(*by_output, strict=True)]
            return np.transpose(directions).reshape(target.shape)

        def times(duals: np.ndarray) -> np.ndarray:
            pull = part.backward(root.times(duals))
            if separable:
                return duals + root.transposed_times(part.forward(gains * pull))
            whole = np.zeros(point.shape)
            whole[active] = pull
            move = self._regularizer.derivative(point, self.scale(whole))[active]
            return duals + root.transposed_times(part.forward(move))

        # On a tall matrix, a diagonal would spoil the form "identity plus low rank".
        diagonal: float | np.ndarray = 1.0
        if separable and target.ndim == 1 and part.rows < part.width:
            diagonal = 1 + root.diagonal**2 * matrices.row_squares(part.matrix, gains)
        return conjugate_gradients(
            times, target, self.row_dot, tolerance=1e-2, max_iterations=1000, diagonal=diagonal
        )


def _is_cheap(part: Products) -> bool:
    """Processes can add up the Gram matrix of the columns, but not that of the rows."""
    side = part.width
    length = part.rows
    if part.processes.count == 1 and length < side:
        side, length = length, side
    stored = part.processes.total(matrices.stored(part.matrix))
    return side <= _LONGEST_SIDE and side**2 * length <= _FLOPS_AN_ENTRY * stored


def _direct(part: Products, left: np.ndarray, right: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solves `(I + BBᵀ) p = target` for `B = diag(left) A diag(right)`, on B's shorter side."""
    if part.rows <= part.width and part.processes.count == 1:
        gram = left[:, None] * matrices.gram(part.matrix.T, right) * left
        return np.linalg.solve(np.eye(left.size) + gram, target)
    system = np.eye(right.size) + right[:, None] * part.gram(left**2) * right
    inner = np.linalg.solve(system, right * part.backward(left * target))
    return target - left * part.forward(right * inner)
