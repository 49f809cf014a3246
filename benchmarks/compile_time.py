"""The time to trace and compile one update, and then to run it, as multiples of AdamW's.

A layer has nine leaves: six matrices and three vectors. Times are those of the processor.
"""

import argparse
import functools
import time

import jax
import numpy as np
import optax

import polyax
from benchmarks import report
from benchmarks.step_cost import step

OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "Adam's": polyax.auto(1000, preconditioner="adam"),
    "blocks of 128": polyax.auto(1000, block_size=128),
    "Muon's": polyax.auto(1000, preconditioner="muon"),
}


def measure(layers: int, w: int, turns: int) -> list[str]:
    shapes = [*[(w, w)] * 4, (w, 4 * w), (4 * w, w), (w,), (w,), (4 * w,)] * layers
    rng = np.random.default_rng(0)
    programs = []
    carries = []
    seconds = []
    gradient = jax.device_put([0.03 * rng.standard_normal(x, np.float32) for x in shapes])
    for tx in OPTIMIZERS.values():
        params = [x.copy() for x in gradient]
        carries.append((params, tx.init(params)))
        began = time.process_time()
        program = jax.jit(functools.partial(step, tx), donate_argnums=(0, 1))
        programs.append(program.lower(*carries[-1], gradient, 2.0).compile())
        seconds.append(time.process_time() - began)
    times = np.zeros((turns, 2))
    for turn, side in np.ndindex(times.shape):
        began = time.process_time()
        carries[side] = jax.block_until_ready(programs[side](*carries[side], gradient, 2.0))
        times[turn, side] = time.process_time() - began
    ratios = [x / seconds[0] for x in seconds[1:]] + [np.median(times[:, 1] / times[:, 0])]
    return [f"{layers} × {w}", f"{seconds[0]:.1f}", *(f"{x:.1f}" for x in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", nargs="+", default=["24x32", "24x128", "240x32", "24x384"])
    parser.add_argument("--turns", type=int, default=30)
    arguments = parser.parse_args()
    rows = [measure(*map(int, tree.split("x")), arguments.turns) for tree in arguments.trees]
    header = ["layers × width", "AdamW, s", *[*OPTIMIZERS][1:], "a step with Adam's"]
    print(report.machine(), report.table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
