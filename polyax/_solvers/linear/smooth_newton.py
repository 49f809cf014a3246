"""Newton's method on a smooth problem: exact if it is small, else with truncated iterations."""

import functools
from collections.abc import Callable, Generator

import numpy as np

from polyax._problems import matrices, newton_system
from polyax._problems.linear import LinearObjective
from polyax._problems.newton_system import System
from polyax._problems.problem import Evaluation
from polyax._solvers.linear.working_set import is_tall

_FORCING = 0.03
_SPARSE_FORCING = 0.1
_ITERATIONS = 60
_ROUGH_ITERATIONS = 15  # after which what is left lies between collinear columns
_LONGEST_STEP = 4.0


def suits(problem: LinearObjective) -> bool:
    if problem.entrywise is None or not problem.entrywise.smooth:
        return False
    products = problem.data.products
    return products.sparse or products.rows >= products.width or problem.origin.size <= 500


def goes_first(problem: LinearObjective) -> bool:
    """Whether there is nothing to gain from the sampled Hessians of `proximal_newton`."""
    size = problem.origin.size
    smooth = problem.entrywise is not None and problem.entrywise.smooth
    sampled = is_tall(problem.data) and problem.origin.ndim == 1
    return smooth and not (sampled and size <= min(problem.rows / 10, 2500))


def run(problem: LinearObjective, now: Evaluation) -> Generator[Evaluation, None, Evaluation]:
    """One step an epoch for as long as that goes well. Returns the last point."""
    forcing = _SPARSE_FORCING if problem.data.products.sparse else _FORCING
    for count in range(_ITERATIONS):
        rough = count < _ROUGH_ITERATIONS or problem.data.products.sparse
        with np.errstate(all="ignore"):
            trial = _step(problem, now, forcing if rough else None)
        if not trial.beats(now, problem.dtype):
            break
        now = trial
        yield now
    return now


def _step(problem: LinearObjective, now: Evaluation, forcing: float | None) -> Evaluation:
    assert problem.entrywise is not None
    products = problem.data.products
    ridge = problem.entrywise.l2
    losses = problem.losses.majorant(now.outputs)
    target = -(now.gradient + ridge * now.point)
    system = System(
        products, losses.firm_curvature(now.outputs, now.slopes), ridge, np.ones(target.shape, bool)
    )
    direction, exact = newton_system.solve(system, target, forcing)
    if exact and problem.losses.is_quadratic:
        return problem.evaluate(now.point + direction)
    change = products.forward(direction)
    pull = ridge * direction
    first = matrices.dot(pull, now.point)
    second = matrices.dot(pull, direction)

    @functools.lru_cache(1)
    def ahead(length: float) -> tuple[np.ndarray, np.ndarray]:
        outputs = now.outputs + length * change
        return outputs, losses.slopes(outputs)

    @functools.cache  # `brentq` asks again for the ends of its bracket
    def slope(length: float) -> float:
        if not length:
            return -matrices.dot(target, direction)
        return products.row_dot(losses.weights * ahead(length)[1], change) + first + length * second

    length = _lowest(slope)
    # An exact step may be one between collinear columns, whose outputs must not gather rounding.
    known = () if exact or losses is not problem.losses else ahead(length)
    return problem.evaluate(now.point + length * direction, *known)


def _lowest(slope: Callable[[float], float]) -> float:
    """About where a convex function is lowest, from its slope."""
    from scipy.optimize import brentq

    if abs(slope(1.0)) <= -0.05 * slope(0.0):
        return 1.0
    length = 1.0
    while not slope(length) < -1e6 * slope(0.0) and length > 1e-30:  # an exponential has run away
        length /= 2
    while slope(length) < 0 and length < _LONGEST_STEP:
        length *= 2
    start = length / 2 if slope(length / 2) < 0 else 0.0
    if not (np.inf > slope(length) > 0 > slope(start)):
        return length if slope(length) <= 0 else start
    return brentq(slope, start, length, xtol=1e-30, rtol=0.05, disp=False)
