"""The records that `log` gets."""

from collections.abc import Callable
from typing import TypeAlias

from polyax._fit import mean
from polyax._fit.result import Run
from polyax._fit.search.step import Tally

Log: TypeAlias = Callable[[dict[str, float]], object]

_RESERVED = {"step", "run", "total_steps", "scale", "weight_decay", "score", "average_score"}


class Journal:
    """Gathers the entries of the loss between two records."""

    def __init__(self, log: Log | None, names: list[str]) -> None:
        taken = sorted(_RESERVED & set(names))
        if log is not None and taken:
            raise ValueError(f"`log` has its own {taken}. Rename these entries of the loss.")
        self._log = log
        self._tallies: list[Tally] = []

    def add(self, tally: Tally) -> None:
        if self._log is not None:
            self._tallies.append(tally)

    def write(self, runs: list[Run], step: int, scores: dict[str, float]) -> None:
        if self._log is None:
            return
        means = mean.overall(self._tallies)
        self._tallies = []
        place = {
            "step": step,
            "run": len(runs),
            "total_steps": sum(run.steps for run in runs[:-1]) + step,
            "scale": runs[-1].scale,
            "weight_decay": runs[-1].weight_decay,
        }
        self._log(means | scores | place)
