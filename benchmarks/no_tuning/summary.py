"""The tables and the plot, from the stored scores alone."""

import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np

import polyax
from benchmarks import report
from benchmarks.no_tuning import store
from benchmarks.no_tuning.entries import ENTRIES
from benchmarks.no_tuning.tasks import TASKS

GOOD = 2.0  # percent behind tuned AdamW
PLOTTED = (
    "AdamW",
    "Muon",
    "Prodigy",
    "MoMo-Adam",
    "MoMo-Adam, online bound",
    "MoMo-Adam, gap share",
)
UNTUNED = ("MoMo-Adam", "MoMo-Adam, gap share", "truncated Muon", "Prodigy", "AdamW")


def _means(folder: pathlib.Path, task: str, name: str) -> tuple[polyax.Sweep, float, float]:
    """The mean score at each rate, the best of those with all the seeds, and the default's."""
    known = store.load(folder, task, name)
    rates, means = np.array([*known])[:, 0], np.array([[runs.mean()] for runs in known.values()])
    default = known[(ENTRIES[name].default,)]
    best = TASKS[task].best([runs.mean() for runs in known.values() if runs.size == default.size])
    return polyax.Sweep(rates, np.zeros(1, int), means), best, default.mean()


def scores(folder: pathlib.Path, tasks: Sequence[str]) -> str:
    def cell(task: str, name: str) -> str:
        (sweep, best, default), tuned = _means(folder, task, name), _means(folder, task, "AdamW")[1]
        rises = TASKS[task].metric == "accuracy"
        ends = sweep.good_range(
            tuned * (1 + GOOD / (-100 if rises else 100)), higher_is_better=rises
        )
        decades, digits = f"{np.log10(ends[1] / ends[0]):.1f}" if ends else "–", 1 if rises else 3
        return f"{best:.{digits}f} / {default:.{digits}f} / {decades}"

    header = ["best / default / good decades", *(f"{t} ({TASKS[t].metric})" for t in tasks)]
    return report.table(header, [[name, *(cell(t, name) for t in tasks)] for name in ENTRIES])


def shortfalls(folder: pathlib.Path, tasks: Sequence[str]) -> str:
    def behind(task: str, name: str, rate: float) -> str:
        if (runs := store.load(folder, task, name).get((rate,))) is None:
            return "not run"
        return f"{TASKS[task].shortfall(runs.mean(), _means(folder, task, 'AdamW')[1]):+.1f}"

    settings = [(name, ENTRIES[name].default) for name in UNTUNED] + [("AdamW", 0.01)]
    rows = [[name, rate, *(behind(task, name, rate) for task in tasks)] for name, rate in settings]
    return report.table(["% behind tuned AdamW", "rate", *tasks], rows)


def figure(folder: pathlib.Path, tasks: Sequence[str]) -> Any:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(max(3.2 * len(tasks), 9), 3.8), layout="constrained")
    for ax, task in zip(figure.subplots(1, len(tasks), squeeze=False)[0], tasks, strict=True):
        polyax.plot.stability({name: _means(folder, task, name)[0] for name in PLOTTED}, ax=ax)
        tuned = _means(folder, task, "AdamW")[1]
        limits = (0.8, 1.04) if TASKS[task].metric == "accuracy" else (0.92, 1.5)
        ax.axhline(tuned, color="0.5", linewidth=0.8, linestyle="--")
        ax.set(title=task, ylabel=TASKS[task].metric, ylim=np.multiply(tuned, limits))
        ax.get_legend().remove()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure
