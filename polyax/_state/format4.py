"""The states that formats 1 to 4 had in another form. They have no `version`.

Some of their fields hold more than their names say, which `migrations` unpacks. Here they only let
a pickle load, and refuse to be read as they are.
"""

from typing import NamedTuple, NoReturn

import jax

from polyax._base import states
from polyax._base.aliases import Tree
from polyax._stages import lower_bound, momentum, preconditioning
from polyax._stages.soap import stage as soap
from polyax._state import format6


class TruncatedStepState(NamedTuple):
    """An `adaptive_step_size` below 0 tells of a loss below the bound."""

    steps: jax.Array
    step_size: jax.Array
    adaptive_step_size: jax.Array
    lower_bound: jax.Array

    def diagnostics(self) -> NoReturn:
        states.refuse()


class MomentumState(NamedTuple):
    """A `weight` below 0 marks a first step that is to be forgotten."""

    slope: Tree
    gap_scale: jax.Array
    weight: jax.Array


class SoapState(NamedTuple):
    """An inverse root below 0 marks an entry that has had no gradient.

    `auto` kept Adam's preconditioner in this class too, with no `stacks`.
    """

    steps: jax.Array
    weight: jax.Array
    inverse_roots: Tree
    stacks: Tree


class Record(NamedTuple):
    """`loss` holds the rule's unit, or in format 2 a loss."""

    age: jax.Array
    loss: jax.Array
    level: jax.Array
    mean: jax.Array
    mass: jax.Array
    recent: jax.Array
    noise: jax.Array
    norm: jax.Array
    gap: jax.Array
    rate: jax.Array


class ProgressStepState(NamedTuple):
    """The higher bits of `restarts` hold six small numbers."""

    steps: jax.Array
    step_size: jax.Array
    restarts: jax.Array
    record: Record
    steps_left: jax.Array | None
    answer: Tree | None

    def diagnostics(self) -> NoReturn:
        states.refuse()

    def eval_params(self, params: Tree) -> NoReturn:
        states.refuse()


def like(state: Tree) -> Tree:
    """The structure and the shapes that a state of format 5 had, for leaves stored by number."""

    def earlier(part: Tree) -> Tree:
        match part:
            case lower_bound.TruncatedStepState():
                return TruncatedStepState(*(getattr(part, x) for x in TruncatedStepState._fields))
            case momentum.MomentumState():
                return MomentumState(part.slope, part.gap_scale, part.weight)
            case soap.SoapState():
                return SoapState(part.steps, part.weight, part.inverse_roots, part.stacks)
            case preconditioning.ForgetfulAdamState():
                weight = part.adam.weight
                return SoapState(part.version, weight, part.adam.inverse_metric, stacks=weight)
            case format6.ProgressStepState():
                record = Record(*[part.rate] * len(Record._fields))._replace(age=part.steps)
                return ProgressStepState(
                    part.steps, part.step_size, part.restarts, record, part.steps_left, part.answer
                )
        return part

    return jax.tree.map(earlier, state, is_leaf=states.has_version)
