"""What a method is given, and how it refuses a problem."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Objective

# A method that ends by itself returns the reason.
Epochs = Generator[Evaluation, None, str]


class Options(NamedTuple):
    name: str
    learning_rate: float | None
    batch_size: int | None
    max_epochs: int
    accuracy: float  # the residual to reach, not relative
    threads: int
    rng: np.random.Generator


def need_linear(problem: Objective, name: str) -> LinearObjective:
    if not isinstance(problem, LinearObjective):
        raise ValueError(f'"{name}" needs a `linear_problem`. For a `finite_sum`, use "svrg".')
    return problem


def need_bounded_curvature(problem: Objective, name: str) -> None:
    if isinstance(problem, LinearObjective) and problem.losses.loss.smoothness == np.inf:
        flaw = "has a kink" if problem.losses.kinked else "has no bound on its curvature"
        raise ValueError(
            f'"{name}" needs a smooth loss, and {problem.losses.loss} {flaw}. Use "auto".'
        )


def need_smooth(problem: Objective, name: str, instead: str = "saga") -> np.ndarray:
    """The strengths of a squared ℓ2 penalty, which is the only smooth regularizer."""
    if problem.entrywise is None or not problem.entrywise.smooth:
        raise ValueError(
            f'"{name}" needs a smooth problem, whose regularizer is `squared_l2` or None. '
            f'Use "auto" or "{instead}".'
        )
    return np.asarray(problem.entrywise.l2)


def need_convex(problem: Objective, name: str) -> np.ndarray:
    if isinstance(problem, LinearObjective) and problem.losses.loss.weak_convexity:
        raise ValueError(f'"{name}" needs a convex loss. Use "auto" or "saga".')
    return need_smooth(problem, name)


def need_strongly_convex(problem: Objective, name: str, instead: str) -> np.ndarray:
    strengths = need_convex(problem, name)
    if not strengths.min():
        raise ValueError(
            f'"{name}" needs a strong convexity μ above 0, from a `squared_l2` on every '
            f'parameter, and so no intercept. Here μ is 0. Use "auto" or "{instead}".'
        )
    return strengths
