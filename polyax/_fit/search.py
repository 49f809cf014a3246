"""Which run comes next, and which is not worth finishing. Both follow from the runs so far.

1. The optimizer runs as it is.
2. If its best validation score came before the last fifth, it overfits, and a run with weight decay
   follows. While that helps and the run still overfits, the decay is tripled.
3. The best run so far is repeated at a third of its scale. If that is worse, it is repeated at
   three times its scale. The search walks on for as long as the best run is at an end.

While every run has diverged, the next one is ten times as cool.
"""

import math
from collections.abc import Sequence

from polyax._fit.result import Run

_FACTOR, _RETREAT = 3.0, 10.0
_SHRINKAGE = 2.0  # the weight decay alone would shrink the matrices by e to this power


def leader(runs: Sequence[Run]) -> Run | None:
    sound = (run for run in runs if run.score < math.inf and run.end != "diverged")
    return min(sound, key=lambda run: run.score, default=None)


def next_run(runs: Sequence[Run], num_steps: int, validated: bool = True) -> Run | None:
    if (best := leader(runs)) is None:
        return Run(_RETREAT ** -len(runs), 0.0)
    first = next(run for run in runs if run.end != "diverged")
    overfits = validated and best.best_step <= 0.8 * num_steps
    if overfits and best is runs[-1] and best.scale == first.scale and best.total_rate > 0:
        return Run(best.scale, _FACTOR * best.weight_decay or _SHRINKAGE / best.total_rate)
    scales = [run.scale for run in runs]
    if best.scale == min(scales):
        return Run(best.scale / _FACTOR, best.weight_decay * _FACTOR)
    if not any(best.scale < scale < 1.01 * _FACTOR * best.scale for scale in scales):
        return Run(best.scale * _FACTOR, best.weight_decay / _FACTOR)
    return None


def is_behind(run: Run, earlier: Sequence[Run], num_steps: int) -> bool:
    """Whether it is half way, and has not reached what the leader had at 40%.

    That says nothing if the leader had peaked by then, since a slower run may peak later and lower.
    """
    best, half = leader(earlier), num_steps // 2
    first = half <= run.steps < max(0.6 * num_steps, half + 1) and all(
        x < half for x in run.at[:-1]
    )
    if best is None or not first or best.best_step <= 0.4 * num_steps:
        return False
    return run.score > best.best_until(0.4 * num_steps + run.steps - half)
