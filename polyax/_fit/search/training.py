"""One run, from its first batch or from a checkpoint to its end."""

import dataclasses
import math
from typing import Protocol

import numpy as np

from polyax._base.progress_bar import ProgressBar
from polyax._fit import termination
from polyax._fit.arrays import copied
from polyax._fit.data.feed import Position
from polyax._fit.result import UNDER_WAY
from polyax._fit.search import policy
from polyax._fit.search.job import Job
from polyax._fit.search.pipeline import Pipeline
from polyax._fit.search.scoring import finite
from polyax._fit.search.standing import Moment, Progress, Standing
from polyax._fit.search.step import Carry, Settings
from polyax._fit.termination import Notice
from polyax._fit.warn import warn

# A loader is read for this many steps after a run has diverged, however soon that is noticed. The
# next run then finds its random state the same at any `prefetch`.
_STEPS_AFTER_DIVERGING = 16
_MOST_SETTLING_STEPS = 500


class Store(Protocol):
    """Where checkpoints go."""

    def is_due(self) -> bool: ...

    def save(self, moment: Moment) -> None: ...

    def wait(self) -> None: ...


class Training:
    """The last run of a `Standing`, whose record it keeps up to date."""

    def __init__(
        self, job: Job, standing: Standing, carry: Carry, store: Store | None, notice: Notice
    ) -> None:
        self._job = job
        self._standing = standing
        self._store = store
        self._notice = notice
        # A loader may launch collectives too, which all the processes must do in one order.
        is_one_process = job.hosts.count == 1
        self._pipeline = Pipeline(
            job.stepper_of(standing.run),
            carry,
            Settings(standing.run.scale, standing.run.weight_decay),
            depth=job.schedule.prefetch,
            in_a_thread=job.data.source.slow and job.schedule.prefetch > 0 and is_one_process,
        )
        self._bar = ProgressBar(f"run {len(standing.runs)}", job.schedule.num_steps, job.show)
        self._first_step = self._pipeline.step
        self._reported = 0  # the steps that the bar shows
        unknown = [math.nan] * (self._first_step - len(standing.run.step_sizes))
        self._step_sizes = [*unknown, *standing.run.step_sizes]
        self._last_loss = math.nan
        self._diverged_at: int | None = None
        self._has_unsaved_score = False
        self._has_stopped = False
        self._next_position = Position()

    def to_the_end(self, position: Position) -> Progress:
        self._next_position = position
        hosts = self._job.hosts
        hosts.finish_steps = self._pipeline.carry
        try:
            with self._bar:
                self._train(position)
            return Progress(self._pipeline.carry(), self._next_position)
        except (Exception, SystemExit):
            # A dying worker of PyTorch raises wherever this thread is.
            if self._notice.received and not self._has_stopped and hosts.count == 1:
                self._save_if_due(self._next_position)
            raise
        finally:
            hosts.finish_steps = lambda: None
            if hosts.count > 1:  # the others have submitted the same steps, and wait for this one
                self._pipeline.carry()
            self._pipeline.close()

    def _train(self, position: Position) -> None:
        schedule = self._job.schedule
        pipeline = self._pipeline
        stops = sorted(x for x in schedule.validations | schedule.records if x > pipeline.step)
        lengths = np.diff([pipeline.step, *stops]).tolist()
        windows = self._job.data.windows(
            position, lengths, schedule.stride, lambda: self._notice.received
        )
        for window in windows:
            self._read_reports(everything=self._job.hosts.count > 1)
            self._save_if_due(window[0].position)
            if self._must_stop():
                break
            for feed in window:
                self._job.judge.sample.note(pipeline.step, feed)
                pipeline.submit(feed)
                offset, epoch, *_ = feed.position
                self._next_position = Position(offset + feed.count, epoch)
            if pipeline.step in schedule.validations:
                self._validate(out_of_data=False)
                if self._standing.run.end != UNDER_WAY:
                    return
        self._save_if_due(self._next_position)
        self._validate(out_of_data=True)

    def _read_reports(self, everything: bool) -> None:
        """Passes those of finished steps on to the log and the bar, and notes a divergence."""
        schedule = self._job.schedule
        for step, length, report in self._pipeline.finished(everything):
            if self._diverged_at is not None:
                continue
            self._step_sizes += report.rates[:length].tolist()
            self._last_loss = float(report.loss)
            self._job.journal.add(report, self._step_sizes[-1])
            self._bar.advance(step - self._reported, self._note())
            self._reported = step
            sound = int(report.sound)
            if sound < step:
                self._diverged_at = sound + 1
            elif step in schedule.records and step not in schedule.validations:
                self._job.journal.write(self._standing.runs, step, {})

    def _must_stop(self) -> bool:
        if self._diverged_at is None:
            return False
        if not self._job.data.source.slow:
            return True
        return self._pipeline.step >= self._diverged_at + _STEPS_AFTER_DIVERGING

    def _save_if_due(self, position: Position) -> None:
        """After a validation, after some time, and before the run stops for SIGTERM.

        It waits for the batch at `position`, by which a resumed loader is seen to be in its place.
        """
        late = self._store is not None and self._store.is_due()
        votes = self._job.hosts.gather((late, self._notice.received))
        stopping = any(terminated for _, terminated in votes)
        due = self._has_unsaved_score or stopping or any(late for late, _ in votes)
        if self._store is not None and due and self._pipeline.step > self._first_step:
            carry = self._pipeline.carry()
            step = self._pipeline.step
            unscored = step in self._job.schedule.validations and step > self._standing.run.steps
            if int(carry.sound) == step and not unscored and self._standing.run.end == UNDER_WAY:
                self._save(Progress(carry, position))
            self._has_unsaved_score = False
            self._read_reports(everything=True)
            self._job.hosts.meet()
        if stopping:
            self._stop_for_the_signal()

    def _save(self, progress: Progress) -> None:
        """Only a checkpoint has the rates of the steps since the last score."""
        assert self._store is not None
        moment = self._standing.moment(progress)
        step_sizes = *self._step_sizes, *self._pipeline.unread_rates()
        moment.runs[-1] = dataclasses.replace(moment.runs[-1], step_sizes=step_sizes)
        self._store.save(moment)

    def _stop_for_the_signal(self) -> None:
        self._has_stopped = True
        advice = "Pass a `checkpoint_dir` to be able to go on."
        if self._store is not None:
            self._store.wait()
            advice = "The same call goes on from there."
        warn(f"SIGTERM has stopped `fit` at step {self._pipeline.step}. {advice}")
        raise termination.terminated()

    def _validate(self, out_of_data: bool) -> None:
        """Scores the run, and decides whether it ends."""
        job = self._job
        standing = self._standing
        self._read_reports(everything=True)
        job.hosts.meet()
        if job.judge.sample.grown:  # the scores so far were of fewer batches
            job.judge.sample.grown = False
            standing.score_again(job.judge)
        step = self._pipeline.step
        scores = {}
        if self._diverged_at is not None:
            step = self._diverged_at
            standing.change(end="diverged", steps=step)
            if not standing.run.score < standing.initial_score:
                standing.change(score=math.inf, best_step=step)
        else:
            scores = self._score(step) if step > standing.run.steps else {}
            standing.change(end=self._end(step, out_of_data))
        standing.change(step_sizes=tuple(self._step_sizes[:step]))
        self._has_unsaved_score = True
        job.journal.write(standing.runs, step, scores)
        self._bar.advance(0, self._note())

    def _note(self) -> str:
        run = self._standing.run
        notes = []
        if self._step_sizes:
            notes += [f"loss {self._last_loss:.4g}", f"rate {self._step_sizes[-1]:.2g}"]
        if run.at:
            notes.append(f"best score {run.score:.4g}")
        notes.append(f"scale {run.scale:.2g}")
        if run.end != UNDER_WAY:
            notes.append(run.end)
        return ", ".join(notes)

    def _end(self, step: int, out_of_data: bool) -> str:
        standing = self._standing
        num_steps = self._job.schedule.num_steps
        if step >= num_steps:
            return "finished"
        if out_of_data:
            return "out of data"
        if policy.is_behind(standing.run, standing.rivals, num_steps, standing.initial_score):
            return "dropped"
        return UNDER_WAY

    def _score(self, step: int) -> dict[str, float]:
        """Extends the run's curves, keeps its best weights, and returns the scores for the log."""
        standing = self._standing
        run = standing.run
        carry = self._pipeline.carry()
        candidates = self._job.stepper.candidates(carry)
        entries = [self._job.judge.scores(weights) for weights in candidates]
        score = finite(entries[0])
        average_score = finite(entries[1]) if len(entries) > 1 else math.inf
        if standing.is_unranked:
            average_score = math.inf
        least = min(score, average_score)
        if (least <= run.score or standing.is_unranked) and least < math.inf:
            averaged = average_score < score
            standing.best = copied(candidates[1] if averaged else candidates[0])
            standing.change(score=least, best_step=step, averaged=averaged)

        counted = step - run.steps - int(carry.left_out)
        standing.change(
            steps=step,
            at=(*run.at, step),
            losses=(*run.losses, float(carry.loss) / counted if counted else math.nan),
            scores=(*run.scores, score),
            average_scores=(*run.average_scores, average_score),
            total_rate=float(carry.rate),
        )
        self._pipeline.forget_the_losses()

        logged = {f"validation/{name}": x for name, x in entries[0].items() if name != "loss"}
        logged["score"] = score
        if len(entries) > 1:
            logged["average_score"] = average_score
        return logged


def settle(job: Job, standing: Standing) -> None:
    """Gives averaged parameters the model state that they make, unless that scores worse."""
    run = standing.run
    averaged = run.averaged or job.stepper.answers_with_average
    if not averaged or not job.model.clocks.learned or run.score == math.inf:
        return
    job.hosts.meet()
    steps = min(max(job.schedule.num_steps // 4, 20), _MOST_SETTLING_STEPS)
    if job.data.source.once:
        settled = job.stepper.settled(standing.best, job.judge.sample.feeds)
    else:
        settled = job.stepper.settled(standing.best, job.data.feeds(steps, job.schedule.stride))
    score = job.judge(settled)
    if score <= run.score:
        standing.best = settled
        standing.change(score=score)
