"""What `fit` finds out about a job before its first step."""

import math

import jax
import numpy as np

from polyax._base import checks, trees
from polyax._fit import findings, identity
from polyax._fit.batches import KEPT_BATCHES, MOST_ROWS
from polyax._fit.data import Data
from polyax._fit.model import Model, Survey
from polyax._fit.scoring import Judge

_SAMPLE_OPERATIONS, _LARGEST_SAMPLE = 3e7, 256


def sample_size(work: float, num_steps: int, batch_size: int | None) -> int:
    """The batches that stand in for validation data: few beside a run, or many cheap ones."""
    count = int(np.clip(max(num_steps / 200, _SAMPLE_OPERATIONS / work), 2, _LARGEST_SAMPLE))
    return count if batch_size is None else min(count, max(MOST_ROWS // batch_size, 2))


def marks(name: str, every: int | None, num_steps: int, count: int) -> set[int]:
    """The steps at which something is due: by default `count` of them, and always the last."""
    if every is None:
        return {num_steps * i // count for i in range(1, count + 1)} - {0}
    every = checks.whole_number(name, every)
    return {*range(every, num_steps, every), num_steps}


def examine(model: Model, data: Data, key: jax.Array, may_unsplit: bool, older: bool) -> Survey:
    """Puts the model on the devices, traces it, and freezes the leaves that no batch reaches.

    A loader may hold any batch, so its idle leaves keep their state, and are only held still.
    """
    model.place(data.layout.placed)
    try:
        survey = model.examine(data.first, key)
    except Exception:
        if not may_unsplit or not data.layout.axes:
            raise
        data.unsplit()  # a loss that was written for explicit shardings and a whole batch
        survey = model.examine(data.first, key)
    model.clocks, model.idle, kinds = survey.clocks, set(survey.unreached), data.kinds()
    if older and model.idle:  # a folder of layout 1 has what the first batch left to train
        sample = data.spread(KEPT_BATCHES) if data.source.steady else [data.first]
        kinds = iter(()) if len({trees.structure(x.arrays) for x in sample}) == 1 else None
    while model.idle and kinds and (feed := next(kinds, None)):
        model.idle &= model.examine(feed, key).unreached
    if kinds or len(model.idle) == len(jax.tree.leaves(model.start.trained)):
        model.freeze_idle(data.layout.placed)
    return survey


def check_start(model: Model, judge: Judge) -> None:
    if not math.isfinite(judge.training_loss(model.start, judge.sample.feeds).get("loss", 0)):
        raise ValueError(findings.BAD_START)


def initial_score(model: Model, judge: Judge) -> float:
    """A metric may have no value at the start, as the correlation of a constant has none."""
    if (score := judge(model.start)) == math.inf:
        check_start(model, judge)
        if judge.validated and not judge.by_function:
            other = judge.scores(identity.disturbed(model.start)).get("loss", math.nan)
            if math.isnan(other) or (math.isinf(other) and judge.metric is None):
                raise ValueError(findings.BAD_VALIDATION.format(other))
    return score
