"""A positive definite system that loses unknowns one after another, and is factored once."""

import numpy as np
import scipy.linalg

_DAMPING = 1e-13  # of the diagonal, which keeps a singular system solvable
_MOST_HELD = 100


class ShrinkingSystem:
    """An unknown that is held at zero costs one more solve with the factor, by Schur's complement.

    Args:
        system: The matrix, which is overwritten.
        marks: Which entries of a longer vector are its unknowns.
    """

    def __init__(self, system: np.ndarray, marks: np.ndarray) -> None:
        self._marks = marks
        self._factor = None
        self._held: list[int] = []
        self._columns = np.zeros((0, len(system)))  # of the inverse, for those that are held
        diagonal = np.diag(system).copy()
        for damping in (_DAMPING, 1e-9, 1e-5):
            np.fill_diagonal(system, (1 + damping) * diagonal)
            try:
                self._factor = np.linalg.cholesky(system).T
                break
            except np.linalg.LinAlgError:
                continue

    def covers(self, free: np.ndarray) -> bool:
        still = free[self._marks]
        return (
            self._factor is not None
            and still.sum() == free.sum() >= still.size - _MOST_HELD
            and not still[self._held].any()
        )

    def solve(self, free: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The solution in the `free` entries, which it must cover, and zero in the others."""
        direction = np.zeros(free.size)
        if self._factor is None:
            return direction
        new = np.setdiff1d(np.flatnonzero(~free[self._marks]), self._held)
        sides = np.zeros((1 + new.size, len(self._factor)))
        sides[0] = (free * target)[self._marks]
        sides[1 + np.arange(new.size), new] = 1
        solved = np.array([self._inverse_times(side) for side in sides])
        self._held += new.tolist()
        self._columns = np.concatenate([self._columns, solved[1:]])
        try:
            forces = np.linalg.solve(self._columns[:, self._held].T, solved[0, self._held])
        except np.linalg.LinAlgError:
            return direction
        direction[self._marks] = solved[0] - forces @ self._columns
        return free * direction

    def _inverse_times(self, vector: np.ndarray) -> np.ndarray:
        """One vector at a time, since several would wake a second pool of BLAS threads."""
        half = scipy.linalg.blas.dtrsv(self._factor, vector, trans=1)
        return scipy.linalg.blas.dtrsv(self._factor, half)
