"""The steps, compiled by Numba. They release the interpreter's lock, and trust their indices.

Arrays with one entry a parameter have the shape (columns, outputs).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core.base import BaseContext
from numba.core.typing import Signature

from polyax._solvers.kernel_cache import compiled
from polyax._solvers.sparse.rows import (
    CROSS_ENTROPY,
    HUBER,
    LOGISTIC,
    PSEUDO_HUBER,
    SQUARED,
    SQUARED_HINGE,
    FrequentColumns,
    KernelRows,
)

_CACHE = 2**22  # bytes that stay near the processor without being asked for
intrinsic: Any = extending.intrinsic  # its results take one argument less than their source

# An intrinsic gets the types of its arguments. It returns its signature, and what emits its code.
_Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
_Definition = tuple[Signature, _Emitter]


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def atomic_add(
    _: object, array: numba.types.Array, offset: numba.types.Integer, amount: numba.types.Float
) -> _Definition:
    """`array.flat[offset] += amount` as one indivisible write."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, signature, arguments)
        builder.atomic_rmw("fadd", address, arguments[2], "monotonic")
        return context.get_dummy_value()

    return numba.void(array, numba.intp, numba.float64), generate


@intrinsic
def _shared(_: object, array: numba.types.Array, offset: numba.types.Integer) -> _Definition:
    """`array.flat[offset]`, read anew, since another thread may have written it."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load_atomic(_address(context, builder, signature, arguments), "monotonic", 8)

    return array.dtype(array, numba.intp), generate


def _prefetcher(to_write: bool) -> Callable[[np.ndarray, int], None]:
    """Asks for `array.flat[offset]` to be cached. No offset can make it fail."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        pointer = ir.IntType(8).as_pointer()
        number = ir.IntType(32)
        layout = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], layout)
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        builder.call(function, [address, number(int(to_write)), number(3), number(1)])
        return context.get_dummy_value()

    def prefetch(_: object, array: numba.types.Array, offset: numba.types.Integer) -> _Definition:
        return numba.void(array, numba.intp), generate

    return intrinsic(prefetch)


_prefetch = _prefetcher(False)
_claim = _prefetcher(True)


@numba.njit(inline="always")
def _derive(
    kind: int, setting: float, outputs: np.ndarray, targets: np.ndarray, row: int, count: int
) -> None:
    """Replaces a row's outputs by the loss's derivatives in them."""
    if kind == CROSS_ENTROPY:
        top = -math.inf
        total = 0.0
        for k in range(count):
            top = max(top, outputs[k])
        for k in range(count):
            outputs[k] = math.exp(outputs[k] - top)
            total += outputs[k]
        for k in range(count):
            outputs[k] = outputs[k] / total - (k == targets[row, 0])
        return
    for k in range(count):
        z = outputs[k]
        y = targets[row, k]
        if kind == LOGISTIC:
            outputs[k] = -y / (1 + math.exp(y * z))
        elif kind == SQUARED:
            outputs[k] = 2 * (z - y)
        elif kind == SQUARED_HINGE:
            outputs[k] = -2 * y * max(1 - y * z, 0.0)
        elif kind == HUBER:
            outputs[k] = min(max((z - y) / setting, -1.0), 1.0)
        elif kind == PSEUDO_HUBER:
            outputs[k] = (z - y) / math.hypot(z - y, setting)
        else:
            outputs[k] = 2 * (z - y) / (setting + (z - y) ** 2)


@numba.njit(inline="always")
def _look_ahead(rows: KernelRows, order: np.ndarray, position: int, table: np.ndarray) -> int:
    """Fetches the coming rows, whose random order no processor foresees. Returns the next one."""
    starts, columns, values, targets, factors, _, _, _, _ = rows
    last = order.size - 1
    far = order[min(position + 4, last)]
    near = order[min(position + 3, last)]
    _prefetch(starts, far)
    _prefetch(table, table.shape[1] * far)
    _prefetch(targets, targets.shape[1] * far)
    _prefetch(factors, far)
    for entry in range(starts[near], starts[near + 1] + 7, 8):
        _prefetch(values, entry)
        _prefetch(columns, entry)
    return order[min(position + 1, last)]


@compiled
def full_pass(
    rows: KernelRows,
    first: int,
    last: int,
    point: np.ndarray,
    gradient: np.ndarray,
    outputs: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fills in the outputs and slopes of some rows, and adds those rows' share to `gradient`."""
    starts, columns, values, targets, _, weights, kind, setting, width = rows
    count = len(width)
    change = np.empty(count)
    for i in range(first, last):
        for k in range(count):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * point[columns[entry], k]
            outputs[i, k] = total
    for i in range(first, last):  # in loops of their own, the rows wait for memory together
        for k in range(count):
            change[k] = outputs[i, k]
        _derive(kind, setting, change, targets, i, count)
        for k in range(count):
            slopes[i, k] = change[k]
    for i in range(first, last):
        for k in range(count):
            pull = weights[i] * slopes[i, k]
            for entry in range(starts[i], starts[i + 1]):
                gradient[columns[entry], k] += pull * values[entry]


# One parameter's record for SAGA and SVRG, which fills a cache line. `step` is α D.
POINT, MEAN, STEP, L1, L2, LOWER, UPPER = range(7)
LINE = 8


@compiled
def proximal_steps(
    rows: KernelRows,
    order: np.ndarray,
    records: np.ndarray,
    table: np.ndarray,
    rate: float,
    saga: bool,
) -> None:
    """Steps of SAGA, or of SVRG, which leaves `table` and the mean as the snapshot made them."""
    starts, columns, values, targets, factors, weights, kind, setting, width = rows
    count = len(width)
    change = np.empty(count)
    for position, i in enumerate(order):
        following = _look_ahead(rows, order, position, table)
        if records.nbytes > _CACHE:
            for entry in range(starts[following], starts[following + 1]):
                _claim(records, LINE * count * columns[entry])
        for k in range(count):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * records[columns[entry], k, POINT]
            change[k] = total
        _derive(kind, setting, change, targets, i, count)
        for k in range(count):
            news = change[k] - table[i, k]
            push = rate * factors[i] * news
            pull = weights[i] * news
            if saga:
                table[i, k] = change[k]
            for entry in range(starts[i], starts[i + 1]):
                record = records[columns[entry], k]
                x = record[POINT] - push * values[entry] - record[STEP] * record[MEAN]
                limit = record[STEP] * record[L1]
                x = (x - min(max(x, -limit), limit)) / (1 + record[STEP] * record[L2])
                record[POINT] = min(max(x, record[LOWER]), record[UPPER])
                if saga:
                    record[MEAN] += pull * values[entry]


# The accelerated methods' record, in half a cache line. A step adds `offset + slope y` to y, beside
# the row's own gradient, and `rest` is y − ϑz.
Y, OFFSET, SLOPE, REST, FIELDS = range(5)


@compiled
def couple(
    records: np.ndarray,
    anchor: np.ndarray,
    gradient: np.ndarray,
    mu: np.ndarray,
    reach: np.ndarray,
    rates: tuple[float, float, float],
    restart: bool,
) -> None:
    """Starts an epoch at a new anchor, with the z of the last one or with the anchor as z."""
    share, rate, descent = rates
    for j in range(records.shape[0]):
        for k in range(records.shape[1]):
            x = anchor[j, k]
            record = records[j, k]
            lead = share * x if restart else record[Y] - record[REST]
            record[REST] = (1 - share) * x - descent * reach[j, 0] * (gradient[j, k] + mu[j, k] * x)
            record[Y] = lead + record[REST]
            record[OFFSET] = -rate * reach[j, 0] * gradient[j, k]
            record[SLOPE] = -rate * reach[j, 0] * mu[j, k]


@compiled
def accelerated_steps(
    rows: KernelRows,
    order: np.ndarray,
    records: np.ndarray,
    table: np.ndarray,
    rate: float,
    shared: bool,
    stop: np.ndarray,
) -> None:
    """Steps of Algorithm 8, or on `shared` records of Algorithm 9, until `stop[0]` is set.

    `table` has each row's derivatives at the anchor, and `rate` is ϑη.
    """
    starts, columns, values, targets, factors, _, kind, setting, width = rows
    count = len(width)
    change = np.empty(count)
    stride = FIELDS * count
    flat = records.reshape(-1)
    for position in range(order.size):
        if _shared(stop, 0):
            return
        i = order[position]
        following = _look_ahead(rows, order, position, table)
        if shared or records.nbytes > _CACHE:
            for entry in range(starts[following], starts[following + 1]):
                _claim(records, stride * columns[entry])
        for k in range(count):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * _shared(records, stride * columns[entry] + FIELDS * k)
            change[k] = total
        _derive(kind, setting, change, targets, i, count)
        for k in range(count):
            push = -rate * factors[i] * (change[k] - table[i, k])
            for entry in range(starts[i], starts[i + 1]):
                place = stride * columns[entry] + FIELDS * k
                y = _shared(records, place)
                move = push * values[entry] + flat[np.uintp(place + OFFSET)]
                move += flat[np.uintp(place + SLOPE)] * y
                if shared:
                    atomic_add(records, place, move)
                else:
                    flat[np.uintp(place)] = y + move


@numba.njit(inline="always")
def _exchange(records: np.ndarray, frequent: np.ndarray, held: np.ndarray, share: float) -> None:
    """Hands in a share of what a thread has held back, and reads what the others have."""
    for slot in range(frequent.size):
        for k in range(held.shape[1]):
            place = FIELDS * (frequent[slot] * held.shape[1] + k)
            record = held[slot, k]
            if record[Y] != record[REST]:
                atomic_add(records, place, share * (record[Y] - record[REST]))
            record[Y] = record[REST] = _shared(records, place)


@compiled
def held_back_steps(
    rows: KernelRows,
    order: np.ndarray,
    records: np.ndarray,
    table: np.ndarray,
    rate: float,
    frequent_columns: FrequentColumns,
    stop: np.ndarray,
) -> None:
    """Steps of Algorithm 9, on a private copy of the frequent columns for some steps at a time.

    Threads would otherwise pass those cache lines back and forth at every step. Each thread mends
    the same error in its copy, so they hand in their mean: the sum would overshoot.
    """
    starts, columns, values, targets, factors, _, kind, setting, width = rows
    frequent, slots, period, share = frequent_columns
    count = len(width)
    change = np.empty(count)
    stride = FIELDS * count
    flat = records.reshape(-1)
    held = records[frequent]
    held[:, :, REST] = held[:, :, Y]
    for position in range(order.size):
        if position % period == 0:
            _exchange(records, frequent, held, share)
            if _shared(stop, 0):
                return
        i = order[position]
        following = _look_ahead(rows, order, position, table)
        _prefetch(slots, starts[order[min(position + 3, order.size - 1)]])
        for entry in range(starts[following], starts[following + 1]):
            if not slots[entry]:
                _claim(records, stride * columns[entry])
        for k in range(count):
            total = 0.0
            for entry in range(starts[i], starts[i + 1]):
                slot = slots[entry]
                place = stride * columns[entry] + FIELDS * k
                total += values[entry] * (held[slot - 1, k, Y] if slot else _shared(records, place))
            change[k] = total
        _derive(kind, setting, change, targets, i, count)
        for k in range(count):
            push = -rate * factors[i] * (change[k] - table[i, k])
            for entry in range(starts[i], starts[i + 1]):
                if slots[entry]:
                    record = held[slots[entry] - 1, k]
                    record[Y] += push * values[entry] + record[OFFSET] + record[SLOPE] * record[Y]
                else:
                    place = stride * columns[entry] + FIELDS * k
                    move = push * values[entry] + flat[np.uintp(place + OFFSET)]
                    move += flat[np.uintp(place + SLOPE)] * _shared(records, place)
                    atomic_add(records, place, move)
    _exchange(records, frequent, held, share)
