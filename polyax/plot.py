"""Plots of fits, sweeps, step sizes, convergence and paths. They need the extra `polyax[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations as _annotations

import typing as _typing

import numpy as _np

from polyax._base import checks as _checks
from polyax._base import extras as _extras

if _typing.TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any

    from matplotlib.axes import Axes

    from polyax._fit.result import Fit
    from polyax._solvers.solution import Solution
    from polyax._sweep import Sweep

__all__ = ["convergence", "fit", "path", "stability", "step_sizes"]

_EVENTS = {
    "at_growth_limit": "rate at its limit of growth",
    "at_floor": "rate at its floor",
    "capped": "a size at its limit of growth",
    "outlier": "batch out of line",
    "rounded_away": "updates under the precision",
}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        with _extras.needs_extra("plot"):
            from matplotlib import pyplot
        _, ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Each run of a `polyax.fit`: its score as a line, its training loss dotted, its rate faint.

    The score is the better of those of the parameters and of their average. A star marks the
    parameters that were kept, and a cross a run that diverged. The loss and the rate have the
    right-hand axes.

    Args:
        result: What `polyax.fit` returned.
        ax: Where to draw.
    """
    if not hasattr(result, "runs"):
        raise TypeError("`result` must be what `polyax.fit` returned.")
    ax = _axes(ax)
    right = ax.twinx()
    outer = ax.twinx()
    for number, run in enumerate(result.runs, 1):
        decay = f", weight decay {run.weight_decay:.2g}" * (run.weight_decay > 0)
        label = f"{number}: scale {run.scale:.2g}{decay}" + f", {run.end}" * (run.end != "finished")
        scores = _np.minimum(run.scores, run.average_scores)
        color = f"C{number - 1}"
        ax.plot(run.at, scores, marker="o", markersize=3, color=color, label=label)
        right.plot(run.at, run.losses, ":", color=color, linewidth=1)
        steps = _np.arange(1, len(run.step_sizes) + 1)
        outer.plot(steps, run.step_sizes, color=color, linewidth=0.8, alpha=0.3)
        if run.end == "diverged":
            ax.plot(run.best_step, 0.97, "x", color=color, transform=ax.get_xaxis_transform())
        elif run.score == result.score:
            ax.plot(run.best_step, run.score, "*", color=color, markersize=14)
    for axes in (ax, right):
        drawn = (line.get_ydata() for line in axes.lines if line.get_marker() != "x")
        if (values := _np.concatenate([[], *drawn])).size and 0 < 5 * values.min() < values.max():
            axes.set_yscale("log")
    ax.set(xlabel="step", ylabel="score")
    right.set(ylabel="training loss (dotted)")
    right.spines["top"].set_visible(False)
    outer.set(ylabel="learning rate (faint)", ylim=(0, None))
    outer.spines["top"].set_visible(False)
    outer.spines["right"].set_position(("outward", 65))
    ax.legend(frameon=False)
    return ax


def stability(
    sweeps: Mapping[str, Sweep], metric: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The score against the learning rate: the mean over seeds, in a band from worst to best.

    A learning rate at which a run gave NaN or infinity has a cross on the lower edge.

    Args:
        sweeps: The results of `polyax.sweep`, by the name to show.
        metric: Which entry to plot, if the runs returned dictionaries.
        ax: Where to draw.
    """
    if not hasattr(sweeps, "items"):
        raise TypeError('`sweeps` must map names to sweeps, such as {"MoMo": sweep}.')
    ax = _axes(ax)
    for row, (name, sweep) in enumerate(sweeps.items()):
        order = _np.argsort(sweep.learning_rates)
        rates = sweep.learning_rates[order]
        scores = sweep.scores(metric)[order]
        scores = _np.where(_np.isfinite(scores), scores, _np.nan)
        (line,) = ax.plot(rates, scores.mean(axis=1), marker="o", markersize=4, label=name)
        color = line.get_color()
        ax.fill_between(
            rates, scores.min(axis=1), scores.max(axis=1), color=color, alpha=0.15, lw=0
        )
        failed = rates[_np.isnan(scores).any(axis=1)]
        heights = _np.full(failed.size, 0.02 + 0.03 * row)
        if failed.size:
            ax.plot(failed, heights, "x", color=color, transform=ax.get_xaxis_transform())
    ax.set(xscale="log", xlabel="learning rate", ylabel=metric or "score")
    ax.legend(frameon=False)
    return ax


def step_sizes(
    history: Mapping[str, Any] | Sequence[Mapping[str, Any]], *, ax: Axes | None = None
) -> Axes:
    """The step size of one run, over the adaptive step size that the learning rate caps.

    A run of `auto` also gets its estimate of the gap, marks along the lower edge for the steps at
    which a bound held, and a shade over any steps past its end.

    Args:
        history: `polyax.diagnostics` after every step: a list, or stacked as `lax.scan` does.
        ax: Where to draw.
    """
    columns: Any = history
    if not hasattr(history, "items"):
        columns = {name: [row[name] for row in columns] for name in (columns or [{}])[0]}
    if _np.ndim(columns.get("step_size")) != 1:
        raise ValueError(
            "`history` must hold `polyax.diagnostics(state)` for every step of one run, "
            "with a `step_size` in each."
        )
    ax = _axes(ax)
    if "adaptive_step_size" in columns:
        adaptive = _np.asarray(columns["adaptive_step_size"])
        ax.plot(adaptive, ".", color="0.65", markersize=3, label="adaptive step size ζ")
    ax.plot(_np.asarray(columns["step_size"]), linewidth=1, label="step size τ")
    if "gap" in columns:
        ax.plot(_np.asarray(columns["gap"]), linewidth=1, label="estimated gap")
    for row, (name, label) in enumerate(_EVENTS.items()):
        if (steps := _np.flatnonzero(_np.asarray(columns.get(name, ())) > 0.5)).size:
            heights = _np.full(steps.size, 0.02 + 0.03 * row)
            edge = ax.get_xaxis_transform()
            ax.plot(steps, heights, "|", color=f"C{row + 2}", transform=edge, label=label)
    if (idle := _np.flatnonzero(_np.asarray(columns.get("steps_left", ())) < 0)).size:
        ax.axvspan(idle[0] - 0.5, idle[-1] + 0.5, color="0.9", label="past num_steps: no training")
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="step", ylabel="step size")
    if "gap" in columns:
        below = 0.5, -0.15
        ax.legend(
            frameon=False, loc="upper center", bbox_to_anchor=below, ncols=3, fontsize="small"
        )
    else:
        ax.legend(frameon=False)
    return ax


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    against: str = "epochs",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The relative residual of runs of `polyax.solve`, on a logarithmic scale.

    Args:
        solutions: One solution, or several by the name to show.
        against: "epochs" or "seconds". Only the second is fair between methods.
        optimum: If given, plot the objective less this value instead.
        ax: Where to draw.
    """
    _checks.choice("against", against, "epochs", "seconds")
    named: Any = solutions
    if not hasattr(named, "items"):
        named = {named.method: named}
    ax = _axes(ax)
    for name, solution in named.items():
        history = solution.history
        errors = history["residual"] if optimum is None else history["objective"] - optimum
        places = history["seconds"] if against == "seconds" else _np.arange(errors.size)
        ax.plot(places, errors, marker="o" if errors.size < 40 else "", markersize=3, label=name)
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=against, ylabel="relative residual" if optimum is None else "objective − optimum")
    ax.legend(frameon=False)
    return ax


def path(solutions: Sequence[Solution], *, ax: Axes | None = None) -> Axes:
    """Each coefficient that is ever non-zero, against the falling strength of the regularizer.

    Args:
        solutions: The result of `polyax.solve_path`.
        ax: Where to draw.
    """
    strengths = [getattr(solution, "strength", None) for solution in solutions]
    if not strengths or None in strengths:
        raise ValueError("`solutions` must be what `polyax.solve_path` returned.")
    coefficients = _np.array([solution.params.ravel() for solution in solutions])
    ax = _axes(ax)
    ax.plot(_np.array(strengths), coefficients[:, coefficients.any(axis=0)], linewidth=1)
    ax.set(xscale="log", xlabel="strength", ylabel="coefficient")
    ax.xaxis.set_inverted(True)
    return ax
