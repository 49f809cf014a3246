"""A bound on how far a point of a linear problem is from the optimum.

For any slopes θ, one for each output, Fenchel's inequality gives

    optimum ≥ Σᵢ wᵢ (θᵢ oᵢ − ℓ*(θᵢ, yᵢ)) − φ*(−Aᵀ(wθ)),    o being the offset.

The point's own slopes serve, after two repairs that make φ* finite. Along a direction in which φ
does not grow, such as the intercept, Aᵀ(wθ) must vanish: the slopes become those that a Newton step
in these directions predicts. Then they are scaled into the dual ball of φ's norm. With no penalty
at all, the gap that is left is Newton's decrement, which no change of variables affects.
"""

import math
from typing import Any

import numpy as np

from polyax._problems import matrices, newton_system
from polyax._problems.data import Data
from polyax._problems.newton_system import System
from polyax._problems.penalty import Entrywise, General, Penalty
from polyax._problems.problem import Certificate, Evaluation
from polyax._problems.products import Products
from polyax.losses._bound import Curvature, RowLosses
from polyax.losses._classification import SquaredHinge

_EPS = float(np.finfo(np.float64).eps)
_RUNAWAY = 0.3  # a Newton step that gains nothing, yet moves an output this far, has no end


def certify(
    data: Data, losses: RowLosses, penalty: Penalty, now: Evaluation, size: float
) -> Certificate:
    """`size` is the point's, in units whose square is a loss."""
    if not np.isfinite(now.objective + now.residual):
        return Certificate(math.inf)
    found = _certify(data, losses, penalty, now)
    if found.proven or not np.isfinite(found.excess):
        return found._replace(excess=found.excess + data.rounding * (now.objective + size**2))
    # Where huge coefficients cancel, the objective is known no better than this.
    root = math.sqrt(abs(now.objective))
    return found._replace(excess=max(found.excess - root * min(_EPS * size, 1e-4 * root), 0.0))


def _certify(data: Data, losses: RowLosses, penalty: Penalty, now: Evaluation) -> Certificate:
    """For a loss that is not convex, the gap of its convex majorant measures stationarity."""
    products = data.products
    intercept = data.centre is not None
    total = products.processes.total
    convex = not losses.loss.weak_convexity
    slopes = now.slopes
    if not convex:
        losses = losses.majorant(now.outputs)
        slopes = losses.slopes(now.outputs)
    pull = -now.gradient
    flat = penalty.flat(now.point, -now.gradient)
    level = isinstance(penalty, General) and penalty.ignores_level
    unpenalized = isinstance(penalty, Entrywise) and bool(flat.all()) and not penalty.boxed
    if unpenalized and not losses.kinked:
        return _by_decrement(products, losses, now.outputs, slopes, flat)
    direct = True
    balanced = True
    runaway = False
    decrement = 0.0
    if flat.any() or level:
        free, chosen = _flat_directions(products, flat, level)
        curvature = _give(losses, now.outputs, slopes)
        change, decrement, direct = _newton(System(free, curvature, 0.0, chosen), losses, slopes)
        runaway = bool(level or flat[: len(flat) - intercept].any()) and _runs_away(
            free, losses, slopes, change
        )
        before = slopes
        slopes = slopes + curvature.times(change) / losses.weights
        balanced = _is_balanced(free, losses, abs(before) + abs(slopes), slopes, chosen)
        pull = np.where(flat, 0, -products.backward(losses.weights * slopes))

    if not penalty.has_conjugate:
        return Certificate()
    primal = total(losses.value(now.outputs)) + (cost := penalty.value(now.point))
    shift = 0.0 if data.offset is None else total(np.sum(losses.weights * slopes * data.offset))
    for inward in (1 - 1e-15, 1 - 1e-8):  # the repair may push a slope just over the domain's edge
        pairs = penalty.conjugates(inward * pull)
        gap = np.min(
            [
                primal
                + total(losses.conjugate(inward * factor * slopes))
                - inward * factor * shift
                + rest
                for factor, rest in pairs
            ]
        )
        if gap < math.inf:
            break
    # The sums above cancel, and the bound must hold for what they round to as well.
    terms = primal + total(np.sum(losses.weights * abs(slopes * now.outputs)))
    gap = max(gap, 0.0) + 8 * _EPS * terms if gap < math.inf else math.inf
    if not direct:  # the repair is inexact, and what is left is an estimate
        gap += decrement
    elif not balanced:
        gap = math.inf
    gap = min(gap, primal)  # no loss is negative, and no penalty
    return Certificate(float(gap), convex and direct and not unpenalized, runaway, cost == 0)


def _newton(
    system: System, losses: RowLosses, slopes: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """What Newton's step does to the outputs, its decrement, and whether it is exact."""
    target = -system.products.backward(losses.weights * slopes)
    step, direct = newton_system.solve(system, target)
    return system.products.forward(step), float(np.sum(step * target)), direct


def _runs_away(free: Products, losses: RowLosses, slopes: np.ndarray, change: np.ndarray) -> bool:
    spread = change - change.mean(axis=1, keepdims=True) if losses.coupled else change
    moving = (abs(spread) > _RUNAWAY) & losses.vanishing & (slopes != 0)
    return losses.recedes and bool(free.processes.total(moving.sum()))


def _by_decrement(
    products: Products, losses: RowLosses, outputs: np.ndarray, slopes: np.ndarray, flat: np.ndarray
) -> Certificate:
    """Newton's decrement, without the rows whose loss the step would take to zero.

    Their curvature would be gone after the step, and one long row could hide all that the others
    have to gain. Leaving them out lowers the optimum by no more than their loss.
    """
    curvature = losses.firm_curvature(outputs, slopes)
    total = products.processes.total

    def by_row(terms: np.ndarray) -> np.ndarray:
        return terms.reshape(len(terms), -1).sum(axis=1)

    may_go = by_row(~losses.vanishing) == 0
    runaway = False
    gone = may_go & (by_row(abs(slopes)) == 0)
    for _ in range(3):
        system = System(products, curvature.of_rows(slice(None), 1.0 * ~gone), 0.0, flat)
        left = slopes * matrices.along_rows(~gone, slopes)
        change, decrement, _ = _newton(system, losses, left)
        runaway |= _runs_away(products, losses, left, change)
        after = left + system.curvature.times(change) / losses.weights
        going = may_go & ~gone & (by_row(left * after) <= 0.1 * by_row(left**2))
        if not total(going.sum()):
            break
        gone |= going
    lost = total(losses.by_row(outputs)[gone].sum()) if total(gone.sum()) else 0.0
    return Certificate(decrement + lost, False, runaway, True)


def _flat_directions(
    products: Products, flat: np.ndarray, level: bool
) -> tuple[Products, np.ndarray]:
    """The columns along which φ does not grow, and which of their entries are meant."""
    rows = flat.reshape(len(flat), -1).any(axis=1)
    if level:
        directions = np.c_[~rows, rows] if rows.any() else np.ones((rows.size, 1))
        chosen = np.ones((directions.shape[1], *flat.shape[1:]), bool)
        return Products(products.forward(1.0 * directions), products.processes), chosen
    return products.of_columns(slice(None) if rows.all() else np.flatnonzero(rows)), flat[rows]


def _give(losses: RowLosses, outputs: np.ndarray, slopes: np.ndarray) -> Curvature:
    """How freely each slope can change without leaving the domain of ℓ*."""
    if not losses.kinked:
        curvature = losses.curvature(outputs, slopes)
        on_edge = slopes == 0 if isinstance(losses.loss, SquaredHinge) else False
        return curvature._replace(own=np.where(on_edge, 0, curvature.own))
    below, above = losses.slope_range()
    return Curvature(losses.weights * (slopes - below) * (above - slopes))


def _is_balanced(
    free: Products, losses: RowLosses, sizes: np.ndarray, slopes: np.ndarray, chosen: Any
) -> bool:
    """Whether the repair worked. It cannot where the rows that matter have no curvature."""
    # The classes' slopes are differences of probabilities, and are rounded like those.
    terms = losses.weights * (sizes + 1e-4 * losses.coupled)
    bounds = np.sqrt(free.rows * free.column_squares(terms**2))
    return bool(np.all((abs(free.backward(losses.weights * slopes)) <= 1e-11 * bounds)[chosen]))
