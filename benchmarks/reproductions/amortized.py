"""Accuracy and its spread over five orders of the data, from one start (Zhou, 2022, Table 5.1).

The learning rate starts at 0.1, and falls tenfold after 10 and after 20 of the 30 epochs.
"""

import functools

import jax
import numpy as np
import optax

import polyax
from benchmarks import data, report
from benchmarks.reproductions import mlp

EPOCHS = 30


def main() -> None:
    dataset = mlp.load(data.parser(__doc__).parse_args().data_dir)
    rate = optax.piecewise_constant_schedule(0.1, {10 * mlp.EPOCH: 0.1, 20 * mlp.EPOCH: 0.1})
    methods = {
        "SGD": optax.sgd(rate),
        "Nesterov SGD": optax.sgd(rate, 0.9, nesterov=True),
        "AM1-SGD, last": polyax.am1_sgd(rate, output="last"),
        "AM1-SGD, average": polyax.am1_sgd(rate),
        "AM2-SGD, average": polyax.am2_sgd(rate),
    }
    rows = []
    for name, tx in methods.items():
        run = jax.jit(functools.partial(mlp.accuracies, tx, steps=mlp.EPOCH, rounds=EPOCHS))
        curves = np.array([run(dataset, jax.random.key(0), jax.random.key(s)) for s in range(1, 6)])
        spread = curves.std(axis=0, ddof=1)
        rows.append(
            [name, f"{curves[:, -1].mean():.2f} ± {spread[-1]:.2f}", f"{spread.mean():.2f}"]
        )
    print(report.machine())
    print(report.table(["", "final accuracy", "mean spread over the epochs"], rows))


if __name__ == "__main__":
    main()
