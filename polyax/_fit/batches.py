"""The user's data as a stream of batches.

A source hands out `Feed`s. Arrays that fit on the device stay there, and a feed is then the row
numbers of many steps, so that a compiled loop runs without Python. Any other feed is one batch.
"""

import abc
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from polyax._base import checks, trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import digest, sharding_on_mesh

_RESIDENT_BYTES = 2**30  # larger NumPy arrays are read a batch at a time
_KEPT_BATCHES = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feed:
    """The batches of `count` steps.

    Attributes:
        arrays: With `rows`, all the examples. Without, the batch of each of the steps.
        rows: The row numbers of each batch. Those past `count` only keep the shape constant.
        count: How many batches there are.
        shardings: For each array, how a mesh shares its rows, or None.
    """

    arrays: Tree
    rows: Any = None
    count: Any = 1
    shardings: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})

    def batch(self, number: Any) -> Tree:
        if self.rows is None:
            return self.arrays
        pairs = zip(jax.tree.leaves(self.arrays), self.shardings, strict=True)
        taken = [_take(array, self.rows[number], sharding) for array, sharding in pairs]
        return trees.structure(self.arrays).unflatten(taken)

    def fold(self, function: Callable[[Any, Any], Any], carry: Any) -> Any:
        """Calls `function(number, carry)` for each batch. One batch is no loop, since XLA runs
        some operations more slowly in one.
        """
        alone = len(self.rows) == 1 if self.rows is not None else self.arrays is not None
        return function(0, carry) if alone else jax.lax.fori_loop(0, self.count, function, carry)

    @property
    def examples(self) -> int:
        """The size of a batch, which is its weight in a mean over examples."""
        if self.rows is not None:
            return self.rows.shape[1]
        return next((len(x) for x in jax.tree.leaves(self.arrays) if np.ndim(x)), 1)


def _take(array: jax.Array, rows: jax.Array, sharding: Any) -> jax.Array:
    """Some rows, sharded as the array is if their number allows it."""
    if sharding is None:
        return array.at[rows].get(mode="promise_in_bounds")
    if len(rows) % (len(array) // sharding.shard_shape(array.shape)[0]):
        sharding = jax.NamedSharding(sharding.mesh, jax.P(None, *sharding.spec[1:]))
    if any(jax.typeof(array).sharding.spec):
        return array.at[rows].get(out_sharding=sharding)
    return jax.lax.with_sharding_constraint(array[rows], sharding)


class Source(abc.ABC):
    """Data of any kind.

    Attributes:
        once: Whether it cannot start again.
        steady: Whether its first batches are the same in every process.
    """

    once, steady = False, True

    @abc.abstractmethod
    def steps_in(self, epochs: float) -> int: ...

    @abc.abstractmethod
    def stream(self, start: int, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        """The batches from step `start` on. No feed has over `most`, or spans two `lengths`."""

    @abc.abstractmethod
    def sample(self, count: int) -> Iterable[Feed]:
        """At most `count` batches, which are the same each time that they are read."""

    def whole(self) -> Iterable[Feed]:
        """Every example once."""
        raise NotImplementedError

    def identity(self) -> Any:
        """What tells these data from others, as far as it is cheap to know."""
        return type(self).__name__


def _pieces(lengths: Iterable[int], most: int) -> Iterator[int]:
    for length in lengths:
        yield from (min(most, length - done) for done in range(0, length, most))


class Nothing(Source):
    """For a loss that needs no data, or draws its own."""

    def steps_in(self, epochs: float) -> int:
        raise ValueError("Without `data` there are no epochs. Pass `num_steps`.")

    def stream(self, start: int, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return (Feed(None, None, count) for count in _pieces(lengths, most))

    def sample(self, count: int) -> Iterable[Feed]:
        return [Feed(None, None, count)]


class Rows(Source):
    """Arrays with one row an example.

    The epochs are shuffled one by one and laid end to end. So the rows that an epoch leaves over
    open the next batch, and every batch is full.
    """

    def __init__(self, name: str, data: Tree, batch_size: int, seed: Any) -> None:
        column = functools.partial(_column, name)
        self._arrays = jax.tree.map_with_path(column, data, is_leaf=_is_iterator)
        leaves = jax.tree.leaves(self._arrays)
        lengths = {
            f"`{name}{jax.tree_util.keystr(path)}`": len(leaf)
            for path, leaf in jax.tree.leaves_with_path(self._arrays)
        }
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{place} has {length}" for place, length in lengths.items())
            raise ValueError(f"The arrays differ in length, their number of rows: {listed}.")
        if not any(lengths.values()):
            raise ValueError(f"`{name}` is empty: it has no rows.")
        self.length, self._batch_size, self._seed = len(leaves[0]), batch_size, seed
        on_host = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
        self._resident = on_host <= _RESIDENT_BYTES and not any(
            isinstance(leaf, np.memmap) for leaf in leaves
        )
        self._shardings = tuple(map(sharding_on_mesh, leaves))
        if self._resident:
            self._arrays = jax.device_put(self._arrays)
        self._order = functools.lru_cache(2)(self._shuffled)

    def _shuffled(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([epoch, *self._seed]).permutation(self.length)

    def _rows(self, step: int, count: int) -> np.ndarray:
        first, last = step * self._batch_size, (step + count) * self._batch_size
        epochs = range(first // self.length, -(-last // self.length))
        parts = (
            self._order(e)[max(first - e * self.length, 0) : last - e * self.length] for e in epochs
        )
        return np.concatenate([*parts]).reshape(count, -1)

    def _feeds(self, rows: np.ndarray, height: int) -> Iterator[Feed]:
        if self._resident:
            padded = np.zeros((height, rows.shape[1]), np.int32)
            padded[: len(rows)] = rows
            yield Feed(self._arrays, padded, len(rows), self._shardings)
        else:
            yield from (Feed(jax.tree.map(lambda x, r=r: x[r], self._arrays)) for r in rows)

    def steps_in(self, epochs: float) -> int:
        return math.ceil(epochs * self.length / self._batch_size)

    def stream(self, start: int, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        for count in _pieces(lengths, most):
            yield from self._feeds(self._rows(start, count), most)
            start += count

    def sample(self, count: int) -> Iterable[Feed]:
        rows = self._rows(0, count)
        return _Again(lambda: self._feeds(rows, count))

    def whole(self) -> Iterable[Feed]:
        """In a mixed order too, in case the model normalizes by its batch."""
        full, rest = np.split(self._order(0), [self.length - self.length % self._batch_size])
        parts = [part for part in (full.reshape(-1, self._batch_size), rest[None]) if part.size]
        return _Again(lambda: (feed for part in parts for feed in self._feeds(part, len(part))))

    def identity(self) -> Any:
        return [self._batch_size, digest(self._arrays)]


class Batches(Source):
    """An iterable of batches, which is read in its own order, again and again."""

    def __init__(self, name: str, data: Any) -> None:
        self._name, self._data, self._head = name, data, list[Any]()
        self.once, self.steady = _is_iterator(data), isinstance(data, Sequence)
        if not any(True for _ in self.sample(1)):
            raise ValueError(f"`{name}` is empty: it gives no batch.")

    def _feed(self, batch: Tree) -> Feed:
        return Feed(jax.tree.map_with_path(functools.partial(_numbers, self._name), batch))

    def _pass(self) -> Iterator[Feed]:
        batches = itertools.chain(self._head, self._data) if self.once else self._data
        return map(self._feed, batches)

    def steps_in(self, epochs: float) -> int:
        if self.once:
            raise ValueError(
                "The length of a generator is unknown. Pass `num_steps`, not `epochs`."
            )
        try:
            return math.ceil(epochs * len(self._data))
        except TypeError:
            return math.ceil(epochs * sum(1 for _ in self._data))

    def _endless(self) -> Iterator[Feed]:
        """It ends only if a pass gives nothing, as the second over a generator does."""
        while True:
            empty = True
            for feed in self._pass():
                empty = False
                yield feed
            if empty or self.once:
                return

    def stream(self, start: int, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return itertools.islice(self._endless(), start, start + sum(lengths))

    def sample(self, count: int) -> Iterable[Feed]:
        count = min(count, _KEPT_BATCHES)
        if self.steady:
            places = np.unique(np.arange(count) * len(self._data) // count)
            return [self._feed(self._data[i]) for i in places if len(self._data)]
        if self.once:
            self._head += map(
                _copied, itertools.islice(self._data, max(count - len(self._head), 0))
            )
        return [Feed(_copied(feed.arrays)) for feed in itertools.islice(self._pass(), count)]

    def whole(self) -> Iterable[Feed]:
        return [Feed(_copied(f.arrays)) for f in self._pass()] if self.once else _Again(self._pass)

    def identity(self) -> Any:
        samples = [feed.arrays for feed in self.sample(_KEPT_BATCHES)] if self.steady else None
        return [len(self._data), digest(samples)] if self.steady else "batches"


class _Again:
    """An iterable from a function that makes an iterator."""

    def __init__(self, make: Callable[[], Iterator[Feed]]) -> None:
        self._make = make

    def __iter__(self) -> Iterator[Feed]:
        return self._make()


def _copied(batch: Tree) -> Tree:
    """A loader may fill one buffer again and again."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, batch)


def _numbers(name: str, path: Any, leaf: Any) -> Any:
    """A leaf as an array that JAX takes: also a tensor of PyTorch, or a column of pandas."""
    array = leaf if isinstance(leaf, jax.Array | np.memmap) else np.asarray(leaf)
    if isinstance(array, np.ndarray) and array.dtype.kind in "OUSmM":
        raise TypeError(
            f"`{name}{jax.tree_util.keystr(path)}` must hold numbers, but is a "
            f"{type(leaf).__name__} of dtype {array.dtype}."
        )
    return array


def _column(name: str, path: Any, leaf: Any) -> Any:
    if not getattr(leaf, "shape", ()):
        raise TypeError(
            f"With `batch_size`, `{name}` must hold arrays with one row an example, but "
            f"`{name}{jax.tree_util.keystr(path)}` is a {type(leaf).__name__}. For a loader or a "
            "generator, which makes its own batches, leave `batch_size` out."
        )
    return _numbers(name, path, leaf)


def _is_iterator(data: Any) -> bool:
    """JAX warns if it is asked to flatten one."""
    return isinstance(data, Iterator)


def _is_columns(data: Any) -> bool:
    """Whether it is arrays of examples, which a loop would mistake for batches."""
    if isinstance(data, Mapping) or hasattr(data, "shape"):
        return True
    if not isinstance(data, tuple | list) or not all(hasattr(x, "shape") for x in data):
        return False
    return bool(data) and (isinstance(data, tuple) or len({x.shape[1:] for x in data}) > 1)


def _is_short_list(data: Any) -> bool:
    return isinstance(data, list) and len(data) in (2, 3) and all(hasattr(x, "shape") for x in data)


def _batches(name: str, data: Any) -> Batches:
    if _is_columns(data):
        raise ValueError(
            f"`{name}` looks like arrays of examples. Pass `batch_size` to draw batches from them, "
            f"or `[{name}]` for one batch of all."
        )
    if not isinstance(data, Iterable) and not hasattr(data, "__getitem__"):
        raise TypeError(f"`{name}` must be arrays or an iterable of batches, but got {data!r}.")
    return Batches(name, data)


def training(data: Any, batch_size: Any, seed: Any) -> Source:
    if batch_size is None:
        if _is_short_list(data) and not _is_columns(data):
            warnings.warn(
                f"`data` is read as {len(data)} batches of one array each. If its arrays are "
                "inputs and targets, pass `batch_size`, or `[tuple(data)]` for one batch.",
                stacklevel=3,
            )
        return Nothing() if data is None else _batches("data", data)
    if data is None:
        raise ValueError("There is a `batch_size`, but no `data` to draw batches from.")
    rows = Rows("data", data, checks.whole_number("batch_size", batch_size), seed)
    if batch_size > rows.length:
        raise ValueError(f"`batch_size` is {batch_size}, but `data` has only {rows.length} rows.")
    return rows


def held_out(validation: Any, data: Any, batch_size: Any, first: Feed) -> Source:
    """Arrays, in batches of the size that training has, or else an iterable of batches."""
    if _is_iterator(validation):
        return Batches("validation", validation)
    if batch_size is not None and trees.structure(validation) == trees.structure(data):
        return Rows("validation", validation, batch_size, [0])
    if _is_short_list(validation) and isinstance(first.arrays, tuple | list):
        validation = tuple(validation)
    if _is_columns(validation) and data is None:
        return Batches("validation", [validation])
    if _is_columns(validation):
        return Rows("validation", validation, first.examples, [0])
    return _batches("validation", validation)
