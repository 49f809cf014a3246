"""The proximal method of multipliers, for the hinge and quantile losses.

Such a loss is the largest θ (z − y) over an interval of slopes θ. With a proximal term on θ as well
as on x, that becomes a Huber loss around a shifted target, and the step is one of SNSPP on all the
rows. Its slopes are the next θ, and they are also what proves the answer.
"""

import math

import numpy as np

from polyax._implicit import semismooth_newton
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation
from polyax._solvers.linear.matrix_step import MatrixStep, Restriction
from polyax._solvers.options import Epochs, Options
from polyax.losses import huber

_NEWTON_ITERATIONS = 100
_LARGEST_RATE = 1e5
_PATIENCE = 15


def run(problem: LinearObjective, now: Evaluation, options: Options) -> Epochs:
    if options.learning_rate is not None or options.batch_size is not None:
        raise ValueError(
            "A loss with a kink is solved on all the rows, with steps of its own choice. "
            "Leave out `learning_rate` and `batch_size`."
        )
    return _epochs(problem, now)


def _epochs(problem: LinearObjective, now: Evaluation) -> Epochs:
    losses = problem.losses
    rate = 1.0
    idle = 0
    least = math.inf
    lowest = now.objective
    reach = 10.0  # how much longer the steps of x are than those of θ
    below, above = losses.slope_range()
    while idle < _PATIENCE:
        # The interval has the length 1, and Huber's slopes have one of 2.
        width = 1 / (problem.stiffness * rate)
        targets = losses.targets - width * (now.slopes - (below + above) / 2)

        def slopes_at(
            outputs: np.ndarray, old: np.ndarray = now.slopes, width: float = width
        ) -> np.ndarray:
            return np.clip(old + (outputs - losses.targets) / width, below, above)

        with np.errstate(all="ignore"):
            start = problem.evaluate(now.point, now.outputs, slopes_at(now.outputs))
            restriction = Restriction(problem, slice(None), reach * rate * problem.steps)
            model = huber(width / 2), now.point, now.outputs, targets, losses.weights / 2
            step = MatrixStep(problem.data.products, restriction, *model)
            tolerance = 1e-3 * min(start.residual, least) * math.sqrt(rate)
            point, effort, solved = semismooth_newton.solve(
                step, start.gradient, tolerance, _NEWTON_ITERATIONS
            )
            outputs = problem.data.shifted(problem.data.products.forward(point))
            trial = problem.evaluate(point, outputs, slopes_at(outputs) if solved else now.slopes)
        squares = np.sum(losses.weights * (trial.slopes - now.slopes) ** 2)
        moved = math.sqrt(problem.processes.total(squares) * width)
        gained = trial.objective < (1 - 1e-9) * lowest or trial.residual + moved < 0.99 * least
        least = min(least, trial.residual + moved)
        lowest = min(lowest, trial.objective)
        idle = 0 if gained else idle + 1
        if not solved or idle > 1:  # long steps magnify rounding, which is what is left at the end
            rate = rate / 2
            reach = max(reach / 10, 10.0)
        elif rate < _LARGEST_RATE:
            rate = min(rate * (3 if effort < 30 else 1.3), _LARGEST_RATE)
        elif trial.residual > 10 * moved:  # x has a long valley left to cross
            reach = min(3 * reach, 1e7)
        now = trial
        yield now
    return "No step gains any more. Centre and scale the columns, or raise `tol`."
