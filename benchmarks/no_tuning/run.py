"""Trains every entry on every workload, and scores it against tuned AdamW.

A run that is stopped goes on from its files. Those that other code has made are run again. Pass an
empty `--output` to start anew, or `--redo` for one entry.
"""

import multiprocessing
import os
import pathlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks import data, report
from benchmarks.no_tuning import entries, summary
from benchmarks.no_tuning.store import Runs
from benchmarks.no_tuning.summary import Outcome
from benchmarks.no_tuning.tuning import SEEDS, place_of, rate_at, tune, tune_adamw
from benchmarks.no_tuning.workloads import (
    HELD_OUT,
    OTHER_HELD_OUT,
    OTHER_TUNING,
    QUICK,
    TUNING,
    WORKLOADS,
)

_COMMON_RATES = [(rate_at(place), entries.LINEAR, 1.0) for place in range(-6, -1)]
_PRETRAINED = {"auto": 1, "auto, Adam's": SEEDS}  # the entries there, and their seeds
_OPTIONAL = "auto, Adam's", "auto, Muon's", "auto, no horizon"


def _adamw(workload: str, arguments: Any) -> Runs:
    return Runs(workload, "AdamW", entries.TUNED["AdamW"], arguments)


def baseline(job: tuple[str, Any]) -> tuple[Outcome, list[np.ndarray]]:
    """Tuned AdamW, and on the small tuning workloads its results at rates that might suit all."""
    name, arguments = job
    runs = _adamw(name, arguments)
    best, half = tune_adamw(WORKLOADS[name], runs)
    metrics = [runs(trial, SEEDS) for trial in (best, half, (*best[:2], 0.0))]
    chooses = name in TUNING | QUICK and not WORKLOADS[name].usual_rate
    common = [runs(trial, SEEDS) for trial in _COMMON_RATES if chooses]
    return Outcome(best, *metrics, {}), common


def _rivals(job: tuple[str, Outcome, Any, Any]) -> Outcome:
    workload, outcome, common, arguments = job
    adamw, large = _adamw(workload, arguments), WORKLOADS[workload].usual_rate

    def runs_of(name: str, make: Any) -> Runs:
        runs = Runs(workload, name, make, arguments)
        if name in arguments.redo:
            runs.forget()
        return runs

    seeds_of = dict.fromkeys(entries.UNTUNED, SEEDS)
    if workload in OTHER_TUNING | OTHER_HELD_OUT:
        seeds_of = {name: SEEDS for name in seeds_of if name in ("auto", *_OPTIONAL)}
    for name, seeds in (_PRETRAINED if large else seeds_of).items():
        if name in _OPTIONAL and not arguments.all:
            continue
        make, setting = entries.UNTUNED[name]
        outcome.metrics[name] = runs_of(name, make)((*setting, 1.0), seeds)
    if large or workload in OTHER_TUNING | OTHER_HELD_OUT:
        return outcome
    outcome.metrics[summary.ONE_RATE] = adamw(common, SEEDS)
    for name in ("Muon", "soap"):
        runs, start = runs_of(name, entries.TUNED[name]), place_of(outcome.best[0])
        best = tune(runs, outcome.best[1:2], 1.0, 1, start, reach=1)  # by one seed: they are slow
        outcome.metrics[f"tuned {name}"] = runs(best, SEEDS)
    return outcome


def _take_a_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):  # models this small gain nothing from a second core
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[cores.get()]})


def in_parallel(work: Callable[[Any], Any], jobs: Sequence[Any], workers: int) -> list[Any]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads would fight over a worker's one core
    context = multiprocessing.get_context("spawn")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else workers
    cores, workers = context.SimpleQueue(), min(workers, available, len(jobs))
    for core in range(workers):
        cores.put(core)
    results, began = [], time.perf_counter()
    with context.Pool(workers, _take_a_core, (cores,)) as pool:
        for job, result in zip(jobs, pool.imap(work, jobs), strict=True):
            results.append(result)
            print(
                f"{len(results)}/{len(jobs)} {job[0]}, {time.perf_counter() - began:.0f} s",
                flush=True,
            )
    return results


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one workload, which needs no data")
    parser.add_argument("--all", action="store_true", help="also what the manual does not report")
    parser.add_argument("--half", choices=["tuning", "both"], default="both")
    parser.add_argument("--redo", nargs="+", default=[], choices=[*entries.UNTUNED, "Muon", "soap"])
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "no_tuning")
    parser.add_argument("--figure", type=pathlib.Path, help="where to save the plot")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    halves = (
        {"quick": QUICK} if arguments.quick else {"tuning": TUNING, "other tuning": OTHER_TUNING}
    )
    if not arguments.quick and arguments.half == "both":
        halves |= {"held-out": HELD_OUT, "other held-out": OTHER_HELD_OUT}
    names = [name for half in halves.values() for name in half]

    baselines = in_parallel(baseline, [(name, arguments) for name in names], arguments.workers)
    scores = [[outcome.score(m) for m in metrics] for outcome, metrics in baselines if metrics]
    common = _COMMON_RATES[np.median(scores, axis=0).argmin()]
    jobs = [
        (name, found[0], common, arguments) for name, found in zip(names, baselines, strict=True)
    ]
    outcomes = dict(zip(names, in_parallel(_rivals, jobs, arguments.workers), strict=True))

    print(f"{report.machine()}\nThe one rate of AdamW is {common[0]:g}.\n")
    grouped = {title: {name: outcomes[name] for name in half} for title, half in halves.items()}
    for title, half in grouped.items():
        print(f"The {title} workloads\n", summary.overview(half), summary.details(half), sep="\n")
    if arguments.all:
        print(summary.seeds(outcomes, "auto, Adam's"))
    if arguments.figure:
        shown = {title: half for title, half in grouped.items() if "other" not in title}
        summary.figure(shown).savefig(arguments.figure, dpi=110)
