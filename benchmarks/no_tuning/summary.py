"""The score, the tables and the plot."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.no_tuning.store import Trial
from benchmarks.no_tuning.workloads import WORKLOADS

LEVEL = 0.25
ONE_RATE = "AdamW, one rate"


class Outcome(NamedTuple):
    """One workload's metrics, one a seed and lower is better.

    Attributes:
        best: AdamW's best trial.
        tuned: Its metrics.
        halved: Those of AdamW, tuned anew for half the steps.
        untrained: Those at the start.
        metrics: Those of the other entries.
    """

    best: Trial
    tuned: np.ndarray
    halved: np.ndarray
    untrained: np.ndarray
    metrics: dict[str, np.ndarray]

    @property
    def unit(self) -> float:
        """What tuned AdamW loses with half the steps.

        Where AdamW converges in either case, it is at least twice the standard deviation of
        its seeds, and a thousandth of all that it gains.
        """
        tuned = self.tuned.mean()
        floor = max(2 * self.tuned.std(ddof=1), 1e-3 * (self.untrained.mean() - tuned))
        return float(max(self.halved.mean() - tuned, floor))

    def score(self, metrics: np.ndarray) -> float:
        """The distance behind tuned AdamW, in that unit."""
        return float((metrics.mean() - self.tuned.mean()) / self.unit)


def _scores(half: dict[str, Outcome]) -> dict[str, np.ndarray]:
    """For each entry, a score a workload, or NaN where it did not run."""
    entries = dict.fromkeys(name for outcome in half.values() for name in outcome.metrics)
    names = sorted(entries, key=lambda name: not name.startswith("auto"))
    return {
        n: np.array([o.score(o.metrics[n]) if n in o.metrics else np.nan for o in half.values()])
        for n in names
    }


def _small(half: dict[str, Outcome]) -> dict[str, Outcome]:
    return {name: found for name, found in half.items() if not WORKLOADS[name].usual_rate}


def overview(half: dict[str, Outcome]) -> str:
    scores = _scores(_small(half))
    rows = [
        [
            name,
            f"{np.sum(s <= LEVEL)} of {np.sum(~np.isnan(s))}",
            f"{np.nanmedian(s):.2f}",
            f"{np.nanmax(s):.3g}",
            np.sum(scores["auto"] < s),
        ]
        for name, s in scores.items()
    ]
    return report.table(["", "level", "median", "worst", "`auto` is ahead"], rows)


def seeds(outcomes: dict[str, Outcome], entry: str) -> str:
    """The score of each seed, on the pretrained models."""
    rows = (
        [name, ", ".join(f"{outcome.score(metric):.2f}" for metric in outcome.metrics[entry])]
        for name, outcome in outcomes.items()
        if WORKLOADS[name].usual_rate
    )
    return report.table(["", f"{entry}, by seed"], rows)


def details(half: dict[str, Outcome]) -> str:
    scores, rows = _scores(half), []
    for i, (name, outcome) in enumerate(half.items()):
        workload = WORKLOADS[name]
        metrics = (workload.sign * m.mean() for m in (outcome.tuned, outcome.metrics["auto"]))
        rows.append(
            [
                name,
                f"{workload.steps:,} × {workload.batch_size}",
                f"{outcome.best[0]:.1g}",
                "{}: {:.4g}, {:.4g}".format(workload.metric, *metrics),
                *(f"{column[i]:.2f}" for column in scores.values()),
            ]
        )
    header = ["", "steps × batch", "AdamW's rate", "tuned AdamW, auto", *scores]
    return report.table(header, rows)


def figure(halves: dict[str, dict[str, Outcome]]) -> Any:
    from matplotlib import pyplot

    styles = {ONE_RATE: ("s", "0.6"), "Prodigy": ("^", "#5b8db8"), "auto": ("o", "#d1495b")}
    figure = pyplot.figure(
        figsize=(5.2 * len(halves), 1.2 + 0.2 * max(map(len, halves.values()))),
        layout="constrained",
    )
    axes = figure.subplots(1, len(halves), squeeze=False)[0]
    for ax, (title, both) in zip(axes, halves.items(), strict=True):
        half = _small(both)
        scores = _scores(half)
        order = np.argsort(-scores["auto"])
        ax.axvspan(-3, LEVEL, color="#e8f1e4", linewidth=0)
        ax.axvline(0, color="0.3", linewidth=0.8)
        for name, (marker, color) in styles.items():
            shown = np.clip(scores[name][order], -2.8, 30)
            ax.plot(shown, np.array([*half])[order], marker, color=color, label=name, markersize=6)
        ax.set_xscale("symlog", linthresh=2, linscale=1.5)
        ax.set_xticks([-2, -1, 0, 1, 2, 10, 30], ["−2", "−1", "0", "1", "2", "10", "≥ 30"])
        ax.set(title=f"The small {title} workloads", xlim=(-3, 40))
        ax.set_xlabel("behind tuned AdamW (1 is as bad as half the steps)")
        ax.grid(axis="y", alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
