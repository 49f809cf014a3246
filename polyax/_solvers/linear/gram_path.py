"""A whole path of reduced least squares in one compiled loop, for cross-validation.

A strength then takes microseconds, and Python alone would take a millisecond. The Hessian H is
constant and regular, so a subgradient s of the objective proves an excess of at most sᵀH⁻¹s / 2.
"""

import numpy as np

from polyax._base import extras
from polyax._problems.linear import LinearObjective
from polyax._solvers.linear import coordinate_descent, sweeping


def points(
    problem: LinearObjective, strengths: np.ndarray, excess: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """A point for each of the falling strengths, and whether it is within this relative excess."""
    data = problem.data
    penalty = problem.entrywise
    if not (data.rounding and penalty and problem.origin.ndim == 1 and extras.has_numba()):
        return None
    hessian = 2 * data.products.gram(data.weights)
    start = problem.evaluate(problem.origin)
    settings = np.array([np.broadcast_to(field, len(hessian)) for field in penalty.fields], float)
    least = data.weights[-1] * data.targets[-1] ** 2  # which no fit removes
    path = sweeping.fastest(coordinate_descent.gram_path, 1000)
    found = path(hessian, start.gradient.copy(), settings, strengths, 1e-2 * excess * least)
    scaled = penalty.times(strengths[:, None])
    steps = problem.steps
    ahead = scaled.prox(found - steps * (found @ hessian + start.gradient), steps)
    slopes = (ahead - found) @ hessian - (ahead - found) / steps
    bounds = np.sum(slopes.T * np.linalg.solve(hessian, slopes.T), axis=0) / 2
    return ahead, (bounds >= 0) & (bounds <= excess * least)
