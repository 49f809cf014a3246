"""Matrices that the user clamps entry by entry. Rotated steps would end at a wrong point."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import reductions
from polyax._stages.soap.placement import Place
from polyax._stages.soap.rotation import Matrices


def unrotated_if_clamped(
    bases: Matrices,
    places: Sequence[Place],
    gradients: Sequence[jax.Array],
    params: Sequence[jax.Array],
) -> Matrices:
    """The bases, with the identity for each matrix that is clamped."""
    flags = []
    owners = {size: np.zeros(len(stack), int) for size, stack in bases.items()}  # of each block
    first = 0
    for place, gradient, param in zip(places, gradients, params, strict=True):
        if place.is_rotated:
            shape = -1, *place.shape[1:]
            flags.append(_is_clamped(param.reshape(shape), gradient.reshape(shape)))
            numbers = first + np.arange(len(flags[-1]))
            for side in place.by_axis.values():
                owners[str(side.size)][side.numbers.reshape(len(numbers), -1)] = numbers[:, None]
            first += len(numbers)

    is_clamped = jnp.concatenate(flags)

    def unrotated(stack: jax.Array, owners: np.ndarray) -> jax.Array:
        identity = jnp.eye(stack.shape[1], dtype=stack.dtype)
        return jnp.where(is_clamped[owners, None, None], identity[None], stack)

    return {size: unrotated(stack, owners[size]) for size, stack in bases.items()}


@jax.jit
@jax.vmap
def _is_clamped(matrix: jax.Array, gradient: jax.Array) -> jax.Array:
    """Whether more entries lie on a bound than rounding explains.

    A start at which all are equal is no sign of a clamp.
    """
    is_live = gradient != 0
    least = jnp.min(matrix, where=is_live, initial=jnp.inf)
    greatest = jnp.max(matrix, where=is_live, initial=-jnp.inf)
    conditions = True, matrix == least, matrix == greatest, matrix == 0
    marks = (jnp.astype(is_live & condition, jnp.float32) for condition in conditions)
    live, at_least, at_greatest, at_zero = reductions.sums(*marks)
    # Some entry is the least in any case, and in a symmetric matrix two are.
    ties = jnp.maximum(at_least, at_greatest) - 2
    by_chance = float(jnp.finfo(matrix.dtype).eps) * live
    return (jnp.maximum(ties, at_zero) > by_chance) & (least < greatest)
