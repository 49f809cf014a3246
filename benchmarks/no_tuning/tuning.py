"""The search for an optimizer's best learning rate, on a grid of half decades."""

from collections.abc import Sequence

from benchmarks.no_tuning.store import Runs, Trial

_LOWEST, _HIGHEST = -12, 8  # in half decades


def rate_at(place: int) -> float:
    return float(f"{10 ** (place / 2):.3g}")


def tune(
    runs: Runs, shapes: Sequence[float], share: float, seeds: int, start: int = -4, reach: int = 2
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
