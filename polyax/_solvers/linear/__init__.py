"""Second-order methods for linear problems, in NumPy and SciPy.

"auto" starts with the fastest that suits, and each hands its best point on if it stalls:

1. `proximal_newton`, for ℓ1, box and group penalties, and for large dense smooth problems.
2. `smooth_newton`, for smooth problems, with a direction as exact as their size allows.
3. `proximal_point`, which is SNSPP and takes any regularizer.

A loss with a kink goes to `multipliers`, which smooths it and takes the steps of SNSPP.
"""

from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Objective
from polyax._solvers.linear import multipliers, proximal_newton, proximal_point, smooth_newton
from polyax._solvers.options import Epochs, Options, need_linear


def auto(problem: LinearObjective, now: Evaluation, options: Options) -> Epochs:
    with problem.on_threads(options.threads) as problem:
        if problem.losses.kinked:
            return (yield from multipliers.run(problem, now, options))
        if options.learning_rate is None and options.batch_size is None:
            if proximal_newton.suits(problem) and not smooth_newton.goes_first(problem):
                now = yield from proximal_newton.run(problem, now, options)
            if smooth_newton.suits(problem):
                now = yield from smooth_newton.run(problem, now)
        return (yield from proximal_point.run(proximal_point.AUTO, problem, now, options))


def snspp(problem: Objective, now: Evaluation, options: Options) -> Epochs:
    problem = need_linear(problem, options.name)
    if problem.losses.kinked:
        return multipliers.run(problem, now, options)
    return proximal_point.run(proximal_point.SNSPP, problem, now, options)
