"""The mean of a loss or a metric over batches, in which every example or token weighs the same."""

import dataclasses
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit import mean
from polyax._fit.arrays import digest
from polyax._fit.data.feed import Feed
from polyax._fit.mean import Entries, Mean
from polyax._fit.model import parts
from polyax._fit.model.model import Model, Weights

_UNKNOWN_SIZE = (
    "The number of examples in a batch of `validation` cannot be told, and the mean over batches "
    "needs it: the arrays of one have the lengths {}, and those of another {}. Return a "
    "`polyax.Mean(total, count)` from the loss or the metric."
)


@dataclasses.dataclass(frozen=True)
class Measure:
    """What is measured: `metric`, or else the loss in the mode `train`."""

    model: Model
    metric: Callable[..., object] | None = None
    micro_batches: int = 1
    train: bool = False

    def of_part(
        self, weights: Weights, fixed: list[jax.Array], batch: Tree, key: jax.Array
    ) -> Entries:
        if self.metric is not None:
            return mean.entries("metric", self.model.call(self.metric, weights, fixed, batch))
        return self.model.loss(weights, fixed, batch, key, self.train).entries

    def of_batch(
        self, weights: Weights, fixed: list[jax.Array], batch: Tree, key: jax.Array
    ) -> Entries:
        if self.micro_batches == 1:
            return self.of_part(weights, fixed, batch, key)

        def visit(_: None, part: parts.Part) -> tuple[None, Entries]:
            own_key = jax.random.fold_in(key, part.number)
            return None, self.of_part(weights, fixed, part.batch, own_key)

        return parts.visit(visit, None, batch, self.micro_batches)[1]

    def of_feed(
        self,
        weights: Weights,
        fixed: list[jax.Array],
        feed: Feed,
        numbers: jax.Array,
        key: jax.Array,
    ) -> Entries:
        """Its batches have these `numbers` in the whole set, which decide their keys."""

        def of_number(number: jax.Array) -> Entries:
            batch = feed.batch(number - numbers[0])
            return self.of_batch(weights, fixed, batch, jax.random.fold_in(key, number))

        return of_number(numbers[0]) if feed.alone else mean.pooled(jax.lax.map(of_number, numbers))


class _Extent(NamedTuple):
    """An array's length and, if the arrays of its batch differ in length, its digest."""

    length: int
    digest: str | None


class _Reading(NamedTuple):
    """The entries of one feed, the number of its batches, and the extents of their arrays."""

    entries: Entries
    batches: int
    extents: dict[str, _Extent]


class Meter:
    """Takes a `Measure` with keys that never change.

    Attributes:
        first: The first feed that it was given.
    """

    def __init__(self, measure: Measure, key: jax.Array) -> None:
        self.measure = measure
        self.first: Feed | None = None
        self._key = key
        self._of_feed = jax.jit(measure.of_feed)

    def entries(self, weights: Weights, feed: Feed, first_number: int = 0) -> Entries:
        numbers = np.arange(first_number, first_number + feed.count, dtype=np.int32)
        fixed = self.measure.model.fixed
        return jax.device_get(self._of_feed(weights, fixed, feed, numbers, self._key))

    def __call__(
        self, weights: Weights, feeds: Iterable[Feed], strict: bool = False
    ) -> dict[str, float]:
        """If `strict`, batches whose number of examples cannot be told are refused."""
        readings = []
        batches = 0
        for feed in feeds:
            self.first = self.first or feed
            readings.append(
                _Reading(self.entries(weights, feed, batches), feed.count, _extents(feed))
            )
            batches += feed.count
        if not readings:
            raise ValueError("`validation` is empty, or gave no batch when it was read again.")
        sizes = _examples([reading.extents for reading in readings])
        counts_itself = all(isinstance(x.entries["loss"], Mean) for x in readings)
        if sizes is None and strict and not counts_itself:
            lengths = [{path: x.length for path, x in r.extents.items()} for r in readings]
            other = next(x for x in lengths if x != lengths[0])
            raise ValueError(_UNKNOWN_SIZE.format(lengths[0], other))
        return mean.overall(list(map(_weighted, readings, sizes or [1] * len(readings))))


def _weighted(reading: _Reading, examples: int) -> dict[str, Mean]:
    return {
        name: mean.weighted(x if isinstance(x, Mean) else float(x), reading.batches * examples)
        for name, x in reading.entries.items()
    }


def _extents(feed: Feed) -> dict[str, _Extent]:
    lengths = feed.lengths
    arrays = dict(jax.tree.leaves_with_path(feed.arrays))
    unlike = len(set(lengths.values())) > 1
    return {
        jax.tree_util.keystr(path): _Extent(length, digest(arrays[path], False) if unlike else None)
        for path, length in lengths.items()
    }


def _examples(batches: list[dict[str, _Extent]]) -> list[int] | None:
    """The weights of batches in a mean over examples, or None if their arrays do not agree.

    The arrays must grow in proportion. One that is the same in all the batches has no say.
    """

    def is_constant(path: str, first: _Extent) -> bool:
        alike = first, _Extent(first.length, None)
        return first.digest is not None and all(batch.get(path) in alike for batch in batches)

    constant = {path for path, first in batches[0].items() if is_constant(path, first)}
    lengths = [
        sorted({extent.length for path, extent in batch.items() if path not in constant}) or [1]
        for batch in batches
    ]
    proportions = {tuple(Fraction(n, own[-1]) for n in own) for own in lengths if own[-1]}
    return [own[0] for own in lengths] if len(proportions) == 1 else None
