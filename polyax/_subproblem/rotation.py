"""Metrics that are diagonal in a rotated basis of each matrix."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp

from polyax._base import trees

_NOT_AN_ARRAY = (
    "This leaf's metric is not diagonal, so it is no array. A stage after `precondition_by_soap` "
    "may multiply it by a scalar, replace it, or apply it with `Subproblem.precondition`."
)


def matrix_shape(shape: tuple[int, ...], stacked: bool = False) -> tuple[int, int, int]:
    """A leaf as layers, rows and columns.

    The axes are cut in two where that gives the most nearly square matrix. So a convolution's
    window joins its input channels, and the heads of an attention kernel join their features.
    """
    layers, shape = (shape[0], shape[1:]) if stacked and shape else (1, shape)
    cuts = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape), -1, -1)]
    return layers, *min(cuts, key=max)


def product(formula: str, *operands: jax.Array) -> jax.Array:
    """GPUs and TPUs round a product's operands by default, which would bend the bases."""
    return jnp.einsum(formula, *operands, precision="highest")


def _placed_like(array: jax.Array, function: Callable[..., Any]) -> Any:
    """`function`, with XLA to shard its reshapes and products, which explicit shardings refuse."""
    if not any((sharding := jax.typeof(array).sharding).spec):
        return function
    return jax.sharding.auto_axes(function, out_sharding=sharding)


def in_blocks(matrices: jax.Array, axis: int, size: int) -> jax.Array:
    """Layers of matrices, cut along one axis into blocks of `size`, which all join the first axis.

    A last block that falls short is filled with zeros. No gradient has a component there, so the
    bases leave those entries alone, and they stay zero.
    """
    if short := -matrices.shape[axis] % size:
        matrices = jnp.pad(matrices, [(0, short * (i == axis)) for i in range(3)])
    layers, rows, columns = matrices.shape
    if axis == 1:
        return matrices.reshape(-1, size, columns)
    return matrices.reshape(layers, rows, -1, size).swapaxes(1, 2).reshape(-1, rows, size)


def _joined(blocks: jax.Array, axis: int, shape: tuple[int, int, int]) -> jax.Array:
    """The inverse of `in_blocks`."""
    layers, rows, columns = shape
    if axis == 1:
        return blocks.reshape(layers, -1, columns)[:, :rows]
    blocks = blocks.reshape(layers, -1, *blocks.shape[1:]).swapaxes(1, 2)
    return blocks.reshape(layers, rows, -1)[:, :, :columns]


def transposed(matrices: jax.Array) -> jax.Array:
    """A copy. Folded into the left of a product, a transpose slows that by half on a CPU."""
    return jax.lax.optimization_barrier(matrices.mT) if matrices.size > 4096 else matrices.mT


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation:
    """The map X ↦ Lᵀ X R on each layer of a leaf. A basis that is None is the identity.

    L and R are block-diagonal. `left` and `right` hold their blocks, layer after layer.
    """

    shape: tuple[int, int, int]
    left: jax.Array | None
    right: jax.Array | None

    @property
    def has_blocks(self) -> bool:
        return any(b is not None and len(b) > self.shape[0] for b in (self.left, self.right))

    def forward(self, array: jax.Array) -> jax.Array:
        return self._apply(None if self.left is None else transposed(self.left), self.right, array)

    def backward(self, array: jax.Array) -> jax.Array:
        return self._apply(self.left, None if self.right is None else self.right.mT, array)

    def _apply(self, left: Any, right: Any, array: jax.Array) -> jax.Array:
        def rotate(array: jax.Array, left: Any, right: Any) -> jax.Array:
            matrices = array.reshape(self.shape)
            for axis, bases in [(1, left), (2, right)]:
                if bases is not None:
                    pair = trees.cast_like(bases, array), in_blocks(matrices, axis, bases.shape[1])
                    turned = product("lij,ljk->lik", *(pair if axis == 1 else pair[::-1]))
                    matrices = _joined(turned, axis, self.shape)
            return matrices.reshape(array.shape)

        return _placed_like(array, rotate)(array, left, right)

    def since(self, earlier: Self) -> Self:
        """The map from the coordinates of an `earlier` rotation to those of this one."""
        left, right = (
            None if old is None or new is None else product("lia,lib->lab", old, new)
            for old, new in [(earlier.left, self.left), (earlier.right, self.right)]
        )
        return dataclasses.replace(self, left=left, right=right)

    def squared(self) -> Self:
        """The map that turns variances in one basis into those in the other."""
        left, right = (None if basis is None else basis**2 for basis in (self.left, self.right))
        return dataclasses.replace(self, left=left, right=right)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RotatedMetric:
    """One leaf's D⁻¹, as its diagonal in the basis of `rotation`.

    It takes the place of an array in `Subproblem.inverse_metric`. A stage that was written for
    diagonal metrics would get a wrong step from those entries, so it gets an error instead.

    Attributes:
        rotation: The basis.
        inverse: The diagonal.
        earlier: The basis of the step before.
        refreshed: Whether that may differ.
        known: Pairs of an array and its image under `rotation`, which need no second product.
    """

    rotation: Rotation
    inverse: jax.Array
    earlier: Rotation
    refreshed: Any
    known: tuple[tuple[Any, jax.Array], ...]

    def turned(self, array: Any) -> jax.Array:
        """The array in the coordinates of the basis."""
        for original, image in self.known:
            if original is array:
                return image
        array = jnp.broadcast_to(trees.cast_like(array, self.inverse), self.inverse.shape)
        return self.rotation.forward(array)

    def apply(self, array: jax.Array) -> jax.Array:
        return self.rotation.backward(self.inverse * self.turned(array))

    def diagonal(self) -> jax.Array:
        """Adam's D⁻¹, from the same second moments."""
        return jax.lax.rsqrt(self.rotation.squared().backward(self.inverse**-2))

    def __mul__(self, factor: Any) -> Self:
        if not isinstance(factor, numbers.Real) and getattr(factor, "shape", None) != ():
            raise TypeError(_NOT_AN_ARRAY)
        return dataclasses.replace(
            self, inverse=self.inverse * trees.cast_like(factor, self.inverse)
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return self * (1 / divisor)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(_NOT_AN_ARRAY)

    __array__ = __add__ = __radd__ = __sub__ = __rsub__ = __rtruediv__ = __pow__ = _refuse

    def __repr__(self) -> str:
        return f"<{_NOT_AN_ARRAY}>"
