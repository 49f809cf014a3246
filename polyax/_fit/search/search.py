"""The loop over the runs."""

import math

from polyax._fit.arrays import copied
from polyax._fit.data.feed import Position
from polyax._fit.model.cost import ADAM
from polyax._fit.result import UNDER_WAY, Fit, Run
from polyax._fit.search import findings, policy, surrogates, training
from polyax._fit.search.job import Job
from polyax._fit.search.standing import Moment, Progress, Standing
from polyax._fit.search.step import Carry
from polyax._fit.search.training import Store, Training
from polyax._fit.termination import Notice


def next_run(job: Job, standing: Standing) -> Run | None:
    """The one to start once the last has ended, or None if the search is over."""
    runs = standing.runs
    if not runs:
        return Run(*job.first)
    assert runs[-1].end != UNDER_WAY
    if len(runs) >= job.most_runs or runs[-1].end == "out of data":
        return None
    if standing.is_extended or standing.is_unranked:
        return None
    may_take_adam = job.with_adam is not None
    return policy.next_run(
        runs, standing.num_steps, job.judge.validated, standing.initial_score, may_take_adam
    )


class Search:
    """The runs of one job.

    Attributes:
        standing: Their records, and the best weights so far.
    """

    def __init__(self, job: Job) -> None:
        self.standing = Standing(
            job.model.start, findings.initial_score(job), job.schedule.num_steps
        )
        self._job = job
        self._progress: Progress | None = None  # of a run that is to go on

    def resume(self, moment: Moment) -> None:
        standing = self.standing
        standing.take(moment)
        self._progress = moment.progress

        # A loader's sample is taken during the first run that has a score.
        judge = self._job.judge
        scored = [run.steps for run in moment.runs[:-1] if run.score < math.inf]
        reached = standing.run.steps if moment.progress is None else int(moment.progress.carry.step)
        judge.sample.catch_up(scored[0] if scored else reached)
        if judge.sample.grown:
            standing.initial_score = judge.on_new_sample(standing.start)
        if scored:
            judge.sample.close()
            judge.sample.grown = False

    def go_on(self, store: Store | None, notice: Notice) -> None:
        """Makes the runs that are left."""
        job = self._job
        standing = self.standing
        while self._progress is not None or self._begin_a_run():
            assert self._progress is not None
            position = self._progress.position
            run = Training(job, standing, self._progress.carry, store, notice)
            self._progress = None  # the run overwrites these arrays
            end = run.to_the_end(position)
            self._keep_the_end_of_a_surrogate(end.carry)
            training.settle(job, standing)
            if store is not None:  # a later call may extend the run that leads
                leads = policy.leader([*standing.rivals, standing.run]) is standing.run
                moment = standing.moment(end if leads else None)
                store.save(moment._replace(is_over=next_run(job, standing) is None))
                del moment
            if len(standing.runs) == 1:
                findings.check_first_run(job, standing, end.carry)
            del run, end  # with the optimizer's state, before the next is made

    def _keep_the_end_of_a_surrogate(self, end: Carry) -> None:
        """Once, after the first run that has not diverged, and only if the loss is the score."""
        job = self._job
        standing = self.standing
        sound = [run for run in standing.runs if run.end != "diverged" and run.scores]
        is_first = sound == [standing.run] and not standing.is_extended
        if not is_first or job.judge.validated or job.judge.meter.measure.metric is not None:
            return
        last = job.stepper.candidates(end)[0]
        if surrogates.is_surrogate(job, last):
            standing.is_unranked = True
            standing.best = copied(last)
            run = standing.run
            standing.change(score=run.scores[-1], best_step=run.steps, averaged=False)

    def _begin_a_run(self) -> bool:
        run = next_run(self._job, self.standing)
        if run is None:
            return False
        if any(earlier.score < math.inf for earlier in self.standing.runs):
            self._job.judge.sample.close()
        self.standing.begin(run)
        self._progress = Progress(self._job.stepper_of(run).start(), Position())
        return True

    def result(self) -> Fit:
        """The best so far."""
        model = self._job.model
        score, weights = self.standing.winner()
        if weights is model.start:  # which may be the user's own arrays
            weights = copied(weights)
        optimizer = "your optimizer"
        if self._job.choice is not None:
            kept = next((run for run in self.standing.runs if run.score == score), None)
            choice = ADAM if kept and kept.preconditioner else self._job.choice
            keywords = (f"{name}={value!r}" for name, value in choice.items())
            optimizer = f"auto({', '.join(keywords)})"
        return Fit(
            params=model.params(weights.trained),
            model_state=model.state(weights.state),
            score=score,
            runs=tuple(self.standing.runs),
            initial_score=self.standing.initial_score,
            optimizer=optimizer,
        )
