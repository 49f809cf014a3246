"""Whether a `checkpoint_dir` is that of this call, and going on from it.

A folder is refused, unless the user forces it, at the first of these that fails:

1. The settings, the arrays and the behaviour in its `identity` are this call's.
2. If a function may have changed unseen, the initial score is the stored one.
3. In that case too, so is the score of the best weights.
4. The loss behaves at the stored parameters as it did when their run ended.
5. If its search has finished, the data are no loader, which cannot be checked.

A function may have changed unseen if it is the `validation`, or if JAX makes another program of it.
A larger `num_steps` is no difference: see `extending`.
"""

import math
from typing import NamedTuple

from polyax._fit.call import Call
from polyax._fit.folder import behaviour, checkpoints, extending, identity, moments, released
from polyax._fit.folder.checkpoints import Path
from polyax._fit.folder.folder import LAYOUT, Folder
from polyax._fit.folder.identity import Identity
from polyax._fit.folder.verdict import OTHER_PROCESSES, Verdict
from polyax._fit.model.model import Weights
from polyax._fit.search.job import Job
from polyax._fit.search.scoring import disturbed, finite
from polyax._fit.search.search import Search, next_run
from polyax._fit.search.standing import Moment, Standing
from polyax._fit.warn import warn

_SAME = 1e-4  # the share by which a score may differ and still stand
_NEAR = 3e-2  # and by which other kernels may change it
_OTHER_BATCHES = (
    "The loader does not start with the batch that it gave when `checkpoint_dir` was begun. If it "
    "reshuffles, further steps may get other batches than an unbroken run would have had. If its "
    "data have changed, name a new folder: this one holds a model of the earlier data."
)

_REWRITTEN = (
    "`{}` has changed since `checkpoint_dir` was written, but computes the same on the batches "
    "that `fit` has tried. If the change matters elsewhere, name a new folder."
)
_UNKNOWN_OPTIMIZER = (
    "`checkpoint_dir` holds a search that other software has finished, so `fit` cannot tell "
    "whether `optimizer` is the same. If you have changed it, name a new folder."
)
_FINISHED_ON_A_LOADER = (
    "holds a finished search on a loader, and `fit` cannot tell whether that still gives the same "
    "data"
)


class _Loaded(NamedTuple):
    """The newest moment that can be read, its checkpoint, and those before it."""

    moment: Moment
    readable: list[Path]


def attach(folder: Folder, call: Call, job: Job, search: Search) -> None:
    """Claims a new folder, or takes the search to where this call's folder has it."""
    header = folder.header
    initial_score = search.standing.initial_score
    stored = None
    if header is not None and header.layout == LAYOUT:
        stored = Identity.from_json(header.identity)
    num_steps = job.schedule.num_steps
    probing = identity.probing_of(call, job, stored)
    own = identity.of(call, job, num_steps, initial_score, probing)
    folder.probe = probing.probers["loss_fn"].near
    if not folder.stored:
        folder.claim(job.choice, own._asdict(), [])
        return

    earlier_steps = num_steps if stored is None else min(stored.settings["num_steps"], num_steps)
    if stored is not None and earlier_steps < num_steps:
        as_long_as_then = identity.of(call, job, earlier_steps, initial_score, probing)
        verdict = _verdict(as_long_as_then, stored, job)
        if job.model.clocks.read or not job.judge.validated:  # then a score depends on the length
            verdict = verdict._replace(scored_alike=False, initial_score=None)
    elif stored is not None:
        verdict = _verdict(own, stored, job)
    elif header is not None:
        verdict = released.verdict(folder.path, header.layout, header.identity, call, job)
    else:  # the header is lost, and the user has vouched for the folder
        verdict = Verdict([], scored_alike=False)
    differences = verdict.differences
    recorded = verdict.initial_score
    if recorded is not None and _has_changed(job, job.model.start, recorded, initial_score):
        differences = differences or ["validation, metric or loss_fn, by the initial score"]
    _refuse_another_call(folder, differences)

    loaded = _load(folder, job)
    records = checkpoints.read_records(loaded.readable[-1])
    if stored is not None and moments.PROBES in records and not differences:
        likeness = behaviour.likeness(
            folder.probe(loaded.moment.best),
            behaviour.from_json(records[moments.PROBES]),
            identity.has_the_same_kernels(own, stored),
        )
        differences = [] if likeness.behave_alike else ["loss_fn, at the stored parameters"]
        _refuse_another_call(folder, differences)
    moment = loaded.moment._replace(num_steps=loaded.moment.num_steps or earlier_steps)
    if moment.num_steps < num_steps:
        obstacle = extending.obstacle(folder, moment, job, initial_score)
        if obstacle is None:
            moment = _extended(folder, moment, job)
        elif not folder.forced:
            raise folder.refusal(obstacle)
        else:
            differences = [*differences, "num_steps"]
    progress = moment.progress
    if progress is not None and int(progress.carry.step) >= num_steps:
        reason = (
            f"holds a run that has already taken {int(progress.carry.step)} steps. A `num_steps` "
            f"of {moment.num_steps} finishes it, and gives the best parameters of all"
        )
        raise folder.refusal(reason, can_be_forced=False)
    search.standing.take(moment)
    is_over = progress is None and (moment.is_over or next_run(job, search.standing) is None)
    if is_over and not job.data.source.steady and not folder.forced:
        raise folder.refusal(_FINISHED_ON_A_LOADER)
    may_differ = call.optimizer is not None and (
        stored is None or stored.optimizer != own.optimizer
    )
    if is_over and may_differ and not folder.forced:
        warn(_UNKNOWN_OPTIMIZER)
    if differences:
        warn(
            f"`checkpoint_dir` is from another call, which differs in: {', '.join(differences)}. "
            "As forced, `fit` keeps its runs, and only the steps that are left follow this call."
        )
    for message in verdict.warnings:
        warn(message)
    if not job.data.source.steady and not _starts_as_before(job, verdict, progress is None):
        warn(_OTHER_BATCHES)

    search.resume(moment)
    older_scores = released.has_other_scores(records, job)
    if differences or older_scores or not verdict.scored_alike:
        search.standing.score_again(job.judge)
    else:
        _check_the_winner(folder, job, search.standing, verdict.rests_on_scores)
    folder.claim(job.choice, own._asdict(), loaded.readable)


def _refuse_another_call(folder: Folder, differences: list[str]) -> None:
    if differences and not folder.forced:
        raise folder.refusal(f"is from another call, which differs in: {', '.join(differences)}")


def _verdict(own: Identity, stored: Identity, job: Job) -> Verdict:
    comparison = identity.compare(own, stored)
    judge = job.judge
    steady = job.data.source.steady
    same_processes = own.processes == stored.processes
    scored_alike = own.micro_batches == stored.micro_batches and (
        judge.validated or (steady and same_processes)
    )
    # A function or a loader as `validation` is known by its scores alone.
    opaque = judge.function is not None or (
        judge.held_out is not None and not judge.held_out.source.steady
    )
    rests_on_scores = opaque or bool(comparison.unproved)
    warnings = []
    if comparison.other_shares or (not steady and not same_processes):
        warnings.append(OTHER_PROCESSES.format(stored.processes))
    warnings += map(_REWRITTEN.format, comparison.rewritten)
    differences = comparison.differences
    same_batch = scored_alike and identity.is_first_batch(job.data.first, stored)
    if stored.nearby_loss is not None and same_batch:
        nearby = job.judge.training_loss(disturbed(job.model.start), [job.data.first])
        tolerance = _SAME if identity.has_the_same_kernels(own, stored) else _NEAR
        if not math.isclose(finite(nearby), stored.nearby_loss, rel_tol=tolerance):
            differences = [*differences, "loss_fn"]
    return Verdict(
        differences=differences,
        scored_alike=scored_alike,
        rests_on_scores=rests_on_scores,
        initial_score=stored.initial_score if rests_on_scores and scored_alike else None,
        is_first_batch=lambda feed: not same_processes or identity.is_first_batch(feed, stored),
        warnings=tuple(warnings),
    )


def _starts_as_before(job: Job, verdict: Verdict, between_runs: bool) -> bool:
    """Whether a loader gives the folder's first batch. The next run would start it once more."""
    feeds = [job.data.first, *job.data.feeds(1)] if between_runs else [job.data.first]
    return all(map(verdict.is_first_batch, feeds))


def _is_near(ours: float, theirs: float, allowed: float = 0.0) -> bool:
    return ours == theirs or math.isclose(ours, theirs, rel_tol=_NEAR, abs_tol=allowed)


def _is_random(job: Job, weights: Weights, score: float) -> bool:
    return any(job.judge(weights) != score for _ in range(3))


def _has_changed(
    job: Job, weights: Weights, recorded: float, score: float, allowed: float = 0.0
) -> bool:
    return not _is_near(recorded, score, allowed) and not _is_random(job, weights, score)


def _check_the_winner(folder: Folder, job: Job, standing: Standing, may_refuse: bool) -> None:
    """Scores the best weights again. If that gives another number, so might the others."""
    recorded, weights = standing.winner()
    score = job.judge(weights)
    if recorded == score or math.isclose(recorded, score, rel_tol=_SAME):
        return
    if _is_random(job, weights, score):
        return
    gain = standing.initial_score - recorded
    gain = gain if math.isfinite(gain) else 0.0
    # Other kernels may turn one more example of a few that are wrong, or all of a score near 0.
    allowed = min(0.01 * gain, 0.25 * abs(recorded)) + 1e-6 * gain
    if may_refuse and not folder.forced and _has_changed(job, weights, recorded, score, allowed):
        raise folder.refusal(
            "is from another model, which differs in `loss_fn`, `metric` or `validation`: its "
            f"best parameters had a score of {recorded:.5g}, and have {score:.5g} in this call"
        )
    standing.score_again(job.judge)


def _read(checkpoint: Path, job: Job, with_an_ended_run: bool = False) -> Moment | str:
    """Its moment, or why some process cannot read it."""
    outcome: Moment | str
    try:
        outcome = moments.read(checkpoint, job, with_an_ended_run)
    except Exception as error:  # Orbax and TensorStore raise many kinds
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            raise
        outcome = f"{type(error).__name__}: {error}"[:200]
    causes = job.hosts.gather(outcome if isinstance(outcome, str) else None)
    return next(filter(None, causes), outcome)


def _load(folder: Folder, job: Job) -> _Loaded:
    readable = list(folder.stored)
    causes: list[str] = []
    while readable:
        outcome = _read(readable[-1], job)
        if isinstance(outcome, Moment):
            if causes:
                warn(
                    f"The checkpoint {folder.stored[-1]} is damaged ({causes[0]}). `fit` resumes "
                    f"from the one before it, number {readable[-1].name}."
                )
            return _Loaded(outcome, readable)
        causes.append(outcome)
        readable.pop()
    reason = f"has no checkpoint that can be read into this call's arrays ({causes[0]})"
    raise folder.refusal(reason, can_be_forced=False)


def _extended(folder: Folder, latest: Moment, job: Job) -> Moment:
    if latest.progress is not None:
        return latest._replace(is_extended=True)
    last = _read(folder.last_of_the_leader, job, with_an_ended_run=True)
    if isinstance(last, str):
        reason = (
            f"cannot be extended, since the last checkpoint of its best run is damaged ({last}). A "
            f"`num_steps` of {latest.num_steps} still gives that run's parameters"
        )
        raise folder.refusal(reason, can_be_forced=False)
    return extending.extended(latest, last, job)
