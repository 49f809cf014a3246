"""Which run comes next, and which is not worth finishing. Both follow from the runs so far.

1. The optimizer runs as the user has set it.
2. If its best validation score came before the last fifth, it overfits, and a run with weight decay
   follows, whose time scale is half the run (Wang and Aitchison, *How to set AdamW's weight decay
   as you scale model and dataset size*, 2024). While that helps and the run still overfits, the
   decay is tripled. If it ends the overfitting and is worse, a third of it is tried.
3. If the best run still overfits, it is repeated with Adam's preconditioner, which fits noise late.
4. The best run so far is repeated at a third of its scale and at three times its scale, with the
   same time scale. The search walks on for as long as the best run is at an end.

While every run has diverged, the next takes a tenth of the rate. While every run has learned its
training data and left the score where it was, the next takes the decay of 2, and then five times
that. While no run has moved the score by a hundredth, the next takes ten times the rate.
"""

import math
from collections.abc import Sequence

from polyax._fit.result import Run

_FACTOR = 3.0
_LEAP = 10.0
_BARELY = 0.01  # of the initial score
_TIME_SCALE = 0.5  # the share of the run in which the decay alone would shrink the matrices by e
_MEMORIZED = 0.1  # the training loss falls to this share, and the score by less than this share
_STRONGER = 5.0  # by which the decay grows while the model only memorizes
_LAG = 0.1  # the share of the run by which another may trail the leader


def leader(runs: Sequence[Run]) -> Run | None:
    sound = (run for run in runs if run.score < math.inf and run.end != "diverged")
    return min(sound, key=lambda run: run.score, default=None)


def has_stalled(run: Run, initial_score: float) -> bool:
    """Whether it has stayed at the initial score throughout."""
    if run.end == "diverged" or not math.isfinite(initial_score):
        return False
    return all(abs(score - initial_score) <= _BARELY * abs(initial_score) for score in run.scores)


def _peaks_early(run: Run, num_steps: int) -> bool:
    return run.best_step <= 0.8 * num_steps


def _memorizes(run: Run, initial_score: float) -> bool:
    """Whether it has learned the training data, and next to nothing that the score shows."""
    has_learned = bool(run.losses) and 0 <= run.losses[-1] < _MEMORIZED * run.losses[0]
    return has_learned and run.score > initial_score - _MEMORIZED * abs(initial_score)


def _first_decay(run: Run) -> float:
    return 1 / (_TIME_SCALE * run.total_rate)


def _next_decay(runs: Sequence[Run], best: Run, num_steps: int) -> float | None:
    first = next(run for run in runs if run.end != "diverged")
    last = runs[-1]
    if not (_peaks_early(best, num_steps) and last.scale == first.scale and best.total_rate > 0):
        return None
    decays = [run.weight_decay for run in runs if run.weight_decay]
    if best is last and last.weight_decay == max(decays, default=0):
        return _FACTOR * best.weight_decay or _first_decay(best)
    overshot = last.end == "dropped" or not _peaks_early(last, num_steps)
    return decays[0] / _FACTOR if len(decays) == 1 and overshot else None


def next_run(
    runs: Sequence[Run],
    num_steps: int,
    validated: bool = True,
    initial_score: float = math.inf,
    may_take_adam: bool = False,
) -> Run | None:
    """The one after these, of which there is at least one."""
    best = leader(runs)
    last = runs[-1]
    if best is None:
        return Run(runs[0].scale / _LEAP ** len(runs), last.weight_decay)
    only_memorized = all(_memorizes(run, initial_score) for run in runs)
    if validated and only_memorized and len(runs) <= 2 and last.total_rate > 0:
        return Run(last.scale, _STRONGER * last.weight_decay or _first_decay(last))
    if all(has_stalled(run, initial_score) for run in runs) and not only_memorized:
        return Run(last.scale * _LEAP, last.weight_decay / _LEAP)
    has_tried_adam = any(run.preconditioner for run in runs)
    decay = _next_decay(runs, best, num_steps) if validated and not has_tried_adam else None
    if decay:
        return Run(best.scale, decay)
    if validated and may_take_adam and not has_tried_adam and _peaks_early(best, num_steps):
        return Run(best.scale, best.weight_decay, preconditioner="adam")
    scales = [run.scale for run in runs]
    factors = []
    if best.scale == min(scales):
        factors.append(1 / _FACTOR)
    if not any(best.scale < scale < 1.01 * _FACTOR * best.scale for scale in scales):
        factors.append(_FACTOR)
    if not factors:
        return None
    factor = factors[-1 if best.weight_decay else 0]  # decay makes room for a higher rate
    return Run(best.scale * factor, best.weight_decay / factor, preconditioner=best.preconditioner)


def is_behind(
    run: Run, earlier: Sequence[Run], num_steps: int, initial_score: float = math.inf
) -> bool:
    """Whether it has not reached what the leader had a tenth of the run earlier.

    That says nothing once the leader had peaked, since a slower run may peak later and lower. So
    where the model overfits, a run also gets half of its steps. One that is still on the leader's
    plateau may yet leave it.
    """
    best = leader(earlier)
    if best is None or (has_stalled(best, initial_score) and has_stalled(run, initial_score)):
        return False
    if _memorizes(best, initial_score):  # what generalizes may come long after the loss has fallen
        return False
    patient = best.weight_decay or _peaks_early(best, num_steps)
    before = run.steps - int(_LAG * num_steps)
    if not (0.5 if patient else 0.2) * num_steps <= run.steps + 1 or before >= best.best_step:
        return False
    return run.score > best.best_until(before)
