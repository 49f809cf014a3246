"""The sources for data that can only be read in order: loaders and generators.

A loader is only ever read by the thread that called `fit`, and only when its batch is the next.
"""

import contextlib
import copy
import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from polyax._base.aliases import Tree
from polyax._fit.arrays import digest
from polyax._fit.data.feed import Feed, Position, Source, is_empty
from polyax._fit.data.reading import Reader
from polyax._fit.warn import warn

_END = object()
_ENDLESS = 2**40  # Grain gives a dataset that repeats the largest length that there is
_NEVER_ENDS = "`{}` never ends, as a dataset of Grain does not after `.repeat()`. {}"
_SEEMS_ENDLESS = (
    "`{}` seems endless: it has no length, and has not ended after {:,} batches. {} If it does "
    "end, give it a `__len__`."
)
_OVER_LENGTH = "`{}` seems endless: its length is {:,}, and it has given {:,} batches in one pass."
_RESHUFFLED = (
    "The loader does not come back to the batch at which the run stopped, as when it reshuffles or "
    "has other workers. So this run goes on with other batches than an unbroken run would have "
    "had. For the same ones, give it a `set_epoch`, or a state as the loaders of Grain have."
)


def cannot_start_again(data: object) -> bool:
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


def _digests(batch: Tree) -> list[str]:
    """That of the whole batch, and then that of each array."""
    return [digest(part, whole=False) for part in (batch, *jax.tree.leaves(batch))]


def _landmarks(batch: Tree, previous: Tree) -> list[str]:
    """Without the arrays that the batch before had too, since a table marks no place."""
    whole, *arrays = _digests(batch)
    earlier = _digests(previous)
    return [whole, *(own for own in arrays if own not in earlier)]


def _is_at(feed: Feed | None, position: Position) -> bool:
    """One array in common is enough, since random augmentation leaves only the labels."""
    expected = set(position.landmarks())
    if not expected:
        return True
    return feed is not None and bool(expected & set(_digests(feed.arrays)))


class Loader(Source):
    """An iterable that starts again with each `__iter__`.

    As PyTorch documents, `set_epoch` is called before each pass, on it or on its sampler. If the
    run is `resumable`, each batch comes with the loader's state: Grain's `get_state` on the
    iterator, or a `state_dict` on the loader.

    Attributes:
        iterator: That of the latest pass.
    """

    steady = False
    slow = True

    def __init__(self, name: str, data: Any, reader: Reader, resumable: bool) -> None:
        self.iterator: Any = None
        self._name = name
        self._data = data
        self._reader = reader
        self._resumable = resumable
        self._has_loaded_a_state = False
        self._previous: Tree = None
        self._first_state = self._state(None)

    def _state(self, iterator: Any) -> object:
        """A copy, since a loader may return the very dictionary that it goes on changing."""
        if self._resumable and hasattr(self._data, "load_state_dict"):
            # It may raise before the first pass, or always, as Accelerate's can. That is no state.
            with contextlib.suppress(Exception):
                return copy.deepcopy(self._data.state_dict())
        if self._resumable and hasattr(iterator, "set_state"):
            return copy.deepcopy(iterator.get_state())
        return None

    def _set_epoch(self, epoch: int) -> None:
        batch_sampler = getattr(self._data, "batch_sampler", None)
        owners = [
            self._data,
            getattr(self._data, "sampler", None),
            batch_sampler,
            getattr(batch_sampler, "sampler", None),
            getattr(self._data, "dataset", None),
        ]
        for owner in {id(owner): owner for owner in owners}.values():
            if callable(getattr(owner, "set_epoch", None)):
                owner.set_epoch(epoch)  # type: ignore[union-attr]

    def _open(self, epoch: int, state: object = None) -> Iterator[object]:
        self._set_epoch(epoch)
        if state is not None and hasattr(self._data, "load_state_dict"):
            self._has_loaded_a_state = True
            self._data.load_state_dict(copy.deepcopy(state))
            state = None
        self.iterator = iter(self._data)
        if state is not None:
            self.iterator.set_state(state)
        return self.iterator

    def _unload_the_state(self) -> None:
        """Hugging Face's datasets would start from a state that was loaded in every later run."""
        if self._has_loaded_a_state and self._first_state is not None:
            self._data.load_state_dict(copy.deepcopy(self._first_state))
        self._has_loaded_a_state = False

    def _read(self, iterator: Iterator[object], offset: int, epoch: int) -> Iterator[Feed]:
        """The rest of a pass, whose next batch has this `offset`."""
        while True:
            state = self._state(iterator)
            given = next(iterator, _END)
            if given is _END:
                return
            batch = self._reader(self._name, given, copy=True)
            if not is_empty(batch):
                landmarks = functools.partial(_landmarks, batch, self._previous)
                self._previous = batch
                yield Feed(batch, position=Position(offset, epoch, state, landmarks))
                offset += 1

    def _passes(self, first: Iterator[Feed], epoch: int) -> Iterator[Feed]:
        """The `first` pass, and then the later ones until one is empty."""
        yield from first
        for later in itertools.count(epoch + 1):
            one_pass = self._read(self._open(later), 0, later)
            feed = next(one_pass, None)
            if feed is None:
                return
            yield feed
            yield from one_pass

    def _by_its_state(self, start: Position) -> Iterator[Feed]:
        iterator = self._open(start.epoch, start.state)
        return self._passes(self._read(iterator, start.offset, start.epoch), start.epoch)

    def _by_reading_again(self, start: Position) -> Iterator[Feed]:
        self._unload_the_state()
        feeds = self._passes(self._read(self._open(start.epoch), 0, start.epoch), start.epoch)
        return itertools.islice(feeds, start.offset, None)

    def _from(self, start: Position) -> Iterator[Feed]:
        """The loader's own state is tried first. The batch that it leads to shows if it served."""
        if start.state is not None:
            try:
                feeds = self._by_its_state(start)
                first = next(feeds, None)
            except Exception:  # loaders refuse a state in many ways; a real fault comes back below
                first = None
            if first is not None and _is_at(first, start):
                yield first
                yield from feeds
                return
        feeds = self._by_reading_again(start)
        first = next(feeds, None)
        if not _is_at(first, start):
            warn(_RESHUFFLED)
        if first is not None:
            yield first
            yield from feeds

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return itertools.islice(self._from(start), sum(lengths))

    def whole(self) -> Iterator[Feed]:
        length = _length(self._data) or math.inf
        for count, feed in enumerate(self._read(self._open(0), 0, 0)):
            if count > 10 * length + 100:
                raise ValueError(_OVER_LENGTH.format(self._name, length, count))
            yield feed

    def finite(self, many: int, patience: float, cure: str) -> Iterator[Feed]:
        """`whole`, which gives up at ten times `many` batches, or past `many` if it is slow."""
        length = _length(self._data)
        if length == math.inf:
            raise ValueError(_NEVER_ENDS.format(self._name, cure))
        began = time.monotonic()
        for count, feed in enumerate(self.whole()):
            late = count > many and time.monotonic() - began > patience
            if length is None and (late or count > 10 * many):
                raise ValueError(_SEEMS_ENDLESS.format(self._name, count, cure))
            yield feed

    def steps_per_epoch(self) -> float:
        length = self.declared_length()
        if length is None:
            return sum(1 for _ in self.finite(100_000, 60.0, "Pass `num_steps`, not `epochs`."))
        return length

    def declared_length(self) -> int | None:
        length = _length(self._data)
        return None if length is None or length == math.inf else int(length)


class Generator(Loader):
    """An iterator that cannot start again. Only its first batch can be read twice."""

    once = True

    def __init__(self, name: str, data: Any, reader: Reader, resumable: bool) -> None:
        super().__init__(name, data, reader, resumable)
        self._unread = self._read(data, 0, 0)
        self._first: list[Feed] = []

    def _passes(self, first: Iterator[Feed], epoch: int) -> Iterator[Feed]:
        return first

    def _by_reading_again(self, start: Position) -> Iterator[Feed]:
        if not self._first:
            self._first = list(itertools.islice(self._unread, 1))
        feeds = itertools.chain(self._first, self._unread)
        return itertools.dropwhile(lambda feed: feed.position.offset < start.offset, feeds)

    def whole(self) -> Iterator[Feed]:
        return self._by_reading_again(Position())

    def steps_per_epoch(self) -> float:
        raise ValueError("The length of a generator is unknown. Pass `num_steps`, not `epochs`.")

    def declared_length(self) -> None:
        return None
