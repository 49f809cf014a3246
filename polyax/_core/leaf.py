"""One leaf's share of a subproblem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Scalar
from polyax._core.preconditioner import Preconditioner, directions_of


class Pair(NamedTuple):
    """The gradient g and the slope d, in one basis."""

    gradient: jax.Array
    slope: jax.Array


class Shrinkage(NamedTuple):
    """What weight decay does at a learning rate α, where s = 1 / (1 + α m λ)."""

    decay: jax.Array | None  # 1 − s, or None without decay
    gain: Scalar  # s m


class Leaf(NamedTuple):
    """The arrays of one leaf in working precision, or those of a stack of leaves.

    Attributes:
        members: The number of leaves. If there are several, the first axis counts them.
        param: x, with 0 for any infinite entry.
        gradient: g, this batch's.
        slope: d, the model's.
        inverse_metric: D⁻¹ as an array, or a `Preconditioner`, or None for the identity.
        scale: m, the multiplier of the learning rate.
        weight_decay: λ.
        turned: With a `Preconditioner`, g and d in its basis, where `inverse_metric` acts.
        direction: With a `Preconditioner`, D⁻¹d, which is too dear to compute twice.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> x = jnp.array([1.0, 2.0])
        >>> leaf = polyax.Leaf(
        ...     members=1,
        ...     param=x,
        ...     gradient=2 * x,
        ...     slope=2 * x,
        ...     inverse_metric=jnp.array([1.0, 0.25]),
        ...     scale=1.0,
        ...     weight_decay=0.0,
        ... )
        >>> print(leaf.step(-0.5))
        [-1.  -0.5]
    """

    members: int
    param: jax.Array
    gradient: jax.Array
    slope: jax.Array
    inverse_metric: jax.Array | Preconditioner | None
    scale: Scalar
    weight_decay: Scalar
    turned: Pair | None = None
    direction: jax.Array | None = None

    @property
    def frozen(self) -> bool:
        """Whether it is known, while tracing, not to move."""
        return checks.is_known_zero(self.scale)

    def in_basis(self) -> Pair:
        """g and d as `precondition` takes them."""
        self._check_whole()
        return self.turned or Pair(self.gradient, self.slope)

    def precondition(self, array: jax.Array) -> jax.Array:
        """D⁻¹ times an array that is `in_basis`."""
        self._check_whole()
        if isinstance(self.inverse_metric, Preconditioner):
            return self.inverse_metric.apply(array)
        return array if self.inverse_metric is None else array * self.inverse_metric

    def _check_whole(self) -> None:
        if self.direction is not None and self.turned is None:
            raise ValueError(
                "Inside `Path.each`, a leaf has its `step`, but no preconditioner that is not "
                "diagonal. To apply that, loop over `path.leaves`."
            )

    def step(self, length: Scalar) -> jax.Array:
        """`length` times D⁻¹d."""
        if self.direction is None:
            return self.precondition(length * self.slope)
        return length * self.direction

    def sums(self, *terms: jax.Array) -> tuple[jax.Array, ...]:
        """For each term, a vector with the sum over each member, from one pass over memory."""
        if self.members > 1:
            return jax.vmap(reductions.sums)(*terms)
        return tuple(total[None] for total in reductions.sums(*terms))

    def spread(self, vector: jax.Array) -> jax.Array:
        """One number for each member, shaped to multiply its entries."""
        shape = (-1, *[1] * (self.param.ndim - 1)) if self.members > 1 else ()
        return trees.cast_like(vector, self.param).reshape(shape)

    def falls(self, unit: Scalar = 1.0) -> jax.Array:
        """Terms whose sum is ⟨d, D⁻¹d⟩ times `unit`."""
        unit = trees.cast_like(unit, self.param)
        if self.direction is not None and self.turned is None:  # it has been `shortened`
            return self.slope * (unit * self.direction)
        slope = self.in_basis().slope
        return slope * self.precondition(slope * unit)

    def shrinkage(self, rate: Scalar) -> Shrinkage:
        """The effect of weight decay at this learning rate."""
        if self.frozen or checks.is_known_zero(self.weight_decay):
            return Shrinkage(None, self.scale)
        decay = self.scale * self.weight_decay
        strength = finite_rate(rate, self.param, harmless=decay == 0) * decay
        return Shrinkage(strength / (1 + strength), self.scale / (1 + strength))


def shortened(leaf: Leaf, factors: jax.Array | None) -> Leaf:
    """The leaf whose step is multiplied by these factors, entry by entry."""
    if factors is None:
        return leaf
    if leaf.direction is None:
        return leaf._replace(inverse_metric=leaf.precondition(factors))
    return plain(leaf)._replace(direction=factors * leaf.direction)


def plain(leaf: Leaf) -> Leaf:
    """Its arrays and numbers alone, which are enough for `step`."""
    return leaf if leaf.direction is None else leaf._replace(inverse_metric=None, turned=None)


def with_directions(leaves: Sequence[Leaf]) -> list[Leaf]:
    """The leaves, of which those with a `Preconditioner` have had it applied."""
    own = {
        i: leaf.inverse_metric
        for i, leaf in enumerate(leaves)
        if isinstance(leaf.inverse_metric, Preconditioner)
    }
    turned = [
        Pair(one.to_basis(leaves[i].gradient), one.to_basis(leaves[i].slope))
        for i, one in own.items()
    ]
    directions = directions_of(list(own.values()), [pair.slope for pair in turned])
    results = list(leaves)
    for i, pair, direction in zip(own, turned, directions, strict=True):
        results[i] = _with_direction(leaves[i], own[i].linear, pair, direction)
    return results


def _with_direction(leaf: Leaf, is_linear: bool, turned: Pair, direction: jax.Array) -> Leaf:
    slope = leaf.slope
    if direction.shape != slope.shape:
        raise ValueError(
            f"A `Preconditioner` turns the shape {slope.shape} into {direction.shape}."
        )
    direction = trees.cast_like(direction, leaf.param)
    if not is_linear:
        number = numerics.divide(*leaf.sums(slope * direction, slope**2))
        leaf = leaf._replace(inverse_metric=leaf.spread(number))
    return leaf._replace(turned=turned, direction=direction)


def finite_rate(rate: Scalar, like: jax.Array, harmless: bool | jax.Array = False) -> jax.Array:
    """α for a term that cannot take an infinite one, except where that is `harmless`."""
    if not checks.is_traced(rate) and rate == math.inf:
        raise ValueError(
            "An infinite `learning_rate` cannot be combined with weight decay or a "
            "regularizer, whose pull it multiplies. Use a large finite one."
        )
    rate = trees.cast_like(rate, like)
    return numerics.nan_unless(~jnp.isinf(rate) | harmless, jnp.where(jnp.isinf(rate), 0.0, rate))
