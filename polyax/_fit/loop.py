"""The loop over the runs of a search, and over the validations of a run."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from polyax._base.progress_bar import ProgressBar
from polyax._fit import search
from polyax._fit.arrays import copied
from polyax._fit.batches import Feed, Source
from polyax._fit.checkpoints import Folder
from polyax._fit.model import Weights
from polyax._fit.result import Run
from polyax._fit.run import Carry, Settings, Stepper
from polyax._fit.scoring import Scorer

_VALIDATIONS = 10
_UNDER_WAY = "interrupted"  # which is how such a run ends if nothing more happens


class Plan(NamedTuple):
    """What is the same in all the runs.

    Attributes:
        stepper: Takes the steps.
        source: The training data.
        score: Judges weights.
        settle: Gives averaged parameters their own model state. It is None without one.
        num_steps: The length of a run.
        validated: Whether the score is of other data than the training data.
        stride: The most steps between two returns to Python.
        show: Whether to draw progress bars.
    """

    stepper: Stepper
    source: Source
    score: Scorer
    settle: Callable[[Weights], Weights] | None
    num_steps: int
    validated: bool
    stride: int
    show: bool

    def feeds(self, start: int, ends: Iterable[int]) -> Iterable[Feed]:
        return self.source.stream(start, np.diff([start, *ends]).tolist(), self.stride)


class Progress(NamedTuple):
    """A search at one moment.

    Attributes:
        runs: Their records, the last of which may be under way.
        best: The best weights of the last run.
        leading: The best weights of the runs before it, or the initial ones if none is better.
        initial_score: That of the initial weights.
    """

    runs: list[Run]
    best: Weights
    leading: Weights
    initial_score: float

    def winner(self) -> tuple[float, Weights]:
        earlier = min([self.initial_score, *(run.score for run in self.runs[:-1])])
        if self.runs and self.runs[-1].score < earlier:
            return self.runs[-1].score, self.best
        return earlier, self.leading


def searching(
    plan: Plan, progress: Progress, most_runs: int, folder: Folder | None
) -> Iterable[Progress]:
    """Yields the search after each validation, having saved it."""
    carry = None
    if folder:
        fresh = plan.stepper.start()
        if found := folder.load((fresh, fresh.weights, fresh.weights)):
            runs, (carry, best, leading) = found
            progress = Progress(runs, best, leading, progress.initial_score)
            if plan.validated or plan.source.steady:
                folder.check_score(progress.winner()[0], plan.score(progress.winner()[1]))
            yield progress
        del fresh, found
    while True:
        if not progress.runs or progress.runs[-1].end != _UNDER_WAY:
            run = search.next_run(progress.runs, plan.num_steps, plan.validated)
            if run is None or len(progress.runs) == most_runs or _ran_dry(progress.runs):
                return
            leading, carry = progress.winner()[1], None  # which frees the last run's arrays
            progress = Progress([*progress.runs, run], leading, leading, progress.initial_score)
            yield progress  # so that the caller lets go of the weights that have lost
            carry = plan.stepper.start()
        assert carry is not None
        for progress, carry in _running(plan, progress, carry):  # noqa: B020
            yield progress
            if folder:
                folder.save(progress.runs, (carry, progress.best, progress.leading))


def _ran_dry(runs: list[Run]) -> bool:
    return bool(runs) and runs[-1].end == "out of data"


def _running(plan: Plan, progress: Progress, carry: Carry) -> Iterable[tuple[Progress, Carry]]:
    """Takes the last run to its end, and yields after each validation."""
    *earlier, run = progress.runs
    best, settings = progress.best, Settings(run.scale, run.weight_decay)
    marks = {plan.num_steps * i // _VALIDATIONS for i in range(1, _VALIDATIONS + 1)}
    ends = sorted(mark for mark in marks if mark > run.steps)
    feeds, step = iter(plan.feeds(run.steps, ends)), run.steps
    with ProgressBar(f"run {len(progress.runs)}", plan.num_steps, plan.show) as bar:
        bar.advance(step)
        for end in ends:
            while step < end and (feed := next(feeds, None)) is not None:
                # The next batch is read while a step runs, but the device never gets further ahead.
                if int(carry.sound) < step:
                    break
                carry, step = plan.stepper.advance(carry, settings, feed), step + feed.count
                bar.advance(feed.count, _note(run))
            if step > run.steps:
                run, best = _validated(plan, run, best, carry, step)
                carry = carry._replace(
                    loss=jax.device_put(np.zeros((), carry.loss.dtype), carry.loss.sharding)
                )
            run = dataclasses.replace(run, end=_end(plan, run, earlier, step < end))
            averaged = run.averaged or plan.stepper.answers_with_average
            if run.end != _UNDER_WAY and averaged and plan.settle and run.score < math.inf:
                best = plan.settle(best)
                run = dataclasses.replace(run, score=plan.score(best))
            bar.advance(0, _note(run))
            yield progress._replace(runs=[*earlier, run], best=best), carry
            if run.end != _UNDER_WAY:
                return


def _validated(plan: Plan, run: Run, best: Weights, carry: Carry, step: int) -> tuple[Run, Weights]:
    if (sound := int(carry.sound)) < step or not math.isfinite(carry.rate):
        failed = {"end": "diverged", "score": math.inf, "best_step": min(sound + 1, step)}
        return dataclasses.replace(run, steps=step, **failed), best  # type: ignore[arg-type]
    candidates = plan.stepper.candidates(carry)
    own, average = scores = [*map(plan.score, candidates), math.inf][:2]
    if min(scores) <= run.score and min(scores) < math.inf:
        best = copied(candidates[average < own])
        run = dataclasses.replace(run, score=min(scores), best_step=step, averaged=average < own)
    return dataclasses.replace(
        run,
        steps=step,
        at=(*run.at, step),
        losses=(*run.losses, float(carry.loss) / (step - run.steps)),
        scores=(*run.scores, own),
        average_scores=(*run.average_scores, average),
        total_rate=float(carry.rate),
    ), best


def _end(plan: Plan, run: Run, earlier: list[Run], short: bool) -> str:
    if run.end != _UNDER_WAY:
        return run.end
    if short or run.steps == plan.num_steps:
        return "out of data" if short else "finished"
    return "dropped" if search.is_behind(run, earlier, plan.num_steps) else _UNDER_WAY


def _note(run: Run) -> str:
    curves = f"loss {run.losses[-1]:.4g}, best score {run.score:.4g}, " if run.at else ""
    return f"{curves}scale {run.scale:.2g}" + f", {run.end}" * (run.end != _UNDER_WAY)
