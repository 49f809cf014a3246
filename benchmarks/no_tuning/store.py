"""Results on disk, so that the benchmark goes on where it stopped."""

import functools
import json
import math
import pathlib
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import report
from benchmarks.no_tuning.training import Setup, Trainer
from benchmarks.no_tuning.workloads import WORKLOADS

# A peak learning rate, the shape of its decay, and the share of the workload's steps.
Trial = tuple[float, float, float]


@functools.lru_cache(1)
def _setup(workload: str, folder: pathlib.Path) -> Setup:
    return WORKLOADS[workload].load(folder)


class Runs:
    """The runs of one optimizer on one workload. Metrics are signed so that lower is better."""

    def __init__(self, workload: str, entry: str, make: Callable[..., Any], arguments: Any) -> None:
        self._workload, self._entry = WORKLOADS[workload], entry
        self._path = arguments.output / f"{workload.replace(' ', '_')}.json"
        self._timing = f"{entry} seconds 0 0"
        self._trainer = functools.cache(
            lambda: Trainer(self._workload, _setup(workload, arguments.data_dir), make)
        )

    def _stored(self) -> dict[str, list[Any]]:
        return json.loads(self._path.read_text()) if self._path.exists() else {}

    def __call__(self, trial: Trial, seeds: int) -> np.ndarray:
        """One metric a seed, and infinity for a run that diverged."""
        key, stored = " ".join([self._entry, *(f"{x:.3g}" for x in trial)]), self._stored()
        metrics = stored.setdefault(key, [])
        for seed in range(len(metrics), seeds):
            began = time.perf_counter()
            metric, _ = self._trainer()(trial[:2], seed, round(trial[2] * self._workload.steps))
            metrics.append(float(f"{metric:.7g}") if math.isfinite(metric) else None)
            if trial[2] == 1:  # the shortest of these times has no compilation in it
                seconds = round(time.perf_counter() - began, 4)
                stored[self._timing] = [min([seconds, *stored.get(self._timing, ())])]
            report.save(self._path, dict(sorted(stored.items())))
        signed = self._workload.sign * np.array(metrics[:seeds], float)
        return np.where(np.isnan(signed), np.inf, signed)

    def seconds(self) -> float:
        """The time of a whole run."""
        return self._stored()[self._timing][0]

    def retime(self, trial: Trial) -> None:
        """Takes the time anew, since a ratio of times from two sittings would mean little."""
        self._trainer()(trial[:2], 0, 0)
        times = timeit.repeat(lambda: self._trainer()(trial[:2], 0), number=1, repeat=2)
        report.save(self._path, self._stored() | {self._timing: [round(min(times), 4)]})

    def forget(self) -> None:
        kept = {k: v for k, v in self._stored().items() if k.rsplit(" ", 3)[0] != self._entry}
        report.save(self._path, kept)
