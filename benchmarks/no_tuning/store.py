"""Scores on disk, so that a benchmark goes on where it stopped."""

import functools
import json
import math
import multiprocessing
import os
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks import report
from benchmarks.no_tuning import tasks


def path_of(folder: pathlib.Path, task: str, name: str) -> pathlib.Path:
    return (
        folder
        / task
        / ("_".join("".join(c if c.isalnum() else " " for c in name).split()) + ".json")
    )


def load(folder: pathlib.Path, task: str, name: str) -> dict[tuple[float, ...], np.ndarray]:
    """Each setting's scores, one a seed. The file has null where a run diverged."""
    path = path_of(folder, task, name)
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {tuple(map(float, key.split())): np.array(runs, float) for key, runs in stored.items()}


class Scores:
    """One optimizer on one task."""

    def __init__(self, task: str, name: str, make: Any, arguments: Any) -> None:
        self._path = path_of(arguments.output, task, name)
        self.known = load(arguments.output, task, name)
        self._trainer = functools.cache(
            lambda: tasks.trainer(tasks.TASKS[task], make, arguments.data_dir)
        )

    def mean(self, settings: tuple[float, ...], seeds: int) -> float:
        for seed in range(len(self.known.get(settings, ())), seeds):
            score, _ = self._trainer()(np.array(settings, np.float32), seed)
            self.known[settings] = np.append(self.known.get(settings, ()), score)
            stored = {
                " ".join(f"{x:g}" for x in key): [
                    round(x, 5) if math.isfinite(x) else None for x in runs.tolist()
                ]
                for key, runs in sorted(self.known.items())
            }
            report.save(self._path, stored)
        return float(self.known[settings][:seeds].mean())


def _take_a_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):  # models this small gain nothing from a second core
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[cores.get()]})


def in_parallel(work: Callable[[Any], str], jobs: Sequence[Any], workers: int = 2) -> None:
    context = multiprocessing.get_context("spawn")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else workers
    cores, workers = context.SimpleQueue(), min(workers, available)
    for core in range(workers):
        cores.put(core)
    with context.Pool(workers, _take_a_core, (cores,)) as pool:
        for done, note in enumerate(pool.imap_unordered(work, jobs), 1):
            print(f"{done}/{len(jobs)} {note}", flush=True)
