"""A run's history, and the test for convergence."""

import time

import numpy as np

from polyax._base.progress_bar import ProgressBar
from polyax._problems.problem import Certificate, Evaluation, Objective
from polyax._solvers.options import Epochs
from polyax._solvers.solution import Solution

_BLOW_UP = 1e12
# A duality gap is of the first order in the residual, so at equal tolerances it would lag behind.
_GAP_OVER_TOL = 100
_SEPARABLE = (
    "The classes are separable, or some counts are all zero, so the objective falls for ever as "
    "the coefficients grow. Add a penalty, such as `polyax.regularizers.squared_l2(1e-4)`."
)


class Record:
    """The history of a run, and its best point."""

    def __init__(
        self, problem: Objective, name: str, tol: float, origin: Evaluation, began: float
    ) -> None:
        self._problem, self._name, self._tol = problem, name, tol
        self._origin, self._began = origin, began
        self._rows: list[tuple[float, float, float]] = []
        self._certified: tuple[Evaluation, Certificate] | None = None
        self._measured: tuple[Evaluation, float] | None = None
        self.best: Evaluation

    def _relative(self, now: Evaluation) -> float:
        if self._measured is None or self._measured[0] is not now:
            reference = self._problem.reference(self._origin, now)
            self._measured = now, now.residual / reference if reference else np.sign(now.residual)
        return self._measured[1]

    def _certificate(self, now: Evaluation) -> Certificate:
        if self._certified is None or self._certified[0] is not now:
            self._certified = now, self._problem.certify(now)
        return self._certified[1]

    def _passes(self, now: Evaluation) -> bool:
        """The residual comes first, since it costs nothing."""
        if not self._relative(now) <= self._tol:
            return False
        certificate = self._certificate(now)
        return not certificate.unattained and certificate.excess <= self._allowed(now, certificate)

    def _allowed(self, now: Evaluation, certificate: Certificate) -> float:
        """An exact fit has the objective 0, against which no excess would be small."""
        floor = self._problem.size * (self._tol if certificate.may_vanish else 1e-20)
        return _GAP_OVER_TOL * self._tol * (abs(now.objective) + floor)

    def add(self, now: Evaluation) -> None:
        # A stationary point above the start, such as a network whose units all died, is no answer.
        if (
            not self._rows
            or now.beats(self.best, self._problem.dtype)
            or (
                self._passes(now)
                and (now.objective <= self._rows[0][0] or self._certificate(now).proven)
            )
        ):
            self.best = now
        self._rows.append((now.objective, self._relative(now), time.perf_counter() - self._began))

    def follow(self, epochs: Epochs, limit: int, bar: ProgressBar) -> str:
        """Runs a method, and says why it stopped."""
        (first, *_), advice = self._rows[0], 'Use a smaller learning rate, or the method "auto".'
        while not self._passes(self.best):
            (objective, residual, _), done = self._rows[-1], len(self._rows) - 1
            if self._relative(self.best) <= self._tol and self._certificate(self.best).unattained:
                return _SEPARABLE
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
            "The residual is under `tol`"
            + ", and the gap is small" * self._certificate(self.best).proven
            + "."
        )

    def solution(self, message: str, *, interrupted: bool = False) -> Solution:
        """After an interrupt there is no time for a certificate."""
        params, intercept = self._problem.unpack(self.best.point)
        certificate = Certificate() if interrupted else self._certificate(self.best)
        converged = not interrupted and self._passes(self.best)
        if (
            not (converged or interrupted or certificate.unattained)
            and self._relative(self.best) <= self._tol
        ):
            message = (
                f"The objective may still be {certificate.excess:.1e} above the optimum. {message}"
            )
        columns = np.array(self._rows).T
        return Solution(
            params=params,
            intercept=intercept,
            objective=self.best.objective,
            residual=float(self._relative(self.best)),
            converged=bool(converged),
            epochs=len(self._rows) - 1,
            history=dict(zip(("objective", "residual", "seconds"), columns, strict=True)),
            method=self._name,
            message=message,
            classes=self._problem.classes,
            gap=certificate.excess if certificate.proven else None,
            _link=self._problem.link,
        )
