"""A search that is called again with more steps goes on with the run that won."""

import dataclasses
import math

from polyax._fit.folder import moments
from polyax._fit.folder.folder import Folder
from polyax._fit.result import UNDER_WAY
from polyax._fit.search.job import Job
from polyax._fit.search.standing import Moment, Standing
from polyax._fit.search.step import Settings


def obstacle(folder: Folder, latest: Moment) -> str | None:
    """Why the search cannot be extended, in words that follow the folder's name."""
    if latest.progress is not None:
        if len(latest.runs) == 1 or latest.is_extended:
            return None
        return (
            f"holds a search with a `num_steps` of {latest.num_steps} that has not ended. Let that "
            "call finish, and then ask for more"
        )
    if folder.last_of_the_leader is None:
        return (
            f"holds runs with a `num_steps` of {latest.num_steps}, but no optimizer's state to go "
            "on from: they diverged, or a release before 0.3 finished them. Repeat that call for "
            "its parameters, and start from those"
        )
    return None


def extended(folder: Folder, latest: Moment, job: Job) -> Moment:
    """The moment from which the winner goes on, as the last of the runs."""
    if latest.progress is not None:
        return latest._replace(is_extended=True)
    last = moments.read(folder.last_of_the_leader, job, with_an_ended_run=True)
    settings = Settings(last.runs[-1].scale, last.runs[-1].weight_decay)
    others = [run for run in latest.runs if Settings(run.scale, run.weight_decay) != settings]

    # Only the latest checkpoint is sure to have the best weights of all, which pass to this run.
    standing = Standing(job.model.start, math.inf, latest.num_steps)
    standing.take(latest)
    best = standing.winner()
    winner = dataclasses.replace(last.runs[-1], end=UNDER_WAY, score=best.score)
    runs = [*others, winner]
    return last._replace(runs=runs, best=best.weights, leading=job.model.start, is_extended=True)
