"""Draws `auto`'s rate in one run of the race's small transformer, with its floor and ceiling."""

import pathlib
from unittest import mock

import jax
import numpy as np
from matplotlib.figure import Figure

import polyax
from benchmarks import data, report
from benchmarks.accelerator import trials
from polyax._auto import rate

_STEPS = 600
_CURVES = {
    "ceiling": "#7f7f7f",
    "Polyak step size": "#edae49",
    "floor": "#d1495b",
    "rate": "#00798c",
}


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--figure", type=pathlib.Path, default=report.FIGURES / "rate.png")
    arguments = parser.parse_args()
    seen = []
    choose = rate.choose

    def watched(
        polyak: jax.Array, last: jax.Array, vote: jax.Array, ceiling: jax.Array, *rest: object
    ) -> rate.Rate:
        chosen = choose(polyak, last, vote, ceiling, *rest)
        floor = rate._floor(polyak, last, vote, ceiling, rest[-1])
        jax.debug.callback(lambda *x: seen.append(x), ceiling, polyak, floor, chosen.value)
        return chosen

    with mock.patch.object(rate, "choose", watched):
        trials.train_transformer(polyax.auto(_STEPS), _STEPS)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for (name, colour), curve in zip(_CURVES.items(), np.array(seen).T, strict=True):
        axes.plot(1 + np.arange(_STEPS), curve, color=colour, label=name, linewidth=1.2)
    axes.set(xlabel="step", ylabel="rate, before its decay", xscale="log", yscale="log")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(arguments.figure, dpi=130)


if __name__ == "__main__":
    main()
