"""The time that a solver needs to reach an objective value, set-up included."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import polyax

LIMIT = 25.0  # seconds: a miss that takes over half of this is a peer's last try


@dataclasses.dataclass(frozen=True)
class Course:
    """`logistic or squared loss + l1 ‖x‖₁ + l2/2 ‖x‖²`, without an intercept."""

    features: Any
    targets: np.ndarray
    l1: float = 0.0
    l2: float = 0.0
    logistic: bool = True

    def problem(self) -> polyax.Problem:
        loss = polyax.losses.logistic() if self.logistic else polyax.losses.squared()
        r = polyax.regularizers
        penalty = r.l1(self.l1) if self.l1 else r.squared_l2(self.l2)
        return polyax.linear_problem(self.features, self.targets, loss, penalty)

    def objective(self, x: np.ndarray) -> float:
        z = self.features @ x
        y = self.targets
        losses = np.logaddexp(0, -y * z) if self.logistic else (z - y) ** 2
        return losses.mean() + self.l1 * np.abs(x).sum() + self.l2 / 2 * x @ x

    def optimum(self, tol: float = 1e-9) -> float:
        return self.objective(polyax.solve(self.problem(), tol=tol).params)


def until(course: Course, target: float, method: Any, **options: Any) -> tuple[float, float]:
    """The seconds and the epochs after which Polyax is at `target`, or infinity for both."""
    began = time.perf_counter()
    problem = course.problem()
    set_up = time.perf_counter() - began
    with warnings.catch_warnings(action="ignore", category=polyax.ConvergenceWarning):
        history = polyax.solve(problem, method, **options).history
    reached = np.flatnonzero(history["objective"] <= target)
    return (set_up + history["seconds"][reached[0]], reached[0]) if reached.size else (np.inf,) * 2


def ours(course: Course, target: float, method: str, repeats: int, **options: Any) -> str:
    """The first call, with nothing compiled by JAX, and the median of later ones with new seeds."""
    jax.clear_caches()
    first, *later = (until(course, target, method, seed=s, **options) for s in range(1 + repeats))
    seconds, epochs = np.median(later, axis=0)
    if not np.isfinite(seconds):
        return f"not within {options['max_epochs']} epochs"
    return f"{seconds:.2f} (first call {first[0]:.2f}; {epochs:.0f} epochs)"


def peer(course: Course, target: float, make: Callable[[Any], Any], ladder: Iterable[Any]) -> str:
    """Fits with stricter and stricter settings, and times the first that reaches `target`.

    A peer cannot be stopped at the target, so the time of its last miss is given too.
    """

    def fit(setting: Any) -> tuple[float, bool]:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            x = make(setting).fit(course.features, course.targets).coef_.ravel()
        seconds = time.perf_counter() - began
        gap = course.objective(x) - target
        print(f"  a peer ends {gap:+.0e} from the target in {seconds:.2f} s", file=sys.stderr)
        return seconds, gap <= 0

    missed = 0.0
    for setting in ladder:
        seconds, reached = fit(setting)
        if reached:
            seconds = min(seconds, fit(setting)[0]) if seconds < LIMIT / 5 else seconds
            return f"{seconds:.2f}" + f" (missed after {missed:.2f})" * (missed > 0)
        if (missed := seconds) > LIMIT / 2:
            break
    return f"over {missed:.0f}"


def scikit_learn(course: Course, target: float, solver: str, start: float) -> str:
    """A `start` of 1 or more is a number of iterations to double, else a tolerance to halve."""
    from sklearn.linear_model import LogisticRegression

    def make(rung: int) -> Any:
        stop = {"tol": start / 2**rung, "max_iter": 10**5}
        return LogisticRegression(
            C=1 / (len(course.targets) * (course.l1 or course.l2)),
            l1_ratio=float(course.l1 > 0),
            solver=solver,
            fit_intercept=False,
            random_state=0,
            **({"tol": 1e-15, "max_iter": int(start) * 2**rung} if start >= 1 else stop),
        )

    return peer(course, target, make, range(20))
