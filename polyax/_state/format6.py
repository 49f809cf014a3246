"""The states that `auto`'s stages had in formats 5 and 6.

Here they only let a pickle load, refuse to be read as they are, and give the structure of leaves
that were stored by their number.
"""

from typing import NamedTuple, NoReturn

import jax

from polyax._auto import closing
from polyax._auto.sizes import SizeState
from polyax._auto.weight import WeightState
from polyax._base import states
from polyax._base.aliases import Tree
from polyax._stages.preconditioning import ForgetfulAdamState, PreconditionerState


class OutlierState(NamedTuple):
    """`weight` counts the batches, and `wary` is 0 after one that was skipped."""

    loss: jax.Array
    change: jax.Array
    weight: jax.Array
    started: jax.Array
    wary: jax.Array
    version: jax.Array = states.ADDED
    steepest: jax.Array = states.ADDED
    at_limit: jax.Array = states.ADDED
    skipped: jax.Array = states.ADDED
    broken: jax.Array = states.ADDED

    def diagnostics(self) -> NoReturn:
        states.refuse()


class History(NamedTuple):
    age: jax.Array
    last_loss: jax.Array
    mean_excess: jax.Array
    mean_weight: jax.Array
    recent_excess: jax.Array
    noise: jax.Array
    norm: jax.Array


class Bearings(NamedTuple):
    unit: jax.Array
    outward: jax.Array
    capped: jax.Array


class Units(NamedTuple):
    """The first four have one number a leaf."""

    current: jax.Array
    first: jax.Array
    sizes: jax.Array
    steepness: jax.Array
    usual_steepness: jax.Array
    density: jax.Array


class ProgressStepState(NamedTuple):
    version: jax.Array
    steps: jax.Array
    steps_left: jax.Array | None
    rate: jax.Array
    step_size: jax.Array
    gap: jax.Array
    history: History
    bearings: Bearings
    restarts: jax.Array
    at_floor: jax.Array
    at_growth_limit: jax.Array
    rounded_away: jax.Array
    answer: Tree | None
    units: Units = states.ADDED

    def diagnostics(self) -> NoReturn:
        states.refuse()

    def eval_params(self, params: Tree) -> NoReturn:
        states.refuse()


def like(state: Tree) -> Tree:
    """The structure that a state of today had. The `Units` get their shapes in `format5.fitted`."""

    def earlier(part: Tree) -> Tree:
        match part:
            case WeightState(version=count, usual_length=real, outlier=flag):
                return OutlierState(real, real, real, flag, flag, count, real, real, count, count)
            case closing.ProgressStepState(steps=count, rate=real, limited_by=flag):
                return ProgressStepState(
                    version=part.version,
                    steps=count,
                    steps_left=part.steps_left,
                    rate=real,
                    step_size=real,
                    gap=real,
                    history=History(count, real, real, real, real, real, real),
                    bearings=Bearings(real, real, flag),
                    restarts=count,
                    at_floor=flag,
                    at_growth_limit=flag,
                    rounded_away=real,
                    answer=part.answer,
                    units=Units(*[real] * len(Units._fields)),
                )
            case (clip, WeightState() as weight, precondition, *rest) if _is_auto(part):
                if isinstance(precondition, PreconditionerState):
                    precondition = ForgetfulAdamState(weight.version, weight.outlier, precondition)
                average, decay, (regularize, _), step = rest
                return (
                    clip,
                    earlier(weight),
                    precondition,
                    average,
                    decay,
                    regularize,
                    earlier(step),
                )
        return part

    return jax.tree.map(earlier, state, is_leaf=lambda x: _is_auto(x) or states.has_version(x))


def _is_auto(node: object) -> bool:
    match node:
        case (_, WeightState(), _, _, _, (_, SizeState()), closing.ProgressStepState()):
            return True
    return False
