"""The folders of earlier releases, which still resume.

Layout 3 is today's, but may hold an earlier state of the optimizer. The checkpoints of 1 and 2 lie
at the top of the folder, where they are left. The arrays of one are numbered through the carry, the
best weights and the leader's. `fit.json` has digests of some rows, and the numbers that the
functions gave. Layout 2 took those on a batch, which it kept in `batch.npz`.
"""

import io
import itertools
import math
import zipfile
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import digest, is_key
from polyax._fit.call import Call
from polyax._fit.data.feed import KEPT_BATCHES, Feed
from polyax._fit.data.lists import Listed
from polyax._fit.data.rows import Rows
from polyax._fit.folder import identity
from polyax._fit.folder.checkpoints import Path, Records
from polyax._fit.folder.verdict import OTHER_PROCESSES, Verdict
from polyax._fit.model.loss_scale import LossScale
from polyax._fit.result import UNDER_WAY
from polyax._fit.search import scoring
from polyax._fit.search.job import Job
from polyax._fit.search.meter import Measure, Meter
from polyax._fit.search.step import Carry, Settings
from polyax._state import format4, format5, format6, upgrade
from polyax._wrappers.inspection import reported_by

_CARRY = "weights", "optimizer", "average", "step", "sound", "loss", "rate"
_NEAR = 3e-2  # the share by which other kernels may change a number

Shapes: TypeAlias = dict[str, jax.ShapeDtypeStruct]  # those of the stored arrays, by name


class Parts(NamedTuple):
    """The shapes of the parts of a checkpoint, and the names of the leaves of each."""

    blanks: dict[str, Tree]
    names: dict[str, list[str]]


def current_records(stored: Records) -> Records:
    """A position had a digest of the batch before it, which is of no use now."""
    positions: list[list[object]] = [
        [*position[:3], []] for position in stored.get("positions", [])
    ]
    return stored | {"positions": positions}


def optimizer_of_layout_3(blank: Carry, shapes: Shapes, state_format: int) -> Tree:
    optimizer = blank.optimizer
    if state_format < 7:
        optimizer = format6.like(optimizer)
    if state_format < 6:
        optimizer = format5.like(optimizer)
    return _fitted(optimizer, _in_order(shapes, "optimizer-"))


def _in_order(shapes: Shapes, prefix: str) -> list[jax.ShapeDtypeStruct]:
    """The arrays whose names are numbers after this prefix. An empty one was not stored."""
    numbers = [int(name.removeprefix(prefix)) for name in shapes if name.startswith(prefix)]
    empty = jax.ShapeDtypeStruct((0,), np.float32)
    return [
        shapes.get(f"{prefix}{number}", empty) for number in range(max(numbers, default=-1) + 1)
    ]


def _fitted(optimizer: Tree, stored: list[jax.ShapeDtypeStruct]) -> Tree:
    return format5.fitted(optimizer, stored) if stored else optimizer


def parts_of(stored: Records, blank: Carry, shapes: Shapes) -> Parts:
    left_out = list(stored.get("left_out", []))  # layout 1 left nothing out
    if "left_out" in stored and stored["runs"][-1]["end"] != UNDER_WAY:
        left_out += _CARRY
    blanks = {part: getattr(blank, part) for part in _CARRY}
    blanks |= {"best": blank.weights, "leading": blank.weights}

    # The optimizer has the arrays that the other parts leave, even where they are left out.
    in_order = _in_order(shapes, "")
    later = [part for part in blanks if part not in ("weights", "optimizer")]
    while later and later[-1] in left_out:
        later.pop()
    first = len(jax.tree.leaves(blank.weights))
    end = len(in_order) - len(jax.tree.leaves([blanks[part] for part in later]))
    optimizer = format4.like(format5.like(format6.like(blank.optimizer)))
    if "optimizer" not in left_out:
        optimizer = _fitted(optimizer, in_order[first:end])
    elif later:
        optimizer = in_order[first:end] or optimizer
    blanks["optimizer"] = optimizer

    numbers = map(str, itertools.count())
    names = {part: [next(numbers) for _ in jax.tree.leaves(tree)] for part, tree in blanks.items()}
    return Parts({part: tree for part, tree in blanks.items() if part not in left_out}, names)


def current_parts(parts: dict[str, Tree], blank: Carry, job: Job) -> dict[str, Tree]:
    """With the fields that a `Carry` has gained, and the optimizer's state upgraded."""
    if "optimizer" in parts:
        state = upgrade.into(blank.optimizer, parts["optimizer"], parts["weights"].trained)
        parts = parts | {"optimizer": state}
    gained = {"left_out": np.zeros((), np.int32), "loss_scale": LossScale.first()}
    return job.data.layout.placed(gained) | parts


def has_other_scores(records: Records, job: Job) -> bool:
    """Whether the scores of a checkpoint were taken in a way that this release has left.

    Layout 1 scored in the training mode and at the clocks of the start, on a sample of another
    size. In layout 2, a clock ticked once for all the micro-batches of a step.
    """
    reads_a_clock = bool(job.model.clocks.read)
    if "left_out" not in records:
        return reads_a_clock or job.model.has_modes or not job.judge.validated
    return "format" not in records and reads_a_clock and job.stepper.steps.micro_batches > 1


def verdict(folder: Path, layout: int, header: Records, call: Call, job: Job) -> Verdict:
    model = job.model
    steady = job.data.source.steady
    same_processes = header.get("processes", job.hosts.count) == job.hosts.count
    same_parts = header.get("micro_batches", call.micro_batches) == call.micro_batches
    batch = _stored_batch(folder, job.data.first)
    own = {
        "num_steps": job.schedule.num_steps,
        "key": call.keys().seed,
        "params": digest((model.start.trained, model.fixed)),
        "model_state": digest(model.start.state),
        "the arguments of the optimizer": identity.plain_keywords(call),
    }
    # Lists of numbers were read as trees of scalars, and so had other digests.
    read_alike = layout == 1 or batch is not None
    same_data = not read_alike or _of_data(job) == header["data"]
    differences = [name for name, value in own.items() if header.get(name, value) != value]
    if not same_data and same_processes:
        differences.append("data")
    if batch is not None and not _gives_the_losses(header, batch, job):
        differences.append("loss_fn")
    comparable = steady and same_processes and same_parts
    if (header["metric"] is None) != (job.choice is None) or (
        comparable and "optimizer" in header and not _gives_the_rate(header["optimizer"], job)
    ):
        differences.append("optimizer")

    def is_first_batch(feed: Feed) -> bool:
        if layout == 1 or not same_processes:
            return True
        return batch is not None and digest(feed.batch(0)) == digest(batch)

    other_shares = not same_processes and not (steady and same_data)
    return Verdict(
        differences=differences,
        scored_alike=same_parts and (job.judge.validated or comparable),
        rests_on_scores=True,
        is_first_batch=is_first_batch,
        warnings=(OTHER_PROCESSES.format(header["processes"]),) if other_shares else (),
    )


def _of_data(job: Job) -> object:
    source = job.data.source
    own: object = "Nothing" if source.steady else "batches"
    if isinstance(source, Rows):
        own = [source.batch_size, digest(source.arrays, whole=False)]
    if isinstance(source, Listed):
        sample = [feed.arrays for feed in source.spread(KEPT_BATCHES)]
        own = [source.declared_length(), digest(sample, whole=False)]
    of_all = job.hosts.gather(own)
    return own if all(other == own for other in of_all) else of_all


def _stored_batch(folder: Path, first: Feed) -> Tree | None:
    """None if there is none, or if it is of another kind than this call's first batch."""
    try:
        with np.load(io.BytesIO((folder / "batch.npz").read_bytes())) as stored:
            dtypes = enumerate(stored["dtypes"].tolist())
            arrays = [stored[f"arr_{i}"].view(jax.numpy.dtype(dtype)) for i, dtype in dtypes]
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        return None
    batch = first.batch(0)
    leaves = jax.tree.leaves(batch)
    if len(arrays) != len(leaves):
        return None
    pairs = zip(leaves, arrays, strict=True)
    return trees.structure(batch).unflatten(own if is_key(own) else x for own, x in pairs)


def _gives_the_losses(header: Records, batch: Tree, job: Job) -> bool:
    """At the start, and for other parameters at the last reading of the clocks."""
    model = job.model
    feed = job.data.layout.deliver(Feed(batch))
    measure = Measure(model, None, header["micro_batches"], train=True)
    meter = Meter(measure, job.judge.key)
    points = [model.start]
    if not model.clocks.read or measure.micro_batches == 1:
        readings = scoring.last_readings(measure, feed, jax.random.key(0), header["num_steps"])
        points.append(scoring.at_readings(scoring.disturbed(model.start), readings))
    losses = [scoring.finite(meter(weights, [feed])) for weights in points]
    return all(map(_is_near, losses, header["loss_fn"]))


def _gives_the_rate(stored: float, job: Job) -> bool:
    """The sum of the first three rates. Those of `auto`'s rule change with a release."""
    stepper = job.stepper
    try:
        follows_the_rule = "at_floor" in jax.eval_shape(reported_by, stepper.blank.optimizer)
    except ValueError:  # several optimizers side by side
        follows_the_rule = False
    if follows_the_rule or stepper.steps.scales_the_loss or stepper.steps.micro_batches > 1:
        return True
    carry = stepper.start()
    for _ in range(3):
        carry, _ = stepper.advance(Settings(1.0, 0.0), job.data.first)(carry)
    return _is_near(float(carry.rate), stored)


def _is_near(ours: float, theirs: float) -> bool:
    unknown = not math.isfinite(ours) and not math.isfinite(theirs)
    return unknown or math.isclose(ours, theirs, rel_tol=_NEAR, abs_tol=1e-12)
