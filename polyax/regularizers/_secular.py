"""The scalar equation behind Euclidean norms under a diagonal preconditioner."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from polyax._base import numerics

Arrays = list[jax.Array]

_MAX_ITERATIONS = 100


def add_all(arrays: Arrays) -> jax.Array:
    return sum((jnp.sum(array) for array in arrays[1:]), jnp.sum(arrays[0]))


def secular_root(
    points: Arrays,
    shifts: Arrays,
    pool: Callable[[Arrays], jax.Array] = add_all,
    spread: Callable[[jax.Array], jax.Array] = lambda root: root,
) -> jax.Array:
    """For each group, the least r ≥ 0 with `‖points / (r + shifts)‖ ≤ 1`.

    `pool` adds entries up by group, and `spread` hands each entry its group's value. The reciprocal
    of the norm is concave and increasing in r, so Newton's method rises to the root without
    overshooting, from a start that Jensen's inequality puts below it.
    """

    def newton(root: jax.Array, points: Arrays, shifts: Arrays) -> jax.Array:
        inverses = [numerics.divide(1.0, spread(root) + shift) for shift in shifts]
        squares = [(z * inverse) ** 2 for z, inverse in zip(points, inverses, strict=True)]
        size = pool(squares)
        slope = pool([s * inverse for s, inverse in zip(squares, inverses, strict=True)])
        root = root + numerics.divide(size, slope) * (numerics.sqrt(size) - 1)
        return jnp.where(root <= 0, 0, root)

    fixed_points, fixed_shifts = jax.lax.stop_gradient((points, shifts))
    size = pool([z**2 for z in fixed_points])
    weighted = pool([z**2 * c for z, c in zip(fixed_points, fixed_shifts, strict=True)])
    start = jnp.maximum(jnp.sqrt(size) - numerics.divide(weighted, size), 0)
    tolerance = 8 * float(jnp.finfo(start.dtype).eps)

    def rising(carry: tuple[jax.Array, ...]) -> jax.Array:
        previous, root, count = carry
        return jnp.any(root - previous > tolerance * root) & (count < _MAX_ITERATIONS)

    def iterate(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, root, count = carry
        return root, jnp.maximum(root, newton(root, fixed_points, fixed_shifts)), count + 1

    _, root, _ = jax.lax.while_loop(rising, iterate, iterate((start, start, jnp.int32(0))))
    return newton(root, points, shifts)  # stays put, and carries the derivatives of the root
