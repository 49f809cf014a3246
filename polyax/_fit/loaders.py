"""The adapters for data that can only be read in order: loaders and generators."""

import functools
import itertools
import math
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from polyax._fit import findings
from polyax._fit.arrays import digest
from polyax._fit.batches import Feed, Position, Source
from polyax._fit.reading import Reader

_END = object()
_ENDLESS = 2**40  # Grain gives a dataset that repeats the largest length that there is


def cannot_start_again(data: Any) -> bool:
    """Whether it is an iterator whose `__iter__` does no more than return it."""
    if not isinstance(data, Iterator):
        return False
    code = getattr(type(data).__iter__, "__code__", None)
    return code is None or not code.co_names


def _length(data: Any) -> float | None:
    """The length that a loader declares. One of Grain's without any may wrap one that repeats."""
    try:
        return len(data) if len(data) < _ENDLESS else math.inf
    except OverflowError:
        return math.inf
    except (TypeError, NotImplementedError):
        parents = getattr(data, "parents", ()) if "grain" in type(data).__module__ else ()
        limited = "Limit" in type(data).__name__
        repeats = not limited and math.inf in map(_length, parents)
        return math.inf if repeats or isinstance(data, itertools.cycle) else None


class Loader(Source):
    """An iterable that starts again with each `__iter__`.

    As PyTorch documents, `set_epoch` is called before each pass, on it or on its sampler. Its own
    state is that of Grain's `get_state` on the iterator, or of a `state_dict` on the loader.
    """

    steady = False

    def __init__(self, name: str, data: Any, read: Reader, lock: Any, stateful: bool) -> None:
        self._name, self._data, self._stateful = name, data, stateful
        self._read = functools.partial(read, name, copy=True)
        self._lock: threading.Lock = lock  # two loaders may fill one buffer

    def _open(self, start: Position) -> tuple[Any, int]:
        """An iterator, and how many batches of the epoch lie before it."""
        samplers = getattr(self._data, "sampler", None), getattr(self._data, "batch_sampler", None)
        owners = self._data, *samplers, getattr(samplers[1], "sampler", None)
        for owner in {id(x): x for x in (*owners, getattr(self._data, "dataset", None))}.values():
            if callable(set_epoch := getattr(owner, "set_epoch", None)):
                set_epoch(start.epoch)
        if start.state is not None and hasattr(self._data, "load_state_dict"):
            self._data.load_state_dict(start.state)
            return iter(self._data), start.offset
        iterator: Any = iter(self._data)
        if start.state is not None and hasattr(iterator, "set_state"):
            iterator.set_state(start.state)
            return iterator, start.offset
        return iterator, 0

    def _next(self, iterator: Any) -> Any:
        with self._lock:
            return _END if (batch := next(iterator, _END)) is _END else self._read(batch)

    def _state(self, iterator: Any) -> Any:
        if self._stateful and hasattr(self._data, "load_state_dict"):
            return self._data.state_dict()
        return iterator.get_state() if self._stateful and hasattr(iterator, "set_state") else None

    def _epoch(self, start: Position) -> Any:
        """Yields the rest of an epoch, and returns its length."""
        iterator, place = self._open(start)
        checked = start.offset if isinstance(start.last, str) else None
        while (batch := self._next(iterator)) is not _END:
            if (place := place + 1) > start.offset:
                yield Feed(batch, after=Position(place, start.epoch, self._state(iterator), batch))
            elif place == checked and digest(batch, whole=False) != start.last:
                warnings.warn(findings.RESHUFFLED, stacklevel=2)
        return place

    def _endless(self, start: Position) -> Iterator[Feed]:
        while (length := (yield from self._epoch(start))) and not self.once:
            start = Position(max(start.offset - length, 0), start.epoch + 1)

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return itertools.islice(self._endless(start), sum(lengths))

    def whole(self) -> Iterator[Feed]:
        length = _length(self._data) or math.inf
        for count, feed in enumerate(self._epoch(Position())):
            if count > 10 * length + 100:
                raise ValueError(findings.OVER_LENGTH.format(self._name, length, count))
            yield feed

    def size(self) -> float:
        if (length := _length(self._data)) is None:
            length = sum(1 for _ in self.finite(100_000, 60.0, "Pass `num_steps`, not `epochs`."))
        if length == math.inf:
            raise ValueError(findings.ENDLESS.format(self._name, "Pass `num_steps`, not `epochs`."))
        return length

    def has_size(self) -> bool:
        return not self.once and _length(self._data) not in (None, math.inf)

    def finite(self, many: int, patience: float, cure: str) -> Iterator[Feed]:
        """`whole`, which gives up at ten times `many` batches, or past `many` if it is slow."""
        if (length := _length(self._data)) == math.inf:
            raise ValueError(findings.ENDLESS.format(self._name, cure))
        began = time.monotonic()
        for count, feed in enumerate(self.whole()):
            late = count > many and time.monotonic() - began > patience
            if length is None and (late or count > 10 * many):
                raise ValueError(findings.SEEMS_ENDLESS.format(self._name, count, cure))
            yield feed

    def identity(self) -> Any:
        return "batches"


class Generator(Loader):
    """An iterator that cannot start again. Only its first batch can be read twice."""

    once = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._first, self._taken = list[Feed](), 0

    def _open(self, start: Position) -> tuple[Any, int]:
        if start.state is not None and start.offset > self._taken:
            self._taken = super()._open(start)[1]
        return self._data, self._taken

    def _next(self, iterator: Any) -> Any:
        self._taken += 1
        return super()._next(iterator)

    def _epoch(self, start: Position) -> Any:
        self._first = self._first or [*itertools.islice(super()._epoch(Position()), 1)]
        yield from self._first[start.offset :]
        return (yield from super()._epoch(start))

    def size(self) -> float:
        raise ValueError("The length of a generator is unknown. Pass `num_steps`, not `epochs`.")
