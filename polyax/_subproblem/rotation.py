"""A preconditioner that is diagonal in a rotated basis of each matrix.

On a mesh, the devices share the columns of a matrix while its rows are rotated, and its rows while
its columns are. The bases are shared by their rows, and only a few are gathered at a time.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import meshes, trees
from polyax._subproblem.preconditioner import Preconditioner, View


def matrix_shape(shape: tuple[int, ...], stacked: bool = False) -> tuple[int, int, int]:
    """A leaf as layers, rows and columns.

    The axes are cut in two where that gives the most nearly square matrix. So a convolution's
    window joins its input channels, and the heads of an attention kernel join their features.
    """
    layers, shape = (shape[0], shape[1:]) if stacked and shape else (1, shape)
    cuts = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape), -1, -1)]
    return layers, *min(cuts, key=max)


def transposed(matrices: jax.Array) -> jax.Array:
    """A copy. Folded into the left of a product, a transpose slows that by half on a CPU."""
    return jax.lax.optimization_barrier(matrices.mT) if matrices.size > 4096 else matrices.mT


def strips(matrices: jax.Array, axis: int, size: int) -> jax.Array:
    """Layers of matrices, cut along one axis into strips of `size`, which all join the first axis.

    A last strip that falls short is filled with zeros. No gradient has a component there, so the
    bases leave those entries alone, and they stay zero.
    """
    matrices = meshes.split(matrices, 3 - axis)
    if short := -matrices.shape[axis] % size:
        matrices = jnp.pad(matrices, [(0, short * (i == axis)) for i in range(3)])
    layers, rows, columns = matrices.shape
    if axis == 1:
        return meshes.split(matrices.reshape(-1, size, columns), 2)
    cut = matrices.reshape(layers, rows, -1, size).swapaxes(1, 2)
    return meshes.split(cut.reshape(-1, rows, size), 1)


def _joined(cut: jax.Array, axis: int, shape: tuple[int, ...]) -> jax.Array:
    """The inverse of `strips`."""
    (layers, rows, columns), cut = shape, meshes.split(cut, 3 - axis)
    if axis == 1:
        return meshes.split(cut.reshape(layers, -1, columns)[:, :rows], 2)
    cut = cut.reshape(layers, -1, *cut.shape[1:]).swapaxes(1, 2)
    return meshes.split(cut.reshape(layers, rows, -1)[:, :, :columns], 1)


def picked(stack: jax.Array, numbers: np.ndarray) -> jax.Array:
    """Some matrices of a stack. The devices share their rows meanwhile, so none gathers it."""
    stack, first = meshes.split(stack, 1), int(numbers[0])
    in_order = np.array_equal(numbers, np.arange(first, first + len(numbers)))
    return meshes.split(stack[first : first + len(numbers)] if in_order else stack[numbers], 1)


class Rotation(NamedTuple):
    """The map X ↦ Lᵀ X R on each layer of some leaves. L and R are block-diagonal.

    Attributes:
        shape: The rows and the columns of a matrix.
        stacks: For each side, the stack that has its blocks, or None if it is not rotated.
        blocks: For each side, the numbers in that stack, with a row for each leaf.
    """

    shape: tuple[int, ...]
    stacks: list[Any]
    blocks: list[Any]

    def __call__(
        self, array: jax.Array, back: bool = False, power: int = 1, since: Any = (None, None)
    ) -> jax.Array:
        """With a `power` of 2, it turns variances. With `since`, the `stacks` of an earlier
        rotation, it starts from the coordinates of that one.
        """

        def turn(axis: int, cut: jax.Array, *bases: jax.Array) -> jax.Array:
            new, *old = (trees.cast_like(meshes.split(x, None), cut) ** power for x in bases)
            new = jnp.einsum("lia,lib->lab", *old, new) if old else new
            if axis == 2:
                return meshes.split(jnp.einsum("lij,ljk->lik", cut, new.mT if back else new), 1)
            return meshes.split(
                jnp.einsum("lij,ljk->lik", new if back else transposed(new), cut), 2
            )

        def both_sides(matrices: jax.Array, *sides: list[jax.Array]) -> jax.Array:
            for axis, bases in ((axis, x) for axis, x in enumerate(sides, 1) if x):
                cut = strips(matrices, axis, bases[0].shape[1])
                cut = meshes.in_turns(functools.partial(turn, axis), cut, *bases)
                matrices = _joined(cut, axis, matrices.shape)
            return matrices

        def rotate(array: jax.Array, stacks: list[Any], since: Any) -> jax.Array:
            sides = [
                [picked(x, blocks.ravel()) for x in both if x is not None]
                for *both, blocks in zip(stacks, since, self.blocks, strict=True)
            ]
            matrices = array.reshape(-1, *self.shape)
            return meshes.by_layer(both_sides, matrices, *sides, alike=True).reshape(array.shape)

        return meshes.in_any_layout(rotate, array, self.stacks, since)

    def take(self, places: Any) -> Self:
        return self._replace(blocks=[x if x is None else x[places] for x in self.blocks])


@dataclasses.dataclass(eq=False, repr=False)
class RotatedMetric(Preconditioner):
    """The D⁻¹ of a leaf or of a stack of leaves, as its diagonal in the basis of `rotation`.

    Attributes:
        earlier: The basis of the step before, which differs only if there is a `new_basis`.
        used: False for the entries that are to stay as they are, or None.
        known: Pairs of an array and its image in the basis, which need no second product.
    """

    rotation: Rotation
    inverse: jax.Array
    earlier: Rotation
    new_basis: Any = True
    holds_momentum: bool = False
    used: Any = None
    known: list[tuple[Any, jax.Array]] = dataclasses.field(default_factory=list)

    def apply(self, array: jax.Array) -> jax.Array:
        return self.inverse * array

    def to_basis(self, array: jax.Array) -> jax.Array:
        image = next((image for original, image in self.known if original is array), None)
        return self.rotation(array) if image is None else image

    def from_basis(self, array: jax.Array) -> jax.Array:
        found = self.rotation(array, back=True)
        self.known.append((found if self.used is None else jnp.where(self.used, found, 0), array))
        return self.known[-1][0]

    def rebase(self, array: jax.Array) -> jax.Array:
        return self.rotation(array, since=self.earlier.stacks)

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        """Adam's D⁻¹, from the same second moments."""
        return jax.lax.rsqrt(self.rotation(self.inverse**-2, back=True, power=2))

    def take(self, places: Any) -> Self:
        arrays = {"inverse": self.inverse, "used": self.used}
        taken: Any = {name: x if x is None else x[places] for name, x in arrays.items()}
        rotation, earlier = self.rotation.take(places), self.earlier.take(places)
        return dataclasses.replace(self, rotation=rotation, earlier=earlier, known=[], **taken)

    def unstack(self) -> list[View]:
        return [View(self, place) for place in range(len(self.inverse))]
