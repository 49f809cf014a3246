"""The entries of a model state that count steps or tokens, and owe nothing to the parameters.

A loss that reads such a clock, as one with a term that warms up does, is another function at every
step. Its scores can only be compared at one reading of the clock, which is the last.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

# What a value depends on, as bits. Those from `_STATE` on stand for the entries of the state.
_TRAINED, _BATCH, _STATE = 1, 2, 2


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


def _union(sources: Sequence[int]) -> int:
    return functools.reduce(operator.or_, sources, 0)


def _sources(jaxpr: Any, given: Sequence[int], joined: set[int]) -> list[int]:
    """What each output depends on. A loop's or a branch's are taken to depend on all its inputs.

    `joined` gets the entries of the state that meet before the model, or in a quotient.
    """
    known = dict(zip(map(id, jaxpr.invars), given, strict=True))
    for equation in jaxpr.eqns:
        inputs = [known.get(id(x), 0) for x in equation.invars]
        outputs = [_union(inputs)] * len(equation.outvars)
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        inner = getattr(inner, "jaxpr", inner)
        called = inner is not None and equation.primitive.name != "scan"
        if equation.primitive.name.startswith(("random_", "threefry")):
            outputs = [_BATCH | _union(inputs) & _TRAINED] * len(outputs)
        elif called and (len(inner.invars), len(inner.outvars)) == (len(inputs), len(outputs)):
            outputs = _sources(inner, inputs, joined)
        elif not _union(inputs[equation.primitive.name == "div" :]) & _TRAINED + _BATCH:
            joined.add(_union(inputs))
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return [known.get(id(x), 0) for x in jaxpr.outvars]


def find(jaxpr: Any, trained: int, state: Sequence[Any], fixed: int) -> Clocks:
    """From a jaxpr that takes so many `trained` leaves, the `state`, the `fixed` leaves, and then
    the batch and the key, and that returns the next state and then the loss.
    """
    bits = [1 << _STATE + i for i in range(len(state))]
    given = [_TRAINED] * trained + bits + [0] * fixed
    joined, rest = set[int](), [_BATCH] * (len(jaxpr.invars) - len(given))
    *sources, loss = _sources(jaxpr, given + rest, joined)[: len(state) + 1]

    def closed(chosen: set[int], besides: int) -> frozenset[int]:
        allowed = _union([besides, *(bits[i] for i in chosen)])
        kept = {i for i in chosen if not sources[i] & ~allowed}
        return frozenset(kept) if kept == chosen else closed(kept, besides)

    def of_kind(kind: Any) -> set[int]:
        return {i for i, x in enumerate(state) if jnp.issubdtype(x.dtype, kind)}

    unsigned = {i for i in of_kind(jnp.unsignedinteger) if state[i].size == 1 and loss & bits[i]}
    counters = of_kind(jnp.signedinteger) | unsigned
    by_step = closed(counters | of_kind(jnp.floating), 0)
    scalars = {i for i in of_kind(jnp.floating) if state[i].size == 1}
    clocks = closed(set(by_step) | counters | scalars, _BATCH)
    # A counter that goes with a sum, as in a running mean, is part of that statistic.
    sums = _union([bits[i] for i in of_kind(jnp.floating) - by_step])
    together = _union(
        [x for x in (*joined, *sources) if x & sums and (x >> _STATE).bit_count() > 1]
    )
    by_step, clocks = (frozenset(i for i in x if not together & bits[i]) for x in (by_step, clocks))
    read = frozenset(i for i in clocks if loss & bits[i] and sources[i] != 0)
    statistics = frozenset((counters | of_kind(jnp.inexact)) - by_step)
    return Clocks(clocks, by_step, read, statistics, any(source & _TRAINED for source in sources))
