"""Regularizers that treat every entry on its own."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from polyax._base import checks, numerics, trees
from polyax._base.aliases import Tree
from polyax.regularizers._base import Regularizer, Separable, as_floats, entrywise_like, indicator


def soft_threshold(array: jax.Array, threshold: jax.Array) -> jax.Array:
    """The proximal operator of the ℓ1 norm. Its derivative on a kink is 0."""
    shrunk = jnp.where(array > 0, array - threshold, array + threshold)
    return jnp.where((jnp.abs(array) <= threshold) & (threshold > 0), 0, shrunk)


class L1(Separable):
    def __init__(self, strength: ArrayLike) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return entrywise_like("strength", self.strength, leaf) * jnp.abs(leaf)

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        return soft_threshold(leaf, step * entrywise_like("strength", self.strength, leaf))

    def _plus(self, other: Regularizer) -> Regularizer | None:
        return ElasticNet(self.strength, other.strength) if isinstance(other, SquaredL2) else None


class SquaredL2(Separable):
    def __init__(self, strength: ArrayLike) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return entrywise_like("strength", self.strength, leaf) / 2 * leaf**2

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        return leaf / (1 + step * entrywise_like("strength", self.strength, leaf))


class ElasticNet(Separable):
    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
        self.l1 = L1(checks.array_in("l1", l1, checks.NONNEGATIVE))
        self.l2 = SquaredL2(checks.array_in("l2", l2, checks.NONNEGATIVE))

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return self.l1.leaf_value(leaf) + self.l2.leaf_value(leaf)

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        return self.l2.leaf_prox(self.l1.leaf_prox(leaf, step), step)


_ABOVE_MINUS_INFINITY = checks.Range("a number above minus infinity", lambda x: x > -math.inf)


class Box(Separable):
    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = checks.array_in("lower", lower, checks.BELOW_INFINITY)
        self.upper = checks.array_in("upper", upper, _ABOVE_MINUS_INFINITY)
        traced = checks.is_traced(lower) or checks.is_traced(upper)
        if not traced and np.any(self.lower > self.upper):
            raise ValueError(f"The box is empty: `lower` ({lower}) exceeds `upper` ({upper}).")

    def value(self, params: Tree) -> jax.Array:
        params = as_floats(params)
        total = jnp.zeros((), trees.working_dtype(params))
        for stored in jax.tree.leaves(params):
            term = self._indicator(trees.widen(stored), float(jnp.finfo(stored.dtype).eps))
            total += trees.cast_like(jnp.sum(term), total)
        return total

    def _indicator(self, leaf: jax.Array, eps: float) -> jax.Array:
        # Adding an update rounds at the size of the old entry, which the box bounds.
        sizes = [jnp.abs(bound) for bound in self._bounds(leaf)]
        size = jnp.maximum(*(jnp.where(jnp.isinf(s), 0, s) for s in sizes))
        return indicator(jnp.abs(leaf - self.leaf_prox(leaf, leaf)), size, eps)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return self._indicator(leaf, float(jnp.finfo(leaf.dtype).eps))

    def _bounds(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        return entrywise_like("lower", self.lower, leaf), entrywise_like("upper", self.upper, leaf)

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        lower, upper = self._bounds(leaf)
        lower = numerics.nan_unless(lower <= upper, lower)  # a traced box may turn out empty
        return optax.projections.projection_box(leaf, lower, upper)

    def _plus(self, other: Regularizer) -> Regularizer | None:
        fits = isinstance(other, Separable) and not isinstance(other, Box | Boxed)
        return Boxed(other, self) if fits else None  # type: ignore[arg-type]


class Boxed(Separable):
    """In one dimension, the least point on an interval is the least point, clipped to it."""

    def __init__(self, penalty: Separable, box: Box) -> None:
        self.penalty = penalty
        self.box = box

    def value(self, params: Tree) -> jax.Array:
        return self.penalty.value(params) + self.box.value(params)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return jnp.sum(self.penalty.leaf_value(leaf)) + jnp.sum(self.box.leaf_value(leaf))

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        return self.box.leaf_prox(self.penalty.leaf_prox(leaf, step), step)


def l1(strength: ArrayLike) -> Regularizer:
    """`strength ‖x‖₁`, which sets entries to exactly zero.

    Args:
        strength: At least 0. An array that broadcasts to every leaf weighs the entries.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> print(polyax.regularizers.l1(2.0).prox(jnp.array([-3.0, 0.5]), step=0.5))
        [-2.  0.]
    """
    return L1(strength)


def squared_l2(strength: ArrayLike) -> Regularizer:
    """`strength/2 ‖x‖²`. Unlike weight decay, it is not measured in the preconditioner's norm.

    Args:
        strength: At least 0. An array that broadcasts to every leaf weighs the entries.
    """
    return SquaredL2(strength)


def elastic_net(l1: ArrayLike, l2: ArrayLike) -> Regularizer:
    """`l1 ‖x‖₁ + l2/2 ‖x‖²`, with strengths as in `l1` and `squared_l2`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.elastic_net(l1=1.0, l2=1.0)
        >>> print(regularizer.prox(jnp.array([5.0, 0.5])).round(4))
        [2. 0.]
    """
    return ElasticNet(l1, l2)


def box(lower: ArrayLike, upper: ArrayLike) -> Regularizer:
    """The constraint `lower ≤ x ≤ upper` on every entry.

    Args:
        lower: A scalar or an array that broadcasts to every leaf; it may be −∞.
        upper: Likewise; it may be ∞.
    """
    return Box(lower, upper)


def nonnegative() -> Regularizer:
    """The constraint `x ≥ 0` on every entry. `l1(s) + nonnegative()` is the non-negative lasso."""
    return Box(0.0, math.inf)
