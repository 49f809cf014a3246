"""The loop around every method."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

from polyax._base import checks, versions
from polyax._base.progress_bar import ProgressBar
from polyax._problems import inputs
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Objective, Problem, objective_of
from polyax._solvers import methods, wild_rows
from polyax._solvers.options import Options
from polyax._solvers.record import Record
from polyax._solvers.solution import ConvergenceWarning, Solution


@contextlib.contextmanager
def arithmetic(problem: Objective, name: str) -> Iterator[None]:
    """The precision and the device for what JAX computes during a run.

    GPUs and TPUs round the operands of a float32 product by default, at which a run would stall.
    The methods that work in NumPy keep their few calls into JAX on the CPU, next to their arrays.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(versions.enable_x64(problem.dtype == np.float64))
        stack.enter_context(jax.default_matmul_precision("highest"))
        if isinstance(problem, LinearObjective) and name in methods.ON_THE_HOST:
            with contextlib.suppress(RuntimeError):  # the user has turned that backend off
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def start_at(problem: Objective, origin: Evaluation, init: Any = None) -> Evaluation:
    start = origin
    if isinstance(init, Solution):
        inputs.check_names(problem.names, init.feature_names)
        start = problem.evaluate(problem.pack(init.params, init.intercept))
    elif init is not None:
        start = problem.evaluate(problem.pack(init, None))
    if start.objective == np.inf:
        start = problem.evaluate(problem.project(start.point))
    if not np.isfinite(start.objective + start.residual + origin.residual):
        raise ValueError(
            f"The objective or its gradient is not finite at the start: they are {start.objective} "
            f"and of size {start.residual}. Check the loss, the data and the initial parameters."
        )
    return start


class Solver:
    """A method with its checked settings, which `solve` runs once and `solve_path` many times."""

    def __init__(
        self,
        problem: Objective,
        method: str | optax.GradientTransformation,
        tol: float | None,
        max_epochs: int,
        learning_rate: float | None,
        batch_size: int | None,
        seed: int,
        threads: int,
    ) -> None:
        if tol is None:
            tol = 1e-8 if problem.dtype == np.float64 else 1e-4
        self.tol = float(checks.scalar_in("tol", tol, checks.NONNEGATIVE))
        if learning_rate is not None:
            learning_rate = float(checks.scalar_in("learning_rate", learning_rate, checks.POSITIVE))
        if batch_size is not None:
            batch_size = checks.whole_number("batch_size", batch_size)
        max_epochs = checks.whole_number("max_epochs", max_epochs, minimum=0)
        threads = checks.whole_number("threads", threads)
        rng = np.random.default_rng(checks.whole_number("seed", seed, minimum=0))
        self.name, self._method = methods.find(method, threads, problem)
        self._options = Options(self.name, learning_rate, batch_size, max_epochs, 0.0, threads, rng)
        self._wild: np.ndarray | None = None  # once it is known, for all the strengths of a path
        # Reduced rows have the same optimum, but are no sample to draw from, and are rounded.
        self.takes_reduced = (
            self.name == "auto" and self.tol >= 1e-9 and not (learning_rate or batch_size)
        )

    def suited(self, problem: Any) -> Any:
        reduced = isinstance(problem, LinearObjective) and problem.data.rounding
        return problem.statement.whole() if reduced and not self.takes_reduced else problem

    def run(
        self,
        problem: Objective,
        origin: Evaluation,
        start: Evaluation,
        began: float,
        progress: bool = False,
    ) -> tuple[Solution, Evaluation]:
        """The solution and its point. Wild rows are set aside if likely, or after a stall."""

        def anew(part: Objective) -> Solution:
            zero = part.evaluate(part.origin)
            return self._run(part, zero, start_at(part, zero), began, progress)[0]

        if not isinstance(problem, LinearObjective) or problem.statement.sample.kind == "residuals":
            return self._run(problem, origin, start, began, progress)
        if self._wild is None and wild_rows.is_likely(problem):
            self._wild = wild_rows.find(problem)
        if self._wild is not None:
            found = wild_rows.solve_without(problem, self._wild, self.tol, anew)
            if found:
                return found, start
        solution, end = self._run(problem, origin, start, began, progress)
        if not solution.converged and self._wild is None and solution.residual <= self.tol:
            self._wild = wild_rows.find(problem)
            solution = wild_rows.solve_without(problem, self._wild, self.tol, anew) or solution
        if not solution.converged and self._wild is not None and self._wild.any():
            solution = dataclasses.replace(
                solution, message=wild_rows.ADVICE.format(self._wild.sum())
            )
        return solution, end

    def _run(
        self,
        problem: Objective,
        origin: Evaluation,
        start: Evaluation,
        began: float,
        progress: bool = False,
    ) -> tuple[Solution, Evaluation]:
        options = self._options._replace(accuracy=self.tol * problem.reference(origin, origin))
        record = Record(problem, self.name, self.tol, origin, began)
        record.add(start)
        try:
            with (
                contextlib.closing(self._method(problem, start, options)) as epochs,
                ProgressBar(self.name, options.max_epochs, progress) as bar,
            ):
                return record.solution(
                    record.follow(epochs, options.max_epochs, bar)
                ), record.best.now
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["solution"] = record.solution("It was interrupted.", interrupted=True)
            raise

    def warn(self, solution: Solution, where: str = "") -> None:
        warnings.warn(
            f'"{self.name}" did not converge{where}, and its best residual is '
            f"{solution.residual:.1e} against a `tol` of {self.tol:.1e}. {solution.message}",
            ConvergenceWarning,
            stacklevel=3,
        )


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
        tol: The relative residual to reach, and a hundredth of the relative gap; see `Solution`.
            By default 1e-8, or 1e-4 in float32.
        max_epochs: The most epochs to run.
        learning_rate: A constant step size for a named method, in place of the derived one. For the
            accelerated methods it stands for 1 / L.
        batch_size: The rows in a step, in place of the derived number.
        init: Where to start: parameters, or an earlier `Solution`.
        seed: Decides the batches.
        threads: The workers of "as_acc_svrg", and those among which "auto" shares its passes over a
            sparse matrix. Products with a dense one use the threads of BLAS in any case.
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
    objective = objective_of(problem)
    solver = Solver(objective, method, tol, max_epochs, learning_rate, batch_size, seed, threads)
    objective = solver.suited(objective)
    with arithmetic(objective, solver.name):
        origin = objective.evaluate(objective.origin)
        solution, _ = solver.run(
            objective, origin, start_at(objective, origin, init), began, progress
        )
    if not solution.converged:
        solver.warn(solution)
    return solution
