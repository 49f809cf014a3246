"""From a checked call to a job: all that `fit` finds out before its first step."""

import dataclasses
import functools

import jax
import numpy as np

from polyax._fit import optimizer
from polyax._fit.call import Call
from polyax._fit.data.streams import Data
from polyax._fit.folder.folder import Folder, Header
from polyax._fit.hosts import Hosts
from polyax._fit.model import cost, survey
from polyax._fit.model.model import Model
from polyax._fit.search import findings
from polyax._fit.search.job import Job, Schedule
from polyax._fit.search.journal import Journal
from polyax._fit.search.meter import Measure
from polyax._fit.search.sample import Sample, sample_size
from polyax._fit.search.scoring import Judge
from polyax._fit.search.step import LONGEST_FEED, Stepper, Steps
from polyax._fit.warn import warn

_STRIDE_OPERATIONS = 2e9  # between two returns to Python
_VALIDATIONS = 10
_RECORDS = 100
_LONGEST_SILENCE = 100  # steps between two records
_ONE_RUN = (
    "`data` is a generator, which cannot start again, so `fit` makes one run where `runs` allows "
    "{}. For a search, pass a list, a loader or any object whose `__iter__` starts anew. To "
    "silence this warning, pass `runs=1`."
)


def prepare(call: Call, hosts: Hosts, folder: Folder | None) -> Job:
    keys = call.keys()
    header: Header | None = None if folder is None else folder.header
    model = Model(call.loss_fn, call.params, call.model_state, call.frozen)

    data = Data(
        call.data,
        batch_size=call.batch_size,
        seed=keys.seed,
        params=call.params,
        hosts=hosts,
        data_axis=call.data_axis,
        resumable=folder is not None,
    )
    data.warn_of_unlike_shares()
    num_steps = call.num_steps or data.steps_in(call.epochs or 0.0)
    if data.source.once and call.runs > 1:
        warn(_ONE_RUN.format(call.runs))

    facts = survey.prepare(
        model,
        data,
        keys.for_steps,
        micro_batches=call.micro_batches,
        may_unsplit=call.data_axis is None,
        first_batch_decides=header is not None and header.first_layout == 1,
    )
    score_key = data.layout.placed(keys.for_scores)
    batches = sample_size(facts.work.operations, num_steps, call.batch_size)
    judge = Judge(
        Measure(model, call.metric, call.micro_batches),
        call.validation,
        data=data,
        sample=Sample(data, batches, num_steps),
        hosts=hosts,
        key=score_key,
        num_steps=num_steps,
    )

    platform = data.layout.device.platform
    choice = None
    function = call.optimizer
    if function is None:
        cheapest = cost.choose(model.start.trained, facts.work, num_steps, platform, call.leaves)
        choice = hosts.gather((header and header.choice) or cheapest)[0]
        function = optimizer.default(choice, call.leaves)
    builder = optimizer.Builder(function, num_steps)
    logs = any(hosts.gather(call.log is not None))
    steps = Steps(model, builder, call.micro_batches, facts.in_float16, facts.names if logs else [])
    options = cost.compiler_options(model.start.trained, facts.work, num_steps, platform)

    @functools.cache
    def with_adam() -> Stepper:
        adam = optimizer.Builder(optimizer.default(cost.ADAM, call.leaves), num_steps)
        own_steps = dataclasses.replace(steps, make=adam)
        return Stepper(own_steps, data.layout, keys.for_steps, adam.first(), options)

    has_matrices = any(leaf.ndim > 1 for leaf in jax.tree.leaves(model.start.trained))
    job = Job(
        model=model,
        data=data,
        stepper=Stepper(steps, data.layout, keys.for_steps, builder.first(), options),
        with_adam=with_adam if has_matrices and choice not in (None, cost.ADAM) else None,
        judge=judge,
        hosts=hosts,
        journal=Journal(call.log if hosts.rank == 0 else None, facts.names),
        schedule=_schedule(call, num_steps, facts.work, logs),
        first=builder.first(),
        most_runs=1 if data.source.once else call.runs,
        choice=choice,
        show=bool(call.progress) and hosts.rank == 0,
    )
    findings.check_mode(job)
    findings.check_micro_batches(job, score_key)
    return job


def _schedule(call: Call, num_steps: int, work: cost.Work, logs: bool) -> Schedule:
    records = max(_RECORDS, num_steps // _LONGEST_SILENCE)
    return Schedule(
        num_steps=num_steps,
        validations=_marks(call.validate_every, num_steps, _VALIDATIONS),
        records=_marks(call.log_every, num_steps, records) if logs else set(),
        stride=int(np.clip(_STRIDE_OPERATIONS / work.operations, 1, LONGEST_FEED)),
        prefetch=call.prefetch,
    )


def _marks(every: int | None, num_steps: int, count: int) -> set[int]:
    """The steps at which something is due: by default `count` of them, and always the last."""
    if every is None:
        return {num_steps * i // count for i in range(1, count + 1)} - {0}
    return {*range(every, num_steps, every), num_steps}
