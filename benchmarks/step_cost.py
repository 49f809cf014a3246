"""The cost of one optimizer step: `update` and `apply_updates`, jitted, with donated buffers.

The optimizers take turns, so that a slow moment of the machine hits them all. A time is the median
over the turns, and a ratio is the median of the ratios within a turn.
"""

import argparse
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import report

DECAY = 1e-2
LASSO = polyax.regularizers.l1(1e-4)

# With `l1`, a tiny learning rate caps the step, and a usual one leaves a root to search for.
OPTIMIZERS = {
    "optax.adamw": optax.adamw(1e-3, weight_decay=DECAY),
    "optax.contrib.momo_adam": optax.contrib.momo_adam(1e-2, weight_decay=DECAY),
    "momo_adam": polyax.momo_adam(1e-2, weight_decay=DECAY),
    "momo_adam, l1, capped": polyax.momo_adam(1e-9, regularizer=LASSO),
    "momo_adam, l1, searching": polyax.momo_adam(1e-2, regularizer=LASSO),
    "optax.sgd, momentum": optax.sgd(1e-3, momentum=0.9),
    "optax.contrib.momo": optax.contrib.momo(1.0, weight_decay=DECAY),
    "momo": polyax.momo(1.0, weight_decay=DECAY),
    "momo, l1, capped": polyax.momo(1e-9, regularizer=LASSO),
    "momo, l1, searching": polyax.momo(1.0, regularizer=LASSO),
    "prox_sps": polyax.prox_sps(1.0, weight_decay=DECAY),
    "prox_sps, l1, searching": polyax.prox_sps(1.0, regularizer=LASSO),
}
RATIOS = [
    ("momo_adam", "optax.contrib.momo_adam"),
    ("momo_adam", "optax.adamw"),
    ("momo", "optax.contrib.momo"),
    *((name, name.partition(",")[0]) for name in OPTIMIZERS if "l1" in name),
]


def shapes(tree: str) -> list[tuple[int, ...]]:
    if tree == "large":
        return [(1024, 1024), (1024,)] * 16
    width = 128
    attention = [(width, width), (width,)] * 4
    feed_forward = [(width, 4 * width), (4 * width,), (4 * width, width), (width,)]
    return [(512, width), *(attention + feed_forward + [(width,)] * 4) * 12]


def draw(tree: str, seed: int, scale: float) -> list[jax.Array]:
    rng = np.random.default_rng(seed)
    return [jnp.array(scale * rng.standard_normal(shape, np.float32)) for shape in shapes(tree)]


def size(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def step(tx: Any, params: Any, state: Any, gradient: Any, value: jax.Array) -> tuple[Any, Any]:
    updates, state = optax.with_extra_args_support(tx).update(gradient, state, params, value=value)
    return optax.apply_updates(params, updates), state


def measure(tree: str, turns: int, names: list[str]) -> None:
    gradients, value = [draw(tree, seed, 1e-2) for seed in range(1, 5)], jnp.float32(2.0)
    programs, carries, facts = {}, {}, {}
    for name in names:
        params = draw(tree, 0, 0.03)
        carries[name] = params, OPTIMIZERS[name].init(params)
        jitted = jax.jit(functools.partial(step, OPTIMIZERS[name]), donate_argnums=(0, 1))
        start = time.perf_counter()
        programs[name] = jitted.lower(*carries[name], gradients[0], value).compile()
        facts[name] = [
            f"{time.perf_counter() - start:.1f}",
            f"{programs[name].memory_analysis().temp_size_in_bytes / size(params):.3f}",
            f"{size(carries[name][1]) / size(params):.2f}",
        ]

    times: dict[str, list[float]] = {name: [] for name in names}
    adaptive = dict.fromkeys(names, 0)
    for turn in range(1 + turns):
        for name, program in programs.items():
            start = time.perf_counter()
            for gradient in gradients:
                carries[name] = jax.block_until_ready(program(*carries[name], gradient, value))
            if turn:  # the first turn warms up
                times[name].append((time.perf_counter() - start) / len(gradients))
                if seen := polyax.diagnostics(carries[name][1]):
                    adaptive[name] += bool(0 < seen["step_size"] == seen["adaptive_step_size"])

    print(f"\n{tree} tree: {len(params)} leaves, {size(params) / 2**20:.0f} MiB\n")
    header = ["optimizer", "ms", "compile s", "temporary / params", "state / params", "0 < τ < α"]
    rows = (
        [name, f"{1e3 * np.median(times[name]):.1f}", *facts[name], f"{adaptive[name]}/{turns}"]
        for name in names
    )
    print(report.table(header, rows))
    ratios = (
        [f"{ours} / {peer}", f"{np.median(np.divide(times[ours], times[peer])):.2f}"]
        for ours, peer in RATIOS
        if ours in times and peer in times
    )
    print(report.table(["time ratio", tree], ratios))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=15)
    parser.add_argument("--trees", nargs="+", default=["large", "transformer"])
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    arguments = parser.parse_args()
    print(report.machine())
    for tree in arguments.trees:
        measure(tree, arguments.turns, arguments.optimizers)


if __name__ == "__main__":
    main()
