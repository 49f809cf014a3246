"""Threads that all stop when one fails, or when the user interrupts."""

import concurrent.futures
from collections.abc import Callable, Iterable
from typing import Self, TypeVar

import numpy as np

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


class Workers:
    """A kernel that runs here must return soon after `stop[0]` is set."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.stop = np.zeros(1, np.int64)
        self._pool = concurrent.futures.ThreadPoolExecutor(count, "polyax-worker")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop[0] = 1
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[_Part], _Result], parts: Iterable[_Part]) -> list[_Result]:
        """With several workers, the calling thread only waits, and so is free to see Ctrl-C."""
        if self.count == 1:
            return list(map(function, parts))
        futures = [self._pool.submit(function, part) for part in parts]
        try:
            for future in concurrent.futures.as_completed(futures):
                future.result()
        except BaseException:
            self.stop[0] = 1
            raise
        return [future.result() for future in futures]


def split(order: np.ndarray, workers: int = 1) -> list[np.ndarray]:
    """One part a worker. A lone one gets short parts, between which Python sees Ctrl-C."""
    return np.array_split(order, workers if workers > 1 else 1 + order.size // 2**16)
