"""Pure functions from the fields of a part in one version to those in the next.

Each also gets today's blank part, for what the optimizer's options decide, and the parameters.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from polyax._auto.closing import ProgressStepState
from polyax._auto.rate import Limit
from polyax._auto.sizes import SizeState
from polyax._auto.weight import WeightState
from polyax._base.aliases import Tree
from polyax._stages.lower_bound import TruncatedStepState
from polyax._stages.momentum import MomentumState
from polyax._stages.muon import MuonState
from polyax._stages.preconditioning import ForgetfulAdamState
from polyax._stages.second_moments import LEAST_EPS
from polyax._stages.soap.stage import SoapState
from polyax._state import fields, layouts
from polyax._state.fields import Fields, moved_to, named, under

Migration: TypeAlias = Callable[[Fields, Tree, Tree], Fields]

UNVERSIONED = 4  # formats 1 to 4 have one structure, and no `version`. In 5, two classes had none.


def _truncated_step(old: Fields, blank: TruncatedStepState, params: Tree) -> Fields:
    signed = np.asarray(old["adaptive_step_size",])
    # The smallest number had been taken off, so that a size of 0 could show the sign too.
    size = np.where(signed < 0, -signed - np.finfo(signed.dtype).tiny, signed)
    return old | named(adaptive_step_size=size, below_bound=signed < 0)


def _momentum(old: Fields, blank: MomentumState, params: Tree) -> Fields:
    weight = np.asarray(old["weight",])
    return old | named(started=weight >= 0, weight=np.maximum(weight, 0))


def _soap(old: Fields, blank: SoapState, params: Tree) -> Fields:
    signed = under(old, "inverse_roots")
    new = old | moved_to(jax.tree.map(abs, signed), "inverse_roots")
    if blank.used is None:
        return new
    return new | moved_to({name: root > 0 for name, root in signed.items()}, "used")


def _forgetful_adam(old: Fields, blank: ForgetfulAdamState, params: Tree) -> Fields:
    if ("stacks",) not in old:
        raise KeyError("stacks")  # it has bases, and so is not Adam's
    weight = old["weight",]
    adam = named(weight=weight, eps=np.full_like(weight, LEAST_EPS))
    adam |= moved_to(under(old, "inverse_roots"), "inverse_metric")
    return named(started=np.asarray(old["steps",]) > 0) | moved_to(adam, "adam")


def _progress_step(old: Fields, blank: ProgressStepState, params: Tree) -> Fields:
    packed = np.asarray(old["restarts",])
    record = {name: scalar for (name,), scalar in under(old, "record").items()}

    def bits(first: int, count: int) -> np.ndarray:
        return (packed >> first) & (2**count - 1)

    history = named(
        age=record["age"],
        last_loss=record["level"],
        mean_excess=record["mean"],
        recent_excess=record["recent"],
        noise=record["noise"],
        norm=record["norm"],
    )
    kept = {name: leaf for name, leaf in old.items() if name[0] != "record"}
    unpacked = named(
        rate=record["rate"],
        gap=record["gap"],
        at_floor=bits(20, 1) == 1,
        at_growth_limit=bits(21, 1) == 1,
        rounded_away=bits(24, 7) / 100,
    )
    return kept | unpacked | moved_to(history, "history")


def _outliers(old: Fields, blank: WeightState, params: Tree) -> Fields:
    zero = np.zeros_like(old["change",])
    return old | named(skipped=zero, broken=zero)


def _weight(old: Fields, blank: WeightState, params: Tree) -> Fields:
    """The next gradient sets the usual length."""
    was_skipped = (np.asarray(old["started",]) == 1) & (np.asarray(old["wary",]) == 0)
    zero = np.zeros_like(old["change",])
    return named(
        counted=zero,
        usual_length=zero,
        variation=zero,
        usual_clipping=zero + 1,
        outlier=was_skipped | (np.asarray(old["broken",]) > 0),
        skipped=old["skipped",],
        broken=old["broken",],
    )


def _sizes(old: Fields, blank: SizeState, params: Tree) -> Fields:
    """The stage is new, and measures the leaves in its first steps."""
    if any(name != ("version",) for name in old):
        raise KeyError("version")
    return {name: np.zeros(like.shape) for name, like in fields.of(blank).items()}


def _rate(old: Fields, blank: ProgressStepState, params: Tree) -> Fields:
    """The rate and the history of the losses go on."""
    dropped = "bearings", "units", "restarts", "at_floor", "at_growth_limit", "mean_weight"
    kept = {
        name: leaf
        for name, leaf in old.items()
        if name[0] == "answer" or (name[0] not in dropped and name[-1] not in dropped)
    }
    limits = [np.asarray(old["at_floor",]) == 1, np.asarray(old["at_growth_limit",]) == 1]
    zero = np.zeros_like(old["rate",])
    return kept | named(
        usual_size=zero,
        relative_step=zero,
        limited_by=np.select(limits, [Limit.FLOOR, Limit.GROWTH], Limit.POLYAK),
    )


def _soaps_blocks(old: Fields, blank: SoapState, params: Tree) -> Fields:
    is_relaid = layouts.has_other_bases(old, blank, params)
    return layouts.with_new_bases(old, blank) if is_relaid else old


def _muons_matrices(old: Fields, blank: MuonState, params: Tree) -> Fields:
    if any(name[0] == "stacks" for name in old):
        raise KeyError("stacks")  # it is SOAP's
    return layouts.with_other_matrices(old, blank)


# For each class of today, and each earlier version, the step to the version after it, if any.
MIGRATIONS: dict[type, dict[int, Migration]] = {
    TruncatedStepState: {UNVERSIONED: _truncated_step},
    MomentumState: {UNVERSIONED: _momentum},
    SoapState: {UNVERSIONED: _soap, 7: _soaps_blocks},
    MuonState: {7: _muons_matrices},
    WeightState: {5: _outliers, 6: _weight},
    SizeState: {6: _sizes},
    ForgetfulAdamState: {UNVERSIONED: _forgetful_adam},
    ProgressStepState: {UNVERSIONED: _progress_step, 6: _rate},
}
