"""A bound on how far a point of a linear problem is from the optimum.

For any slopes θ, one for each output, Fenchel's inequality gives

    optimum ≥ Σᵢ wᵢ (θᵢ oᵢ − ℓ*(θᵢ, yᵢ)) − φ*(−Aᵀ(wθ)),    o being the offset.

The point's own slopes serve, after two repairs that make φ* finite. Along a direction in which φ
does not grow, such as the intercept, Aᵀ(wθ) must vanish: the slopes become those that a Newton step
in these directions predicts. Then they are scaled into the dual ball of φ's norm. With no penalty
at all, the gap that is left is Newton's decrement, which no change of variables affects.
"""

import math
from typing import NamedTuple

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


class _NewtonStep(NamedTuple):
    """What Newton's step does to the outputs, its decrement, and whether it is exact."""

    change: np.ndarray
    decrement: float
    exact: bool


class _FlatDirections(NamedTuple):
    """The columns along which φ does not grow, and which of their entries are meant."""

    products: Products
    chosen: np.ndarray


class _DualPoint(NamedTuple):
    """The slopes θ that enter the bound. The defaults are for those that needed no repair.

    Attributes:
        slopes: θ.
        pull: −Aᵀ(wθ), taken to be zero along the flat directions.
        exact: Whether the Newton step of the repair was solved exactly.
        balanced: Whether the pull along the flat directions is zero indeed, but for rounding.
        runaway: Whether the objective falls for ever along one of them.
        decrement: That of the Newton step.
    """

    slopes: np.ndarray
    pull: np.ndarray
    exact: bool = True
    balanced: bool = True
    runaway: bool = False
    decrement: float = 0.0


def certify(
    data: Data, losses: RowLosses, penalty: Penalty, now: Evaluation, size: float
) -> Certificate:
    """`size` is the point's, in units whose square is a loss."""
    if not np.isfinite(now.objective + now.residual):
        return Certificate(math.inf)
    certificate = _certify(data, losses, penalty, now)
    if certificate.proven or not np.isfinite(certificate.excess):
        # A bound must also cover the rounding of reduced rows.
        rounding = data.rounding * (now.objective + size**2)
        return certificate._replace(excess=certificate.excess + rounding)
    # Where huge coefficients cancel, the objective is known no better than this.
    root = math.sqrt(abs(now.objective))
    noise = root * min(_EPS * size, 1e-4 * root)
    return certificate._replace(excess=max(certificate.excess - noise, 0.0))


def _certify(data: Data, losses: RowLosses, penalty: Penalty, now: Evaluation) -> Certificate:
    """For a loss that is not convex, the gap of its convex majorant measures stationarity."""
    convex = not losses.loss.weak_convexity
    slopes = now.slopes
    if not convex:
        losses = losses.majorant(now.outputs)
        slopes = losses.slopes(now.outputs)

    pull = -now.gradient
    flat = penalty.flat(now.point, pull)
    ignores_level = isinstance(penalty, General) and penalty.ignores_level
    unpenalized = isinstance(penalty, Entrywise) and bool(flat.all()) and not penalty.boxed
    if unpenalized and not losses.kinked:
        return _by_decrement(data.products, losses, now.outputs, slopes, flat)

    if flat.any() or ignores_level:
        dual = _repaired(data, losses, now.outputs, slopes, flat, ignores_level)
    else:
        dual = _DualPoint(slopes, pull)
    if not penalty.has_conjugate:
        return Certificate()

    penalty_value = penalty.value(now.point)
    primal = data.products.processes.total(losses.value(now.outputs)) + penalty_value
    gap = _gap(data, losses, penalty, now.outputs, primal, dual)
    if not dual.exact:  # what is left is then an estimate
        gap += dual.decrement
    elif not dual.balanced:
        gap = math.inf
    gap = min(gap, primal)  # no loss is negative, and no penalty
    return Certificate(
        excess=float(gap),
        proven=convex and dual.exact and not unpenalized,
        unattained=dual.runaway,
        may_vanish=penalty_value == 0,
    )


def _repaired(
    data: Data,
    losses: RowLosses,
    outputs: np.ndarray,
    slopes: np.ndarray,
    flat: np.ndarray,
    ignores_level: bool,
) -> _DualPoint:
    """The slopes that a Newton step along the flat directions predicts."""
    directions = _flat_directions(data.products, flat, ignores_level)
    curvature = _leeway(losses, outputs, slopes)
    system = System(directions.products, curvature, 0.0, directions.chosen)
    step = _newton(system, losses, slopes)

    flat_features = flat if data.centre is None else flat[:-1]  # the last row is the intercept
    may_run_away = bool(ignores_level or flat_features.any())
    runaway = may_run_away and _runs_away(directions.products, losses, slopes, step.change)

    repaired = slopes + curvature.times(step.change) / losses.weights
    balanced = _is_balanced(directions, losses, slopes, repaired)
    pull = np.where(flat, 0, -data.products.backward(losses.weights * repaired))
    return _DualPoint(repaired, pull, step.exact, balanced, runaway, step.decrement)


def _gap(
    data: Data,
    losses: RowLosses,
    penalty: Penalty,
    outputs: np.ndarray,
    primal: float,
    dual: _DualPoint,
) -> float:
    """`primal` less the best of the bounds that multiples of the dual point give."""
    total = data.products.processes.total
    offset_term = 0.0
    if data.offset is not None:
        offset_term = total(np.sum(losses.weights * dual.slopes * data.offset))

    for inward in (1 - 1e-15, 1 - 1e-8):  # the repair may push a slope just over the domain's edge
        gaps = []
        for conjugate in penalty.conjugates(inward * dual.pull):
            factor = inward * conjugate.factor
            loss_conjugate = total(losses.conjugate(factor * dual.slopes))
            gaps.append(primal + loss_conjugate - factor * offset_term + conjugate.value)
        gap = np.min(gaps)  # unlike `min`, it keeps a NaN
        if gap < math.inf:
            break

    # The sums above cancel, and the bound must hold for what they round to as well.
    magnitude = primal + total(np.sum(losses.weights * abs(dual.slopes * outputs)))
    if gap < math.inf:
        return max(gap, 0.0) + 8 * _EPS * magnitude
    return math.inf


def _newton(system: System, losses: RowLosses, slopes: np.ndarray) -> _NewtonStep:
    target = -system.products.backward(losses.weights * slopes)
    direction, exact = newton_system.solve(system, target)
    change = system.products.forward(direction)
    decrement = float(np.sum(direction * target))
    return _NewtonStep(change, decrement, exact)


def _runs_away(
    products: Products, losses: RowLosses, slopes: np.ndarray, change: np.ndarray
) -> bool:
    """Whether a step moves far an output whose loss reaches zero only at infinity."""
    if losses.coupled:  # a shift of all the classes' scores alike is no move
        change = change - change.mean(axis=1, keepdims=True)
    moving = (abs(change) > _RUNAWAY) & losses.vanishing & (slopes != 0)
    return losses.recedes and bool(products.processes.total(moving.sum()))


def _row_sums(terms: np.ndarray) -> np.ndarray:
    return terms.reshape(len(terms), -1).sum(axis=1)


def _by_decrement(
    products: Products, losses: RowLosses, outputs: np.ndarray, slopes: np.ndarray, flat: np.ndarray
) -> Certificate:
    """Newton's decrement, without the rows whose loss the step would take to zero.

    Their curvature would be gone after the step, and one long row could hide all that the others
    have to gain. Leaving them out lowers the optimum by no more than their loss.
    """
    curvature = losses.firm_curvature(outputs, slopes)
    total = products.processes.total
    droppable = _row_sums(~losses.vanishing) == 0
    dropped = droppable & (_row_sums(abs(slopes)) == 0)
    runaway = False
    for _ in range(3):
        kept = ~dropped
        kept_curvature = curvature.of_rows(slice(None), 1.0 * kept)
        kept_slopes = slopes * matrices.along_rows(kept, slopes)
        step = _newton(System(products, kept_curvature, 0.0, flat), losses, kept_slopes)
        runaway |= _runs_away(products, losses, kept_slopes, step.change)

        # A row goes if the step would leave it a tenth of its slope or less.
        predicted = kept_slopes + kept_curvature.times(step.change) / losses.weights
        fading = _row_sums(kept_slopes * predicted) <= 0.1 * _row_sums(kept_slopes**2)
        newly_dropped = droppable & kept & fading
        if not total(newly_dropped.sum()):
            break
        dropped |= newly_dropped

    dropped_loss = 0.0
    if total(dropped.sum()):
        dropped_loss = total(losses.by_row(outputs)[dropped].sum())
    return Certificate(step.decrement + dropped_loss, unattained=runaway, may_vanish=True)


def _flat_directions(products: Products, flat: np.ndarray, ignores_level: bool) -> _FlatDirections:
    flat_rows = flat.reshape(len(flat), -1).any(axis=1)
    if not ignores_level:
        columns = slice(None) if flat_rows.all() else np.flatnonzero(flat_rows)
        return _FlatDirections(products.of_columns(columns), flat[flat_rows])
    # One direction shifts all the penalized rows alike, and another the intercept, if there is one.
    shifts = np.c_[~flat_rows, flat_rows] if flat_rows.any() else np.ones((flat_rows.size, 1))
    images = products.forward(1.0 * shifts)
    chosen = np.ones((shifts.shape[1], *flat.shape[1:]), bool)
    return _FlatDirections(Products(images, products.processes), chosen)


def _leeway(losses: RowLosses, outputs: np.ndarray, slopes: np.ndarray) -> Curvature:
    """How freely each slope can change without leaving the domain of ℓ*."""
    if losses.kinked:
        below, above = losses.slope_range()
        return Curvature(losses.weights * (slopes - below) * (above - slopes))
    curvature = losses.curvature(outputs, slopes)
    on_edge = slopes == 0 if isinstance(losses.loss, SquaredHinge) else False
    return curvature._replace(own=np.where(on_edge, 0, curvature.own))


def _is_balanced(
    directions: _FlatDirections, losses: RowLosses, slopes: np.ndarray, repaired: np.ndarray
) -> bool:
    """Whether the repair worked. It cannot where the rows that matter have no curvature."""
    products = directions.products
    sizes = abs(slopes) + abs(repaired)
    # The classes' slopes are differences of probabilities, and are rounded like those.
    terms = losses.weights * (sizes + 1e-4 * losses.coupled)
    # By Cauchy and Schwarz, this lies above the sum of the terms' sizes in each column.
    scales = np.sqrt(products.rows * products.column_squares(terms**2))
    imbalance = abs(products.backward(losses.weights * repaired))
    negligible = imbalance <= 1e-11 * scales
    return bool(np.all(negligible[directions.chosen]))
