"""Newton's method with early-stopped conjugate gradients, where "auto" starts on sparse data.

Rare columns, which slow every stochastic method down, are what the Hessian's diagonal puts right.
"""

import functools
from collections.abc import Callable, Generator

import numpy as np

from polyax._implicit.newton import conjugate_gradients
from polyax._problems import matrices
from polyax._problems.base import Evaluation
from polyax._problems.linear import LinearProblem
from polyax._solvers.options import Options
from polyax._solvers.proximal_point import settled

_FORCING = 0.1
_PRODUCTS = 250
_ITERATIONS = 30
_LONGEST_STEP = 4.0


def suits(problem: LinearProblem, options: Options) -> bool:
    """Whether the problem is sparse, smooth and convex, and the user has set no step."""
    entrywise = problem._targets.shape[1:] == problem._shape[1:]
    smooth = problem._terms is not None and problem._terms.smooth
    untuned = options.learning_rate is None and options.batch_size is None
    return problem._sparse and smooth and entrywise and untuned and not problem._loss.weak_convexity


def run(
    problem: LinearProblem, now: Evaluation, options: Options
) -> Generator[Evaluation, None, Evaluation]:
    """One step an epoch for as long as that goes well. Returns the last point."""
    squares = matrices.squared(problem._matrix).T
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            trial = problem._evaluate(_step(problem, now, squares))
        if not trial.beats(now, problem._dtype):
            break
        yield (now := settled(problem, trial, options))
    return now


def _step(problem: LinearProblem, now: Evaluation, squares: matrices.Matrix) -> np.ndarray:
    assert problem._terms is not None
    matrix, loss, targets, ridge = (
        problem._matrix,
        problem._loss,
        problem._targets,
        problem._terms.l2,
    )
    weights, transposed = matrices.along_rows(problem._weights, now.outputs), matrix.T
    curvature = loss._root(now.outputs, targets, weights).diagonal ** 2
    damping = ridge + 1e-10 / problem._steps  # the Huber and hinge losses have flat parts
    direction = conjugate_gradients(
        lambda x: transposed @ (curvature * (matrix @ x)) + damping * x,
        -(now.gradient + ridge * now.point),
        matrices.dot,
        tolerance=_FORCING,
        max_iterations=_PRODUCTS,
        diagonal=squares @ curvature + damping,
    )
    change, pull = matrix @ direction, ridge * direction
    first, second = matrices.dot(pull, now.point), matrices.dot(pull, direction)

    @functools.cache  # `brentq` asks again for the ends of its bracket
    def slope(length: float) -> float:
        slopes = weights * loss.derivative(now.outputs + length * change, targets)
        return matrices.dot(slopes, change) + first + length * second

    return now.point + _lowest(slope) * direction


def _lowest(slope: Callable[[float], float]) -> float:
    """About where a convex function is lowest, from its slope."""
    from scipy.optimize import brentq

    length = 1.0
    while (at_end := slope(length)) < 0 and length < _LONGEST_STEP:
        length *= 2
    if not (at_end > 0 > slope(start := length / 2 if length > 1 else 0.0)):
        return length
    return brentq(slope, start, length, xtol=1e-30, rtol=0.05, disp=False)
