"""The step sizes of a ResNet under a constant learning rate (Figure 5.6), on Fashion-MNIST."""

import dataclasses

import numpy as np

import polyax
from benchmarks import report, reproductions
from benchmarks.no_tuning import training, workloads

WINDOWS = [(0, 3), (10, 30), (100, 300), (1000, 2000), (5000, 6000)]


def main() -> None:
    arguments = reproductions.arguments(__doc__, "own_schedule")
    figure, axes = reproductions.panels(2)
    workload = dataclasses.replace(workloads.WORKLOADS["ResNet"], steps=6000)
    rows = []
    setup = workload.load(arguments.data_dir)
    methods = {"MoMo, rate 10": polyax.momo(10.0), "MoMo-Adam, rate 1": polyax.momo_adam(1.0)}
    for ax, (name, tx) in zip(axes, methods.items(), strict=True):
        result = training.Trainer(workload, setup, lambda *_, tx=tx: tx)(0.0, 0)
        accuracy = -result.final
        history = result.history
        polyax.plot.step_sizes(history, ax=ax).set(title=name, xscale="symlog", xlim=(0, 6000))
        medians = (np.median(history["step_size"][start:stop]) for start, stop in WINDOWS)
        rows.append([name, *(f"{x:.2g}" for x in medians), f"{accuracy:.1f}"])
    print(report.table(["median step size", *(f"{a}–{b}" for a, b in WINDOWS), "accuracy"], rows))
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
