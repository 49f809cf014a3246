"""The loop over the runs of a search, and over the steps of a run."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from polyax._base.progress_bar import ProgressBar
from polyax._fit import search
from polyax._fit.arrays import copied
from polyax._fit.batches import Feed, Position
from polyax._fit.checkpoints import Folder, Moment
from polyax._fit.data import Data
from polyax._fit.hosts import Hosts
from polyax._fit.logs import Journal
from polyax._fit.model import Weights
from polyax._fit.result import UNDER_WAY, Run
from polyax._fit.run import Carry, Settings, Stepper
from polyax._fit.scoring import Judge, finite

_MOST_AHEAD = 8  # feeds, by which the device may lag behind


class Plan(NamedTuple):
    """What is the same in all the runs.

    Attributes:
        settle: Gives averaged parameters their own model state. It is None without statistics.
        validations: The steps after which the parameters are scored. The last ends a run.
        records: The other steps after which `log` gets a record.
        stride: The most steps between two returns to Python.
        show: Whether to draw progress bars.
    """

    stepper: Stepper
    data: Data
    judge: Judge
    hosts: Hosts
    journal: Journal
    settle: Callable[[Weights], Weights] | None
    num_steps: int
    validations: set[int]
    records: set[int]
    stride: int
    show: bool


class Search:
    """The runs so far, and the best weights that they have seen.

    Attributes:
        runs: Their records, the last of which may be under way.
        best: The best weights of the last run.
        leading: The best weights of the runs before it, or the initial ones if none is better.
        initial_score: That of the initial weights.
    """

    def __init__(self, plan: Plan, start: Weights, initial_score: float) -> None:
        self._plan, self._start, self.initial_score = plan, start, initial_score
        self.runs, self.best, self.leading = list[Run](), start, start
        self._carry: Any = None
        self._position = Position()

    def winner(self) -> tuple[float, Weights]:
        earlier = min([self.initial_score, *(run.score for run in self.runs[:-1])])
        if self.runs and self.runs[-1].score < earlier:
            return self.runs[-1].score, self.best
        return earlier, self.leading

    def resume(self, moment: Moment) -> None:
        self.runs, self._carry, self.best, self.leading, self._position = moment
        scored = [run for run in self.runs[:-1] if run.score < math.inf]
        sample, last = self._plan.judge.sample, self.runs[-1]
        now = last.steps if self._carry is None else int(self._carry.step)
        sample.catch_up(scored[0].steps if scored else now)
        if scored:
            sample.close()
        if sample.grown:
            self.initial_score = self._plan.judge.on_new_sample(self._start)
        sample.grown = sample.grown and not scored

    def score_again(self) -> None:
        """Brings the scores of the kept weights up to date. The others can no longer win."""
        *earlier, last = self.runs
        leader, judge = min(earlier, key=lambda run: run.score, default=None), self._plan.judge
        self.initial_score = judge.on_new_sample(self._start)
        leading = judge(self.leading) if earlier else 0
        for number, run in enumerate(earlier):
            if run.score < math.inf:
                score = leading if run is leader else max(run.score, leading)
                self.runs[number] = dataclasses.replace(run, score=score)
        self._change(score=judge(self.best) if last.score < math.inf else math.inf)

    def go_on(self, most_runs: int, folder: Folder | None) -> Iterator[Run]:
        """Yields each run as it ends."""
        plan = self._plan
        while True:
            if not self.runs or self.runs[-1].end != UNDER_WAY:
                run = search.next_run(self.runs, plan.num_steps, plan.judge.validated)
                dry = bool(self.runs) and self.runs[-1].end == "out of data"
                if run is None or len(self.runs) >= most_runs or dry:
                    return
                if any(run.score < math.inf for run in self.runs):
                    plan.judge.sample.close()
                self.best = self.leading = self.winner()[1]
                self.runs, self._position = [*self.runs, run], Position()
                self._carry = plan.stepper.start()
            self._run(folder)
            yield self.runs[-1]

    def _change(self, **fields: Any) -> None:
        self.runs[-1] = dataclasses.replace(self.runs[-1], **fields)

    def _run(self, folder: Folder | None) -> None:
        """Takes the last run to its end."""
        plan, step = self._plan, int(self._carry.step)
        stops = sorted(stop for stop in plan.validations | plan.records if stop > step)
        feeds = plan.data.feeds(self._position, np.diff([step, *stops]).tolist(), plan.stride)
        bar = ProgressBar(f"run {len(self.runs)}", plan.num_steps, plan.show)
        with contextlib.closing(feeds), bar:
            bar.advance(step)
            for stop in stops:
                step = self._advance(feeds, step, stop, bar, folder)
                short = step < stop or not _is_sound(self._carry, step)
                if not short and stop not in plan.validations:
                    plan.journal.write(self.runs, step, {})
                    continue
                scores = self._validate(step, short)
                plan.journal.write(self.runs, step, scores)
                bar.advance(0, _note(self.runs[-1]))
                if self.runs[-1].end != UNDER_WAY:
                    break
                self._save(folder)
        self._carry = None
        self._settle()
        self._save(folder)

    def _advance(
        self, feeds: Iterator[Feed], step: int, stop: int, bar: ProgressBar, folder: Folder | None
    ) -> int:
        """The step that is reached, which is before `stop` if the data end or the run diverges."""
        plan, run, ahead = self._plan, self.runs[-1], 0
        settings = Settings(run.scale, run.weight_decay)
        # Several processes must not be in two collectives at once.
        most = _MOST_AHEAD if plan.hosts.count == 1 else 0
        while step < stop and (feed := next(feeds, None)) is not None:
            plan.judge.sample.note(step, feed)
            self._carry, tally = plan.stepper.advance(self._carry, settings, feed)
            step += feed.count
            self._position = feed.after or Position(step)
            plan.journal.add(tally)
            bar.advance(feed.count, _note(run))
            if (ahead := ahead + 1) > min(most, plan.stride // feed.count - 1) or step == stop:
                if not _is_sound(self._carry, step):
                    break
                if folder and step not in plan.validations and folder.is_due():
                    self._save(folder)
                ahead = 0
        return step

    def _validate(self, step: int, short: bool) -> dict[str, float]:
        """Scores the run, and decides whether it ends. Returns the scores by name, for the log."""
        plan, carry, run = self._plan, self._carry, self.runs[-1]
        if plan.judge.sample.grown:  # the scores so far were of fewer batches
            plan.judge.sample.grown = False
            self.score_again()
        if not _is_sound(carry, step):
            self._change(end="diverged", steps=min(int(carry.sound) + 1, step))
            if not self.runs[-1].score < self.initial_score:
                self._change(score=math.inf, best_step=self.runs[-1].steps)
            return {}
        scores = self._score(step) if step > run.steps else {}
        if short or step == plan.num_steps:
            self._change(end="out of data" if short else "finished")
        elif search.is_behind(self.runs[-1], self.runs[:-1], plan.num_steps):
            self._change(end="dropped")
        return scores

    def _score(self, step: int) -> dict[str, float]:
        plan, carry, run = self._plan, self._carry, self.runs[-1]
        candidates = plan.stepper.candidates(carry)
        found = [*map(plan.judge.scores, candidates)]
        own, average = [*map(finite, found), math.inf][:2]
        if (least := min(own, average)) <= run.score and least < math.inf:
            self.best = copied(candidates[average < own])
            self._change(score=least, best_step=step, averaged=average < own)
        self._change(
            steps=step,
            at=(*run.at, step),
            losses=(*run.losses, float(carry.loss) / (step - run.steps)),
            scores=(*run.scores, own),
            average_scores=(*run.average_scores, average),
            total_rate=float(carry.rate),
        )
        self._carry = plan.stepper.with_no_losses(carry)
        others = {f"validation/{name}": x for name, x in found[0].items() if name != "loss"}
        return others | {"score": own} | ({"average_score": average} if found[1:] else {})

    def _settle(self) -> None:
        plan, run = self._plan, self.runs[-1]
        averaged = run.averaged or plan.stepper.answers_with_average
        if averaged and plan.settle and run.score < math.inf:
            settled = plan.settle(self.best)
            if (score := plan.judge(settled)) < math.inf:
                self.best = settled
                self._change(score=score)

    def _save(self, folder: Folder | None) -> None:
        if folder:
            moment = Moment(self.runs, self._carry, self.best, self.leading, self._position)
            folder.save(moment, self._start)


def _is_sound(carry: Carry, step: int) -> bool:
    return int(carry.sound) == step and math.isfinite(carry.rate)


def _note(run: Run) -> str:
    curves = f"loss {run.losses[-1]:.4g}, best score {run.score:.4g}, " if run.at else ""
    return f"{curves}scale {run.scale:.2g}" + f", {run.end}" * (run.end != UNDER_WAY)
