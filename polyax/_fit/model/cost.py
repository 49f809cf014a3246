"""The cost of a step, and the preconditioner that it can afford.

The cost comes from the shapes in the traced gradient, not from a clock. So on one kind of device,
the same call makes the same choice every time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from polyax._base import versions
from polyax._base.aliases import Tree
from polyax._fit.model import jaxprs
from polyax._fit.model.jaxprs import Equation, Jaxpr
from polyax._leaves.description import Corrections, describe
from polyax._leaves.shapes import MatrixShape

Choice: TypeAlias = dict[str, int | str]  # keywords of `auto`
ADAM: Choice = {"preconditioner": "adam"}

_BLOCK_SIZES = 128, 64, 32
_SHARE = 0.5  # of the gradient's price, which SOAP may add
_PRODUCTS = 4  # on each side of a matrix: into the basis, back, its average, and the momentum's
_PASSES = 16  # copies of a matrix that those products and their sums move through memory
_COPIES = 8  # the start, the weights, their gradient, two moments, the average and the two best
_SMALL_RUN = 2e11  # operations, which take a CPU a few seconds
_FEW_LEAVES = 64  # on hundreds, the quicker compiler takes minutes
_WORKING = 7  # more copies, during one of SOAP's updates


class Work(NamedTuple):
    """Arithmetic, and the bytes that products read and write. Other operations fuse with those."""

    operations: float = 0.0
    traffic: float = 0.0


class Device(NamedTuple):
    """Prices, in operations.

    Attributes:
        byte: That of moving one. A product of 128 columns keeps a CPU's cores busy, whereas the
            matrix units of an accelerator wait for memory.
        negligible: What a whole run may add in any case, since it takes about a second.
    """

    byte: float
    negligible: float

    def price(self, work: Work) -> float:
        return work.operations + self.byte * work.traffic


_CPU = Device(byte=0.0, negligible=1e11)
# An H100 has 495e12 operations a second in TF32, and 3.35e12 bytes.
_ACCELERATOR = Device(byte=150.0, negligible=1e14)


def work_of(jaxpr: Jaxpr) -> Work:
    """That of all the devices together."""
    parts = [_work_of_equation(equation) for equation in jaxprs.opened(jaxpr).eqns]
    return Work(sum(part.operations for part in parts), sum(part.traffic for part in parts))


def _work_of_equation(equation: Equation) -> Work:
    bodies = jaxprs.bodies(equation)
    if bodies:
        dearest = max(map(work_of, bodies))
        repeats = _repeats(equation)
        return Work(repeats * dearest.operations, repeats * dearest.traffic)
    terms = _terms_of_a_product(equation)
    if terms is None:
        return Work(sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars))
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return Work(2 * terms, sum(array.size * array.dtype.itemsize for array in arrays))


def _repeats(equation: Equation) -> int:
    """How often a body runs: in a scan, on the devices of `shard_map`, or on a kernel's grid."""
    settings = equation.params
    if equation.primitive.name == "shard_map":
        mesh = settings["mesh"]
        return math.prod(mesh.shape[axis] for axis in settings.get("manual_axes", mesh.axis_names))
    if equation.primitive.name == "pallas_call":
        return math.prod(side for side in settings["grid_mapping"].grid if isinstance(side, int))
    return settings.get("length", 1)


def _terms_of_a_product(equation: Equation) -> float | None:
    """The multiplications of a matrix product or a convolution. None for any other operation."""
    name = equation.primitive.name
    settings = equation.params
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        channels = kernel.shape[settings["dimension_numbers"].rhs_spec[0]]
        window = kernel.size / max(channels, 1) / math.prod(settings["lhs_dilation"])
        return equation.outvars[0].aval.size * window
    if name == "dot_general":
        (_, summed), (_, batched) = settings["dimension_numbers"]
        grouped = ()
    elif name == "ragged_dot_general":
        numbers = settings["ragged_dot_dimension_numbers"]
        (_, summed), (_, batched) = numbers.dot_dimension_numbers
        grouped = numbers.rhs_group_dimensions  # of which each row meets one
    else:
        return None
    left, right = (variable.aval for variable in equation.invars[:2])
    shared = {*summed, *batched, *grouped}
    return left.size * math.prod(n for axis, n in enumerate(right.shape) if axis not in shared)


def compiler_options(params: Tree, gradient: Work, num_steps: int, platform: str) -> dict[str, Any]:
    """A small job on a CPU takes longer to compile than to run, and so gets a quicker compiler."""
    is_small = gradient.operations * num_steps <= _SMALL_RUN
    has_few_leaves = len(jax.tree.leaves(params)) <= _FEW_LEAVES
    return versions.QUICK_CPU_COMPILER if platform == "cpu" and is_small and has_few_leaves else {}


def _rotations(matrices: Sequence[MatrixShape], block_size: int) -> Work:
    """What SOAP adds to a step."""
    terms = sum(math.prod(x) * min(side, block_size) for x in matrices for side in _sides(x))
    entries = sum(math.prod(shape) for shape in matrices if shape.is_matrix)
    return Work(operations=2 * _PRODUCTS * terms, traffic=4 * _PASSES * entries)


def _sides(shape: MatrixShape) -> tuple[int, ...]:
    return (shape.rows, shape.columns) if shape.is_matrix else ()


def _share(leaf: jax.Array) -> float:
    """The part of a leaf that one device holds."""
    sharding = getattr(leaf, "sharding", None)
    return math.prod(sharding.shard_shape(leaf.shape)) / max(leaf.size, 1) if sharding else 1.0


def _fits_in_memory(params: Tree, matrices: Sequence[MatrixShape], block_size: int) -> bool:
    """Whether SOAP takes at most half of what the smallest device has left beside any run."""
    leaves = jax.tree.leaves(params)
    one_copy = sum(4 * leaf.size * _share(leaf) for leaf in leaves)
    bases = sum(
        8 * _share(leaf) * shape.layers * side * min(side, block_size)
        for leaf, shape in zip(leaves, matrices, strict=True)
        for side in _sides(shape)
    )
    devices = getattr(getattr(leaves[0], "sharding", None), "addressable_devices", ())
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf) for device in devices]
    spare = min(limits, default=math.inf) - _COPIES * one_copy
    return bases + _WORKING * one_copy <= spare / 2


def choose(
    params: Tree, gradient: Work, num_steps: int, platform: str, leaves: Corrections = None
) -> Choice:
    """The largest blocks that are cheap and fit, or else Adam's preconditioner."""
    device = _CPU if platform == "cpu" else _ACCELERATOR
    matrices = [leaf.matrices for leaf in describe(params, leaves).leaves]
    affordable = max(_SHARE * device.price(gradient), device.negligible / num_steps)
    for block_size in _BLOCK_SIZES:
        cheap = device.price(_rotations(matrices, block_size)) <= affordable
        if cheap and _fits_in_memory(params, matrices, block_size):
            return {"block_size": block_size}
    return ADAM
