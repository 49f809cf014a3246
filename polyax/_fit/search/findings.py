"""What `fit` tells its user about a job or a search that looks wrong."""

import math

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import on_host
from polyax._fit.data.feed import Feed
from polyax._fit.mean import Mean
from polyax._fit.model import parts
from polyax._fit.result import Fit, Run
from polyax._fit.search import policy
from polyax._fit.search.job import Job
from polyax._fit.search.meter import Measure, Meter
from polyax._fit.search.scoring import disturbed
from polyax._fit.search.standing import Standing
from polyax._fit.search.step import Carry
from polyax._fit.warn import warn

_SHORT = 100  # steps
_FAST = 0.1  # of the score, in the last third of a run
_SOLVED = 1e-3  # of the initial score


def _check_start(job: Job) -> None:
    loss = job.judge.training_loss(job.model.start, job.judge.sample.feeds).get("loss", 0)
    if not math.isfinite(loss):
        raise ValueError(
            "The loss is NaN or infinite at the start, before any step. Look for NaN in `data` and "
            "`params`, and in `loss_fn` for a logarithm, a root or a quotient of zero."
        )


def initial_score(job: Job) -> float:
    """A metric may have no value at the start, as the correlation of a constant has none."""
    judge = job.judge
    score = judge(job.model.start)
    if score < math.inf:
        return score
    _check_start(job)
    if judge.held_out is not None:
        nearby = judge.scores(disturbed(job.model.start)).get("loss", math.nan)
        if math.isnan(nearby) or (math.isinf(nearby) and judge.meter.measure.metric is None):
            raise ValueError(
                f"The score on `validation` is {nearby} before any step, and for other parameters "
                "too. Look for NaN in `validation` and check `metric`. If a batch may have nothing "
                "to count, return a `Mean`."
            )
    return score


def check_mode(job: Job) -> None:
    """Warns of a model with batch statistics that has no way to know when it is being scored."""
    judge = job.judge
    scored_by_the_loss = judge.held_out is not None and judge.meter.measure.metric is None
    if scored_by_the_loss and job.model.clocks.learned and not job.model.has_modes:
        warn(
            "`loss_fn` updates statistics and has no keyword `train`, so `validation` is scored as "
            "training is, with any dropout and with each batch's own statistics. Add `train` and "
            "pass it to the model, or pass a `metric`."
        )


def check_micro_batches(job: Job, key: jax.Array) -> None:
    """Warns of a loss whose rows interact, so that its parts do not add up to the whole.

    If L is a sum over rows, L(a, b) + L(c, d) = L(a, d) + L(c, b) for any four sets of rows. All
    four calls have one shape and one key, so dropout is the same in them.
    """
    count = job.stepper.steps.micro_batches
    if count == 1:
        return
    batch = parts.cut(on_host, job.data.first.batch(0))  # type: ignore[arg-type]
    rows = parts.count_rows(batch)
    if rows < 2:
        return
    size = max(parts.rows_of_a_part(batch, count), 2)
    these = np.arange(size)
    others = (these + (size if size < rows else 1)) % rows
    first_half = these < size // 2
    meter = Meter(Measure(job.model, train=True), key)
    weights = disturbed(job.model.start)

    def loss(first: np.ndarray, second: np.ndarray) -> float:
        chosen = np.where(first_half, first, second)
        mixed: Tree = parts.cut(lambda array: array[chosen], batch)
        entry = meter.entries(weights, job.data.layout.deliver(Feed(mixed)))["loss"]
        return float(entry.total if isinstance(entry, Mean) else entry)

    losses = np.array(
        [loss(these, these), loss(others, others), loss(these, others), loss(others, these)]
    )
    if abs(losses @ [1, 1, -1, -1]) > _rounding(losses):
        warn(
            "The rows of a batch interact in `loss_fn`, as in a contrastive loss, batch norm or a "
            "mean over each batch's own tokens. Each micro-batch sees only its own rows, "
            "so the step is not that of the whole batch. For a mean over tokens, return a `Mean`."
        )


def _rounding(losses: np.ndarray) -> float:
    """What their sum may be off by. If none has over 11 bits, they come from half precision."""
    mantissas = np.frexp(losses)[0]
    in_half_precision = (mantissas == mantissas.astype(np.float16)).all()
    return (2.0**-6 if in_half_precision else 2.0**-17) * np.abs(losses).max()


def check_first_run(job: Job, standing: Standing, last: Carry) -> None:
    run = standing.run
    reported = job.stepper.diagnostics(last)
    skipped = int(reported["skipped_steps"]) if "outlier" in reported else 0  # by `auto`, unasked
    if skipped and run.end != "diverged":
        warn(
            f"The loss or the gradient was NaN or infinite in {skipped} of {run.steps} steps, "
            "which were skipped. Look for NaN in `data`."
        )
    if run.end == "diverged" and run.steps == 1:
        _check_start(job)
    has_own_score = job.judge.function is not None or job.judge.meter.measure.metric is not None
    if has_own_score and _rose_while_the_loss_fell(run, standing.initial_score):
        warn(
            f"The score rose from {standing.initial_score:.4g} to {run.scores[-1]:.4g} while the "
            "training loss fell. `fit` takes lower as better, so for a metric like accuracy, "
            "return its negative or the error rate."
        )


def _rose_while_the_loss_fell(run: Run, initial_score: float) -> bool:
    if run.end != "finished" or not run.losses[-1] < run.losses[0]:
        return False
    later = max(run.scores[1:], default=math.inf)
    return initial_score < min(run.scores) and run.scores[0] <= later < math.inf


def check_outcome(result: Fit, num_steps: int, is_unranked: bool) -> None:
    if all(run.end == "diverged" and run.score == math.inf for run in result.runs):
        raise RuntimeError(_all_diverged(result.runs))
    if result.score == math.inf:
        raise RuntimeError(
            "The score was NaN or infinite at every validation, though the training loss was not. "
            "Look for NaN in `validation`, and check `metric`."
        )
    best = min(result.runs, key=lambda run: run.score)
    last = result.runs[-1]
    if best.end == "diverged":
        warn(
            f"The best run diverged at step {best.steps} of {num_steps}. `fit` returns its best "
            f"parameters, from step {best.best_step}. Look for NaN in the batch of that step."
        )
    if last.end == "out of data":
        warn(
            f"`data` ran out after {last.steps} of {num_steps} steps, so the rate had not decayed. "
            "Pass a `num_steps` that it can serve, or data that can start again."
        )
    if is_unranked:
        warn(
            "The gradient of `loss_fn` is not the slope of its value, so that value cannot rank "
            "parameters. `fit` has made one run, and returns its last ones. For a search, pass a "
            "`validation` function or a `metric` that measures what you want."
        )
    elif not result.score < result.initial_score:
        warn(
            f"No run improved on the initial score of {result.initial_score:.4g}, so `fit` returns "
            "the initial parameters. Look at `polyax.plot.fit(result)`. If the training loss is "
            "flat, check that it has a gradient. If it falls, check that lower is better for "
            "`metric`, and that `validation` is like `data`. The score leaves out an optimizer's "
            "penalty or constraint, so for those use a loop of your own."
        )
    elif policy.has_stalled(best, result.initial_score):
        highest = max(run.scale for run in result.runs)
        warn(
            f"The score barely moved, from {result.initial_score:.6g} to {result.score:.6g}, at a "
            f"scale of up to {highest:g}. Unless the start was already good or the score holds a "
            "large constant, check that the inputs tell something of the targets, and that no "
            "layer starts so that it gets no gradient. More `runs` try higher rates."
        )
    elif _was_too_short(best, result.initial_score, num_steps):
        warn(
            f"A run of {num_steps} steps was too short: its score was still falling fast at the "
            "end. Raise `num_steps` or `epochs`."
        )


def _was_too_short(run: Run, initial_score: float, num_steps: int) -> bool:
    """A longer run gains as much in its last third from the decay of its rate alone."""
    is_solved = abs(run.score) < _SOLVED * abs(initial_score)
    late_gain = run.best_until(2 / 3 * num_steps) - run.score
    is_falling = _FAST * abs(run.score) < late_gain < math.inf
    return num_steps < _SHORT and run.end == "finished" and is_falling and not is_solved


def _all_diverged(runs: tuple[Run, ...]) -> str:
    steps = [run.best_step for run in runs]
    advice = (
        "Look for NaN in the data, and in `loss_fn` for a logarithm, a root or an exponential that "
        "the parameters can take out of range."
    )
    if len(steps) > 1 and len(set(steps)) == 1:
        advice = (
            "All failed at the same step, so look for NaN in that batch, or in the gradient there."
        )
    return (
        "Every run diverged: the loss or the update became NaN or infinite at step "
        f"{', '.join(map(str, steps))}, at a scale down to {runs[-1].scale:g}. {advice}"
    )
