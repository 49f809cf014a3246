"""A problem on the device, as the mean of fixed batches."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Scalar, Tree
from polyax._base.jit_argument import JitArgument
from polyax._problems.matrices import Matrix, along_rows
from polyax.losses import Loss


def copies_for(demand: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How many terms each row is split into, so that no term asks for over twice the mean `demand`.

    Without this, one heavy row would set the step size for all. A row of weight zero gets none.
    """
    mean = demand[weights > 0].mean()
    copies = np.ceil(demand / (2 * mean)) if mean else weights > 0
    return np.maximum(copies, weights > 0).astype(np.int64)


def deal(
    weights: np.ndarray, copies: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `count` batches, and weights with which the batches' mean is the problem.

    Batches that come up one row short repeat a row with the weight zero. Batches of one row keep
    their order, so that `index` is the row's number.
    """
    rows = np.repeat(np.arange(copies.size, dtype=np.int32), copies)
    if 1 < count < rows.size:
        rng.shuffle(rows)
    padding = -rows.size % count
    shares = np.pad(count * weights[rows] / copies[rows], (0, padding))
    return np.pad(rows, (0, padding), "wrap").reshape(-1, count).T, shares.reshape(-1, count).T


class Batches(JitArgument, abc.ABC):
    rows: Any
    weights: Any

    @abc.abstractmethod
    def value(self, point: Tree, index: int | jax.Array) -> jax.Array:
        """One batch's loss."""

    @abc.abstractmethod
    def gradient(self, point: Tree) -> Tree:
        """The gradient of the mean of all the batches."""

    def arguments(self, index: int | jax.Array) -> dict[str, Any]:
        """The arguments of `update` that only some problems have."""
        return {}


class LinearBatches(Batches):
    def __init__(
        self,
        loss: Loss,
        targets: Any,
        offset: np.ndarray | None,
        shares: Any,
        rows: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.loss = loss
        self.targets = targets
        self.offset = offset
        self.shares = shares
        self.rows = rows
        self.weights = weights

    @abc.abstractmethod
    def _product(self, rows: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """The product of some rows, or of all, with a point."""

    def _model(self, rows: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        product = self._product(rows)
        offset = self.offset
        if offset is None:
            return product
        return lambda point: product(point) + (offset if rows is None else offset[rows])

    def _mean(self, outputs: jax.Array, targets: jax.Array, weights: jax.Array) -> jax.Array:
        losses = self.loss.value(outputs, targets)
        return jnp.sum(along_rows(weights, losses) * losses)

    def value(self, point: Tree, index: int | jax.Array) -> jax.Array:
        rows = self.rows[index]
        return self._mean(self._model(rows)(point), self.targets[rows], self.weights[index])

    def gradient(self, point: Tree) -> Tree:
        model = self._model(None)
        return jax.grad(lambda x: self._mean(model(x), self.targets, self.shares))(point)

    def arguments(self, index: int | jax.Array) -> dict[str, Any]:
        rows = self.rows[index]
        weights = rows.size * self.weights[index]
        return {
            "model_fn": self._model(rows),
            "targets": self.targets[rows],
            "sample_weight": weights,
        }

    def prox(self, point: jax.Array, step: Scalar, index: int | jax.Array) -> jax.Array:
        """The proximal operator of a batch of one row, which moves the point along that row."""
        if self.rows.shape[1] != 1:
            raise ValueError("`solve` has a `prox_fn` for `batch_size=1` only.")
        model = self._model(self.rows[index])
        targets = self.targets[self.rows[index]]
        outputs, backward = jax.vjp(model, point)
        step = step * self.weights[index, 0]
        length = self._product(self.rows[index])(backward(jnp.ones_like(outputs))[0])
        landing = self.loss.prox(outputs, targets, step * length)
        return point - step * backward(self.loss.derivative(landing, targets))[0]


class DenseBatches(LinearBatches):
    def __init__(self, matrix: np.ndarray, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.matrix = matrix

    def _product(self, rows: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        return (self.matrix if rows is None else self.matrix[rows]).__matmul__


class SparseBatches(LinearBatches):
    """A batch's entries are gathered from CSR into a buffer that holds the longest batch."""

    static = ("capacity",)

    def __init__(self, matrix: Matrix, *arguments: Any) -> None:
        super().__init__(*arguments)
        # One more entry gives a matrix of zeros something to gather.
        self.values = matrix.data if matrix.nnz else np.pad(matrix.data, (0, 1))
        self.columns = matrix.indices if matrix.nnz else np.pad(matrix.indices, (0, 1))
        self.starts = matrix.indptr
        self.capacity = max(1, int(np.diff(matrix.indptr)[self.rows].sum(axis=1).max()))

    def _product(self, rows: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        capacity = self.values.size if rows is None else self.capacity
        rows = jnp.arange(self.targets.shape[0]) if rows is None else rows
        lengths = self.starts[rows + 1] - self.starts[rows]
        owners = jnp.repeat(jnp.arange(rows.size), lengths, total_repeat_length=capacity)
        places = jnp.arange(capacity)
        entries = places + (self.starts[rows + 1] - jnp.cumsum(lengths))[owners]
        values = jnp.where(places < lengths.sum(), self.values[entries], 0)
        columns = self.columns[entries]
        return lambda point: jax.ops.segment_sum(
            along_rows(values, point) * point[columns], owners, rows.size, indices_are_sorted=True
        )
