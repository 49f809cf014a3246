"""Results on disk, so that the benchmark goes on where it stopped."""

import functools
import inspect
import pathlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks import provenance, report
from benchmarks.no_tuning import entries, models, training
from benchmarks.no_tuning.training import Setup, Trainer
from benchmarks.no_tuning.workloads import WORKLOADS, supervised

# A peak learning rate, the shape of its decay, and the share of the workload's steps.
Trial = tuple[float, float, float]


def path_of(workload: str, folder: pathlib.Path) -> pathlib.Path:
    return folder / f"{workload.replace(' ', '_')}.json"


@functools.lru_cache(1)
def setup_of(workload: str, folder: pathlib.Path) -> Setup:
    return WORKLOADS[workload].load(folder)


def sources_of(workload: str) -> list[ModuleType]:
    """The modules that make a run on it, whichever the optimizer."""
    return [inspect.getmodule(WORKLOADS[workload].load), supervised, models, training, entries]


class Runs:
    """The runs of one optimizer on one workload. Metrics are signed so that lower is better.

    Stored runs that other code has made are forgotten.
    """

    def __init__(self, workload: str, entry: str, make: Callable[..., Any], arguments: Any) -> None:
        self._workload, self._entry = WORKLOADS[workload], entry
        self._path = path_of(workload, arguments.output)
        self._trainer = functools.cache(
            lambda: Trainer(self._workload, setup_of(workload, arguments.data_dir), make)
        )
        package = provenance.OPTIMIZERS if entry in entries.OF_POLYAX else ()
        self._stamp = {f"{entry} made by code": provenance.of(*sources_of(workload), *package)}
        if not all(self._stored().get(key) == code for key, code in self._stamp.items()):
            self.forget()

    def _stored(self) -> dict[str, list[Any]]:
        return report.load(self._path)

    def __call__(self, trial: Trial, seeds: int) -> np.ndarray:
        """One final metric a seed, and infinity for a run that diverged."""
        key, sign = " ".join([self._entry, *(f"{x:.3g}" for x in trial)]), self._workload.sign
        for seed in range(len(self._stored().get(key, [])), seeds):
            found = self._trainer()(trial[:2], seed, round(trial[2] * self._workload.steps))
            stored = self._stored()
            stored.setdefault(key, []).append(report.rounded(sign * found.final))
            report.save(self._path, dict(sorted(stored.items())))
        return np.nan_to_num(sign * np.array(self._stored()[key][:seeds], float), nan=np.inf)

    def forget(self) -> None:
        kept = {k: v for k, v in self._stored().items() if k.rsplit(" ", 3)[0] != self._entry}
        report.save(self._path, kept | self._stamp)
