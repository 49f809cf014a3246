"""The protocol for a preconditioner that is not diagonal."""

import abc
import collections
import dataclasses
import numbers
from collections.abc import Sequence
from typing import NoReturn, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Scalar

_NOT_AN_ARRAY = (
    "This leaf's preconditioner is not diagonal, so it is no array. A later stage may multiply it "
    "by a scalar, replace it, or apply it with `Subproblem.precondition`."
)


class Preconditioner(abc.ABC):
    """One leaf's D⁻¹, which a stage puts in `Subproblem.inverse_metric` in place of an array.

    Only `apply` is needed. It must be symmetric and positive, and get a step of about the size of
    Adam's from a gradient, if `progress_step` is to bound that step well. One that stands for a
    stack of leaves, in `Subproblem.preconditioned`, also needs `take`.

    Attributes:
        linear: Set it to False if `apply` is not linear, as Muon's is not. It is then called once,
            on the slope u, and D⁻¹ counts as the number ⟨u, apply(u)⟩ / ‖u‖² in any norm.
        holds_momentum: If true, `momentum` stores its average in the basis, and calls `rebase`.
        new_basis: Whether the basis differs from the last step's. `rebase` runs only then, in one
            conditional for all the leaves that share this scalar.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> class Sign(polyax.Preconditioner):
        ...     linear = False
        ...     def apply(self, array):
        ...         return jnp.sign(array)
        >>> def update(updates, state, params=None, **extra_args):
        ...     subproblem = polyax.Subproblem.of(updates, **extra_args)
        ...     return subproblem.replace(inverse_metric=Sign()), state
        >>> signs = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)
        >>> tx, x = optax.chain(signs, polyax.truncated_step(100.0)), jnp.array([1.0, -3.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-1.25  1.25]
    """

    linear: bool = True
    holds_momentum: bool = False
    new_basis: bool | jax.Array = True

    @abc.abstractmethod
    def apply(self, array: jax.Array) -> jax.Array:
        """D⁻¹ times an array of the leaf's shape. Both are in the basis, if there is one."""

    def to_basis(self, array: jax.Array) -> jax.Array:
        """An orthogonal change of coordinates. A step then changes back once, not at each use."""
        return array

    def from_basis(self, array: jax.Array) -> jax.Array:
        """The inverse of `to_basis`."""
        return array

    def direction(self, image: jax.Array) -> jax.Array:
        """That of a step, from what `apply` has made of the slope. By default `from_basis`."""
        return self.from_basis(image)

    @classmethod
    def directions(cls, own: Sequence[Self], slopes: Sequence[jax.Array], /) -> list[jax.Array]:
        """From the slopes in the basis, the directions of all the leaves that have this class.

        By default, each is the `direction` of what `apply` gives. Leaves can share products here.
        """
        return [one.direction(one.apply(slope)) for one, slope in zip(own, slopes, strict=True)]

    def rebase(self, array: jax.Array) -> jax.Array:
        """Turns coordinates in the basis of the last step into those in this one's."""
        return array

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        """The diagonal D⁻¹ for a leaf under a regularizer. By default, one number for all."""
        image = self.to_basis(trees.widen(gradient))
        along = jnp.sum(image * self.apply(image))
        square = jnp.sum(image**2)
        return jnp.where(along > 0, along, 1) / jnp.where(along > 0, square, 1)

    def take(self, places: int | np.ndarray) -> "Preconditioner":
        """That of some leaves of its stack, or of one, as in `stack[places]`."""
        raise NotImplementedError("A `Preconditioner` of a stack of leaves must have `take`.")

    def __mul__(self, factor: Scalar) -> "Preconditioner":
        if not isinstance(factor, numbers.Real) and getattr(factor, "shape", None) != ():
            raise TypeError(_NOT_AN_ARRAY)
        return View(self, factor=factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Preconditioner":
        return self * (1 / divisor)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(_NOT_AN_ARRAY)

    __array__ = __add__ = __radd__ = __sub__ = __rsub__ = __rtruediv__ = __pow__ = _refuse

    def __repr__(self) -> str:
        return f"<{_NOT_AN_ARRAY}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class View(Preconditioner):
    """A multiple of a preconditioner, or that of the leaf at `place` in a stack of `count`."""

    whole: Preconditioner
    place: int | None = None
    count: int = 1
    factor: Scalar = 1.0

    def __post_init__(self) -> None:
        for name in ("linear", "holds_momentum", "new_basis"):
            object.__setattr__(self, name, getattr(self.whole, name))

    def _own(self) -> Preconditioner:
        return self.whole if self.place is None else self.whole.take(self.place)

    def apply(self, array: jax.Array) -> jax.Array:
        return trees.cast_like(self.factor, array) * self._own().apply(array)

    def to_basis(self, array: jax.Array) -> jax.Array:
        return self._own().to_basis(array)

    def from_basis(self, array: jax.Array) -> jax.Array:
        return self._own().from_basis(array)

    def direction(self, image: jax.Array) -> jax.Array:
        return self._own().direction(image)

    @classmethod
    def directions(cls, own: Sequence[Self], slopes: Sequence[jax.Array], /) -> list[jax.Array]:
        pairs = zip(own, directions_of([view._own() for view in own], slopes), strict=True)
        return [trees.cast_like(view.factor, direction) * direction for view, direction in pairs]

    def rebase(self, array: jax.Array) -> jax.Array:
        return self._own().rebase(array)

    def diagonal(self, gradient: jax.Array) -> jax.Array:
        return self.factor * self._own().diagonal(gradient)


def directions_of(own: Sequence[Preconditioner], slopes: Sequence[jax.Array]) -> list[jax.Array]:
    """The `directions` of preconditioners of any classes."""
    by_class = collections.defaultdict[type[Preconditioner], list[int]](list)
    for place, preconditioner in enumerate(own):
        by_class[type(preconditioner)].append(place)
    found: dict[int, jax.Array] = {}
    for kind, places in by_class.items():
        directions = kind.directions([own[i] for i in places], [slopes[i] for i in places])
        found.update(zip(places, directions, strict=True))
    return [found[i] for i in range(len(own))]


Inverse: TypeAlias = jax.Array | Preconditioner  # the D⁻¹ of a leaf or of a stack


def times(inverse: Inverse | None, array: jax.Array) -> jax.Array:
    """D⁻¹ times an array, both in the coordinates of the parameters."""
    if isinstance(inverse, Preconditioner):
        return inverse.from_basis(inverse.apply(inverse.to_basis(trees.widen(array))))
    return array if inverse is None else inverse * array


def in_turn(first: Inverse | None, second: Inverse | None) -> Inverse:
    """The D⁻¹ that applies one and then the other."""
    if isinstance(first, Preconditioner) or isinstance(second, Preconditioner):
        return _InTurn(first, second)
    return times(second, times(first, jnp.ones(())))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _InTurn(Preconditioner):
    """The product of two symmetric maps is not symmetric, so it counts as a number in a norm."""

    first: Inverse | None
    second: Inverse | None
    linear = False

    def apply(self, array: jax.Array) -> jax.Array:
        return times(self.second, times(self.first, array))

    def take(self, places: int | np.ndarray) -> Preconditioner:
        def taken(inverse: Inverse | None) -> Inverse | None:
            if isinstance(inverse, Preconditioner):
                return inverse.take(places)
            return None if inverse is None else inverse[places]

        return _InTurn(taken(self.first), taken(self.second))
