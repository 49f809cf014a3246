"""Experiments of the papers, by default Schaipp, *Topics in Stochastic Optimization*, 2024."""

import argparse
import pathlib
from typing import Any

from benchmarks import data, report


def arguments(description: str | None, figure: str) -> argparse.Namespace:
    parser = data.parser(description)
    parser.add_argument("--figure", type=pathlib.Path, default=report.FIGURES / f"{figure}.png")
    return parser.parse_args()


def panels(count: int) -> tuple[Any, Any]:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, count, figsize=(3.6 * count, 3.2), layout="constrained")
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes
