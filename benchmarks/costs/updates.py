"""The cost of one optimizer step: `update` and `apply_updates`, jitted, with donated buffers.

The optimizers take turns, so that a slow moment of the machine hits them all. A time is the median
over the turns, and a ratio is the median of the ratios within a turn.
"""

import argparse
import collections
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import report
from benchmarks.no_tuning import models
from benchmarks.no_tuning.workloads.supervised import cross_entropy

DECAY = 1e-2
LASSO = polyax.regularizers.l1(1e-4)

# With `l1`, a tiny learning rate caps the step, and a usual one leaves a root to search for.
OPTIMIZERS = {
    "optax.adamw": optax.adamw(1e-3, weight_decay=DECAY),
    "optax.contrib.momo_adam": optax.contrib.momo_adam(1e-2, weight_decay=DECAY),
    "momo_adam": polyax.momo_adam(1e-2, weight_decay=DECAY),
    "auto(adam)": polyax.auto(10_000, preconditioner="adam", weight_decay=DECAY),
    "auto(muon)": polyax.auto(10_000, preconditioner="muon", weight_decay=DECAY),
    "auto(blocks)": polyax.auto(10_000, block_size=128, weight_decay=DECAY),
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
    *((f"auto({name})", "optax.adamw") for name in ("adam", "muon", "blocks")),
    ("momo", "optax.contrib.momo"),
    *((name, name.partition(",")[0]) for name in OPTIMIZERS if "l1" in name),
]


def shapes(tree: str) -> list[tuple[int, ...]]:
    if tree == "large":
        return [(1024, 1024), (1024,)] * 16
    if tree == "tiny":
        return [(32, 32), (32,)]
    if tree == "GPT":
        block = [(512, 1536), (512, 512), (512, 2048), (2048, 512), *[(512,)] * 4]
        return [(8000, 512), *block * 4]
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
    gradients = [draw(tree, seed, 1e-2) for seed in range(1, 5)]
    value = jnp.float32(2.0)
    programs = {}
    carries = {}
    facts = {}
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


def whole_steps(turns: int) -> None:
    """Forward, backward and update, in turns of ten steps so that each holds one refresh."""
    model = models.Transformer(vocabulary=65, width=128, depth=4, heads=4)
    tokens = jax.random.randint(jax.random.key(0), (10, 64, 65), 0, 65)

    def train(tx: Any, params: Any, state: Any, rows: jax.Array) -> tuple[Any, Any]:
        def loss(params: Any) -> jax.Array:
            return cross_entropy(model.apply(params, rows[:, :-1]), rows[:, 1:])

        value, gradient = jax.value_and_grad(loss)(params)
        return step(tx, params, state, gradient, value)

    programs = {}
    carries = {}
    times = collections.defaultdict(list)
    for name, tx in {"AdamW": optax.adamw(1e-3), "auto": polyax.auto(10_000)}.items():
        params = model.init(jax.random.key(1), tokens[0, :, :-1])
        programs[name] = jax.jit(functools.partial(train, tx), donate_argnums=(0, 1))
        carries[name] = params, tx.init(params)
    for _ in range(1 + turns):
        for name, program in programs.items():
            start = time.perf_counter()
            for rows in tokens:
                carries[name] = jax.block_until_ready(program(*carries[name], rows))
            times[name].append(time.perf_counter() - start)
    ratios = np.divide(times["auto"], times["AdamW"])[1:]
    params, state = carries["auto"]
    print(
        f"\nA whole step at width 128 on 4,096 tokens takes AdamW "
        f"{100 * np.median(times['AdamW']):.0f} ms, and auto {np.median(ratios):.2f} times that "
        f"({ratios.min():.2f} to {ratios.max():.2f}). "
        f"Its state is {size(state) / size(params):.2f} times the parameters."
    )

    tx = polyax.auto(10_000)
    params = draw("transformer", 0, 0.03)
    start = time.perf_counter()
    params += params[:7]
    jax.jit(functools.partial(step, tx)).lower(params, tx.init(params), params, 2.0).compile()
    print(f"auto compiles for {len(params)} leaves in {time.perf_counter() - start:.0f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=15)
    parser.add_argument("--whole-turns", type=int, default=5, help="of whole training steps")
    parser.add_argument("--trees", nargs="*", default=["large", "GPT", "transformer"])
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    arguments = parser.parse_args()
    print(report.machine())
    for tree in arguments.trees:
        measure(tree, arguments.turns, arguments.optimizers)
    if arguments.whole_turns:
        whole_steps(arguments.whole_turns)


if __name__ == "__main__":
    main()
