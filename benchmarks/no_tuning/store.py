"""Results on disk, so that the benchmark goes on where it stopped."""

import functools
import pathlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import report
from benchmarks.no_tuning.training import Setup, Trainer
from benchmarks.no_tuning.workloads import WORKLOADS

# A peak learning rate, the shape of its decay, and the share of the workload's steps.
Trial = tuple[float, float, float]


def path_of(workload: str, folder: pathlib.Path) -> pathlib.Path:
    return folder / f"{workload.replace(' ', '_')}.json"


@functools.lru_cache(1)
def setup_of(workload: str, folder: pathlib.Path) -> Setup:
    return WORKLOADS[workload].load(folder)


class Runs:
    """The runs of one optimizer on one workload. Metrics are signed so that lower is better.

    Times are those of the processor, since a worker has one core to itself.
    """

    def __init__(self, workload: str, entry: str, make: Callable[..., Any], arguments: Any) -> None:
        self._workload, self._entry = WORKLOADS[workload], entry
        self._path = path_of(workload, arguments.output)
        self._timing = f"{entry} seconds 0 0"
        self._trainer = functools.cache(
            lambda: Trainer(
                self._workload, setup_of(workload, arguments.data_dir), make, time.process_time
            )
        )

    def _stored(self) -> dict[str, list[Any]]:
        return report.load(self._path)

    def __call__(self, trial: Trial, seeds: int) -> np.ndarray:
        """One final metric a seed, and infinity for a run that diverged."""
        key, sign = " ".join([self._entry, *(f"{x:.3g}" for x in trial)]), self._workload.sign
        for seed in range(len(self._stored().get(key, [])), seeds):
            found = self._trainer()(trial[:2], seed, round(trial[2] * self._workload.steps))
            stored = self._stored()
            stored.setdefault(key, []).append(report.rounded(sign * found.final))
            if trial[2] == 1:
                stored[self._timing] = [
                    min([round(found.seconds, 4), *stored.get(self._timing, ())])
                ]
            report.save(self._path, dict(sorted(stored.items())))
        return np.nan_to_num(sign * np.array(self._stored()[key][:seeds], float), nan=np.inf)

    def seconds(self) -> float:
        """The time of a whole run."""
        return self._stored()[self._timing][0]

    def retime(self, trial: Trial) -> None:
        """Takes the time anew, since a ratio of times from two sittings would mean little."""
        seconds = min(self._trainer()(trial[:2], 0).seconds for _ in range(2))
        report.save(self._path, self._stored() | {self._timing: [round(seconds, 4)]})

    def forget(self) -> None:
        kept = {k: v for k, v in self._stored().items() if k.rsplit(" ", 3)[0] != self._entry}
        report.save(self._path, kept)
