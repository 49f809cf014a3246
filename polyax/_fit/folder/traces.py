"""A function, as the graph of operations in its trace and the constants in that graph.

These are the same whatever kernels a device picks, and they hold every number that the function
uses: an argument of a `partial`, a limit inside a lambda, or an array that it closes over.
"""

import collections
import dataclasses
import enum
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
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
    """Only what the function's result depends on counts, so an entry that is just logged does not.

    Attributes:
        graph: A digest of the operations, their settings and their wiring.
        numbers: The scalar constants, in the order of the graph.
        arrays: The other constants.
    """

    graph: str
    numbers: list[float]
    arrays: Fingerprint

    def matches(self, other: "Trace") -> bool:
        return (
            self.graph == other.graph
            and np.allclose(self.numbers, other.numbers, rtol=_ROUNDING, atol=0, equal_nan=True)
            and self.arrays.matches(other.arrays, _ROUNDING)
        )

    def numbers_beyond(self, other: "Trace") -> list[str]:
        """A few that occur more often here. Those that `other` lacks altogether come first."""
        theirs = other.counted()
        return sorted(self.counted() - theirs, key=lambda number: theirs[number])[:_NAMED]

    def counted(self) -> collections.Counter[str]:
        return collections.Counter(f"{number:.5g}" for number in self.numbers)


@dataclasses.dataclass(eq=False)
class _Node:
    label: str
    inputs: Sequence["_Node"] = ()
    constant: Array | None = None


def _constant(value: Any) -> _Node:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype == object:  # such as a reference
        return _Node("opaque")
    return _Node(f"constant {array.shape}", constant=array)


def _plain(setting: object) -> object:
    """An operation's setting, as far as that prints alike in every process."""
    if isinstance(setting, tuple | list):
        return [_plain(part) for part in setting]
    return setting if isinstance(setting, int | float | str | np.dtype | enum.Enum) else None


def _outputs(closed: Jaxpr, inputs: Sequence[_Node] | None = None) -> list[_Node]:
    """The graph of a jaxpr, with plain calls inlined."""
    jaxpr = jaxprs.opened(closed)
    if inputs is None:
        inputs = [_Node(f"input {number}") for number in range(len(jaxpr.invars))]
    nodes = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    constants = map(_constant, getattr(closed, "consts", ()))
    nodes.update(zip(map(id, jaxpr.constvars), constants, strict=False))

    def node_of(variable: Any) -> _Node:
        if isinstance(variable, jax.extend.core.Literal):
            return _constant(variable.val)
        return nodes.get(id(variable)) or _Node("opaque")

    for equation in jaxpr.eqns:
        operands = list(map(node_of, equation.invars))
        called = jaxprs.called(equation)
        if called is not None:
            results = _outputs(called, operands)
        else:
            settings = {name: _plain(equation.params[name]) for name in sorted(equation.params)}
            inner = [node for body in jaxprs.bodies(equation) for node in _outputs(body)]
            operation = _Node(f"{equation.primitive.name} {settings}", [*operands, *inner])
            results = [_Node(f"result {i}", [operation]) for i in range(len(equation.outvars))]
        nodes.update(zip(map(id, equation.outvars), results, strict=True))
    return list(map(node_of, jaxpr.outvars))


def _visits(outputs: Sequence[_Node]) -> Iterator[_Node | int]:
    """Depth first, in an order that the wiring alone decides. A node met again is its number."""
    numbers: dict[_Node, int] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node in numbers:
            yield numbers[node]
        else:
            numbers[node] = len(numbers)
            waiting += node.inputs
            yield node


def of(function: Callable[..., Tree], *arguments: Tree, made_by: str = "") -> Trace:
    """`made_by` names code whose own constants are in the trace, and is part of the graph."""
    hasher = hashlib.sha256(made_by.encode())
    numbers = []
    arrays = []
    for visit in _visits(_outputs(jax.make_jaxpr(function)(*arguments))):
        if isinstance(visit, int):
            hasher.update(f"again {visit};".encode())
            continue
        hasher.update(f"{visit.label} of {len(visit.inputs)};".encode())
        if visit.constant is None:
            continue
        if visit.constant.ndim or is_key(visit.constant):
            arrays.append(visit.constant)
        else:
            numbers.append(float(np.real(np.asarray(visit.constant))))
    return Trace(hasher.hexdigest()[:16], numbers, fingerprints.of([arrays]))
