"""The search for an optimizer's best learning rate, on a grid of half decades."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.no_tuning.entries import COSINE, LINEAR
from benchmarks.no_tuning.store import Trial
from benchmarks.no_tuning.training import Workload

SEEDS = 3
_LOWEST, _HIGHEST = -12, 12  # in half decades


def rate_at(place: int) -> float:
    return float(f"{10 ** (place / 2):.3g}")


def place_of(rate: float) -> int:
    return round(2 * math.log10(rate))


def tune(
    runs: Callable[[Trial, int], np.ndarray],
    shapes: Sequence[float],
    share: float,
    seeds: int,
    start: int = -4,
    reach: int = 2,
) -> Trial:
    """The trial with the best mean over the seeds.

    One seed walks along the grid from `start`, until `reach` places on either side of its best rate
    are worse. All the seeds then do the same for one place, with each shape of the decay.
    """

    def descend(place: int, shape: float, reach: int, seeds: int) -> int:
        def mean(place: int) -> tuple[float, int]:
            return runs((rate_at(place), shape, share), seeds).mean(), place

        while True:
            near = range(max(place - reach, _LOWEST), min(place + reach, _HIGHEST) + 1)
            if (best := min(near, key=mean)) == place:
                return place
            place = best

    rough = descend(start, shapes[0], reach, 1)
    finalists = [(rate_at(descend(rough, shape, 1, seeds)), shape, share) for shape in shapes]
    return min(finalists, key=lambda trial: runs(trial, seeds).mean())


def tune_adamw(workload: Workload, runs: Callable[[Trial, int], np.ndarray]) -> tuple[Trial, Trial]:
    """The best trial, and the best one of half the length.

    A pretrained model is too slow for the whole search. It gets linear decay, and the rate that
    is best on one seed.
    """
    if workload.usual_rate:
        best = tune(runs, (LINEAR,), 1.0, 1, place_of(workload.usual_rate), reach=1)
        return best, tune(runs, (LINEAR,), 0.5, 1, place_of(best[0]), reach=1)
    best = tune(runs, (LINEAR, COSINE), 1.0, SEEDS)
    return best, tune(runs, best[1:2], 0.5, SEEDS, place_of(best[0]))
