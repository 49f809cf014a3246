"""The change of basis on both sides of a matrix, block by block.

On a mesh, the devices share the columns of a matrix while its rows are rotated, and its rows while
its columns are. The bases are shared by their rows, and are gathered for their products.
"""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import meshes, slices, trees
from polyax._stages.matrices import transposed
from polyax._stages.soap.placement import Place

# The axes of an array of matrices, after the first.
ROWS = 1
COLUMNS = 2

Matrices: TypeAlias = dict[str, jax.Array]  # a stack of them for each length of a block


def _other(axis: int) -> int:
    return ROWS + COLUMNS - axis


def strips(matrices: jax.Array, axis: int, size: int) -> jax.Array:
    """Layers of matrices, cut along one axis into strips of `size`, which all join the first axis.

    A last strip that falls short is filled with zeros. No gradient has a component there, so the
    bases leave those entries alone, and they stay zero.
    """
    matrices = meshes.split(matrices, _other(axis))
    missing = -matrices.shape[axis] % size
    if missing:
        matrices = jnp.pad(matrices, [(0, missing if i == axis else 0) for i in range(3)])
    layers, rows, columns = matrices.shape
    if axis == ROWS:
        return meshes.split(matrices.reshape(-1, size, columns), COLUMNS)
    cut = matrices.reshape(layers, rows, -1, size).swapaxes(1, 2)
    return meshes.split(cut.reshape(-1, rows, size), ROWS)


def _joined(cut: jax.Array, axis: int, shape: tuple[int, ...]) -> jax.Array:
    """The inverse of `strips`."""
    layers, rows, columns = shape
    cut = meshes.split(cut, _other(axis))
    if axis == ROWS:
        return meshes.split(cut.reshape(layers, -1, columns)[:, :rows], COLUMNS)
    cut = cut.reshape(layers, -1, *cut.shape[1:]).swapaxes(1, 2)
    return meshes.split(cut.reshape(layers, rows, -1)[:, :, :columns], ROWS)


@functools.partial(jax.jit, static_argnums=(1, 2))
def grams(matrices: jax.Array, axis: int, size: int) -> jax.Array:
    """XXᵀ for each strip of rows, or XᵀX for each strip of columns."""
    cut = strips(trees.widen(matrices), axis, size)
    rows = cut if axis == ROWS else transposed(cut)
    return meshes.split(rows @ rows.mT, ROWS)


def picked(stack: jax.Array, numbers: np.ndarray) -> jax.Array:
    """Some matrices of a stack. The devices share their rows meanwhile, so none gathers it."""
    stack = meshes.split(stack, ROWS)
    numbers = numbers.ravel()
    first = int(numbers[0])
    in_order = np.array_equal(numbers, np.arange(first, first + len(numbers)))
    chosen = slices.piece(stack, first, len(numbers)) if in_order else stack[numbers]
    return meshes.split(chosen, ROWS)


class Rotation(NamedTuple):
    """The map X ↦ Lᵀ X R on each layer of some leaves. L and R are block-diagonal.

    Attributes:
        shape: The rows and the columns of a matrix.
        stacks: By the axis of a side that is rotated, the stack that has its blocks.
        numbers: By that axis, the numbers in that stack, with a row for each leaf.
        dtype: That of the products' operands and results.
    """

    shape: tuple[int, ...]
    stacks: dict[int, jax.Array]
    numbers: dict[int, np.ndarray]
    dtype: np.dtype

    @classmethod
    def of(cls, place: Place, by_size: Matrices, dtype: np.dtype) -> Self:
        stacks = {axis: by_size[str(side.size)] for axis, side in place.by_axis.items()}
        numbers = {axis: side.numbers for axis, side in place.by_axis.items()}
        return cls(place.shape[1:], stacks, numbers, dtype)

    def take(self, places: int | np.ndarray) -> Self:
        return self._replace(numbers={axis: x[places] for axis, x in self.numbers.items()})

    def matrices(self, array: jax.Array) -> jax.Array:
        """The array as the products take it."""
        return array.astype(self.dtype).reshape(-1, *self.shape)

    def __call__(self, array: jax.Array, *, back: bool = False) -> jax.Array:
        """The array in the basis, or `back` from it."""

        def rotate(array: jax.Array, stacks: dict[int, jax.Array]) -> jax.Array:
            bases = {
                axis: picked(stack, self.numbers[axis]).astype(self.dtype)
                for axis, stack in stacks.items()
            }
            turned = _turned(self.matrices(array), bases, back)
            return trees.cast_like(turned.reshape(array.shape), array)

        return meshes.in_any_layout(rotate, array, self.stacks)


@functools.partial(jax.jit, static_argnums=2)
def _turned(matrices: jax.Array, bases: dict[int, jax.Array], back: bool) -> jax.Array:
    for axis in sorted(bases):
        basis = meshes.split(bases[axis], None)
        cut = strips(matrices, axis, basis.shape[1])
        if axis == COLUMNS:
            turned = cut @ (basis.mT if back else basis)
        else:
            turned = (basis if back else transposed(basis)) @ cut
        matrices = _joined(turned, axis, matrices.shape)
    return matrices
