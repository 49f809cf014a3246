"""`fit` with nothing tuned, beside a sweep of AdamW.

Both start from the same parameters, make runs of the same length, and choose on validation data.
The test data only score what they chose.
"""

import pathlib
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from matplotlib import ticker
from matplotlib.figure import Figure

import polyax
from polyax._demo import adamw, tasks
from polyax._demo.tasks import Task


class _Outcome(NamedTuple):
    name: str
    test_loss: float
    quality: str
    runs: int
    steps: int
    seconds: float


class _Comparison(NamedTuple):
    title: str
    fit: _Outcome
    sweep: _Outcome
    chosen_rate: float
    test_losses: list[float]  # at each rate of the sweep


def run(output: pathlib.Path) -> None:
    print("polyax.fit with nothing tuned, beside a sweep of AdamW with warm-up and cosine decay.")
    print("Both keep their best checkpoint on validation data. The seconds include compiling.")
    _save_plot([_compare(task()) for task in (tasks.digits, tasks.photograph)], output)


def _compare(task: Task) -> _Comparison:
    sizes = (len(part[0]) for part in (task.training, task.validation, task.test))
    print("\n{}: {:,} training, {:,} validation and {:,} test examples".format(task.title, *sizes))
    result, fit_seconds = _timed(_fit, task)
    checkpoints, sweep_seconds = _timed(adamw.sweep, task)
    best, runs = min(checkpoints, key=lambda found: found.validation_loss), len(checkpoints)

    def outcome(name: str, params: Any, runs: int, steps: int, seconds: float) -> _Outcome:
        return _Outcome(name, task.test_loss(params), task.quality(params), runs, steps, seconds)

    fit = outcome("polyax.fit", result.params, len(result.runs), result.steps, fit_seconds)
    sweep = outcome("AdamW sweep", best.params, runs, runs * task.num_steps, sweep_seconds)
    row = "{:13}{:>10}{:>14}{:>6}{:>8}{:>9}".format
    print(row("", "test loss", "test score", "runs", "steps", "seconds"))
    for name, loss, quality, runs, steps, seconds in (fit, sweep):
        print(row(f"  {name}", f"{loss:#.3g}", quality, runs, f"{steps:,}", f"{seconds:.1f}"))
    losses = [task.test_loss(found.params) for found in checkpoints]
    return _Comparison(task.title, fit, sweep, best.rate, losses)


def _fit(task: Task) -> polyax.Fit:
    return polyax.fit(
        task.loss_fn,
        task.params,
        task.training,
        validation=task.validation,
        num_steps=task.num_steps,
        batch_size=task.batch_size,
    )


def _timed(train: Callable[[Task], Any], task: Task) -> tuple[Any, float]:
    """The whole call, which reuses nothing that an earlier one compiled."""
    jax.clear_caches()
    start = time.perf_counter()
    return train(task), time.perf_counter() - start


def _save_plot(comparisons: Sequence[_Comparison], path: pathlib.Path) -> None:
    def label(outcome: _Outcome) -> str:
        return f"{outcome.name}: {outcome.quality}, {outcome.runs} runs, {outcome.seconds:.0f} s"

    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for ax, found in zip(figure.subplots(1, len(comparisons)), comparisons, strict=True):
        ax.axhline(found.fit.test_loss, color="#00798c", linewidth=2, label=label(found.fit))
        ax.plot(adamw.RATES, found.test_losses, "o-", color="#7f7f7f", label=label(found.sweep))
        chosen = found.chosen_rate, found.sweep.test_loss
        ax.plot(*chosen, "*", color="#d1495b", markersize=14, label="the rate chosen by validation")
        ax.set(title=found.title, xscale="log", xlabel="AdamW's peak learning rate")
        ax.set(yscale="log", ylabel="test loss (lower is better)")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, loc="upper right", fontsize=9)
    figure.savefig(path, dpi=130)
