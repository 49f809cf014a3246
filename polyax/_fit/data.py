"""The training and the validation data of one call: which adapter each gets, and their streams."""

import contextlib
import dataclasses
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from polyax._base import checks, trees
from polyax._base.aliases import Tree
from polyax._fit import findings, loaders, prefetch
from polyax._fit.arrays import digest, is_key, is_spread, on_host
from polyax._fit.batches import (
    RESIDENT_BYTES,
    Feed,
    Listed,
    Nothing,
    Position,
    Rows,
    Source,
    count_rows,
)
from polyax._fit.hosts import Hosts
from polyax._fit.layout import Layout
from polyax._fit.reading import Reader, place_of

Feeds = Callable[[], Iterable[Feed]]


class Data:
    """The batches of all the processes, on the devices.

    Attributes:
        source: This process's training data.
        layout: Where the arrays lie.
        first: The first batch.
    """

    def __init__(
        self,
        data: Any,
        batch_size: int | None,
        seed: list[int],
        *,
        params: Tree,
        hosts: Hosts,
        data_axis: Any,
        depth: int,
        resumable: bool,
    ) -> None:
        self._hosts, self._depth, self._resumable = hosts, depth, resumable
        self._read, self._lock = Reader(lenient=hosts.count == 1), threading.Lock()
        self._batch_size, self._structure = batch_size, None
        self.source = self._training(data, seed)
        self._own_first = next(self.source.feeds(Position(), [1], 1), None)
        if self._own_first is None:
            raise ValueError("`data` is empty: it gives no batch.")
        hosts.check_same({"the columns of the data frames": self._read.first_columns()})
        if hosts.count > 1 and batch_size is None:
            _warn_of_tables(self._own_first.arrays, hosts)
        self.layout = Layout(params, self._own_first.arrays, hosts, data_axis)
        self.first = next(self._joined([self._own_first]))

    def unsplit(self) -> None:
        """From now on, a batch is replicated."""
        self.layout.axes = ()
        self.first = next(self._joined([self._own_first]))

    def _training(self, data: Any, seed: list[int]) -> Source:
        if self._batch_size is None:
            if _is_short_list(data) and not _is_columns(data):
                warnings.warn(findings.SHORT_LIST.format(len(data)), stacklevel=5)
            return Nothing() if data is None else self._batches("data", data)
        if data is None:
            raise ValueError("There is a `batch_size`, but no `data` to draw batches from.")
        batch_size = checks.whole_number("batch_size", self._batch_size)
        self._structure = trees.structure(arrays := self._columns("data", data))
        if (rows := self._rows("data", arrays, batch_size, seed)).size() < 1:
            raise ValueError(
                f"`batch_size` is {batch_size}, but `data` has only {rows.length} rows."
            )
        return rows

    def _columns(self, name: str, data: Any) -> Tree:
        for path, leaf in jax.tree.leaves_with_path(data, lambda x: isinstance(x, Iterator)):
            if not getattr(leaf, "shape", ()) and not isinstance(leaf, Mapping):
                raise TypeError(
                    findings.NOT_COLUMNS.format(name, place_of(name, path), type(leaf).__name__)
                )
        return self._read(name, data)

    def _rows(self, name: str, arrays: Tree, batch_size: int, seed: list[int]) -> Rows:
        """Arrays that are small enough go to every process, and then on to its devices."""
        leaves, hosts, length = jax.tree.leaves(arrays), self._hosts, count_rows(name, arrays)
        size: float = sum(x.nbytes for x in leaves if isinstance(x, np.ndarray))
        size = math.inf if any(isinstance(x, np.memmap) for x in leaves) else size
        if hosts.count == 1 or any(map(is_spread, leaves)):
            return Rows(
                name, arrays, batch_size, seed, self._read if size > RESIDENT_BYTES else None
            )
        sizes, lengths = zip(*hosts.gather((size, length)), strict=True)
        if sum(sizes) <= RESIDENT_BYTES:
            shares = hosts.gather(jax.tree.map(on_host, arrays))
            same = all(jax.tree.all(jax.tree.map(_equal, shares[0], other)) for other in shares)
            arrays = shares[0] if same else jax.tree.map(lambda *x: np.concatenate(x), *shares)
            return Rows(name, arrays, batch_size, seed)
        if name == "data" and batch_size % hosts.count:
            raise ValueError(
                f"`batch_size` counts the rows of all {hosts.count} processes together, and must "
                f"be a multiple of that, but is {batch_size}."
            )
        if name == "data" and max(lengths) > 1.05 * min(lengths):
            warnings.warn(findings.UNLIKE_SHARES.format(lengths, "rows"), stacklevel=2)
        return Rows(name, arrays, -(-batch_size // hosts.count), seed, self._read)

    def _batches(self, name: str, data: Any) -> Source:
        if _is_columns(data):
            raise ValueError(
                f"`{name}` looks like arrays of examples. Pass `batch_size` to draw batches from "
                f"them, or `[{name}]` for one batch of all."
            )
        if not isinstance(data, Iterable) and not hasattr(data, "__getitem__"):
            raise TypeError(f"`{name}` must be arrays or an iterable of batches, but got {data!r}.")
        if isinstance(data, Sequence) and not hasattr(data, "set_epoch"):
            return Listed(name, data, self._read)
        adapter = loaders.Generator if loaders.cannot_start_again(data) else loaders.Loader
        return adapter(name, data, self._read, self._lock, self._resumable and name == "data")

    def steps(self, num_steps: Any, epochs: Any) -> int:
        if (num_steps is None) == (epochs is None):
            given = "neither" if epochs is None else "both"
            raise ValueError(f"Pass one of `num_steps` and `epochs`. This call has {given}.")
        if epochs is not None:
            epochs = float(checks.scalar_in("epochs", epochs, checks.POSITIVE))
        known = epochs is not None or (self._batch_size is None and self.source.has_size())
        sizes = self._hosts.gather(self.source.size() if known else None)
        if self._batch_size is None and len(set(sizes)) > 1:
            warnings.warn(findings.UNLIKE_SHARES.format(tuple(sizes), "batches"), stacklevel=4)
        if epochs is None:
            return checks.whole_number("num_steps", num_steps)
        return math.ceil(round(epochs * sum(sizes) / len(sizes), 9))

    def span(self, num_steps: int) -> int:
        """The steps of a run in which the batches are new, as far as that is known."""
        known = min(self.source.size(), num_steps) if self.source.has_size() else num_steps
        return int(max(self._hosts.gather(known)))

    def _marked(self, feed: Feed) -> Feed:
        if not self._read.too_large:
            return feed
        return dataclasses.replace(feed, too_large=tuple(self._read.too_large.items()))

    def _joined(self, feeds: Iterable[Any]) -> Iterator[Feed]:
        """It ends as soon as one process has no batch."""
        for feed in itertools.chain(feeds, [None]):
            found, missing = self.layout.joined(feed)
            if missing:
                if len(missing) < self._hosts.count and not self.source.steady:
                    warnings.warn(findings.RAN_DRY.format(missing), stacklevel=2)
                return
            if len(found) > 1:
                shapes = [jax.tree.map(np.shape, other.arrays) for other in found]
                raise ValueError(findings.UNLIKE_SHAPES.format(shapes))
            yield self._marked(found[0])

    def feeds(
        self, start: Position, lengths: Sequence[int], most: int, ahead: bool = True
    ) -> Generator[Feed, None, None]:
        """See `Source.feeds`. Close the iterator to stop reading."""
        own = self.source.feeds(start, lengths, most)
        # A loader of global arrays may take part in collectives, whose order must be kept.
        arrays = jax.tree.leaves(self._own_first and self._own_first.arrays)
        alone = self.first.rows is None and bool(arrays) and not any(map(is_spread, arrays))
        with contextlib.closing(prefetch.ahead(own, self._depth * (ahead and alone))) as feeds:
            yield from self._joined(feeds)

    def spread(self, count: int) -> list[Feed]:
        return [*self._joined(self.source.spread(count))]

    def kinds(self) -> Iterator[Feed] | None:
        """A batch of each structure and shape, if they can be known."""
        if not self.source.steady or (self._hosts.count > 1 and self._batch_size is None):
            return None if self.first.arrays is not None else iter(())
        return self._joined(self.source.kinds())

    def identity(self) -> Any:
        found = self._hosts.gather(self.source.identity())
        return found[0] if all(other == found[0] for other in found) else found

    def held_out(self, validation: Any, num_steps: int) -> Feeds:
        """Every validation example of every process once, at each call."""
        source = self._validation(validation)
        read: Feeds = source.whole
        if isinstance(source, loaders.Loader) and (source.once or not source.has_size()):
            cure = "Pass a part of it, such as `list(itertools.islice(validation, 100))`."
            batches = source.finite(max(num_steps, 1000), 10.0, cure)
            if isinstance(validation, Iterator):
                read = [*batches].__iter__
            else:
                sum(1 for _ in batches)
        elif isinstance(validation, Iterator):  # which may be the training data too
            read = [*source.whole()].__iter__

        def feeds() -> Iterator[Feed]:
            own = iter(read())
            while True:
                found, missing = self.layout.joined(next(own, None))
                yield from map(self._marked, found)
                if len(missing) == self._hosts.count:
                    return

        return feeds

    def _validation(self, data: Any) -> Source:
        """Arrays, in batches of the size that training has, or else an iterable of batches."""
        if isinstance(data, Iterator):
            return self._batches("validation", data)
        if _is_short_list(data) and isinstance(self.first.arrays, tuple | list):
            data = tuple(data)
        if _is_columns(data) and self.first.arrays is None:
            return self._batches("validation", [data])
        if _is_columns(data) or (self._batch_size and self._structure == trees.structure(data)):
            size = min(self.first.lengths.values(), default=1)
            return self._rows("validation", self._columns("validation", data), size, [0])
        return self._batches("validation", data)


def _warn_of_tables(batch: Tree, hosts: Hosts) -> None:
    """An array whose rows differ, but whose copies on the processes do not, may be no share."""
    pairs = [(path, x) for path, x in jax.tree.leaves_with_path(batch) if x.ndim and not is_key(x)]
    own = {place_of("batch", path): np.asarray(x) for path, x in pairs if not is_spread(x)}
    found = hosts.gather({name: digest(x) for name, x in own.items()})
    same = [name for name in own if len({other.get(name) for other in found}) == 1]
    if len(same) < len(own) and len({len(x) for x in own.values()}) == 1:
        for name in (name for name in same if (own[name] != own[name][:1]).any()):
            warnings.warn(findings.MAYBE_A_TABLE.format(name), stacklevel=4)


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and first.tobytes() == second.tobytes()


def _is_columns(data: Any) -> bool:
    """Whether it is arrays of examples, which a loop would mistake for batches."""
    if isinstance(data, Mapping) or hasattr(data, "shape"):
        return True
    if not isinstance(data, tuple | list) or not all(hasattr(x, "shape") for x in data):
        return False
    return bool(data) and (isinstance(data, tuple) or len({x.shape[1:] for x in data}) > 1)


def _is_short_list(data: Any) -> bool:
    return isinstance(data, list) and len(data) in (2, 3) and all(hasattr(x, "shape") for x in data)
