"""The cost of SOAP's metric in blocks, on the four matrices of a layer of GPT-2.

An update is timed over whole periods of ten, so that the refreshes count. The optimizers take
turns.
"""

import argparse
import functools
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import report, step_cost

SHAPES = [(768, 2304), (768, 768), (768, 3072), (3072, 768)]
_PRODUCTS_A_SIDE = (
    2.3  # into the basis and back, with a fifth for its average and a tenth to move d
)


def matmul_rate() -> float:
    square = jnp.ones((2048, 2048))
    multiply = jax.jit(jnp.matmul)
    times = timeit.repeat(lambda: multiply(square, square).block_until_ready(), number=1, repeat=6)
    return 2 * 2048**3 / min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--sizes", type=int, nargs="+", default=[32, 128])
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    optimizers = {0: optax.adamw(1e-3)}
    optimizers |= {size: polyax.auto(10_000, block_size=size) for size in arguments.sizes}

    def draw() -> list[jax.Array]:
        return [jnp.array(0.02 * rng.standard_normal(shape, np.float32)) for shape in SHAPES]

    gradients = [draw() for _ in range(5)] * 2
    times = {size: [] for size in optimizers}
    carries = {size: (params := draw(), tx.init(params)) for size, tx in optimizers.items()}
    programs = {
        size: jax.jit(functools.partial(step_cost.step, tx), donate_argnums=(0, 1))
        for size, tx in optimizers.items()
    }
    for _ in range(1 + arguments.turns):
        for size, program in programs.items():
            began = time.perf_counter()
            for gradient in gradients:
                carries[size] = jax.block_until_ready(program(*carries[size], gradient, 2.0))
            times[size].append((time.perf_counter() - began) / len(gradients))

    rate = matmul_rate()
    entries = sum(x.size for x in gradients[0])
    rows = []
    for size in arguments.sizes:
        ratios = np.divide(times[size], times[0])[1:]
        seconds = np.median(times[size][1:])
        operations = 2 * _PRODUCTS_A_SIDE * 2 * size * entries
        rows.append(
            [
                size,
                f"{1e3 * seconds:.0f}",
                f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
                f"{operations / seconds / rate:.0%}",
                f"{step_cost.size(carries[size][1]) / step_cost.size(carries[size][0]):.2f}",
            ]
        )
    print(
        f"{report.machine()}\nAdamW: {1e3 * np.median(times[0]):.1f} ms. {rate / 1e9:.0f} GFLOP/s"
    )
    print(report.table(["block", "ms", "times AdamW's", "of the matmul rate", "state"], rows))


if __name__ == "__main__":
    main()
