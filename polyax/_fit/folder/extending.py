"""A search that is called again with more steps goes on with the run that won."""

import dataclasses
import math

from polyax._fit.folder.folder import Folder
from polyax._fit.result import UNDER_WAY, Run
from polyax._fit.search.job import Job
from polyax._fit.search.search import next_run
from polyax._fit.search.standing import Moment, Standing


def _standing(latest: Moment, job: Job, initial_score: float) -> Standing:
    standing = Standing(job.model.start, initial_score, latest.num_steps)
    standing.take(latest)
    return standing


def obstacle(folder: Folder, latest: Moment, job: Job, initial_score: float) -> str | None:
    """Why the search cannot be extended, in words that follow the folder's name."""
    if latest.progress is not None:
        has_a_winner = latest.is_extended or len(latest.runs) == job.most_runs == 1
    else:
        has_a_winner = next_run(job, _standing(latest, job, initial_score)) is None
    if not has_a_winner:
        return (
            f"holds a search with a `num_steps` of {latest.num_steps} that has not ended. Let that "
            "call finish, and then ask for more with the same `runs`"
        )
    if latest.progress is not None:
        return None
    best = min(latest.runs[-1:] if latest.is_extended else latest.runs, key=lambda run: run.score)
    if best.end == "diverged" or folder.last_of_the_leader is None:
        return (
            f"holds runs with a `num_steps` of {latest.num_steps}, but no optimizer's state to go "
            "on from: the best one diverged, or a release before 0.3 finished them. Repeat that "
            "call for its parameters, and start from those"
        )
    return None


def extended(latest: Moment, last: Moment, job: Job) -> Moment:
    """The moment from which the winner goes on, as the last of the runs. `last` is its end."""

    def settings(run: Run) -> tuple[float, float, str | None]:
        return run.scale, run.weight_decay, run.preconditioner

    others = [run for run in latest.runs if settings(run) != settings(last.runs[-1])]

    # Only the latest checkpoint is sure to have the best weights of all, which pass to this run.
    best = _standing(latest, job, math.inf).winner()
    winner = dataclasses.replace(last.runs[-1], end=UNDER_WAY, score=best.score)
    runs = [*others, winner]
    return last._replace(runs=runs, best=best.weights, leading=job.model.start, is_extended=True)
