"""Batches from all over the training data, which stand in for validation data."""

import numpy as np

from polyax._fit.data.feed import KEPT_BATCHES, Feed
from polyax._fit.data.rows import MOST_ROWS
from polyax._fit.data.streams import Data

_CHEAP = 3e7  # operations
_MOST_BATCHES = 256


def sample_size(operations: float, num_steps: int, batch_size: int | None) -> int:
    """Few batches beside a run, or many cheap ones."""
    count = int(np.clip(max(num_steps / 200, _CHEAP / operations), 2, _MOST_BATCHES))
    return count if batch_size is None else min(count, max(MOST_ROWS // batch_size, 2))


class Sample:
    """A loader cannot jump, and its first batches may be all of one class. So its sample is taken
    as the first run goes by.

    Attributes:
        feeds: The batches so far.
        grown: Whether some have come since the last score, which must then be taken again.
    """

    def __init__(self, data: Data, count: int, num_steps: int) -> None:
        self.grown = False
        self._data = data
        self._steps: set[int] = set()
        if data.source.steady:
            self.feeds = data.spread(count)
            return
        self.feeds = [data.first]
        count = min(count, KEPT_BATCHES)
        # With even steps between them, all might fall on one place of the epoch.
        places = (np.arange(1, count) + np.random.default_rng(0).random(count - 1)) / count
        self._steps = set((places * data.span(num_steps)).astype(int).tolist()) - {0}

    def note(self, step: int, feed: Feed) -> None:
        if step in self._steps:
            self._steps.remove(step)
            self.feeds.append(feed)
            self.grown = True

    def catch_up(self, step: int) -> None:
        """Reads again what a run that was stopped had taken before `step`."""
        due = [place for place in self._steps if place < step]
        if due:
            for place, feed in enumerate(self._data.feeds(max(due) + 1)):
                self.note(place, feed)
            self.grown = True

    def close(self) -> None:
        """It takes no more batches."""
        self._steps = set()
