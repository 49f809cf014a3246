"""The loop around every method."""

import contextlib
import time
import warnings
from typing import Any

import jax
import numpy as np
import optax

from polyax import _checks
from polyax._problems import penalty
from polyax._problems.base import Evaluation, Problem
from polyax._progress import ProgressBar
from polyax._solvers import methods
from polyax._solvers.options import Epochs, Options
from polyax._solvers.solution import ConvergenceWarning, Solution

_BLOW_UP = 1e12


class _Record:
    """The history of a run, and its best point."""

    def __init__(
        self, problem: Problem, name: str, tol: float, reference: float, began: float
    ) -> None:
        self._problem, self._name, self._tol = problem, name, tol
        self._reference, self._began = reference, began
        self._rows: list[tuple[float, float, float]] = []
        self.best: Evaluation

    def _relative(self, now: Evaluation) -> float:
        return now.residual / self._reference if self._reference else np.sign(now.residual)

    @property
    def converged(self) -> bool:
        return bool(self._relative(self.best) <= self._tol)

    def add(self, now: Evaluation) -> None:
        # A stationary point above the start, such as a network whose units all died, is no answer.
        if (
            not self._rows
            or now.beats(self.best, self._problem._dtype)
            or (self._relative(now) <= self._tol and now.objective <= self._rows[0][0])
        ):
            self.best = now
        self._rows.append((now.objective, self._relative(now), time.perf_counter() - self._began))

    def follow(self, epochs: Epochs, limit: int, bar: ProgressBar) -> str:
        """Runs a method, and says why it stopped."""
        (first, *_), advice = self._rows[0], 'Use a smaller learning rate, or the method "auto".'
        while not self.converged:
            (objective, residual, _), done = self._rows[-1], len(self._rows) - 1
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
                    'parameters differ in scale, even them out, or use "auto" on a linear problem.'
                )
            try:
                self.add(next(epochs))
            except StopIteration as stop:
                return stop.value
            bar.advance(note=f"residual {self._rows[-1][1]:.1e}")
        return "The residual is under `tol`."

    def solution(self, message: str) -> Solution:
        params, intercept = self._problem._unpack(self.best.point)
        columns = np.array(self._rows).T
        return Solution(
            params=params,
            intercept=intercept,
            objective=self.best.objective,
            residual=float(self._relative(self.best)),
            converged=self.converged,
            epochs=len(self._rows) - 1,
            history=dict(zip(("objective", "residual", "seconds"), columns, strict=True)),
            method=self._name,
            message=message,
            classes=self._problem._classes,
        )


def _start(problem: Problem, origin: Evaluation, init: Any) -> Evaluation:
    start = origin
    if isinstance(init, Solution):
        start = problem._evaluate(problem._pack(init.params, init.intercept))
    elif init is not None:
        start = problem._evaluate(problem._pack(init, None))
    if start.objective == np.inf:  # a step of 0 projects onto a constraint
        inside = penalty.prox(problem._penalty, start.point, 0.0)
        start = problem._evaluate(jax.tree.map(np.asarray, inside))
    if not np.isfinite(start.objective + start.residual + origin.residual):
        raise ValueError(
            f"The objective or its gradient is not finite at the start: they are {start.objective} "
            f"and of size {start.residual}. Check the loss, the data and the initial parameters."
        )
    return start


def solve(
    problem: Problem,
    method: str | optax.GradientTransformation = "auto",
    *,
    tol: float | None = None,
    max_epochs: int = 1000,
    learning_rate: float | None = None,
    batch_size: int | None = None,
    init: Any = None,
    seed: int = 0,
    threads: int = 1,
    progress: bool = False,
) -> Solution:
    """Minimizes a problem, with settings that are derived from it.

    An epoch is the work between two tests of the residual, for most methods one or two passes over
    the data. A run that diverges or runs out of epochs gives a `ConvergenceWarning` with the cause,
    and returns its best point. Ctrl-C raises as usual, and the exception's `solution` has that
    point.

    Args:
        problem: From `linear_problem` or `finite_sum`.
        method: "auto", the name of an optimizer of Polyax such as "saga" or "snspp", "ss_acc_svrg"
            or "as_acc_svrg" for sparse data, or any Optax transformation. That one gets the
            regularizer as a subgradient and a projection, unless it has a regularizer of its own.
        tol: The relative residual to reach; see `Solution`. By default 1e-8, or 1e-4 in float32.
        max_epochs: The most epochs to run.
        learning_rate: A constant step size for a named method, in place of the derived one. For the
            accelerated methods it stands for 1 / L.
        batch_size: The rows in a step, in place of the derived number.
        init: Where to start: parameters, or an earlier `Solution`.
        seed: Decides the batches.
        threads: The workers of "as_acc_svrg".
        progress: Whether to show a progress bar.

    Example:
        >>> import polyax
        >>> features, targets = [[1, 0], [0, 1], [1, 1]], [2.0, 0.0, 2.0]
        >>> lasso = polyax.losses.squared(), polyax.regularizers.l1(1.0)
        >>> solution = polyax.solve(polyax.linear_problem(features, targets, *lasso))
        >>> print(solution.params.round(6), solution.converged)
        [1.25 0.  ] True
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must come from `polyax.linear_problem` or `polyax.finite_sum`, "
            f"but got a {type(problem).__name__}."
        )
    double = problem._dtype == np.float64
    tol = (1e-8 if double else 1e-4) if tol is None else tol
    tol = float(_checks.scalar_in("tol", tol, _checks.NONNEGATIVE))
    if learning_rate is not None:
        learning_rate = float(_checks.scalar_in("learning_rate", learning_rate, _checks.POSITIVE))
    if batch_size is not None:
        batch_size = _checks.whole_number("batch_size", batch_size)
    max_epochs = _checks.whole_number("max_epochs", max_epochs, minimum=0)
    threads = _checks.whole_number("threads", threads)
    rng = np.random.default_rng(_checks.whole_number("seed", seed, minimum=0))
    name, run = methods.find(method, threads)

    with jax.enable_x64(double):
        origin = problem._evaluate(problem._origin)
        start, reference = _start(problem, origin, init), problem._reference(origin)
        options = Options(
            name, learning_rate, batch_size, max_epochs, tol * reference, threads, rng
        )
        record = _Record(problem, name, tol, reference, began)
        record.add(start)
        try:
            with (
                contextlib.closing(run(problem, start, options)) as epochs,
                ProgressBar(name, max_epochs, progress) as bar,
            ):
                solution = record.solution(record.follow(epochs, max_epochs, bar))
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["solution"] = record.solution("It was interrupted.")
            raise
    if not solution.converged:
        warnings.warn(
            f'"{name}" did not converge, and its best residual is {solution.residual:.1e} against '
            f"a `tol` of {tol:.1e}. {solution.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
