"""Validation accuracy of Optax's optimizers with and without `truncate`, after 1,200 steps.

The model is an MLP (100, 100) on 20,000 Fashion-MNIST images, split 80/20, in batches of 64 at a
constant rate. An accuracy is the mean of three seeds.
"""

import functools
from typing import Any

import jax
import numpy as np
import optax

import polyax
from benchmarks import data, report
from benchmarks.reproductions import mlp

RATES = np.logspace(-4, 3, 8)
INNER = {
    "Muon": optax.contrib.muon,
    "AdamW": optax.adamw,
    "Lion": optax.lion,
    "RMSProp": optax.rmsprop,
    "Adafactor": optax.adafactor,
    "Nesterov SGD": functools.partial(optax.sgd, momentum=0.9, nesterov=True),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(name: str, truncated: bool, rate: jax.Array, dataset: Any, key: jax.Array) -> jax.Array:
    tx = INNER[name](rate)
    tx = polyax.truncate(tx) if truncated else tx
    return mlp.accuracies(tx, dataset, *jax.random.split(key), 1200)[0]


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--inner", nargs="+", choices=INNER, default=list(INNER))
    arguments = parser.parse_args()
    dataset = mlp.load(arguments.data_dir)
    keys = [*map(jax.random.key, range(arguments.seeds))]
    rows = []
    for name in arguments.inner:
        for truncated in (False, True):
            means = [np.mean([run(name, truncated, r, dataset, k) for k in keys]) for r in RATES]
            rows.append([name + ", truncated" * truncated, *(f"{mean:.1f}" for mean in means)])
    print(report.machine())
    print(report.table(["learning rate", *(f"{rate:g}" for rate in RATES)], rows))


if __name__ == "__main__":
    main()
