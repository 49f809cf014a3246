"""One problem at many strengths of its regularizer."""

import contextlib
import dataclasses
import math
import time
from typing import Any

import numpy as np
import optax

from polyax._base import checks
from polyax._base.progress_bar import ProgressBar
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Problem, objective_of
from polyax._solvers.solution import Solution
from polyax._solvers.solve import Solver, arithmetic, start_at


def _restated(problem: LinearObjective, now: Evaluation) -> Evaluation:
    """The same point under another penalty, which takes no pass over the data."""
    return problem.assess(now.point, now.gradient, now.outputs, now.slopes)


def for_any_strength(problem: LinearObjective) -> LinearObjective:
    """The reduced problem, where that is safe even if its ridge goes to zero, or else the whole."""
    if problem.data.rounding:
        return problem.statement.whole() if problem.data.least_ridge else problem
    reduced = problem.statement.reduced()
    return reduced if reduced and not reduced.data.least_ridge else problem


def zeroing_strength(problem: LinearObjective, threads: int = 1) -> tuple[float, Evaluation]:
    """The least strength at which only what is not penalized, such as the intercept, is fitted.

    Under a box without zero, that is where the coefficients reach its nearest corner. The strength
    is 0 or infinite if there is none.
    """
    origin = problem.evaluate(problem.origin)
    now = start_at(problem, origin)
    free = problem.penalty.flat(now.point, -now.gradient).any()
    strength = max(problem.penalty.gauge(sign * now.gradient) for sign in (1, -1))
    if (free or problem.losses.kinked or problem.entrywise is None) and 0 < strength < math.inf:
        strong = problem.times(1e4 * strength)
        solver = Solver(problem, "auto", None, 1000, None, None, 0, threads)
        _, now = solver.run(
            strong, _restated(strong, origin), _restated(strong, now), time.perf_counter()
        )
    return problem.penalty.gauge(-now.gradient) * (1 + 1e-7), now


def falling_from(largest: float, problem: LinearObjective, count: int) -> np.ndarray:
    if not 0 < largest < math.inf:
        raise ValueError(
            "There is no least strength at which this regularizer zeroes every coefficient. Either "
            "none does, as with a ridge or a constraint alone, or zero is the solution at every "
            "strength, as with constant targets. Pass `strengths`."
        )
    sample = problem.statement.sample
    return largest * np.geomspace(1, 1e-2 if sample.rows < sample.matrix.shape[1] else 1e-3, count)


def solve_path(
    problem: Problem,
    strengths: Any = None,
    *,
    count: int = 100,
    method: str | optax.GradientTransformation = "auto",
    tol: float | None = None,
    max_epochs: int = 1000,
    threads: int = 1,
    progress: bool = False,
) -> list[Solution]:
    """Solves a linear problem with its regularizer times each of several strengths.

    The strengths are solved from the largest down, each from the solution before it, and the data
    are prepared once. A tall least-squares problem is first reduced to as many rows as it has
    columns. Strengths that fail give one `ConvergenceWarning`. Ctrl-C raises as usual, and the
    exception's `solutions` has those that were finished.

    Args:
        problem: From `linear_problem`. With `l1(1.0)`, a strength is that of the lasso.
        strengths: Positive factors on the regularizer. By default they fall geometrically from the
            least that zeroes every coefficient, to a thousandth of it, or to a hundredth if there
            are fewer rows than columns.
        count: How many strengths there are by default.
        method: As in `solve`.
        tol: As in `solve`.
        max_epochs: The most epochs at each strength.
        threads: As in `solve`.
        progress: Whether to show a progress bar.

    Returns:
        One `Solution` for each strength, in their order. Each has its `strength`.

    Example:
        >>> import polyax
        >>> lasso = polyax.losses.squared(), polyax.regularizers.l1(1.0)
        >>> problem = polyax.linear_problem([[1, 0], [0, 1]], [4.0, 1.0], *lasso)
        >>> for solution in polyax.solve_path(problem, [4.0, 2.0, 0.5]):
        ...     print(solution.strength, solution.params.round(6))
        4.0 [0. 0.]
        2.0 [2. 0.]
        0.5 [3.5 0.5]
    """
    whole = objective_of(problem)
    if not isinstance(whole, LinearObjective) or whole.regularizer is None:
        raise ValueError("`solve_path` needs a `linear_problem` with a regularizer.")
    if strengths is not None:
        strengths = checks.array_in("strengths", strengths, checks.POSITIVE)
        if np.ndim(strengths) != 1 or not strengths.size:
            raise ValueError(
                "`strengths` must be a non-empty list. For their number, pass `count`."
            )
    count = checks.whole_number("count", count)
    solver = Solver(whole, method, tol, max_epochs, None, None, 0, threads)
    found: dict[int, Solution] = {}
    with arithmetic(whole, solver.name), contextlib.ExitStack() as stack:
        base = for_any_strength(whole) if solver.takes_reduced else solver.suited(whole)
        if solver.name == "auto":
            wide = not base.data.products.sparse and base.rows < base.data.products.width
            base = stack.enter_context(base.on_threads(threads, by_columns=wide))
        origin = base.evaluate(base.origin)
        if strengths is None:
            largest, now = zeroing_strength(base, threads)
            strengths = falling_from(largest, base, count)
        else:
            now = start_at(base, origin)
        try:
            with ProgressBar("path", strengths.size, progress) as bar:
                for i in np.argsort(-strengths, kind="stable"):
                    strength = float(strengths[i])
                    scaled = base.times(strength)
                    ends = _restated(scaled, origin), _restated(scaled, now)
                    solution, now = solver.run(scaled, *ends, time.perf_counter())
                    found[i] = dataclasses.replace(solution, strength=strength)
                    bar.advance(note=f"strength {strength:.1e}")
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["solutions"] = [found[i] for i in sorted(found)]
            raise
    failed = [solution for solution in found.values() if not solution.converged]
    if failed:
        solver.warn(failed[0], f" at {len(failed)} strengths from {failed[0].strength:.3g} down")
    return [found[i] for i in sorted(found)]
