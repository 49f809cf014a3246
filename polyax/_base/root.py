"""The search for τ when a regularizer bends the path.

Every evaluation is a pass over the parameters. The search therefore starts at a good guess, and
visits an end point only when the steps lead there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import numerics, trees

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
    cap: jax.Array,
    *,
    guess: jax.Array,
    reach: Callable[[jax.Array], jax.Array],
    scale: jax.Array,
) -> jax.Array:
    """The root of a non-increasing function on `[0, cap]`, by safeguarded Newton steps.

    Args:
        function: Returns its value and a generalized derivative.
        cap: The end of the interval.
        guess: Where to start.
        reach: Divides a value by the steepest that the function can fall.
        scale: The size against which a value counts as zero.

    Returns:
        The root, with derivatives from the implicit function theorem. If it is negative, 0. If it
        is beyond `cap`, a point between the two.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    tolerance = eps ** (2 / 3)

    def iterate(search: _Search) -> _Search:
        point = search.point
        value, slope = function(point)
        nearest = point + reach(value)
        safe = (point + nearest) / 2  # the root is no nearer than this, whatever the rounding
        lower = jnp.where(value > 0, safe, search.lower)
        upper = jnp.where(value > 0, search.upper, safe)
        move = numerics.divide(-value, slope, jnp.inf)
        inside = (point + move >= lower) & (point + move <= upper)
        found = (
            (jnp.abs(value) <= tolerance * scale)
            | (jnp.abs(move) <= 2 * eps * point)
            | (upper - lower <= 2 * eps * point)
        )
        # A last Newton step is free, and exact on a linear piece. A long one is not to be trusted.
        longest = jnp.where(found, tolerance**0.5 * point, search.last_move / 2)
        geometric = jnp.sqrt(lower) * jnp.sqrt(upper)
        middle = jnp.where(upper > 4 * lower, geometric, (lower + upper) / 2)
        middle = jnp.where(lower < 0, 0, middle)
        fallback = jnp.where(found, point, middle)
        following = jnp.where(inside & (jnp.abs(move) < longest), point + move, fallback)
        outside = (lower >= cap) | (upper <= 0) | jnp.isnan(value) | (reach(value) == 0)
        following = jnp.where(outside, jnp.maximum(nearest, 0), jnp.clip(following, 0, cap))
        remaining = jnp.where(found | outside, 0, search.remaining - 1)
        return _Search(lower, upper, following, jnp.abs(following - point), remaining)

    def solve(_: object, start: jax.Array) -> jax.Array:
        far = jnp.full_like(start, jnp.inf)
        remaining = jnp.where(jnp.isnan(start), 0, _MAX_ITERATIONS).astype(jnp.int32)
        search = _Search(-far, far, start, far, remaining)
        return jax.lax.while_loop(lambda s: s.remaining > 0, iterate, search).point

    def solve_tangent(linear: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        return target * numerics.divide(1.0, linear(trees.cast_like(1.0, target)))

    start = jnp.minimum(guess, cap)
    root = jax.lax.custom_root(lambda point: function(point)[0], start, solve, solve_tangent)
    return jnp.where(root == 0, 0, root)  # an end point does not move with the function
