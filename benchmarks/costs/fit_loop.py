"""What `fit(runs=1)` costs over a loop written by hand with the same optimizer, and its memory.

Both are whole calls, tracing and compiling included, and take turns.
"""

import argparse
import functools
import itertools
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

OPTIMIZER = functools.partial(polyax.auto, preconditioner="adam")
# The widths of a network, the batch size and the steps.
MODELS = {
    "short steps": ((64, 64, 10), 64, 30_000),
    "long steps": ((1024, 1024, 10), 2048, 150),
    "more long steps": ((1024, 1024, 10), 2048, 600),
}


def by_hand(loss: Any, params: Any, arrays: Any, size: int, steps: int, scanned: bool) -> Any:
    tx = OPTIMIZER(steps)
    arrays = jax.device_put(arrays)
    rows = np.random.default_rng(0).integers(len(arrays[0]), size=(steps, size), dtype=np.int32)

    def step(carry: Any, rows: Any, arrays: Any) -> Any:
        value, grads = jax.value_and_grad(loss)(carry[0], [x[rows] for x in arrays], None)
        updates, state = tx.update(grads, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    carry = jax.tree.map(jnp.copy, params), tx.init(params)
    if scanned:
        scan = jax.jit(lambda c, r, a: jax.lax.scan(lambda c, r: (step(c, r, a), None), c, r)[0])
        return scan(carry, rows, arrays)
    compiled = jax.jit(step, donate_argnums=0)
    for batch in rows:
        carry = compiled(carry, batch, arrays)
    return carry


def from_a_loader(loss: Any, params: Any, arrays: Any, turns: int) -> list[list[Any]]:
    """A step's time once all is compiled, with a loader that takes a share of a step's time."""
    batches = [[x[i : i + 1000] for x in arrays] for i in range(0, 8000, 1000)]
    steps = 400
    rows = []
    tx = OPTIMIZER(steps)

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: Any, batch: Any) -> Any:
        value, grads = jax.value_and_grad(loss)(carry[0], batch, None)
        updates, state = tx.update(grads, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    def loader(pause: float) -> Any:
        for batch in itertools.cycle(batches):
            time.sleep(pause)
            yield batch

    def alone() -> float:
        carry = jax.block_until_ready(
            step(jax.tree.map(jnp.copy, (params, tx.init(params))), batches[0])
        )
        began = time.perf_counter()
        for batch in itertools.islice(loader(0), steps):
            carry = step(carry, batch)
        jax.block_until_ready(carry)
        return (time.perf_counter() - began) / steps

    def ratio(share: float) -> float:
        training = alone()
        marks = list[float]()
        options = {"num_steps": steps, "runs": 1, "optimizer": OPTIMIZER, "log_every": 40}
        polyax.fit(
            loss,
            params,
            loader(share * training),
            log=lambda _: marks.append(time.perf_counter()),
            **options,
        )
        return (marks[-1] - marks[0]) / (steps - 40) / (max(share, 1) * training)

    for share in (0, 1, 3):
        found = [ratio(share) for _ in range(turns)]
        rows.append([share, f"{np.median(found):.2f} ({min(found):.2f} to {max(found):.2f})"])
    return rows


def copies(loss: Any, params: Any, arrays: Any, runs: int) -> float:
    """The most buffers like the largest matrix that are alive at a validation, less the user's."""
    shape = max((x.shape for x in jax.tree.leaves(params)), key=np.prod)
    counts = []

    def score(params: Any) -> jax.Array:
        alive = {x.unsafe_buffer_pointer() for x in jax.live_arrays() if x.shape == shape}
        counts.append(len(alive) - 1)
        return loss(params, [x[:64] for x in arrays], None)

    options = {"num_steps": 20, "batch_size": 64, "runs": runs, "optimizer": OPTIMIZER}
    polyax.fit(loss, params, arrays, validation=score, **options)
    return max(counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    turns = parser.parse_args().turns
    rng = np.random.default_rng(0)
    rows = []
    inputs = rng.standard_normal((20_000, 64), np.float32)
    arrays = inputs, (inputs[:, :10] + rng.standard_normal((20_000, 10))).argmax(axis=1)
    for name, (widths, size, steps) in MODELS.items():
        model = models.MLP(widths)
        times = np.zeros((turns, 2))
        params = model.init(jax.random.key(0), inputs[:1])

        def loss(params: Any, batch: Any, key: Any, model: Any = model) -> jax.Array:
            return cross_entropy(model.apply(params, batch[0]), batch[1])

        for turn, side in np.ndindex(times.shape):
            began = time.perf_counter()
            if side:
                jax.block_until_ready(by_hand(loss, params, arrays, size, steps, steps > 1000))
            else:
                options = {"num_steps": steps, "batch_size": size, "optimizer": OPTIMIZER}
                jax.block_until_ready(polyax.fit(loss, params, arrays, runs=1, **options).params)
            times[turn, side] = time.perf_counter() - began
        ratios = times[:, 0] / times[:, 1]
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        rows.append([name, steps, f"{1e3 * np.median(times[:, 1]) / steps:.2f}", spread])
    print(report.machine())
    print(report.table(["", "steps", "ms a step by hand", "fit / by hand"], rows))
    small = models.MLP((256, 256, 10))
    rows = from_a_loader(
        lambda x, batch, _: cross_entropy(small.apply(x, batch[0]), batch[1]),
        small.init(jax.random.key(0), inputs[:1]),
        arrays,
        turns,
    )
    print(report.table(["loading / training", "fit / the longer of them"], rows))
    print("Copies with 1, 2 and 5 runs:", *(copies(loss, params, arrays, n) for n in (1, 2, 5)))


if __name__ == "__main__":
    main()
