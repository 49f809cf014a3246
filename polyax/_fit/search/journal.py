"""The records that `log` gets."""

from collections.abc import Callable
from typing import TypeAlias

from polyax._fit import mean
from polyax._fit.result import Run
from polyax._fit.search.step import Report, Tally

Log: TypeAlias = Callable[[dict[str, float]], object]

_RESERVED = {"step", "run", "total_steps", "scale", "weight_decay", "score", "average_score"}


class Journal:
    """Gathers what the steps report between two records."""

    def __init__(self, log: Log | None, names: list[str]) -> None:
        taken = sorted(_RESERVED & set(names))
        if log is not None and taken:
            raise ValueError(f"`log` has its own {taken}. Rename these entries of the loss.")
        self._log = log
        self._tallies: list[Tally] = []
        self._latest: dict[str, float] = {}

    def add(self, report: Report, rate: float) -> None:
        if self._log is not None:
            self._tallies.append(report.tally)
            self._latest = {name: x.item() for name, x in report.diagnostics.items()}
            self._latest["step_size"] = rate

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
        self._log(self._latest | means | scores | place)
