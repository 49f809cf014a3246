"""The passes over a matrix, on several threads and summed over the processes that hold its rows."""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse

from polyax._problems import matrices
from polyax._problems.matrices import Matrix
from polyax._problems.processes import Processes
from polyax._problems.workers import Workers
from polyax.losses._bound import Curvature

_WORTH_A_THREAD = 2**22  # entries


class Products:
    """A dense matrix gets BLAS's threads. The `workers` share the rows of a sparse one."""

    def __init__(
        self, matrix: Matrix, processes: Processes, workers: Workers | None = None
    ) -> None:
        self.matrix = matrix
        self.processes = processes
        self.workers = workers
        self.sparse = scipy.sparse.issparse(matrix)
        self.width = matrix.shape[1]
        self._by_columns: Matrix = None  # a copy as CSC, once columns have been taken
        self._cuts: list[slice] = []
        if workers and workers.count > 1 and matrices.stored(matrix) > _WORTH_A_THREAD:
            by_rows = not self.sparse or matrix.format == "csr"
            self._cuts = matrices.row_slices(matrix, workers.count) if by_rows else []

    @functools.cached_property
    def rows(self) -> int:
        return int(self.processes.total(self.matrix.shape[0]))

    def _map(self, function: Callable[[Matrix, slice], np.ndarray]) -> list[np.ndarray]:
        assert self.workers is not None
        return self.workers.map(
            lambda cut: function(matrices.view(self.matrix, cut), cut), self._cuts
        )

    def forward(self, point: np.ndarray) -> np.ndarray:
        if self.sparse and self._cuts:
            return np.concatenate(self._map(lambda part, _: part @ point))
        return self.matrix @ point

    def backward(self, duals: np.ndarray) -> np.ndarray:
        if self.sparse and self._cuts:
            return functools.reduce(np.add, self._map(lambda part, cut: part.T @ duals[cut]))
        if self.sparse:  # a copy by columns, where there is one, reads instead of scattering
            copied = self._by_columns is not None and duals.ndim == 1
            matrix = self._by_columns if copied else self.matrix
            return self.processes.total(matrix.T @ duals)
        return self.processes.total((duals.T @ self.matrix).T)

    def row_dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return self.processes.total(matrices.dot(left, right))

    def of_columns(self, columns: np.ndarray | slice) -> Self:
        """The products of a copy of some columns, which is CSC if it is sparse."""
        if isinstance(columns, slice):
            return self
        if self.sparse:
            if self._by_columns is None:
                self._by_columns = self.matrix.tocsc()
            return type(self)(self._by_columns[:, columns], self.processes)
        if not self._cuts:
            return type(self)(matrices.take(self.matrix, slice(None), columns), self.processes)
        taken = np.empty((len(self.matrix), columns.size))
        self._map(lambda part, cut: part.take(columns, 1, taken[cut], "clip"))
        return type(self)(taken, self.processes)

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        return self.processes.total(matrices.column_squares(self.matrix, weights))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return self.processes.total(matrices.gram(self.matrix, np.sqrt(weights)))

    def hessian(self, curvature: Curvature, columns: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The Hessian of the losses in the entries `point[columns, outputs]`."""
        own = curvature.own.reshape(self.matrix.shape[0], -1)
        if own.shape[1] == 1 and np.array_equal(columns, np.arange(self.width)):
            return self.gram(own[:, 0])
        hessian = np.zeros((columns.size, columns.size))
        for output in np.unique(outputs):
            places = np.flatnonzero(outputs == output)
            used, slots = np.unique(columns[places], return_inverse=True)
            part = matrices.take(self.matrix, slice(None), used)
            gram = matrices.gram(part, np.sqrt(own[:, output]))
            hessian[np.ix_(places, places)] = gram[np.ix_(slots, slots)]
        if curvature.shared is not None:
            for rows, block in matrices.dense_blocks(self.matrix, max(columns.size, self.width)):
                block = block.take(columns, axis=1)
                block *= curvature.shared[rows].take(outputs, axis=1)
                hessian -= block.T @ block
        return self.processes.total(hessian)
