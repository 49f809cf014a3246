"""What `fit` tells its user about a search that went wrong."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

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
BAD_VALIDATION = (
    "The score on `validation` is {} before any step, and for other parameters too. Look for NaN "
    "in `validation` and check `metric`. If a batch may have nothing to count, return a `Mean`."
)
KEPT = (
    "The best parameters so far are in this exception's `fit.params`. In a notebook or at a "
    "prompt, that is `sys.last_value.fit.params`."
)
SHORT_LIST = (
    "`data` is read as {} batches of one array each. If its arrays are inputs and targets, pass "
    "`batch_size`, or `[tuple(data)]` for one batch."
)
NOT_COLUMNS = (
    "With `batch_size`, `{}` must hold arrays with one row an example, but {} is a {}. For "
    "a loader or a generator, which makes its own batches, leave `batch_size` out."
)
ENDLESS = "`{}` never ends, as a dataset of Grain does not after `.repeat()`. {}"
SEEMS_ENDLESS = (
    "`{}` seems endless: it has no length, and has not ended after {:,} batches. {} If it does "
    "end, give it a `__len__`."
)
UNKNOWN_SIZE = (
    "The number of examples in a batch of `validation` cannot be told, and the mean over batches "
    "needs it: the arrays of one have the lengths {}, and those of another {}. Return a "
    "`polyax.Mean(total, count)` from the loss or the metric."
)
RESHUFFLED = (
    "The loader reshuffles, so this run goes on with other batches than an unbroken run would have "
    "had. For the same ones, give it a `set_epoch`, or a state as the loaders of Grain have."
)
OTHER_BATCHES = (
    "The loader does not start with the batch that `checkpoint_dir` has from it. If it reshuffles, "
    "further steps may get other batches than an unbroken run would have had. If its data have "
    "changed, name a new folder: this one holds a model of the earlier data."
)
DAMAGED = "The checkpoint {} is damaged ({}). `fit` resumes from the one before it, number {}."
OTHER_PROCESSES = (
    "The checkpoint is from {} processes, with other shares of the data. This run goes on at the "
    "same step, but may get other batches than an unbroken run would have had."
)
ALONE = (
    "The parameters are committed to this process's own devices, so it trains a model of its own. "
    "For one model from all processes, pass NumPy arrays, or arrays on a mesh that spans them."
)
UNLIKE_SHARES = (
    "The processes have unlike numbers of {1}: {0}. Each goes through its own again and again, so "
    "the examples of a smaller share are trained on more often."
)
UNLIKE_SHAPES = (
    "The batches of the processes must differ in their number of rows only, but have the shapes "
    "{}. Pad them alike, and repeat a scalar that differs for each row."
)
MAYBE_A_TABLE = (
    "{} is the same in the first batch of every process, and is as long as that batch. `fit` takes "
    "it for a share of the rows, and joins the copies. If it is a table for all the rows, put it "
    "in `params` and mark it `frozen`."
)
OVER_LENGTH = "`{}` seems endless: its length is {:,}, and it has given {:,} batches in one pass."
RAN_DRY = "The processes {} have no more batches, so all of them stop."


@contextlib.contextmanager
def keeping(results: list[Callable[[], Fit]]) -> Iterator[None]:
    """Hands an exception the result so far, once the list holds the function that makes it."""
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(Exception):  # which must not hide the first, if a device is lost
            vars(error)["fit"] = results[0]()
            error.add_note(KEPT)
        raise


def check_direction(run: Run, initial_score: float) -> None:
    """Warns of a metric, such as accuracy, that has risen all through a run whose loss fell."""
    if run.end != "finished" or not run.losses[-1] < run.losses[0]:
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
    if all(run.end == "diverged" and run.score == math.inf for run in result.runs):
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
    if (best := min(result.runs, key=lambda run: run.score)).end == "diverged":
        warnings.warn(
            f"The best run diverged at step {best.steps} of {num_steps}. `fit` returns its best "
            f"parameters, from step {best.best_step}. Look for NaN in the batch of that step.",
            stacklevel=3,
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
