"""Leaves as matrices, for the preconditioners that couple their entries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from polyax._base import reductions
from polyax._core import Subproblem

_WORTH_A_COPY = 4096  # entries


class MatrixShape(NamedTuple):
    layers: int
    rows: int
    columns: int

    @property
    def is_matrix(self) -> bool:
        return self.layers > 0 and min(self.rows, self.columns) > 1


def matrix_shape(shape: tuple[int, ...], stacked: bool = False) -> MatrixShape:
    """The axes are cut in two where that gives the most nearly square matrix.

    So a convolution's window joins its input channels, and the heads of an attention kernel join
    their features. If the leaf is `stacked`, its first axis counts layers.
    """
    if stacked and shape:
        return matrix_shape(shape[1:])._replace(layers=shape[0])
    cuts = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape), -1, -1)]
    rows, columns = min(cuts, key=max)
    return MatrixShape(1, rows, columns)


def transposed(matrices: jax.Array) -> jax.Array:
    """A copy. Folded into the left of a product, a transpose slows that by half on a CPU."""
    if matrices.size > _WORTH_A_COPY:
        return jax.lax.optimization_barrier(matrices.mT)
    return matrices.mT


def check_whole(name: str, subproblem: Subproblem, coupled: Sequence[bool]) -> None:
    """Refuses a `coupled` leaf of which this device has only a part."""
    if subproblem.loss is None and not reductions.has_declared_axes():
        return  # each device may have a model of its own
    axes = reductions.split_axes(jax.tree.leaves(subproblem.gradient), subproblem.loss)
    if any(map(all, zip(coupled, axes, strict=True))):
        raise ValueError(
            f"{name} couples the entries of a matrix that is split among devices by hand. "
            'Shard it with `jax.jit` instead, or use `preconditioner="adam"`.'
        )
