"""Pure functions from the fields of a part in one version to those in the next.

Each also gets today's blank part, for what the optimizer's options decide, and the parameters.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._auto.constants import CONSTANTS
from polyax._auto.outliers import OutlierState
from polyax._auto.stage import ProgressStepState
from polyax._base.aliases import Tree
from polyax._stages.lower_bound import TruncatedStepState
from polyax._stages.momentum import MomentumState
from polyax._stages.muon import MuonState
from polyax._stages.preconditioning import ForgetfulAdamState
from polyax._stages.second_moments import LEAST_EPS
from polyax._stages.soap.stage import SoapState
from polyax._state import layouts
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

    # Format 2 had no unit. This stands in for it until the rule next measures one.
    magnitudes = [jnp.sum(jnp.abs(leaf), dtype=float) for leaf in jax.tree.leaves(params)]
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(params))
    size = max(float(sum(magnitudes)) / max(entries, 1), CONSTANTS.least_size)
    has_unit = bits(23, 1) == 1

    history = named(
        age=record["age"],
        last_loss=record["level"],
        mean_excess=record["mean"],
        mean_weight=record["mass"],
        recent_excess=record["recent"],
        noise=record["noise"],
        norm=record["norm"],
    )
    bearings = named(
        unit=np.where(has_unit, record["loss"], size),
        outward=bits(16, 4) / 15,
        capped=bits(22, 1) == 1,
    )
    kept = {name: leaf for name, leaf in old.items() if name[0] != "record"}
    unpacked = named(
        rate=record["rate"],
        gap=record["gap"],
        restarts=bits(0, 16),
        at_floor=bits(20, 1) == 1,
        at_growth_limit=bits(21, 1) == 1,
        rounded_away=bits(24, 7) / 100,
    )
    return kept | unpacked | moved_to(history, "history") | moved_to(bearings, "bearings")


def _outliers(old: Fields, blank: OutlierState, params: Tree) -> Fields:
    zero = np.zeros_like(old["change",])
    return old | named(steepest=zero, at_limit=zero, skipped=zero, broken=zero)


def _units(old: Fields, blank: ProgressStepState, params: Tree) -> Fields:
    """A run that is under way keeps one unit for all its leaves."""
    ones = np.ones(blank.units.current.shape)
    started = np.where(np.asarray(old["steps",]) > 0, np.finfo(np.float32).tiny, 0)
    units = named(
        current=ones, first=ones, sizes=0 * ones, steepness=0 * ones, usual_steepness=started
    )
    units |= named(density=np.ones_like(started))
    return old | moved_to(units, "units")


def _soaps_blocks(old: Fields, blank: SoapState, params: Tree) -> Fields:
    return layouts.with_new_bases(old, blank) if layouts.has_other_bases(old, blank) else old


def _muons_matrices(old: Fields, blank: MuonState, params: Tree) -> Fields:
    if any(name[0] == "stacks" for name in old):
        raise KeyError("stacks")  # it is SOAP's
    return layouts.with_other_matrices(old, blank)


# For each class of today, and each earlier version, the step to the version after it, if any.
MIGRATIONS: dict[type, dict[int, Migration]] = {
    TruncatedStepState: {UNVERSIONED: _truncated_step},
    MomentumState: {UNVERSIONED: _momentum},
    SoapState: {UNVERSIONED: _soap, 5: _soaps_blocks},
    MuonState: {5: _muons_matrices},
    OutlierState: {5: _outliers},
    ForgetfulAdamState: {UNVERSIONED: _forgetful_adam},
    ProgressStepState: {UNVERSIONED: _progress_step, 5: _units},
}
