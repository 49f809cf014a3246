"""Seconds a step. The programs take turns, so that a slow moment of the machine hits them all."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from benchmarks.accelerator.optimizers import Settings
from benchmarks.accelerator.programs import Carry, Program

# SOAP refreshes its bases once in a period. The first period is not typical, and is never timed.
PERIOD = 10
_LONG_RUN = Settings(num_steps=10_000)
_USABLE_MEMORY = 0.7  # the allocator leaves gaps


class Turns(NamedTuple):
    """How many turns each program gets, and how many periods a turn has."""

    count: int
    periods: int

    @property
    def steps(self) -> int:
        return self.periods * PERIOD


class Ratio(NamedTuple):
    """Of the seconds of two programs within a turn: the median and the range over the turns."""

    median: float
    least: float
    most: float

    @classmethod
    def of(cls, seconds: Sequence[float], peer_seconds: Sequence[float]) -> "Ratio":
        ratios = np.divide(seconds, peer_seconds)
        return cls(np.median(ratios), ratios.min(), ratios.max())

    def times(self, factor: float) -> "Ratio":
        return Ratio(factor * self.median, factor * self.least, factor * self.most)

    def __str__(self) -> str:
        return f"{self.median:.2f} ({self.least:.2f} to {self.most:.2f})"


def milliseconds(seconds: Sequence[float]) -> str:
    return f"{1e3 * np.median(seconds):.2f}"


class Stopwatch:
    """Times turns of one program, each of which goes on from the last."""

    def __init__(self, program: Program, batches: Sequence[optax.Params]) -> None:
        self._program = program
        self._batches = itertools.cycle(batches)
        self._carry: Carry = program.start(_LONG_RUN)
        self.seconds_a_step(PERIOD)

    def seconds_a_step(self, steps: int) -> float:
        began = time.perf_counter()
        batches = itertools.islice(self._batches, steps)
        self._carry = self._program.advance(self._carry, _LONG_RUN, batches)
        return (time.perf_counter() - began) / steps


def _fit_together(programs: Sequence[Program]) -> bool:
    limit = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
    resting = sum(program.carry_bytes() for program in programs)
    working = max(program.peak_bytes() for program in programs)
    return resting + working < _USABLE_MEMORY * limit


def take_turns(
    programs: dict[str, Program], batches: Sequence[optax.Params], turns: Turns
) -> dict[str, list[float]]:
    """The seconds a step of each program in each turn.

    If the device cannot hold all the states at once, each turn starts and warms up anew.
    """
    keep_states = _fit_together(list(programs.values()))
    stopwatches: dict[str, Stopwatch] = {}
    seconds: dict[str, list[float]] = {name: [] for name in programs}
    for _ in range(turns.count):
        for name, program in programs.items():
            if name not in stopwatches:
                stopwatches[name] = Stopwatch(program, batches)
            seconds[name].append(stopwatches[name].seconds_a_step(turns.steps))
            if not keep_states:
                del stopwatches[name]
    return seconds
