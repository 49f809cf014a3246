"""The source for arrays with one row an example."""

from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import Array
from polyax._fit.data.feed import Feed, Position, Source, pieces
from polyax._fit.data.reading import Reader, place_of

MOST_ROWS = 2**20  # in one feed
_ROWS_AT_A_TIME = 4096  # of `contents`, which are copies


class Rows(Source):
    """The epochs are shuffled one by one and laid end to end.

    So the rows that an epoch leaves over open the next batch, and every batch is full. With a
    `reader`, the arrays stay where they are, and each batch goes through it. Without, they go to
    the device whole.
    """

    def __init__(
        self,
        name: str,
        arrays: Tree,
        batch_size: int,
        seed: Sequence[int],
        reader: Reader | None = None,
    ) -> None:
        self.length = count_rows(name, arrays)
        self.batch_size = batch_size
        self.arrays = arrays if reader else jax.tree.map(_as_jax_takes_it, arrays)
        self.slow = reader is not None
        self._name = name
        self._seed = seed
        self._reader = reader
        self._orders: dict[int, np.ndarray] = {}

    def _order(self, epoch: int) -> np.ndarray:
        """The first epoch's is kept for the later runs, and so is the latest."""
        if epoch not in self._orders:
            self._orders = {0: self._orders[0]} if 0 in self._orders else {}
            generator = np.random.default_rng([epoch, *self._seed])
            self._orders[epoch] = generator.permutation(self.length)
        return self._orders[epoch]

    def _rows(self, step: int, count: int) -> np.ndarray:
        """The row numbers of `count` batches, from that of `step` on."""
        first = step * self.batch_size
        end = (step + count) * self.batch_size
        parts = []
        for epoch in range(first // self.length, -(-end // self.length)):
            passed = epoch * self.length
            parts.append(self._order(epoch)[max(first - passed, 0) : end - passed])
        return np.concatenate(parts).reshape(count, -1)

    def _picked(self, rows: np.ndarray) -> Tree:
        return jax.tree.map(lambda array: np.asarray(array[rows]), self.arrays)

    def _feeds(self, rows: np.ndarray, height: int, step: int = 0) -> Iterator[Feed]:
        if self._reader is None:
            padded = np.zeros((height, rows.shape[1]), np.int32)
            padded[: len(rows)] = rows
            yield Feed(self.arrays, padded, len(rows), position=Position(step))
            return
        for offset, chosen in enumerate(rows, step):
            yield Feed(self._reader(self._name, self._picked(chosen)), position=Position(offset))

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        step = start.offset
        most = min(most, max(MOST_ROWS // self.batch_size, 1))
        for count in pieces(lengths, most):
            yield from self._feeds(self._rows(step, count), most, step)
            step += count

    def steps_per_epoch(self) -> float:
        return self.length / self.batch_size

    def whole(self) -> Iterator[Feed]:
        """In a mixed order too, in case the model normalizes by its batch."""
        full, rest = np.split(self._order(0), [self.length - self.length % self.batch_size])
        for rows in (full.reshape(-1, self.batch_size), rest[None]):
            if rows.size:
                yield from self._feeds(rows, len(rows))

    def contents(self, num_steps: int | None) -> Iterator[Tree]:
        if self._reader is None or num_steps is None or num_steps >= self.steps_per_epoch():
            yield self.arrays
            return
        rows = np.sort(self._rows(0, num_steps), axis=None)
        for first in range(0, len(rows), _ROWS_AT_A_TIME):
            yield self._picked(rows[first : first + _ROWS_AT_A_TIME])


def _as_jax_takes_it(array: Array) -> Array:
    if isinstance(array, jax.Array):
        return array
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


def count_rows(name: str, arrays: Tree) -> int:
    lengths = {place_of(name, path): len(leaf) for path, leaf in jax.tree.leaves_with_path(arrays)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{place} has {length}" for place, length in lengths.items())
        raise ValueError(f"The arrays differ in length, their number of rows: {listed}.")
    if not any(lengths.values()):
        raise ValueError(f"`{name}` is empty: it has no rows.")
    return max(lengths.values())
