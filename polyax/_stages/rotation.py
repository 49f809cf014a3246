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


def placed_like(array: jax.Array, function: Callable[..., Any], whole: bool = False) -> Any:
    """`function`, with XLA to shard its reshapes and products, which explicit shardings refuse.

    The result is sharded like `array`, or replicated if it is wanted `whole`.
    """
    if not any(spec := jax.typeof(array).sharding.spec):
        return function
    return jax.sharding.auto_axes(function, out_sharding=jax.P() if whole else spec)


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation:
    """The map X ↦ Lᵀ X R on each layer of a leaf. A basis that is None is the identity."""

    shape: tuple[int, int, int]
    left: jax.Array | None
    right: jax.Array | None

    def forward(self, array: jax.Array) -> jax.Array:
        return self._apply("lia,lij->laj", "lij,ljb->lib", array)

    def backward(self, array: jax.Array) -> jax.Array:
        return self._apply("lia,laj->lij", "lib,ljb->lij", array)

    def _apply(self, on_left: str, on_right: str, array: jax.Array) -> jax.Array:
        def rotate(array: jax.Array, left: Any, right: Any) -> jax.Array:
            matrices = array.reshape(self.shape)
            if left is not None:
                matrices = product(on_left, trees.cast_like(left, array), matrices)
            if right is not None:
                matrices = product(on_right, matrices, trees.cast_like(right, array))
            return matrices.reshape(array.shape)

        return placed_like(array, rotate)(array, self.left, self.right)

    def squared(self) -> Self:
        """The map that turns variances in one basis into those in the other."""
        left, right = (None if basis is None else basis**2 for basis in (self.left, self.right))
        return dataclasses.replace(self, left=left, right=right)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RotatedMetric:
    """One leaf's D⁻¹, as its diagonal in the basis of `rotation`.

    It takes the place of an array in `Subproblem.inverse_metric`. A stage that was written for
    diagonal metrics would get a wrong step from those entries, so it gets an error instead.
    """

    rotation: Rotation
    inverse: jax.Array

    def apply(self, array: jax.Array) -> jax.Array:
        return self.rotation.backward(self.inverse * self.rotation.forward(array))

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
