"""A preconditioner that is diagonal in a rotated basis of each matrix."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._core import Preconditioner
from polyax._stages.soap import levelling
from polyax._stages.soap.rotation import Rotation


class Image(NamedTuple):
    """An array, and its coordinates in the basis."""

    original: jax.Array
    turned: jax.Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RotatedMetric(Preconditioner):
    """The D⁻¹ of a leaf or of a stack of leaves, as its diagonal in the basis of `rotation`.

    Attributes:
        change: From the basis of the step before to this one, if there is a `new_basis`.
        used: 0 for the entries that are to stay as they are, or None.
        orthogonalizes: Whether the direction of a step takes two of Muon's iterations.
        known: A memo of the arrays whose coordinates need no second product.
    """

    rotation: Rotation
    inverse: jax.Array
    change: Rotation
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
        original = self.where_used(self.rotation(array, back=True))
        self.known.append(Image(original, array))
        return original

    def direction(self, image: jax.Array) -> jax.Array:
        return _turned_back([self], [image])[0]

    @classmethod
    def directions(cls, own: Sequence[Self], slopes: Sequence[jax.Array], /) -> list[jax.Array]:
        return _turned_back(own, list(map(cls.apply, own, slopes)))

    def where_used(self, array: jax.Array) -> jax.Array:
        return array if self.used is None else jnp.where(self.used, array, 0)

    def rebase(self, array: jax.Array) -> jax.Array:
        return jnp.where(self.new_basis, self.change(array), array)

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        """Adam's D⁻¹, from the same second moments. Variances turn by the squares of the bases."""
        squares = {axis: stack**2 for axis, stack in self.rotation.stacks.items()}
        variances = self.rotation._replace(stacks=squares)(self.inverse**-2, back=True)
        return jax.lax.rsqrt(variances)

    def take(self, places: int | np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            rotation=self.rotation.take(places),
            inverse=self.inverse[places],
            change=self.change.take(places),
            used=None if self.used is None else self.used[places],
            known=[],
        )


def _turned_back(own: Sequence[RotatedMetric], images: Sequence[jax.Array]) -> list[jax.Array]:
    chosen = [i for i, one in enumerate(own) if one.orthogonalizes]
    found = levelling.turned_back([own[i].rotation for i in chosen], [images[i] for i in chosen])
    levelled = dict(zip(chosen, found, strict=True))
    return [
        one.where_used(levelled[i] if i in levelled else one.rotation(images[i], back=True))
        for i, one in enumerate(own)
    ]
