"""A run's history, and the test for convergence."""

import functools
import time

import numpy as np

from polyax._base.progress_bar import ProgressBar
from polyax._problems.problem import Certificate, Evaluation, Objective
from polyax._solvers.options import Epochs
from polyax._solvers.solution import Solution

_BLOW_UP = 1e12
# A duality gap is of the first order in the residual, so at equal tolerances it would lag behind.
GAP_OVER_TOL = 100
_SEPARABLE = (
    "The classes are separable, or some counts are all zero, so the objective falls for ever as "
    "the coefficients grow. Add a penalty, such as `polyax.regularizers.squared_l2(1e-4)`."
)


class _Judged:
    """A point with its relative residual. Its certificate costs a pass, and is made on demand."""

    def __init__(self, problem: Objective, origin: Evaluation, now: Evaluation, tol: float) -> None:
        self._problem = problem
        self.now = now
        self._tol = tol
        reference = problem.reference(origin, now)
        self.residual = float(now.residual / reference if reference else np.sign(now.residual))

    @functools.cached_property
    def certificate(self) -> Certificate:
        return self._problem.certify(self.now)

    @property
    def exhausted(self) -> bool:
        """Whether nothing is left to gain. The objective may be 0, so there is a floor."""
        if not (self.residual <= self._tol and np.isfinite(self.now.objective)):
            return False
        share = self._tol if self.certificate.may_vanish else 1e-20
        floor = self._problem.size * (1.0 if self.certificate.unattained else share)
        return self.certificate.excess <= GAP_OVER_TOL * self._tol * (
            abs(self.now.objective) + floor
        )

    @property
    def passes(self) -> bool:
        return self.exhausted and not self.certificate.unattained


class Record:
    """The history of a run, and its best point."""

    def __init__(
        self, problem: Objective, name: str, tol: float, origin: Evaluation, began: float
    ) -> None:
        self._problem = problem
        self._name = name
        self._tol = tol
        self._origin = origin
        self._began = began
        self._rows: list[tuple[float, float, float]] = []
        self.best: _Judged

    def add(self, now: Evaluation) -> None:
        known = self._rows and now is self.best.now
        judged = self.best if known else _Judged(self._problem, self._origin, now, self._tol)
        # A stationary point above the start, such as a network whose units all died, is no answer.
        if (
            not self._rows
            or now.beats(self.best.now, self._problem.dtype)
            or (judged.passes and (now.objective <= self._rows[0][0] or judged.certificate.proven))
        ):
            self.best = judged
        self._rows.append((now.objective, judged.residual, time.perf_counter() - self._began))

    def follow(self, epochs: Epochs, limit: int, bar: ProgressBar) -> str:
        """Runs a method, and says why it stopped."""
        (first, *_) = self._rows[0]
        advice = 'Use a smaller learning rate, or the method "auto".'
        while not self.best.exhausted:
            (objective, residual, _) = self._rows[-1]
            done = len(self._rows) - 1
            if not (np.isfinite(objective) and residual < _BLOW_UP * max(1, self._rows[0][1])):
                return f"It diverged: in epoch {done} the objective was {objective:.3g}. {advice}"
            if done == limit and objective > first:
                return (
                    f"It diverged: when `max_epochs` ({limit}) ran out, the objective had risen "
                    f"from {first:.3g} to {objective:.3g}. {advice}"
                )
            if done == limit:
                return (
                    f"It ran out of epochs. Raise `max_epochs` ({limit}) or `tol`. If columns or "
                    "parameters differ in scale, even them out"
                    + ', or use "auto" on a linear problem' * (self._name != "auto")
                    + "."
                )
            try:
                self.add(next(epochs))
            except StopIteration as stop:
                return stop.value
            bar.advance(note=f"residual {self._rows[-1][1]:.1e}")
        return (
            f"The residual is under `tol`{', and the gap is small' * self.best.certificate.proven}."
        )

    def solution(self, message: str, *, interrupted: bool = False) -> Solution:
        """After an interrupt there is no time for a certificate."""
        params, intercept = self._problem.unpack(self.best.now.point)
        certificate = Certificate() if interrupted else self.best.certificate
        converged = not interrupted and self.best.passes
        if not (converged or interrupted) and self.best.residual <= self._tol:
            above = (
                f"The objective may still be {certificate.excess:.1e} above the optimum. {message}"
            )
            message = _SEPARABLE if certificate.unattained else above
        columns = np.array(self._rows).T
        return Solution(
            params=params,
            intercept=intercept,
            objective=self.best.now.objective,
            residual=self.best.residual,
            converged=bool(converged),
            epochs=len(self._rows) - 1,
            history=dict(zip(("objective", "residual", "seconds"), columns, strict=True)),
            method=self._name,
            message=message,
            classes=self._problem.classes,
            gap=certificate.excess if certificate.proven else None,
            feature_names=self._problem.names,
            _link=self._problem.link,
        )
