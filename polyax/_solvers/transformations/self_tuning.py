"""What "auto" runs on a `finite_sum`, whose L is an estimate and whose loss may not be convex."""

import dataclasses
from collections.abc import Generator

from polyax._problems.problem import Evaluation, Objective
from polyax._solvers.options import Epochs, Options
from polyax._solvers.transformations.compiled import Run
from polyax._solvers.transformations.recipes import PLANNERS

_PATIENCE = 3
_HALVINGS = 60


def run(problem: Objective, start: Evaluation, options: Options) -> Epochs:
    """BS-SVRG where the problem is ill-conditioned, for as long as it gains; then SVRG."""
    if _is_ill_conditioned(problem) and options.learning_rate is None:
        start = yield from _accelerated(problem, start, options)
    return (yield from _svrg(problem, start, options))


def _is_ill_conditioned(problem: Objective) -> bool:
    """Whether κ exceeds the number of rows, from where on acceleration saves steps."""
    terms = problem.entrywise
    if terms is None or not terms.smooth or not isinstance(terms.l2, float):
        return False
    return bool(0 < terms.l2 * problem.weights.size < problem.row_smoothness().max())


def _accelerated(
    problem: Objective, best: Evaluation, options: Options
) -> Generator[Evaluation, None, Evaluation]:
    size = options.batch_size or PLANNERS["svrg"](problem, options)[1].size
    recipe, terms = PLANNERS["bs_svrg"](problem, options._replace(batch_size=size))
    ratio = recipe.numbers["smoothness"] / recipe.numbers["strong_convexity"] / terms.count
    method = Run(recipe, terms.batches, best.point, options.rng)
    first = best
    idle = 0
    while idle < _PATIENCE + ratio**0.5:  # momentum swings with about this period
        now = problem.evaluate(method.epoch(recipe))
        best, idle = (now, 0) if now.beats(best, problem.dtype) else (best, idle + 1)
        yield best
        if not now.objective <= first.objective + abs(first.objective):
            break
    return best


def _svrg(problem: Objective, best: Evaluation, options: Options) -> Epochs:
    """The step grows while epochs gain. One that loses is undone, and halves it."""
    recipe, terms = PLANNERS["svrg"](problem, options)
    recipe = dataclasses.replace(recipe, passes=max(1, 32 // terms.count))
    method = Run(recipe, terms.batches, best.point, options.rng)
    failures = 0
    while failures < _HALVINGS:
        now = problem.evaluate(method.epoch(recipe))
        if now.beats(best, problem.dtype):
            best = now
            failures = 0
            recipe = recipe.scaled(1.2)
        else:
            failures = failures + 1
            recipe = recipe.scaled(0.5)
            method.restart(recipe, best.point)
        yield best
    return (
        "No step lowers the objective: the parameters differ too much in scale, `tol` is too small "
        "for the dtype, or the loss has kinks."
    )
