"""The least point of a quadratic model plus the penalty, on a working set.

Coordinate descent finds out which entries are zero or on a bound, and crawls where columns are
correlated. Newton's method on the other entries does not mind correlation, and cannot change the
set. So the two take turns.
"""

import numpy as np

from polyax._problems import matrices
from polyax._solvers.linear.hessians import Bending, Hessian
from polyax._solvers.linear.working_set import WorkingSet

_ROUNDS = 60
_NEWTON_STEPS = 2
_ROUNDING = 1e-31  # of the squared length of the point


def minimize(
    hessian: Hessian, runs: WorkingSet, start: np.ndarray, gradient: np.ndarray, forcing: float
) -> np.ndarray:
    """Goes on until a sweep moves no more than `forcing` times as far as the first."""
    point, blocks = start.copy(), (runs.starts, runs.strengths, hessian.bounds)
    settings = np.array(
        [np.broadcast_to(field, point.shape) for field in runs.entrywise.fields], float
    )
    everything = np.arange(runs.strengths.size)
    hessian.start(gradient)
    moved = hessian.sweep(point, blocks, settings, everything)
    enough = max(forcing**2 * moved, _ROUNDING * np.sum(runs.spread(hessian.bounds) * point**2))
    for _ in range(_ROUNDS):
        in_use = np.flatnonzero(runs.pool(abs(point)))
        for sweeps in range(3 * hessian.patience):
            last, moved = moved, hessian.sweep(point, blocks, settings, in_use)
            hopeless = moved * min(moved / (last or 1), 1) ** (2 * hessian.patience) > enough
            if moved <= enough or (sweeps >= hessian.patience and hopeless):
                break
        if moved > enough:
            for _ in range(_NEWTON_STEPS):
                if not _newton_step(hessian, runs, point, max((enough / moved) ** 0.5 / 2, 1e-3)):
                    break
        if (moved := hessian.sweep(point, blocks, settings, everything)) <= enough:
            break
    return point


def _newton_step(hessian: Hessian, runs: WorkingSet, point: np.ndarray, tolerance: float) -> bool:
    """Moves the point within its orthant. Returns whether it met the edge, and so can go on."""
    l1, l2, lower, upper = runs.entrywise.fields
    lower = np.where((point > 0) & (l1 > 0), np.maximum(lower, 0), lower)
    upper = np.where((point < 0) & (l1 > 0), np.minimum(upper, 0), upper)
    free = (point > lower) & (point < upper) & ((point != 0) | (l1 == 0))
    gradient, pull, vector = hessian.gradient(), np.zeros(point.size), None
    if runs.grouped:
        norms, strengths = runs.spread(np.sqrt(runs.pool(point**2))), runs.spread(runs.strengths)
        free &= (norms > 0) | (strengths == 0)
        pull = strengths / (norms := np.where(norms > 0, norms, 1))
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
        curvature, make = hessian.try_move(move := trial - point)
        if matrices.dot(gradient, move) + curvature / 2 + runs.change(point, trial) < 0:
            point[:] = trial
            make()
            return edge < 1
    return False
