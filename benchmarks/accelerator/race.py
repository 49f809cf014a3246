"""How soon each entrant reaches the validation loss of tuned AdamW.

Each length is a run of its own, with its own decay. A peer's rate is tuned at the full length. The
runs are not timed, so they may be paused: their seconds are their steps times the seconds of a
step, which a short phase of turns measures at the end.
"""

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.accelerator import optimizers, programs, search, timing
from benchmarks.accelerator.courses import Course
from benchmarks.accelerator.optimizers import Optimizer, Settings
from benchmarks.accelerator.store import Store

_TARGET = 0.6
_TARGET_OF_MUONS_STEPS = 0.92
_HEADER = [
    "",
    "rate",
    "loss",
    "steps to adamw's loss",
    "steps / adamw's",
    "ms a step",
    "a step / adamw's",
    "seconds / adamw's",
    "target",
]


class Outcome(NamedTuple):
    """`loss` is that at the full length. An entrant that is not tuned ignores its `rate`."""

    optimizer: Optimizer
    rate: float
    loss: float
    length: search.Length


def most_steps(num_steps: int) -> int:
    """The length of the longest run that a race may ask for."""
    return math.ceil(search.SHARES[-1] * num_steps)


def _loss(course: Course, store: Store, optimizer: Optimizer, rate: float, share: float) -> float:
    settings = Settings(round(share * course.num_steps), rate)

    def train() -> float:
        program = programs.compile_all(course.model, optimizers.ENTRANTS)[optimizer.name]
        loss = course.train(program, settings)
        at_rate = f" at {rate:g}" if optimizer.tuned else ""
        print(f"{optimizer.name}{at_rate}, {settings.num_steps} steps: {loss:.4f}", file=sys.stderr)
        return loss

    return store.loss(optimizer, settings, train)


def _tuned_rate(course: Course, store: Store, optimizer: Optimizer) -> float:
    first_rate = course.first_rate
    if optimizer is not optimizers.ADAMW:  # Muon's direction is as long, so its best rate is near
        first_rate = _tuned_rate(course, store, optimizers.ADAMW)
    return search.best_rate(lambda rate: _loss(course, store, optimizer, rate, 1.0), first_rate)


def _outcomes(course: Course, store: Store) -> list[Outcome]:
    loss = functools.partial(_loss, course, store)
    adamw_rate = _tuned_rate(course, store, optimizers.ADAMW)
    goal = loss(optimizers.ADAMW, adamw_rate, 1.0)
    outcomes = [Outcome(optimizers.ADAMW, adamw_rate, goal, search.Length(1.0))]
    for optimizer in optimizers.ENTRANTS:
        if optimizer is optimizers.ADAMW:
            continue
        rate = _tuned_rate(course, store, optimizer) if optimizer.tuned else adamw_rate
        length = search.shortest_length(functools.partial(loss, optimizer, rate), goal)
        outcomes.append(Outcome(optimizer, rate, loss(optimizer, rate, 1.0), length))
    return outcomes


class Track(NamedTuple):
    course: Course
    store: Store


def print_against_muon(seeds: Sequence[Track]) -> None:
    """The steps in which `auto` reaches tuned Muon's loss. The first seed tunes Muon's rate."""
    rate = _tuned_rate(*seeds[0], optimizers.MUON)
    rows = []
    for track in seeds:
        goal = _loss(*track, optimizers.MUON, rate, 1.0)
        loss = functools.partial(_loss, *track, optimizers.AUTO, rate)
        length = search.shortest_length(loss, goal)
        share = f"{length.bound}{length.share:.2f}"
        rows.append([track.course.seed, f"{goal:.4f}", f"{loss(1.0):.4f}", share])
    header = ["seed", "muon's loss", "auto's", f"steps / muon's (target {_TARGET_OF_MUONS_STEPS})"]
    print("## Against muon\n", report.table(header, rows), sep="\n")


def print_race(course: Course, store: Store, turns: timing.Turns) -> None:
    print(
        f"## The race of the {course.name}\n\nOn {course.model.describe()}. "
        f"Data: {course.source}. The full length is {course.num_steps:,} steps. One seed.\n"
    )
    outcomes = _outcomes(course, store)
    compiled = programs.compile_all(course.model, optimizers.ENTRANTS)
    batches = list(itertools.islice(course.batches(), turns.steps))
    seconds = timing.take_turns(compiled, batches, turns)
    rows = []
    for optimizer, rate, loss, length in outcomes:
        step_ratio = timing.Ratio.of(seconds[optimizer.name], seconds[optimizers.ADAMW.name])
        rows.append(
            [
                optimizer.name,
                f"{rate:g}" if optimizer.tuned else "none",
                f"{loss:.4f}",
                f"{length.bound}{length.share * course.num_steps:,.0f}",
                f"{length.bound}{length.share:.2f}",
                timing.milliseconds(seconds[optimizer.name]),
                step_ratio,
                f"{length.bound}{step_ratio.times(length.share)}",
                f"at most {_TARGET} and muon's" if optimizer is optimizers.AUTO else "",
            ]
        )
    print(report.table(_HEADER, rows))
    adamw_seconds = course.num_steps * np.median(seconds[optimizers.ADAMW.name])
    print(f"The full run of adamw takes {adamw_seconds:.1f} s.\n")
