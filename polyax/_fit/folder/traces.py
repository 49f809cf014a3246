"""A function, as the operations and the constants of its trace.

These are the same whatever kernels a device picks, and they hold every number that the function
uses: an argument of a `partial`, a limit inside a lambda, or an array that it closes over.
"""

import collections
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import Array, is_key
from polyax._fit.folder import fingerprints
from polyax._fit.folder.fingerprints import Fingerprint
from polyax._fit.model import jaxprs
from polyax._fit.model.jaxprs import Jaxpr

_ROUNDING = 1e-5  # of a number that the user's code has computed on a device
_NAMED = 4  # numbers in a message


class Trace(NamedTuple):
    """Only what the function's result depends on counts.

    Attributes:
        operations: A digest of how often each operation occurs.
        numbers: The scalar constants, in rising order.
        counts: How often each of them occurs.
        arrays: The other constants.
    """

    operations: str
    numbers: list[float]
    counts: list[int]
    arrays: Fingerprint

    def has_the_constants_of(self, other: "Trace") -> bool:
        ours = np.repeat(self.numbers, self.counts)
        theirs = np.repeat(other.numbers, other.counts)
        if len(ours) != len(theirs):
            return False
        same_numbers = np.allclose(ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True)
        return same_numbers and self.arrays.matches(other.arrays, _ROUNDING)

    def numbers_beyond(self, other: "Trace") -> list[str]:
        """A few that occur more often here. Those that `other` lacks altogether come first."""
        theirs = other._by_name()
        surplus = self._by_name() - theirs
        return sorted(surplus, key=lambda name: theirs[name])[:_NAMED]

    def lost_in(self, other: "Trace") -> list[str]:
        """The numbers that `other` lacks altogether."""
        return sorted(self._by_name().keys() - other._by_name().keys())

    def _by_name(self) -> collections.Counter[str]:
        names = collections.Counter[str]()
        for number, count in zip(self.numbers, self.counts, strict=True):
            names[f"{number:.5g}"] += count
        return names


class _Collector:
    def __init__(self) -> None:
        self.operations = collections.Counter[str]()
        self.numbers: list[float] = []
        self.arrays: list[Array] = []

    def add_constant(self, value: Any) -> None:
        if not isinstance(value, jax.Array):
            value = np.asarray(value)
        if value.ndim or is_key(value):
            self.arrays.append(value)
        elif jnp.issubdtype(value.dtype, jnp.number):
            self.numbers.append(float(np.real(value)))

    def add_jaxpr(self, closed: Jaxpr, used_outputs: Sequence[bool] | None = None) -> None:
        """Goes back from the outputs, so that an entry which is only logged is left out."""
        jaxpr = jaxprs.opened(closed)
        used: set[int] = set()

        def use(variable: Any) -> None:
            if isinstance(variable, jax.extend.core.Literal):
                self.add_constant(variable.val)
            used.add(id(variable))

        for number, variable in enumerate(jaxpr.outvars):
            if used_outputs is None or used_outputs[number]:
                use(variable)
        for equation in reversed(jaxpr.eqns):
            wanted = [id(variable) in used for variable in equation.outvars]
            if not any(wanted):
                continue
            for variable in equation.invars:
                use(variable)
            called = jaxprs.called(equation)
            if called is not None:
                self.add_jaxpr(called, wanted)
                continue
            plain = {name: x for name, x in equation.params.items() if type(x) in (int, float)}
            self.operations[f"{equation.primitive.name} {sorted(plain.items())}"] += 1
            for body in jaxprs.bodies(equation):
                self.add_jaxpr(body)
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
            if id(variable) in used:
                self.add_constant(value)


def of(function: Callable[..., Tree], *arguments: Tree, made_by: str = "") -> Trace:
    """`made_by` names code whose own constants are in the trace, and counts as an operation."""
    collector = _Collector()
    collector.add_jaxpr(jax.make_jaxpr(function)(*arguments))
    operations = f"{made_by} {sorted(collector.operations.items())}"
    numbers, counts = np.unique(collector.numbers, return_counts=True)
    return Trace(
        operations=hashlib.sha256(operations.encode()).hexdigest()[:16],
        numbers=numbers.tolist(),
        counts=counts.tolist(),
        arrays=fingerprints.of([collector.arrays]),
    )
