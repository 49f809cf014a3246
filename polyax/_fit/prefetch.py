"""Reading ahead of the device."""

import collections
import contextvars
import time
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from polyax._base import versions

T = TypeVar("T")
_SLOW = 1e-3  # seconds for a batch, from which on a thread gains more than it costs
_THREAD = "`fit` read this batch in a thread. If the loader cannot bear that, pass `prefetch=0`."


def ahead(items: Iterator[T], depth: int) -> Generator[T, None, None]:
    """The items, of which a thread keeps `depth` ready once they have proved slow to make.

    The first is not timed, since it also opens the loader. Close the iterator to stop the thread.
    """
    began = None
    for item in items:
        slow = began is not None and time.perf_counter() - began > _SLOW
        if slow and depth:
            yield from _in_a_thread(item, items, depth)
            return
        yield item
        began = time.perf_counter()


def _in_a_thread(item: Any, items: Iterator[T], depth: int) -> Iterator[T]:
    context, x64 = contextvars.copy_context(), jnp.result_type(int) == np.int64

    def read() -> Any:
        with versions.enable_x64(x64):
            return context.run(next, items, None)

    thread = ThreadPoolExecutor(1, "polyax-prefetch")
    try:
        ready = collections.deque[Future[Any]](thread.submit(read) for _ in range(depth))
        while item is not None:
            yield item
            if (error := ready[0].exception()) is not None and "thread" in str(error).lower():
                error.add_note(_THREAD)
            item = ready.popleft().result()
            ready.append(thread.submit(read))
    finally:
        thread.shutdown(cancel_futures=True)
