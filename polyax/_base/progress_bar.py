"""Progress bars, through tqdm."""

import sys
from typing import Any, Self


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class ProgressBar:
    """A widget in a notebook and a line in a terminal. A log gets a line a minute, and the last."""

    def __init__(self, label: str, total: int, enabled: bool = True) -> None:
        self._bar: Any = None
        if enabled:
            from tqdm.auto import tqdm

            pause = 0.1 if is_watched() else 60.0
            self._bar = tqdm(desc=label, total=total, mininterval=pause, maxinterval=max(pause, 10))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
