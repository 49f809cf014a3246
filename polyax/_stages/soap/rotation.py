"""A preconditioner that is diagonal in a rotated basis of each matrix.

On a mesh, the devices share the columns of a matrix while its rows are rotated, and its rows while
its columns are. The bases are shared by their rows, and only a few are gathered at a time.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import meshes, numerics, trees
from polyax._core import Preconditioner
from polyax._stages.matrices import transposed
from polyax._stages.muon import QUINTICS
from polyax._stages.soap.placement import Place

# The axes of an array of matrices, after the first.
ROWS = 1
COLUMNS = 2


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


def picked(stack: jax.Array, numbers: np.ndarray) -> jax.Array:
    """Some matrices of a stack. The devices share their rows meanwhile, so none gathers it."""
    stack = meshes.split(stack, ROWS)
    first = int(numbers[0])
    in_order = np.array_equal(numbers, np.arange(first, first + len(numbers)))
    return meshes.split(stack[first : first + len(numbers)] if in_order else stack[numbers], ROWS)


class Rotation(NamedTuple):
    """The map X ↦ Lᵀ X R on each layer of some leaves. L and R are block-diagonal.

    Attributes:
        shape: The rows and the columns of a matrix.
        stacks: For each side, the stack that has its blocks, or None if it is not rotated.
        numbers: For each side, the numbers in that stack, with a row for each leaf.
    """

    shape: tuple[int, ...]
    stacks: list[jax.Array | None]
    numbers: list[np.ndarray | None]

    @classmethod
    def of(cls, place: Place, bases: Mapping[str, jax.Array]) -> Self:
        stacks = [None if side is None else bases[str(side.size)] for side in place.sides]
        numbers = [None if side is None else side.numbers for side in place.sides]
        return cls(place.shape[1:], stacks, numbers)

    def take(self, places: int | np.ndarray) -> Self:
        return self._replace(numbers=[x if x is None else x[places] for x in self.numbers])

    def __call__(
        self,
        array: jax.Array,
        *,
        back: bool = False,
        power: int = 1,
        since: Self | None = None,
        levels: bool = False,
    ) -> jax.Array:
        """The array in the basis, or `back` from it.

        With a `power` of 2, it turns variances. With `since`, it starts from the coordinates of
        that earlier rotation. If it `levels`, the shorter side's strips take Muon's iterations.
        """
        shorter_side = COLUMNS if self.shape[1] < self.shape[0] else ROWS

        def turn(axis: int, cut: jax.Array, *bases: jax.Array) -> jax.Array:
            new, *old = (trees.cast_like(meshes.split(x, None), cut) ** power for x in bases)
            basis = jnp.einsum("lia,lib->lab", *old, new) if old else new
            if levels and axis == shorter_side:
                basis = _with_levelling(basis, gram(cut, axis))
            if axis == COLUMNS:
                turned = cut @ (basis.mT if back else basis)
            else:
                turned = (basis if back else transposed(basis)) @ cut
            return meshes.split(turned, _other(axis))

        def turn_both_sides(matrices: jax.Array, *sides: list[jax.Array]) -> jax.Array:
            for axis, bases in zip((ROWS, COLUMNS), sides, strict=True):
                if bases:
                    cut = strips(matrices, axis, bases[0].shape[1])
                    cut = meshes.in_turns(functools.partial(turn, axis), cut, *bases)
                    matrices = _joined(cut, axis, matrices.shape)
            return matrices

        def rotate(array: jax.Array, *stacks: list[jax.Array]) -> jax.Array:
            """`stacks` are this rotation's, and then the earlier one's if there is one."""
            sides = [
                [] if numbers is None else [picked(own[side], numbers.ravel()) for own in stacks]
                for side, numbers in enumerate(self.numbers)
            ]
            matrices = array.reshape(-1, *self.shape)
            turned = meshes.by_layer(turn_both_sides, matrices, *sides, alike=True)
            return turned.reshape(array.shape)

        earlier = [] if since is None else [since.stacks]
        return meshes.in_any_layout(rotate, array, self.stacks, *earlier)


def gram(cut: jax.Array, axis: int) -> jax.Array:
    """XXᵀ for strips of rows, or XᵀX for strips of columns."""
    rows = cut if axis == ROWS else transposed(cut)
    return rows @ rows.mT


def _with_levelling(basis: jax.Array, grams: jax.Array) -> jax.Array:
    """The basis times F, for which FX is X after two of Muon's iterations, at the length it had.

    F is a polynomial in the Gram matrix, so the iterations never touch X itself. SOAP has already
    brought the singular values close together, so the first three, which raise tiny ones, would
    gain nothing. A basis that is the identity stays, since its matrix may be clamped.
    """
    identity = jnp.eye(basis.shape[1], dtype=basis.dtype)

    def inner(left: jax.Array, right: jax.Array) -> jax.Array:
        return jnp.sum(left * right, (1, 2), keepdims=True)

    def factor(grams: jax.Array, quintic: tuple[float, ...]) -> jax.Array:
        return quintic[0] * identity + quintic[1] * grams + quintic[2] * (grams @ grams)

    grams = grams * numerics.divide(1, inner(grams, identity))  # whose squares are now in range
    # The norm of the Gram matrix bounds its eigenvalues far more tightly than its trace does.
    inverse_bound = numerics.divide(1, numerics.sqrt(inner(grams, grams)))
    first = factor(inverse_bound * grams, QUINTICS[3])
    both = factor(inverse_bound * (first @ grams @ first), QUINTICS[4]) @ first
    shortening = numerics.divide(1, numerics.sqrt(inner(both @ grams, both)))
    is_identity = inner(basis, identity) == basis.shape[1]
    return jnp.where(is_identity, basis, shortening * (basis @ both))


class Image(NamedTuple):
    """An array, and its coordinates in the basis."""

    original: jax.Array
    turned: jax.Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RotatedMetric(Preconditioner):
    """The D⁻¹ of a leaf or of a stack of leaves, as its diagonal in the basis of `rotation`.

    Attributes:
        earlier: The basis of the step before, which differs only if there is a `new_basis`.
        used: 0 for the entries that are to stay as they are, or None.
        orthogonalizes: Whether the direction of a step takes two of Muon's iterations.
        known: A memo of the arrays whose coordinates need no second product.
    """

    rotation: Rotation
    inverse: jax.Array
    earlier: Rotation
    new_basis: bool | jax.Array = True
    holds_momentum: bool = False
    used: jax.Array | None = None
    orthogonalizes: bool = False
    known: list[Image] = dataclasses.field(default_factory=list)

    def apply(self, array: jax.Array) -> jax.Array:
        return self.inverse * array

    def to_basis(self, array: jax.Array) -> jax.Array:
        for image in self.known:
            if image.original is array:
                return image.turned
        return self.rotation(array)

    def from_basis(self, array: jax.Array) -> jax.Array:
        original = self._where_used(self.rotation(array, back=True))
        self.known.append(Image(original, array))
        return original

    def direction(self, image: jax.Array) -> jax.Array:
        return self._where_used(self.rotation(image, back=True, levels=self.orthogonalizes))

    def _where_used(self, array: jax.Array) -> jax.Array:
        return array if self.used is None else jnp.where(self.used, array, 0)

    def rebase(self, array: jax.Array) -> jax.Array:
        return self.rotation(array, since=self.earlier)

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        """Adam's D⁻¹, from the same second moments."""
        return jax.lax.rsqrt(self.rotation(self.inverse**-2, back=True, power=2))

    def take(self, places: int | np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            rotation=self.rotation.take(places),
            inverse=self.inverse[places],
            earlier=self.earlier.take(places),
            used=None if self.used is None else self.used[places],
            known=[],
        )
