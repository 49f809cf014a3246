"""The least point of a quadratic model plus the penalty, on a working set.

Coordinate descent finds out which entries are zero or on a bound, and crawls where columns are
correlated. Newton's method on the other entries does not mind correlation, and cannot change the
set. So the two take turns.
"""

from typing import Any

import numpy as np

from polyax._problems import matrices
from polyax._solvers.linear.coordinate_descent import Blocks
from polyax._solvers.linear.hessians import Bending, Hessian
from polyax._solvers.linear.working_set import WorkingSet

_ROUNDS = 60
_ROUNDING = 1e-31  # of the squared length of the point
_MOST_VISITS = 1e4


def minimize(
    hessian: Hessian, runs: WorkingSet, start: np.ndarray, gradient: np.ndarray, forcing: float
) -> np.ndarray:
    """Goes on until a sweep moves no more than `forcing` times as far as the first."""
    point = start.copy()
    blocks = Blocks(runs.starts, runs.strengths, hessian.bounds)
    settings = np.array(
        [np.broadcast_to(field, point.shape) for field in runs.entrywise.fields], float
    )
    everything = np.arange(runs.strengths.size)
    rng = np.random.default_rng(0)

    def sweep(order: np.ndarray) -> tuple[float, float | np.ndarray]:
        """The squared length of the moves, and each run's part if the visits depend on that."""
        if hessian.costs is None:
            return hessian.sweep(point, blocks, settings, order), 0.0
        before = point.copy()
        moved = hessian.sweep(point, blocks, settings, order)
        return moved, runs.pool(hessian.bounds * (point - before) ** 2)

    hessian.start(gradient)
    moved, unrest = sweep(everything)
    enough = max(forcing**2 * moved, _ROUNDING * np.sum(hessian.bounds * point**2))
    for _ in range(_ROUNDS):
        history = [moved]
        while history[-1] > enough and not _crawls(history, enough, hessian.patience):
            in_use = np.flatnonzero(runs.pool(abs(point)))
            moved, parts = sweep(_visits(in_use, unrest, hessian.costs, rng))
            unrest = 0.7 * min(moved / history[-1], 1) * unrest + parts
            history.append(moved)
        if moved > enough:
            hessian.crawled = True
            for _ in range(hessian.newton_steps):
                if not _newton_step(hessian, runs, point, max((enough / moved) ** 0.5 / 2, 1e-3)):
                    break
        moved, unrest = sweep(everything)
        if not moved > enough:
            break
    return point


def _crawls(history: list[float], enough: float, patience: int) -> bool:
    """Whether sweeps at their recent pace would take longer than Newton's method."""
    if len(history) <= patience // 2 + 1:
        return False
    count = len(history) // 2
    pace = min(history[-1] / history[-1 - count], 1) ** (1 / count)
    return len(history) > 3 * patience or history[-1] * pace ** (2 * patience) > enough


def _visits(
    in_use: np.ndarray,
    unrest: Any,
    costs: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """The order of a sweep, half of whose work goes to the runs that move most for their cost.

    In text, the columns that are nearly collinear are those of rare words, which are cheap.
    """
    if costs is None or not 0 < unrest[in_use].sum() < np.inf:
        return in_use
    costs = costs[in_use]
    shares = (unrest[in_use] / unrest[in_use].max() / costs) ** 0.75
    counts = (1 + np.minimum(shares * costs.sum() / (shares @ costs), _MOST_VISITS)) / 2
    return rng.permutation(np.repeat(in_use, (counts + rng.random(counts.size)).astype(int)))


def _newton_step(hessian: Hessian, runs: WorkingSet, point: np.ndarray, tolerance: float) -> bool:
    """Moves the point within its orthant. Returns whether it met the edge, and so can go on."""
    l1, l2, lower, upper = runs.entrywise.fields
    lower = np.where((point > 0) & (l1 > 0), np.maximum(lower, 0), lower)
    upper = np.where((point < 0) & (l1 > 0), np.minimum(upper, 0), upper)
    free = (point > lower) & (point < upper) & ((point != 0) | (l1 == 0))
    gradient = hessian.gradient()
    pull = np.zeros(point.size)
    vector = None
    if runs.grouped:
        norms = runs.spread(np.sqrt(runs.pool(point**2)))
        strengths = runs.spread(runs.strengths)
        free &= (norms > 0) | (strengths == 0)
        norms = np.where(norms > 0, norms, 1)
        pull = strengths / norms
        vector = np.sqrt(pull) * point / norms
    if not free.any():
        return False
    target = -(gradient + l1 * np.sign(point) + (l2 + pull) * point)
    direction = hessian.solve(free, Bending(l2 + pull, vector, runs), target, tolerance)

    # The length at which each entry reaches its edge, and each group its nearest point to zero.
    reach = np.where(
        direction == 0, np.inf, (np.where(direction > 0, upper, lower) - point) / direction
    )
    turns = np.full(point.size, np.inf)
    if runs.grouped:
        inward = -runs.pool(point * direction)
        turns = runs.spread(
            np.where((inward > 0) & (runs.strengths > 0), runs.pool(point**2) / inward, np.inf)
        )
    edge = min(reach.min(), turns.min(), 1.0) * (1 + 1e-12)
    lengths = [length for length in (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3) if length > edge]
    for length in [*lengths, min(edge, 1.0), edge / 2, edge / 8]:
        trial = np.where(length >= turns, 0, np.clip(point + length * direction, lower, upper))
        move = trial - point
        curvature, make = hessian.try_move(move)
        if matrices.dot(gradient, move) + curvature / 2 + runs.change(point, trial) < 0:
            point[:] = trial
            make()
            return edge < 1
    return False
