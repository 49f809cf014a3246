"""Trains every entry on every task over a grid of learning rates, and reports the scores.

Every power of ten from 1e-4 to 1e3 gets one seed. The rates that may matter get all the seeds: the
default, and those within 10% of the entry's best. So do the half powers beside the rates within 3%,
and beside the best one over all the seeds.

A run that is stopped goes on from its files; delete them to start again.
"""

import pathlib
from typing import Any

import numpy as np

from benchmarks import data, report
from benchmarks.no_tuning import store, summary
from benchmarks.no_tuning.entries import ENTRIES
from benchmarks.no_tuning.tasks import TASKS

FULL = ["ResNet", "transformer", "MLP", "completion"]
UNSEEN = ["autoencoder", "adult"]  # no choice of a recipe has looked at these


def _rate(power: float) -> float:
    return float(f"{10**power:.3g}")


def measure(job: tuple[str, str, Any]) -> str:
    task, name, arguments = job
    entry, seeds = ENTRIES[name], 1 if arguments.quick else 3
    scores = store.Scores(task, name, entry.make, arguments)

    def means(powers: Any, seeds: int) -> np.ndarray:
        return np.array([scores.mean((_rate(power),), seeds) for power in powers])

    powers = np.arange(-4.0, 4.0, 3 if arguments.quick else 1)
    first = means(powers, 1)
    behind = TASKS[task].shortfall(first, TASKS[task].best(first))
    near = powers[behind <= 10]
    full = means(near, seeds)
    if not arguments.quick:
        best = near[full == TASKS[task].best(full)][0]  # the first seed may have put it elsewhere
        halves = [p + side for p in [*powers[behind <= 3], best] for side in (-0.5, 0.5)]
        means([half for half in halves if -4 < half < 3], seeds)
    return f"{task}: {name} scores {scores.mean((entry.default,), seeds):.4g} at its default"


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="a few rates on scikit-learn's digits")
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "no_tuning")
    parser.add_argument("--figure", type=pathlib.Path, help="where to save the plot")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    tasks = ["digits"] if arguments.quick else FULL
    jobs = [(task, name, arguments) for task in tasks for name in ENTRIES]
    unseen = [] if arguments.quick else UNSEEN
    jobs += [(task, name, arguments) for task in unseen for name in summary.UNTUNED]
    store.in_parallel(measure, jobs, arguments.workers)
    print(report.machine())
    print(summary.scores(arguments.output, tasks))
    print(summary.shortfalls(arguments.output, tasks + unseen))
    if arguments.figure:
        summary.figure(arguments.output, tasks).savefig(arguments.figure, dpi=90)
