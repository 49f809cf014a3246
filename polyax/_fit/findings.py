"""What `fit` tells its user about a search that went wrong."""

import math
import warnings

from polyax._fit.result import Fit, Run

ONE_RUN = (
    "`data` is a generator, which cannot start again, so `fit` makes one run where `runs` allows "
    "{}. For a search, pass a list, a loader or any object whose `__iter__` starts anew. To "
    "silence this warning, pass `runs=1`."
)
BAD_START = (
    "The loss is NaN or infinite at the start, before any step. Look for NaN in `data` and "
    "`params`, and in `loss_fn` for a logarithm, a root or a quotient of zero."
)
INTERRUPTED = (
    "The best parameters so far are in this exception's `fit.params`. In a notebook or at a "
    "prompt, that is `sys.last_value.fit.params`."
)


def check_direction(run: Run, initial_loss: float, initial_score: float) -> None:
    """Warns of a metric, such as accuracy, that has risen all through a run whose loss fell."""
    if run.end != "finished" or not run.losses[-1] < min(initial_loss, run.losses[0]):
        return
    scores = run.scores
    if initial_score < min(scores) and scores[0] <= max(scores[1:], default=math.inf) < math.inf:
        warnings.warn(
            f"The score rose from {initial_score:.4g} to {scores[-1]:.4g} while the training loss "
            "fell. `fit` takes lower as better, so for a metric like accuracy, return its negative "
            "or the error rate.",
            stacklevel=3,
        )


def check_outcome(result: Fit, num_steps: int) -> None:
    if all(run.end == "diverged" for run in result.runs):
        steps = [run.best_step for run in result.runs]
        advice = (
            "All failed at the same step, so look for NaN in that batch, or in the gradient there."
            if len(set(steps)) == 1 < len(steps)
            else "Look for NaN in the data, and in `loss_fn` for a logarithm, a root or an "
            "exponential that the parameters can take out of range."
        )
        raise RuntimeError(
            f"Every run diverged: the loss or the update became NaN or infinite at step "
            f"{', '.join(map(str, steps))}, at a scale down to {result.runs[-1].scale:g}. {advice}"
        )
    if result.score == math.inf:
        raise RuntimeError(
            "The score was NaN or infinite at every validation, though the training loss was not. "
            "Look for NaN in `validation`, and check `metric`."
        )
    if (last := result.runs[-1]).end == "out of data":
        warnings.warn(
            f"`data` ran out after {last.steps} of {num_steps} steps, so the rate had not decayed. "
            "Pass a `num_steps` that it can serve, or data that can start again.",
            stacklevel=3,
        )
    if not result.score < result.initial_score:
        warnings.warn(
            f"No run improved on the initial score of {result.initial_score:.4g}, so `fit` returns "
            "the initial parameters. Look at `polyax.plot.fit(result)`. If the training loss is "
            "flat, check that it has a gradient. If it falls, check that lower is better for "
            "`metric`, and that `validation` is like `data`. The score leaves out an optimizer's "
            "penalty or constraint, so for those use a loop of your own.",
            stacklevel=3,
        )
