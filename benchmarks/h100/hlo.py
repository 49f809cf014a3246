"""The kernels of a program that XLA has compiled for a GPU, read from its text."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_OPERATION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<result>\(.*?\)|\S+) "
    r"(?P<kind>[a-z-]+)\((?P<operands>[^)]*)\)(?P<rest>.*)"
)
_ARRAY = re.compile(r"\b(?P<dtype>pred|bf16|[fsuc]\d+)\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"%([^\s,}]+)")
_CONTRACTED = re.compile(r"lhs_contracting_dim\w*\W+([\d,\"]+)")
_TRIPS = re.compile(r"known_trip_count\W+n\W+(\d+)")

_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_COLLECTIVES = ("all-", "collective-permute", "reduce-scatter")


class Array(NamedTuple):
    dtype: str
    shape: tuple[int, ...]

    @property
    def bytes(self) -> float:
        bits = 8 if self.dtype == "pred" else int(self.dtype.lstrip("bfsuc"))
        return math.prod(self.shape) * bits / 8


class Operation(NamedTuple):
    """`rest` is the text after the operands, with the attributes."""

    name: str
    kind: str
    results: list[Array]
    operands: list[str]
    rest: str

    @property
    def bytes(self) -> float:
        return sum(array.bytes for array in self.results)


class Kernel(NamedTuple):
    """One launch. `arithmetic` is "half", "tf32" or "exact", for the `flops` of its products."""

    name: str
    bytes: float
    flops: float = 0.0
    arithmetic: str = "tf32"
    is_collective: bool = False


class Choice(NamedTuple):
    """A conditional, with what each of its branches launches."""

    branches: list[list["Kernel | Choice"]]


Computation = dict[str, Operation]


@dataclasses.dataclass(frozen=True)
class Program:
    computations: dict[str, Computation]
    entry: str

    @classmethod
    def parse(cls, text: str) -> "Program":
        computations: dict[str, Computation] = {}
        entry = ""
        for line in text.splitlines():
            if header := _HEADER.fullmatch(line):
                current = computations.setdefault(header["name"], {})
                entry = header["name"] if header["entry"] else entry
            elif found := _OPERATION.fullmatch(line):
                current[found["name"]] = _operation(found)
        return cls(computations, entry)

    def launches(self, name: str | None = None) -> Iterator[Kernel | Choice]:
        """Those of one computation, by default the whole program. A loop is written out."""
        scope = self.computations[name or self.entry]
        for operation in scope.values():
            callees = [x for x in _NAME.findall(operation.rest) if x in self.computations]
            if operation.kind in _BOOKKEEPING or operation.kind.endswith("-done"):
                continue
            if operation.kind == "conditional":
                yield Choice([list(self.launches(callee)) for callee in callees])
            elif operation.kind in ("while", "call"):
                trips = _TRIPS.search(operation.rest)
                body = [launch for callee in callees for launch in self.launches(callee)]
                yield from body * (int(trips[1]) if trips else 1)
            elif operation.kind == "fusion":
                yield _fused_kernel(operation, self.computations[callees[0]])
            else:
                yield _library_kernel(operation, scope)


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


def _operation(found: re.Match[str]) -> Operation:
    arrays = _ARRAY.finditer(found["result"])
    results = [Array(array["dtype"], _numbers(array["shape"])) for array in arrays]
    operands = _NAME.findall(found["operands"])
    return Operation(found["name"], found["kind"], results, operands, found["rest"])


def _fused_kernel(fusion: Operation, body: Computation) -> Kernel:
    def read(parameter: Operation) -> float:
        readers = [x for x in body.values() if parameter.name in x.operands]
        if all(reader.kind in _PARTIAL_READS for reader in readers):
            return min(parameter.bytes, sum(reader.bytes for reader in readers))
        return parameter.bytes

    moved = fusion.bytes + sum(read(x) for x in body.values() if x.kind == "parameter")
    products = [_library_kernel(x, body) for x in body.values() if x.kind == "dot"]
    flops = sum(product.flops for product in products)
    return Kernel(fusion.name, moved, flops, products[0].arithmetic if products else "tf32")


def _library_kernel(operation: Operation, scope: Computation) -> Kernel:
    result = operation.results[0]  # a second one is a library's workspace
    moved = result.bytes + sum(scope[name].bytes for name in operation.operands)
    contracted = _CONTRACTED.search(operation.rest)
    if contracted is None:
        return Kernel(operation.name, moved, is_collective=operation.kind.startswith(_COLLECTIVES))
    left = scope[operation.operands[0]].results[0]
    depth = math.prod(left.shape[axis] for axis in _numbers(contracted[1]))
    arithmetic = "exact" if "highest" in operation.rest.lower() else "tf32"
    if left.dtype.endswith("16"):
        arithmetic = "half"
    return Kernel(operation.name, moved, 2.0 * depth * math.prod(result.shape), arithmetic)
