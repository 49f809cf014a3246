"""`fit` with nothing tuned, beside a sweep of AdamW.

Both start from the same parameters, make runs of the same length, and choose on validation data.
The test data only score what they chose.
"""

import pathlib
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

import polyax
from polyax._demo import adamw, tasks
from polyax._demo.tasks import Task

_NAMES = "polyax.fit", "AdamW sweep"
_COLOURS = "#00798c", "#d1495b"


class _Outcome(NamedTuple):
    test_loss: float
    quality: float
    runs: float
    steps: float
    seconds: float


class _Comparison(NamedTuple):
    task: Task
    fit: _Outcome
    sweep: _Outcome
    test_losses: np.ndarray  # at each rate of the sweep


def run(output: pathlib.Path) -> None:
    print("polyax.fit with nothing tuned, beside a sweep of AdamW with warm-up and cosine decay.")
    print("Both keep their best checkpoint on validation data. The seconds include compiling.")
    _save_plot([_compare(task()) for task in (tasks.digits, tasks.photograph)], output)


def _compare(task: Task) -> _Comparison:
    sizes = (len(part[0]) for part in (task.training, task.validation, task.test))
    print("\n{}: {:,} training, {:,} validation and {:,} test examples".format(task.title, *sizes))
    fits, sweeps, curves = zip(*(_trial(task, seed) for seed in range(task.seeds)), strict=True)
    fit, sweep = (_Outcome(*np.mean(outcomes, axis=0)) for outcomes in (fits, sweeps))
    row = "{:17}{:>10}{:>14}{:>6}{:>8}{:>9}".format
    heading = f"  mean of {task.seeds} seeds" if task.seeds > 1 else ""
    print(row(heading, "test loss", "test score", "runs", "steps", "seconds"))
    for name, (loss, quality, runs, steps, seconds) in zip(_NAMES, (fit, sweep), strict=True):
        costs = f"{runs:.2g}", f"{steps:,.0f}", f"{seconds:.1f}"
        print(row(f"  {name}", f"{loss:#.3g}", task.unit.format(quality), *costs))
    return _Comparison(task, fit, sweep, np.mean(curves, axis=0))


def _trial(task: Task, seed: int) -> tuple[_Outcome, _Outcome, list[float]]:
    def outcome(params: Any, *costs: float) -> _Outcome:
        return _Outcome(task.test_loss(params), task.quality(params), *costs)

    result, fit_seconds = _timed(_fit, task, seed)
    checkpoints, sweep_seconds = _timed(adamw.sweep, task, seed)
    best = min(checkpoints, key=lambda found: found.validation_loss)
    runs = len(checkpoints)
    return (
        outcome(result.params, len(result.runs), result.steps, fit_seconds),
        outcome(best.params, runs, runs * task.num_steps, sweep_seconds),
        [task.test_loss(found.params) for found in checkpoints],
    )


def _fit(task: Task, seed: int) -> polyax.Fit:
    return polyax.fit(
        task.loss_fn,
        task.params,
        task.training,
        validation=task.validation,
        num_steps=task.num_steps,
        batch_size=task.batch_size,
        key=seed,
    )


def _timed(train: Callable[[Task, int], Any], task: Task, seed: int) -> tuple[Any, float]:
    """The whole call, which reuses nothing that an earlier one compiled."""
    jax.clear_caches()
    start = time.perf_counter()
    return train(task, seed), time.perf_counter() - start


def _save_plot(comparisons: Sequence[_Comparison], path: pathlib.Path) -> None:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for ax, found in zip(figure.subplots(1, len(comparisons)), comparisons, strict=True):
        for name, outcome, colour in zip(_NAMES, (found.fit, found.sweep), _COLOURS, strict=True):
            quality = found.task.unit.format(outcome.quality)
            label = f"{name}: {quality}, {outcome.runs:.2g} runs, {outcome.seconds:.0f} s"
            ax.axhline(outcome.test_loss, color=colour, linewidth=2, label=label)
        ax.plot(adamw.RATES, found.test_losses, "o-", color="#7f7f7f", label="AdamW at each rate")
        ax.set(title=found.task.title, xscale="log", xlabel="AdamW's peak learning rate")
        ax.set(yscale="log", ylabel="test loss (lower is better)")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, loc="upper right", fontsize=9)
    figure.savefig(path, dpi=130)
