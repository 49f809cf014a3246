"""The Hessian of a tall dense problem from a sample of its rows, drawn by their importance."""

import itertools
from collections.abc import Iterator

import numpy as np

from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.products import Products
from polyax.losses._bound import Curvature

_PAIRS_A_ROW = 6
_MOST_PAIRED = 24  # classes, above which their pairs are too many to go through


class Sampler:
    def __init__(self, problem: LinearObjective, rng: np.random.Generator) -> None:
        self._sizes = problem.row_sizes()
        self._processes, self._rng = problem.processes, rng

    def hessian(
        self,
        matrix: np.ndarray,
        curvature: Curvature,
        columns: np.ndarray,
        outputs: np.ndarray,
        count: float,
    ) -> np.ndarray:
        """An estimate in the entries `[columns, outputs]`, from about `count` rows."""
        demand = curvature.diagonal.reshape(len(matrix), -1).sum(axis=1)
        density = count / self._processes.total(demand @ self._sizes)
        if curvature.shared is None or curvature.shared.shape[1] > _MOST_PAIRED:
            rows, factors = self._draw(density * demand)
            used, slots = np.unique(columns, return_inverse=True)
            part = Products(_take(matrix, rows, used), self._processes)
            return part.hessian(curvature.of_rows(rows, factors), slots, outputs)

        hessian = np.zeros((columns.size, columns.size))
        for classes, weights in _pairs(curvature.shared):
            rows, factors = self._draw(_PAIRS_A_ROW * density * weights)
            places = [np.flatnonzero(outputs == k) for k in classes]
            used = np.unique(columns[np.concatenate(places)])
            if rows.size and used.size:
                gram = matrices.gram(_take(matrix, rows, used), np.sqrt(factors * weights[rows]))
                for left, right in itertools.product(places, repeat=2):
                    block = gram[np.searchsorted(used, columns[left])]
                    block = block.take(np.searchsorted(used, columns[right]), axis=1)
                    hessian[np.ix_(left, right)] += block if left is right else -block
        return self._processes.total(hessian)

    def _draw(self, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and the factors that keep their sum unbiased."""
        chances = np.minimum(demand * self._sizes, 1)
        chances = np.where(np.isfinite(chances), chances, 1)
        rows = np.flatnonzero(self._rng.random(chances.size) < chances)
        return rows, 1 / chances[rows]


def _take(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrices.take(matrix, rows, slice(None) if columns.size == matrix.shape[1] else columns)


def _pairs(shared: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The softmax's Hessian is a sum over pairs of classes, `Σ pₖpₗ (eₖ − eₗ)(eₖ − eₗ)ᵀ`.

    Few pairs compete in any one row, and a pair touches few entries.
    """
    shared = np.ascontiguousarray(shared.T)
    for pair in itertools.combinations(range(len(shared)), 2):
        yield pair, shared[pair[0]] * shared[pair[1]]
