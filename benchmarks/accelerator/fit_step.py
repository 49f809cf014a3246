"""A step of `fit` against a step of a hand-written loop with the same model and optimizer."""

import time

import jax
import numpy as np
import optax

import polyax
from benchmarks import report
from benchmarks.accelerator import optimizers, programs, timing
from benchmarks.accelerator.sizes import Size

_TARGET = 1.05


class _Referee:
    """A `log` for `fit`. It times the steps between two records, and gives the loop its turn."""

    def __init__(self, loop: timing.Stopwatch, turns: timing.Turns) -> None:
        self._loop = loop
        self._turns = turns
        self._resumed_at: float | None = None
        self.fit_seconds: list[float] = []
        self.loop_seconds: list[float] = []

    def __call__(self, record: dict[str, float]) -> None:
        # Steps that `fit` has queued must not run on the loop's clock.
        jax.block_until_ready(jax.live_arrays())
        # The steps before the first record compile, and those before the last end in a validation.
        if self._resumed_at is not None and len(self.fit_seconds) < self._turns.count:
            self.fit_seconds.append((time.perf_counter() - self._resumed_at) / self._turns.steps)
            self.loop_seconds.append(self._loop.seconds_a_step(self._turns.steps))
        self._resumed_at = time.perf_counter()


def print_fit_step(size: Size) -> None:
    model = size.transformer
    turns = size.short_turns
    optimizer = optimizers.AUTO
    print(
        f"## A step of fit\n\nWith {optimizer.name}, on {model.describe()}. "
        f"{turns.count} turns of {turns.steps} steps, with batches that start on the host.\n"
    )

    def build(num_steps: int, **ignored: jax.Array) -> optax.GradientTransformation:
        return optimizer.build(optimizers.Settings(num_steps))

    num_steps = (turns.count + 2) * turns.steps
    batches = [model.random_batch(seed) for seed in range(num_steps)]
    program = programs.compile_all(model, (optimizer,))[optimizer.name]
    referee = _Referee(timing.Stopwatch(program, batches), turns)
    polyax.fit(
        lambda params, batch, key: model.loss(params, batch),
        model.init(0),
        np.concatenate(batches),
        batch_size=model.rows,
        num_steps=num_steps,
        optimizer=build,
        runs=1,
        validate_every=num_steps,
        log=referee,
        log_every=turns.steps,
        progress=False,
    )
    ratio = timing.Ratio.of(referee.fit_seconds, referee.loop_seconds)
    rows = [
        ["hand-written loop", timing.milliseconds(referee.loop_seconds), "1", ""],
        ["fit(runs=1)", timing.milliseconds(referee.fit_seconds), ratio, _TARGET],
    ]
    print(report.table(["", "ms", "ratio", "target"], rows))
