"""The training and the validation batches of all the processes, on the devices."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from polyax._base.aliases import Tree
from polyax._fit.data import joining, loaders
from polyax._fit.data.feed import Feed, Position, Source, kind_of
from polyax._fit.data.layout import Layout
from polyax._fit.data.sources import UNLIKE_SHARES, Sources
from polyax._fit.hosts import Hosts
from polyax._fit.warn import warn

_WINDOW = 8  # feeds between two messages of the processes, which wait for the devices
_MANY_KINDS = 8
_MANY_SHAPES = (
    f"`data` has given batches of over {_MANY_KINDS} shapes, and the step is compiled anew for "
    "each. Pad the batches to a few lengths, such as powers of two."
)
_ONE_PASS_AT_A_TIME = (
    "`data` and `validation` are one loader, which can only be in one pass at a time, as with "
    "`persistent_workers=True` or a state of its own. Each validation would end the training "
    "pass. Build a second loader for `validation`."
)


class HeldOut(NamedTuple):
    """Validation data. Each call of `feeds` gives every example of every process once."""

    source: Source
    feeds: Callable[[], Iterable[Feed]]


class Data:
    """The training data of one call, and the way to its validation data.

    Attributes:
        source: This process's training data.
        layout: Where the arrays lie.
        first: The first batch.
    """

    def __init__(
        self,
        data: Any,
        *,
        batch_size: int | None,
        seed: Sequence[int],
        params: Tree,
        hosts: Hosts,
        data_axis: str | tuple[str, ...] | None,
        resumable: bool,
    ) -> None:
        self._given = data
        self._hosts = hosts
        self._resumable = resumable
        self._has_own_batches = batch_size is None
        self._kinds: set[Hashable] = set()
        self._sources = Sources(hosts, batch_size)
        self.source = self._sources.training(data, seed, resumable)
        own_first = next(self.source.feeds(Position(), [1], 1), None)
        if own_first is None:
            raise ValueError("`data` is empty: it gives no batch.")
        self._own_first = own_first
        columns = self._sources.reader.frames.first_columns()
        hosts.check_same({"the columns of the data frames": columns})
        self.layout = Layout(params, own_first.arrays, hosts, data_axis)
        (self.first,) = self._joined([own_first])
        if hosts.count > 1 and self._has_own_batches:
            joining.warn_of_tables(own_first, hosts)

    def unsplit(self) -> None:
        """From now on, a batch is replicated."""
        self.layout.axes = ()
        (self.first,) = self._joined([self._own_first])

    def steps_in(self, epochs: float) -> int:
        sizes = self._hosts.gather(self.source.steps_per_epoch())
        return math.ceil(round(epochs * sum(sizes) / len(sizes), 9))

    def warn_of_unlike_shares(self) -> None:
        lengths = tuple(self._hosts.gather(self.source.declared_length()))
        if len(set(lengths)) > 1:
            warn(UNLIKE_SHARES.format(lengths, "batches"))

    def span(self, num_steps: int) -> int:
        """The steps of a run in which the batches are new, as far as that is known."""
        own = min(self.source.declared_length() or num_steps, num_steps)
        return max(self._hosts.gather(own))

    def windows(
        self,
        start: Position,
        lengths: Sequence[int],
        most: int,
        is_stopping: Callable[[], bool] = bool,
    ) -> Iterator[list[Feed]]:
        """The feeds of `Source.feeds`: one at a time, or a few if there are several processes.

        No window spans two `lengths`. They end early as soon as one process has no batch. While the
        process `is_stopping`, an error counts as that, since SIGTERM kills a loader's workers too.
        """
        own = self.source.feeds(start, lengths, most)
        for steps_left in lengths:
            while steps_left:
                try:
                    with self._hosts.interruptible():
                        wanted = self._read_window(own, steps_left)
                except Exception:
                    if not is_stopping():
                        raise
                    wanted = [None]
                window = self._joined(wanted)
                self._count_kinds(window)
                if window:
                    yield window
                if len(window) < len(wanted):
                    return
                steps_left -= sum(feed.count for feed in window)

    def feeds(self, num_steps: int, most: int = 1) -> Iterator[Feed]:
        """Those of the first steps of a run."""
        return itertools.chain.from_iterable(self.windows(Position(), [num_steps], most))

    def spread(self, count: int) -> list[Feed]:
        return self._joined(list(self.source.spread(count)), may_be_unlike=True)

    def kinds(self) -> Iterator[Feed] | None:
        """A batch of each structure and shape, if they can be known."""
        if self.first.arrays is None:
            return iter(())
        if not self.source.steady or (self._hosts.count > 1 and self._has_own_batches):
            return None
        return (self._joined([feed])[0] for feed in self.source.kinds())

    def _read_window(self, own: Iterator[Feed], steps: int) -> list[Feed | None]:
        """This process's next feeds, of at most so many steps. None ends them if it ran dry."""
        size = 1 if self._hosts.count == 1 else _WINDOW
        window: list[Feed | None] = []
        while steps > 0 and len(window) < size:
            feed = next(own, None)
            window.append(feed)
            steps = 0 if feed is None else steps - feed.count
        return window

    def _joined(self, own: Sequence[Feed | None], may_be_unlike: bool = False) -> list[Feed]:
        """The global feeds, up to the first for which some process has no batch."""
        if self._hosts.count == 1:
            return [self._marked(self.layout.deliver(feed)) for feed in own if feed is not None]
        own_shares = [feed and joining.share_of(feed) for feed in own]
        feeds = []
        for feed, *shares in zip(own, *self._hosts.gather(own_shares), strict=False):
            dry = [rank for rank, share in enumerate(shares) if share is None]
            if dry:
                if len(dry) < self._hosts.count:
                    warn(f"The processes {dry} have no more batches, so all of them stop.")
                break
            kinds = {share.kind for share in shares}
            if len(kinds) > 1 and not may_be_unlike:
                raise ValueError(
                    "The batches of the processes must differ in their number of rows only, but "
                    f"they are {' and '.join(sorted(kinds))}. Pad them alike, and repeat a scalar "
                    "that differs for each row."
                )
            feeds += joining.joined(feed, shares, self.layout, self._hosts)
        return feeds

    def _marked(self, feed: Feed) -> Feed:
        too_large = self._sources.reader.too_large
        return dataclasses.replace(feed, too_large=tuple(too_large.items())) if too_large else feed

    def _count_kinds(self, feeds: list[Feed]) -> None:
        for feed in feeds:
            if len(self._kinds) <= _MANY_KINDS:
                self._kinds.add(kind_of(feed.arrays))
                if len(self._kinds) > _MANY_KINDS:
                    warn(_MANY_SHAPES)

    def held_out(self, validation: Any, num_steps: int) -> HeldOut:
        source = self._sources.validation(validation, self.first)
        read: Callable[[], Iterable[Feed]] = source.whole
        if isinstance(source, loaders.Loader):
            cure = "Pass a part of it, such as `list(itertools.islice(validation, 100))`."
            one_pass = source.finite(max(num_steps, 1000), 10.0, cure)
            if isinstance(validation, Iterator):  # which may be the training data too
                read = list(one_pass).__iter__
            elif source.declared_length() is None:
                sum(1 for _ in one_pass)  # to learn now if it never ends

        def feeds() -> Iterator[Feed]:
            yield from self._from_every_process(iter(read()))
            if not isinstance(validation, Iterator):
                self._check_apart(source, validation)

        return HeldOut(source, feeds)

    def _from_every_process(self, own: Iterator[Feed]) -> Iterator[Feed]:
        """Unlike training, it goes on for as long as any process has a batch."""
        if self._hosts.count == 1:
            yield from (self._marked(self.layout.deliver(feed)) for feed in own)
            return
        while True:
            with self._hosts.interruptible():
                feed = next(own, None)
            shares = self._hosts.gather(None if feed is None else joining.share_of(feed))
            if all(share is None for share in shares):
                return
            yield from joining.joined(feed, shares, self.layout, self._hosts)

    def _check_apart(self, source: Source, validation: object) -> None:
        if not isinstance(source, loaders.Loader) or not isinstance(self.source, loaders.Loader):
            return
        keeps_the_place = self._resumable and hasattr(validation, "load_state_dict")
        if source.iterator is self.source.iterator or (
            keeps_the_place and validation is self._given
        ):
            raise ValueError(_ONE_PASS_AT_A_TIME)
