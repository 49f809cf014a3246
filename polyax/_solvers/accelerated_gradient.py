"""What "auto" runs on a `finite_sum` whose rows are spread over processes.

It is the accelerated proximal gradient method, with a step that adapts and a momentum that starts
again whenever it carries the objective uphill. It needs nothing but full gradients.
"""

import jax
import numpy as np

from polyax._base import trees
from polyax._problems import operators
from polyax._problems.problem import Evaluation, Objective
from polyax._solvers.options import Epochs, Options

_HALVINGS = 60


def run(problem: Objective, best: Evaluation, options: Options) -> Epochs:
    if options.batch_size is not None:
        raise ValueError('On rows that are spread over processes, "auto" takes no `batch_size`.')
    rate = options.learning_rate or 1 / problem.smoothness(rough=True)
    ahead = best
    run_up = 0
    failures = 0
    while failures < _HALVINGS:
        target = trees.combine((1.0, ahead.point), (-rate, ahead.gradient))
        now = problem.evaluate(
            jax.tree.map(np.asarray, operators.prox(problem.regularizer, target, rate))
        )
        if now.beats(best, problem.dtype):
            momentum = run_up / (run_up + 3)
            point = trees.combine((1 + momentum, now.point), (-momentum, best.point))
            ahead = problem.evaluate(jax.tree.map(np.asarray, point)) if momentum else now
            best = now
            run_up = run_up + 1
            failures = 0
            rate = 1.05 * rate
        else:
            ahead = best
            run_up = 0
            failures = failures + 1
            rate = rate / 2
        yield best
    return "No step lowers the objective: `tol` is too small for the dtype, or the loss has kinks."
