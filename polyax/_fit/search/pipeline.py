"""The steps that are under way, so that the device never waits for the host.

The host reads a batch, submits it, and looks at a report only once newer steps are queued behind
it. For a slow source, a thread dispatches the steps: on a GPU, a conditional holds the dispatching
thread until the gradient is done, and the loader would stand still meanwhile. The loader itself
stays in the user's thread, with its random state, its workers and its `with` blocks.
"""

import collections
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import versions
from polyax._fit.data.feed import Feed
from polyax._fit.search.step import Advance, Carry, Report, Settings, Stepper

_LEAST_DEPTH = 2  # one feed runs, and one is ready
_PATIENCE = 1.0  # seconds of queued work, past which logs would be late and a stop slow


class Finished(NamedTuple):
    """A feed's steps: the number of the last, how many there are, and their report."""

    step: int
    length: int
    report: Report


class _Submitted(NamedTuple):
    step: int
    length: int
    time: float
    report: Future[Report]


class Pipeline:
    """One run's.

    Attributes:
        step: The number of steps that have been submitted.
    """

    def __init__(
        self, stepper: Stepper, carry: Carry, settings: Settings, depth: int, in_a_thread: bool
    ) -> None:
        self.step = int(carry.step)
        self._stepper = stepper
        self._carry = carry
        self._settings = settings
        self._depth = max(depth, _LEAST_DEPTH)
        self._queue: collections.deque[_Submitted] = collections.deque()
        self._thread = ThreadPoolExecutor(1, "polyax-steps") if in_a_thread else None
        self._x64 = jnp.result_type(int) == np.int64

    def submit(self, feed: Feed) -> None:
        if self._thread is None:
            report: Future[Report] = Future()
            report.set_result(self._run(self._stepper.advance(self._settings, feed)))
        else:
            advance = self._stepper.compiled_advance(self._settings, feed)
            report = self._thread.submit(self._run_in_the_thread, advance)
        self.step += feed.count
        self._queue.append(_Submitted(self.step, feed.count, time.monotonic(), report))

    def _run(self, advance: Advance) -> Report:
        self._carry, report = advance(self._carry)
        return report

    def _run_in_the_thread(self, advance: Advance) -> Report:
        with versions.enable_x64(self._x64):  # which decides how NumPy's arrays are read
            return self._run(advance)

    def finished(self, everything: bool = False) -> Iterator[Finished]:
        """The oldest feeds, for as long as enough are queued behind them. It waits for each."""
        while self._queue and (everything or self._is_full()):
            oldest = self._queue.popleft()
            # One transfer, which waits for nothing but these steps.
            yield Finished(oldest.step, oldest.length, jax.device_get(oldest.report.result()))

    def unread_rates(self) -> list[float]:
        """Those of the steps that `finished` has yet to give."""
        rates = (np.asarray(x.report.result().rates)[: x.length] for x in self._queue)
        return [rate for of_feed in rates for rate in of_feed.tolist()]

    def _is_full(self) -> bool:
        late = time.monotonic() - self._queue[0].time > _PATIENCE
        return len(self._queue) > (_LEAST_DEPTH if late else self._depth)

    def carry(self) -> Carry:
        """That after all the steps so far, for which it waits."""
        for submitted in self._queue:
            submitted.report.result()
        return jax.block_until_ready(self._carry)

    def forget_the_losses(self) -> None:
        self._carry = self._stepper.with_no_losses(self.carry())

    def close(self) -> None:
        """Drops the steps that have not begun."""
        if self._thread is not None:
            self._thread.shutdown(cancel_futures=True)
