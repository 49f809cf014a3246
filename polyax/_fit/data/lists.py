"""The source for a sequence of batches."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.data.feed import KEPT_BATCHES, Feed, Position, Source, is_empty, kind_of
from polyax._fit.data.reading import Reader


class Listed(Source):
    """The batches in their own order, again and again.

    Those of a list or a tuple become arrays once. Any other sequence may make them on demand.
    """

    def __init__(self, name: str, batches: Sequence[object], reader: Reader) -> None:
        self.slow = type(batches) not in (list, tuple)
        self._name = name
        self._batches = batches
        self._reader = reader
        self._kept: dict[int, Tree] = {}

    def _batch(self, index: int) -> Tree:
        if self.slow:
            return self._reader(self._name, self._batches[index], copy=True)
        if index not in self._kept:
            self._kept[index] = self._reader(self._name, self._batches[index])
        return self._kept[index]

    def _at(self, offsets: Iterable[int]) -> Iterator[Feed]:
        for offset in offsets:
            batch = self._batch(offset % len(self._batches))
            if not is_empty(batch):
                yield Feed(batch, position=Position(offset))

    def _endless(self, offset: int) -> Iterator[Feed]:
        for first in itertools.count(offset, len(self._batches)):
            one_pass = self._at(range(first, first + len(self._batches)))
            feed = next(one_pass, None)
            if feed is None:
                return
            yield feed
            yield from one_pass

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return itertools.islice(self._endless(start.offset), sum(lengths))

    def steps_per_epoch(self) -> float:
        return len(self._batches) if self.slow else sum(1 for _ in self.whole())

    def declared_length(self) -> int:
        return len(self._batches)

    def whole(self) -> Iterator[Feed]:
        return self._at(range(len(self._batches)))

    def spread(self, count: int) -> Iterator[Feed]:
        count = min(count, KEPT_BATCHES)
        offsets = np.unique(np.arange(count) * len(self._batches) // count)
        return (next(self._endless(offset)) for offset in offsets.tolist())

    def kinds(self) -> Iterator[Feed]:
        seen = set()
        for feed in self.whole():
            kind = kind_of(feed.arrays)
            if kind not in seen:
                seen.add(kind)
                yield feed

    def contents(self, num_steps: int | None) -> Iterator[Tree]:
        return (feed.arrays for feed in itertools.islice(self.whole(), num_steps))
