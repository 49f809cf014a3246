"""The contract through which `fit` meets all data, and the adapters for arrays and for lists.

Arrays that fit on the device stay there, and a feed is then the row numbers of many steps, so that
a compiled loop runs without Python. Any other feed is one batch.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import digest
from polyax._fit.reading import Reader, place_of

RESIDENT_BYTES = 2**30  # larger NumPy arrays are read a batch at a time
KEPT_BATCHES = 16
MOST_ROWS = 2**20  # in one feed


class Position(NamedTuple):
    """A place in the stream of batches.

    Attributes:
        offset: The batches since the start of `epoch`. They may be more than it has.
        epoch: The number of a loader's pass.
        state: The loader's own state, if it has one.
        last: The batch before this place, or its digest.
    """

    offset: int = 0
    epoch: int = 0
    state: Any = None
    last: Any = None


@dataclasses.dataclass(frozen=True)
class Feed:
    """The batches of `count` steps.

    Attributes:
        arrays: With `rows`, all the examples. Without, the batch of each of the steps.
        rows: The row numbers of each batch. Those past `count` only keep the shape constant.
        count: How many batches there are.
        shardings: With `rows` and a mesh, that of each array of a batch.
        too_large: Pairs of the path of an array that JAX cannot hold, and what stands in for it.
        after: Where a loader goes on. Other sources know that from the number of the step.
    """

    arrays: Tree
    rows: Any = None
    count: Any = 1
    shardings: tuple[Any, ...] = ()
    too_large: tuple[Any, ...] = ()
    after: Position | None = None

    def batch(self, number: Any) -> Tree:
        batch, unusable = self.arrays, dict(self.too_large)
        if self.rows is not None:
            pairs = itertools.zip_longest(jax.tree.leaves(batch), self.shardings)
            taken = [_take(array, self.rows[number], sharding) for array, sharding in pairs]
            batch = trees.structure(batch).unflatten(taken)
        return jax.tree.map_with_path(unusable.get, batch) if unusable else batch

    @property
    def alone(self) -> bool:
        """Whether it is one batch, and so no loop, in which XLA runs some operations slowly."""
        return len(self.rows) == 1 if self.rows is not None else self.arrays is not None

    def fold(self, function: Callable[[Any, Any], Any], carry: Any) -> Any:
        """Calls `function(number, carry)` for each batch."""
        return (
            function(0, carry) if self.alone else jax.lax.fori_loop(0, self.count, function, carry)
        )

    @property
    def lengths(self) -> dict[Any, int]:
        """The rows that each array of a batch has, by its path."""
        leaves = jax.tree.leaves_with_path(self.arrays)
        return {p: len(x if self.rows is None else self.rows[0]) for p, x in leaves if np.ndim(x)}


jax.tree_util.register_pytree_node(
    Feed,
    lambda feed: ((feed.arrays, feed.rows, feed.count), (feed.shardings, feed.too_large)),
    lambda settings, arrays: Feed(*arrays, *settings),
)


def _take(array: jax.Array, rows: jax.Array, sharding: Any) -> jax.Array:
    if sharding is None:
        return array.at[rows].get(mode="promise_in_bounds")
    if jax.sharding.AxisType.Explicit in sharding.mesh.axis_types:
        return array.at[rows].get(out_sharding=sharding)
    return jax.lax.with_sharding_constraint(array[rows], sharding)


class Source(abc.ABC):
    """Data of any kind: the batches from a position on, their number, and an identity.

    Attributes:
        once: Whether it cannot start again.
        steady: Whether a step has the same batch in every call, and can be reached at once.
    """

    once, steady = False, True

    @abc.abstractmethod
    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        """The batches of `sum(lengths)` steps. No feed has over `most`, or spans two `lengths`."""

    @abc.abstractmethod
    def size(self) -> float:
        """The steps in an epoch."""

    def has_size(self) -> bool:
        """Whether `size` is finite, and known without reading."""
        return False

    def identity(self) -> Any:
        """What tells these data from others, as far as it is cheap to know."""
        return type(self).__name__

    def whole(self) -> Iterator[Feed]:
        """Every example once."""
        return self.feeds(Position(), [int(self.size())], 1)

    def spread(self, count: int) -> Iterator[Feed]:
        """At most `count` batches from all over a `steady` source."""
        return self.feeds(Position(), [count], count)

    def kinds(self) -> Iterator[Feed]:
        """A batch of each structure and shape that a `steady` source has."""
        return self.spread(1)


def _pieces(lengths: Iterable[int], most: int) -> Iterator[int]:
    for length in lengths:
        yield from (min(most, length - done) for done in range(0, length, most))


class Nothing(Source):
    """For a loss that needs no data, or draws its own."""

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return (Feed(None, None, count) for count in _pieces(lengths, most))

    def size(self) -> float:
        raise ValueError("Without `data` there are no epochs. Pass `num_steps`.")


class Rows(Source):
    """Arrays with one row an example.

    The epochs are shuffled one by one and laid end to end. So the rows that an epoch leaves over
    open the next batch, and every batch is full.
    """

    def __init__(
        self, name: str, arrays: Tree, batch_size: int, seed: Any, read: Reader | None = None
    ) -> None:
        """With `read`, the arrays stay where they are, and each batch goes through it."""
        self.length, self._batch_size, self._seed = count_rows(name, arrays), batch_size, seed
        self._read: Any = read and functools.partial(read, name)
        self._arrays = arrays if read else jax.tree.map(_as_jax_takes_it, arrays)
        self._orders: dict[int, np.ndarray] = {}

    def _order(self, epoch: int) -> np.ndarray:
        if epoch not in self._orders:
            order = np.random.default_rng([epoch, *self._seed]).permutation(self.length)
            self._orders = {e: x for e, x in self._orders.items() if not e} | {epoch: order}
        return self._orders[epoch]

    def _rows(self, step: int, count: int) -> np.ndarray:
        first, last = step * self._batch_size, (step + count) * self._batch_size
        epochs = range(first // self.length, -(-last // self.length))
        parts = (
            self._order(e)[max(first - e * self.length, 0) : last - e * self.length] for e in epochs
        )
        return np.concatenate([*parts]).reshape(count, -1)

    def _feeds(self, rows: np.ndarray, height: int) -> Iterator[Feed]:
        if self._read is None:
            padded = np.zeros((height, rows.shape[1]), np.int32)
            padded[: len(rows)] = rows
            yield Feed(self._arrays, padded, len(rows))
            return
        for chosen in rows:
            batch = jax.tree.map(lambda x, chosen=chosen: np.asarray(x[chosen]), self._arrays)
            yield Feed(self._read(batch))

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        step, most = start.offset, min(most, max(MOST_ROWS // self._batch_size, 1))
        for count in _pieces(lengths, most):
            yield from self._feeds(self._rows(step, count), most)
            step += count

    def size(self) -> float:
        return self.length / self._batch_size

    def identity(self) -> Any:
        return [self._batch_size, digest(self._arrays, whole=False)]

    def whole(self) -> Iterator[Feed]:
        """In a mixed order too, in case the model normalizes by its batch."""
        full, rest = np.split(self._order(0), [self.length - self.length % self._batch_size])
        for part in (full.reshape(-1, self._batch_size), rest[None]):
            yield from self._feeds(part, len(part)) if part.size else ()


def _as_jax_takes_it(array: Any) -> Any:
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


class Listed(Source):
    """A sequence of batches, which is read in its own order, again and again."""

    def __init__(self, name: str, batches: Sequence[Any], read: Reader) -> None:
        if not len(batches):
            raise ValueError(f"`{name}` is empty: it gives no batch.")
        self._batches, self._plain = batches, type(batches) in (list, tuple)
        self._read = functools.partial(read, name, copy=not self._plain)

    def _feed(self, place: int) -> Feed:
        return Feed(self._read(self._batches[place % len(self._batches)]))

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return map(self._feed, range(start.offset, start.offset + sum(lengths)))

    def size(self) -> float:
        return len(self._batches)

    def has_size(self) -> bool:
        return True

    def identity(self) -> Any:
        sample = [feed.arrays for feed in self.spread(KEPT_BATCHES)]
        return [len(self._batches), digest(sample, whole=False)]

    def spread(self, count: int) -> Iterator[Feed]:
        count = min(count, KEPT_BATCHES)
        return map(self._feed, np.unique(np.arange(count) * len(self._batches) // count).tolist())

    def kinds(self) -> Iterator[Feed]:
        seen = set()
        for feed in self.whole():
            if (kind := kind_of(feed.arrays)) not in seen:
                seen.add(kind)
                yield feed


def kind_of(batch: Tree) -> Any:
    """What makes JAX trace a function anew."""
    return trees.structure(batch), tuple((x.shape, x.dtype) for x in jax.tree.leaves(batch))
