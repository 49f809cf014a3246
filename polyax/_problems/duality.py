"""A bound on how far a point of a linear problem is from the optimum.

For any slopes θ, one for each output, Fenchel's inequality gives

    optimum ≥ −Σᵢ wᵢ ℓ*(θᵢ, yᵢ) − φ*(−Aᵀ(wθ)).

The point's own slopes serve, after two repairs that make φ* finite. Along a direction in which φ
does not grow, such as the intercept, Aᵀ(wθ) must vanish: the slopes become those that a Newton step
in these directions predicts. Then they are scaled into the dual ball of φ's norm. With no penalty
at all, the gap that is left is Newton's decrement, which no change of variables affects.
"""

import math
from typing import Any

import numpy as np

from polyax._problems import newton_system
from polyax._problems.penalty import Entrywise, General, Penalty
from polyax._problems.problem import Certificate, Evaluation
from polyax._problems.products import Products
from polyax.losses._bound import Curvature, RowLosses
from polyax.losses._classification import SquaredHinge

_EPS = float(np.finfo(np.float64).eps)
_RUNAWAY = (
    0.3  # a Newton step that gains nothing, yet moves an output this far, has no end in sight
)


def certify(
    products: Products, losses: RowLosses, penalty: Penalty, now: Evaluation, intercept: bool
) -> Certificate:
    """For a loss that is not convex, the gap of its convex majorant measures stationarity."""
    total, convex = products.processes.total, not losses.loss.weak_convexity
    if not np.isfinite(now.objective + now.residual):
        return Certificate(math.inf)
    slopes = now.slopes
    if not convex:
        losses = losses.majorant(now.outputs)
        slopes = losses.slopes(now.outputs)
    pull, flat = -now.gradient, penalty.flat(now.point, -now.gradient)
    level = isinstance(penalty, General) and penalty.ignores_level
    unpenalized = isinstance(penalty, Entrywise) and bool(flat.all()) and not penalty.boxed
    by_decrement = unpenalized and not losses.kinked
    direct, balanced, runaway, decrement = True, True, False, 0.0
    if flat.any() or level:
        free, chosen = _flat_directions(products, flat, level)
        curvature = (
            losses.firm_curvature(now.outputs)
            if by_decrement
            else _give(losses, now.outputs, slopes)
        )
        target = -free.backward(losses.weights * slopes)
        step = newton_system.solve(free, curvature, 0.0, target, chosen)
        change, decrement = free.forward(step), float(np.sum(step * target))
        if losses.recedes and (level or flat[: len(flat) - intercept].any()):
            spread = change - change.mean(axis=1, keepdims=True) if losses.coupled else change
            runaway = bool(total(np.sum(abs(spread) > _RUNAWAY)))
        if by_decrement:
            return Certificate(decrement, False, runaway, True)
        slopes = slopes + curvature.times(change) / losses.weights
        direct = newton_system.is_direct(free, chosen.sum())
        balanced = _is_balanced(free, losses, slopes, chosen)
        pull = np.where(flat, 0, -products.backward(losses.weights * slopes))

    if not penalty.has_conjugate:
        return Certificate()
    primal = total(losses.value(now.outputs)) + (cost := penalty.value(now.point))
    for inward in (1 - 1e-15, 1 - 1e-8):  # the repair may push a slope just over the domain's edge
        pairs = penalty.conjugates(inward * pull)
        gap = np.min(
            [
                primal + total(losses.conjugate(inward * factor * slopes)) + rest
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
        curvature = losses.curvature(outputs)
        on_edge = slopes == 0 if isinstance(losses.loss, SquaredHinge) else False
        return curvature._replace(own=np.where(on_edge, 0, curvature.own))
    below, above = losses.slope_range()
    return Curvature(losses.weights * (slopes - below) * (above - slopes))


def _is_balanced(free: Products, losses: RowLosses, slopes: np.ndarray, chosen: Any) -> bool:
    """Whether the repair worked. It cannot where the rows that matter have no curvature."""
    size = free.processes.total(np.sum(losses.weights * slopes**2))
    bounds = np.sqrt(size * free.column_squares(losses.weights + 0 * slopes))
    return bool(np.all((abs(free.backward(losses.weights * slopes)) <= 1e-11 * bounds)[chosen]))
