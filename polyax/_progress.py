"""A progress bar that needs no extra package."""

import sys
import time
from typing import Self

_WIDTH = 24
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """One line on standard error, redrawn in place."""

    def __init__(self, label: str, total: int, enabled: bool = True) -> None:
        self._label, self._total, self._enabled = label, total, enabled
        self._started = self._drawn = time.monotonic()
        self._done, self._note, self._length = 0, "", 0

    def __enter__(self) -> Self:
        self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        self._draw(end="\n")

    def advance(self, steps: int = 1, note: str = "") -> None:
        self._done, self._note = self._done + steps, note
        if time.monotonic() - self._drawn >= _REDRAW_SECONDS:
            self._draw()

    def _draw(self, end: str = "") -> None:
        if not self._enabled:
            return
        self._drawn = time.monotonic()
        filled = "#" * (_WIDTH * self._done // max(self._total, 1))
        line = (
            f"{self._label} [{filled:-<{_WIDTH}}] {self._done}/{self._total} "
            f"{self._drawn - self._started:.0f}s {self._note}"
        )
        print(f"\r{line:<{self._length}}", end=end, file=sys.stderr, flush=True)
        self._length = len(line)
