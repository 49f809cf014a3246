"""The records that `log` gets."""

from collections.abc import Callable
from typing import Any

from polyax._fit import mean
from polyax._fit.result import Run
from polyax._fit.run import Tally

_RESERVED = {"step", "run", "total_steps", "scale", "weight_decay", "score", "average_score"}


class Journal:
    """Gathers the entries of the loss between two records."""

    def __init__(self, log: Callable[[dict[str, Any]], Any] | None, names: list[str]) -> None:
        if log is not None and (taken := _RESERVED & set(names)):
            raise ValueError(
                f"`log` has its own {sorted(taken)}. Rename these entries of the loss."
            )
        self._log, self._tallies = log, list[Tally]()

    def add(self, tally: Tally) -> None:
        if self._log is not None:
            self._tallies.append(tally)

    def write(self, runs: list[Run], step: int, scores: dict[str, float]) -> None:
        if self._log is None:
            return
        *earlier, run = runs
        means, self._tallies = mean.overall(self._tallies), []
        place = {
            "step": step,
            "run": len(runs),
            "total_steps": sum(x.steps for x in earlier) + step,
        }
        self._log(means | scores | place | {"scale": run.scale, "weight_decay": run.weight_decay})
