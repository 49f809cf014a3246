"""Newton's method on a smooth problem: exact if it is small, else with truncated iterations."""

import functools
from collections.abc import Callable, Generator

import numpy as np

from polyax._problems import matrices, newton_system
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation

_FORCING = 0.1
_PRODUCTS = 250
_ITERATIONS = 60
_LONGEST_STEP = 4.0
_CHEAP = 1e9  # flops for an exact Hessian


def suits(problem: LinearObjective) -> bool:
    if problem.entrywise is None or not problem.entrywise.smooth:
        return False
    rows, columns = problem.rows, problem.matrix.shape[1]
    return problem.sparse or rows >= columns or problem.origin.size <= 500


def goes_first(problem: LinearObjective) -> bool:
    """Whether there is nothing to gain from the sampled Hessians of `proximal_newton`."""
    if problem.entrywise is None or not problem.entrywise.smooth:
        return False
    size = problem.origin.size
    return problem.sparse or size > min(problem.rows / 10, 2500) or problem.rows * size**2 <= _CHEAP


def run(problem: LinearObjective, now: Evaluation) -> Generator[Evaluation, None, Evaluation]:
    """One step an epoch for as long as that goes well. Returns the last point."""
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            trial = problem.evaluate(_step(problem, now))
        if not trial.beats(now, problem.dtype):
            break
        yield (now := trial)
    return now


def _step(problem: LinearObjective, now: Evaluation) -> np.ndarray:
    assert problem.entrywise is not None
    products, ridge = problem.products, problem.entrywise.l2
    losses = problem.losses.majorant(now.outputs)
    curvature, target = losses.firm_curvature(now.outputs), -(now.gradient + ridge * now.point)
    size = now.point.size
    if newton_system.is_direct(products, size) and (
        not problem.sparse or problem.rows * size**2 <= _CHEAP
    ):
        direction = newton_system.solve(
            products, curvature, ridge, target, np.ones(target.shape, bool)
        )
    else:
        damping = ridge + 1e-10 / problem.steps
        direction = newton_system.iterate(
            products, curvature, damping, target, None, _FORCING, _PRODUCTS
        )
    change, pull = products.forward(direction), ridge * direction
    first, second = matrices.dot(pull, now.point), matrices.dot(pull, direction)

    @functools.cache  # `brentq` asks again for the ends of its bracket
    def slope(length: float) -> float:
        slopes = losses.weights * losses.slopes(now.outputs + length * change)
        return products.row_dot(slopes, change) + first + length * second

    return now.point + _lowest(slope) * direction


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
