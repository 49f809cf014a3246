"""The entries of a model state that count steps or tokens.

A loss that reads such a clock, as one with a term that warms up does, is another function at every
step. Its scores can only be compared at one reading of the clock, which is the last.

An entry is a clock if its next value owes nothing to the parameters, and it is no part of a
statistic, as the count of a running mean is.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from polyax._fit.model import jaxprs
from polyax._fit.model.jaxprs import Jaxpr

# What a value depends on: these two, and the numbers of entries of the state.
_PARAMS = "params"
_BATCH = "batch"  # which includes all randomness
Sources: TypeAlias = frozenset[int | str]
_NOTHING: Sources = frozenset()


class Clocks(NamedTuple):
    """Numbers of entries of the state.

    Attributes:
        all: The clocks. Keys, and unsigned counters that only make keys, are random streams.
        by_step: Those that do not depend on the batch either.
        read: Those that the loss depends on.
        statistics: The entries that follow the batches or the parameters, keys aside.
        learned: Whether any entry depends on the parameters.
    """

    all: frozenset[int] = frozenset()
    by_step: frozenset[int] = frozenset()
    read: frozenset[int] = frozenset()
    statistics: frozenset[int] = frozenset()
    learned: bool = False


def _union(sources: Iterable[Sources]) -> Sources:
    return _NOTHING.union(*sources)


def _follow(jaxpr: Jaxpr, given: Sequence[Sources], meetings: set[Sources]) -> list[Sources]:
    """What each output depends on. A loop's or a branch's are taken to depend on all its inputs.

    `meetings` gets the sets of entries that are combined with no batch or parameter among them, or
    that are divided by such a set. That is how a running mean's sum meets its count.
    """
    known = dict(zip(map(id, jaxpr.invars), given, strict=True))
    for equation in jaxpr.eqns:
        inputs = [known.get(id(variable), _NOTHING) for variable in equation.invars]
        together = _union(inputs)
        outputs = [together] * len(equation.outvars)
        body = jaxprs.called(equation)
        if equation.primitive.name.startswith(("random_", "threefry")):
            outputs = [together & {_PARAMS} | {_BATCH}] * len(outputs)
        elif body is not None:
            outputs = _follow(jaxprs.opened(body), inputs, meetings)
        else:
            deciding = inputs[1] if equation.primitive.name == "div" else together
            if not deciding & {_PARAMS, _BATCH}:
                meetings.add(together)
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return [known.get(id(variable), _NOTHING) for variable in jaxpr.outvars]


def find(jaxpr: Jaxpr, trained: int, state: Sequence[jax.Array], fixed: int) -> Clocks:
    """From a jaxpr that takes so many `trained` leaves, the `state`, the `fixed` leaves, and then
    the batch and the key, and that returns the next state and then the loss.
    """
    given: list[Sources] = [frozenset({_PARAMS})] * trained
    given += [frozenset({i}) for i in range(len(state))]
    given += [_NOTHING] * fixed
    given += [frozenset({_BATCH})] * (len(jaxpr.invars) - len(given))
    meetings: set[Sources] = set()
    *next_state, loss = _follow(jaxpr, given, meetings)[: len(state) + 1]

    def of_kind(kind: type) -> set[int]:
        return {i for i, entry in enumerate(state) if jnp.issubdtype(entry.dtype, kind)}

    def self_contained(entries: set[int], besides: Sources) -> set[int]:
        """The largest subset whose next values depend on that subset, and on `besides`, alone."""
        kept = {i for i in entries if next_state[i] <= besides | entries}
        return kept if kept == entries else self_contained(kept, besides)

    floats = of_kind(jnp.floating)
    unsigned = {i for i in of_kind(jnp.unsignedinteger) if state[i].size == 1 and i in loss}
    counters = of_kind(jnp.signedinteger) | unsigned
    by_step = self_contained(counters | floats, _NOTHING)
    scalars = {i for i in floats if state[i].size == 1}
    clocks = self_contained(by_step | counters | scalars, frozenset({_BATCH}))

    # A counter that meets an entry which follows the batches, or that enters its next value, is
    # that statistic's count. Wound on without it, it would spoil the mean.
    sums = floats - by_step
    mixed = [sources - {_PARAMS, _BATCH} for sources in (*meetings, *next_state)]
    in_a_statistic = _union(entries for entries in mixed if len(entries) > 1 and entries & sums)
    by_step -= in_a_statistic
    clocks -= in_a_statistic
    return Clocks(
        all=frozenset(clocks),
        by_step=frozenset(by_step),
        read=frozenset(i for i in clocks if i in loss and next_state[i]),
        statistics=frozenset((counters | of_kind(jnp.inexact)) - by_step),
        learned=any(_PARAMS in sources for sources in next_state),
    )
