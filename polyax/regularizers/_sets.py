"""Constraints that couple all the leaves.

`optax.projections` has both sets, but with no preconditioner. These take any diagonal one.
"""

import functools

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from polyax._base import checks, numerics
from polyax.regularizers._base import Joint, Regularizer, indicator, scalar_like
from polyax.regularizers._secular import Arrays, add_all, secular_root


def _weights(leaves: Arrays, steps: Arrays | jax.Array) -> Arrays:
    """Only the ratios of the steps matter to a projection, and steps of 0 still project."""
    if not isinstance(steps, list):
        return [jnp.ones((), leaf.dtype) for leaf in leaves]
    return [jnp.where(step == 0, 1, step) for step in steps]


def _norm(leaves: Arrays) -> jax.Array:
    return numerics.sqrt(add_all([leaf**2 for leaf in leaves]))


def _largest(arrays: Arrays) -> jax.Array:
    return functools.reduce(jnp.maximum, (jnp.max(a, initial=-jnp.inf) for a in arrays))


class L2Ball(Joint):
    def __init__(self, radius: ArrayLike) -> None:
        self.radius = checks.array_in("radius", radius, checks.POSITIVE)

    def _value(self, leaves: Arrays, eps: float) -> jax.Array:
        radius = scalar_like("radius", self.radius, leaves[0])
        return indicator(_norm(leaves) - radius, radius, eps)

    def _prox(self, leaves: Arrays, steps: Arrays | jax.Array) -> Arrays:
        radius = scalar_like("radius", self.radius, leaves[0])
        if isinstance(steps, list):
            # y = z / (1 + μ t), with the multiplier μ that brings it to the sphere.
            weights = _weights(leaves, steps)
            points = [z / (radius * t) for z, t in zip(leaves, weights, strict=True)]
            multiplier = secular_root(points, [1 / t for t in weights])
            return [z / (1 + multiplier * t) for z, t in zip(leaves, weights, strict=True)]
        factor = radius / jnp.maximum(_norm(leaves), radius)
        return [factor * leaf for leaf in leaves]


class Simplex(Joint):
    def __init__(self, total: ArrayLike) -> None:
        self.total = checks.array_in("total", total, checks.POSITIVE)

    def _value(self, leaves: Arrays, eps: float) -> jax.Array:
        total = scalar_like("total", self.total, leaves[0])
        violation = jnp.maximum(jnp.abs(add_all(leaves) - total), _largest([-x for x in leaves]))
        return indicator(violation, total, eps)

    def _prox(self, leaves: Arrays, steps: Arrays | jax.Array) -> Arrays:
        """y = t (z/t − θ)₊, with the level θ from Michelot's iteration, which ends exactly."""
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("A simplex needs at least one entry.")
        total = scalar_like("total", self.total, leaves[0])
        weights = _weights(leaves, steps)
        ratios = [z / t for z, t in zip(leaves, weights, strict=True)]

        def raise_level(
            level: jax.Array, ratios: Arrays, weights: Arrays, total: jax.Array
        ) -> jax.Array:
            active = [jnp.where(q > level, t, 0) for q, t in zip(ratios, weights, strict=True)]
            mass = add_all([t * q for q, t in zip(ratios, active, strict=True)])
            return (mass - total) / add_all(active)

        def level_above(origin: jax.Array) -> jax.Array:
            fixed = jax.lax.stop_gradient(([q - origin for q in ratios], weights, total))
            below_all = jnp.full_like(origin, -jnp.inf)
            return jax.lax.while_loop(
                lambda levels: levels[1] > levels[0],
                lambda levels: (levels[1], raise_level(levels[1], *fixed)),
                (below_all, raise_level(below_all, *fixed)),
            )[0]

        # Ratios are measured from near θ, or rounding would swallow `total` beside a huge entry,
        # and an entry with a huge step beside the others.
        origin = jax.lax.stop_gradient(_largest(ratios))
        if isinstance(steps, list):
            origin = jax.lax.fori_loop(0, 2, lambda _, near: near + level_above(near), origin)
        level = level_above(origin)
        ratios = [q - origin for q in ratios]
        level = raise_level(level, ratios, weights, total)  # stays put, and carries derivatives
        points = [
            jnp.where(q <= level, 0, t * (q - level)) for q, t in zip(ratios, weights, strict=True)
        ]
        correction = total / add_all(points)
        return [correction * point for point in points]


def l2_ball(radius: ArrayLike) -> Regularizer:
    """The constraint `‖x‖ ≤ radius` on all the leaves together. The radius is positive.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.l2_ball(2.5)
        >>> print(regularizer.prox(jnp.array([3.0, 4.0])).round(4))
        [1.5 2. ]
    """
    return L2Ball(radius)


def simplex(total: ArrayLike = 1.0) -> Regularizer:
    """The constraint that the entries of all the leaves are at least 0 and add up to `total`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> print(polyax.regularizers.simplex().prox(jnp.array([2.0, 1.5, 0.0])))
        [0.75 0.25 0.  ]
    """
    return Simplex(total)
