"""The search for τ when a regularizer bends the path."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax import _numerics, _trees

# Bisecting the exponent takes 11 halvings and the digits of a float64 take 53. Each may follow a
# Newton step that gains too little.
_MAX_ITERATIONS = 128

ValueAndSlope = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class _Search(NamedTuple):
    lower: jax.Array
    upper: jax.Array
    point: jax.Array
    last_move: jax.Array
    remaining: jax.Array


def decreasing_root(
    function: ValueAndSlope,
    lower: jax.Array,
    upper: jax.Array,
    *,
    guess: jax.Array,
    scale: jax.Array,
    needed: jax.Array,
) -> jax.Array:
    """The root of a non-increasing function in `[lower, upper]`, by safeguarded Newton steps.

    Args:
        function: Returns its value and a generalized derivative.
        lower: A positive point at which the function is not negative.
        upper: A point at which it is negative.
        guess: Where to start.
        scale: The size against which a value counts as zero.
        needed: If false, the function is never evaluated and the result means nothing.

    Returns:
        The root, with derivatives from the implicit function theorem.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    tolerance = eps ** (2 / 3)

    def iterate(search: _Search) -> _Search:
        point = search.point
        value, slope = function(point)
        lower = jnp.where(value > 0, point, search.lower)
        upper = jnp.where(value > 0, search.upper, point)
        move = _numerics.divide(-value, slope, jnp.inf)
        inside = (point + move >= lower) & (point + move <= upper)
        found = (
            (jnp.abs(value) <= tolerance * scale)
            | (jnp.abs(move) <= 2 * eps * point)
            | (upper - lower <= 2 * eps * upper)
            | jnp.isnan(value)
        )
        # A last Newton step is free, and exact on a linear piece. A long one is not to be trusted.
        longest = jnp.where(found, tolerance**0.5 * point, search.last_move / 2)
        middle = jnp.where(
            upper > 4 * lower, jnp.sqrt(lower) * jnp.sqrt(upper), (lower + upper) / 2
        )
        fallback = jnp.where(found, point, middle)
        following = jnp.where(inside & (jnp.abs(move) <= longest), point + move, fallback)
        remaining = jnp.where(found, 0, search.remaining - 1)
        return _Search(lower, upper, following, jnp.abs(following - point), remaining)

    def solve(_: object, start: jax.Array) -> jax.Array:
        remaining = jnp.where(needed, _MAX_ITERATIONS, 0).astype(jnp.int32)
        search = _Search(lower, upper, start, 2 * upper, remaining)
        return jax.lax.while_loop(lambda s: s.remaining > 0, iterate, search).point

    def solve_tangent(linear: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        return target * _numerics.divide(1.0, linear(_trees.cast_like(1.0, target)))

    start = jnp.clip(guess, lower, upper)
    return jax.lax.custom_root(lambda point: function(point)[0], start, solve, solve_tangent)
