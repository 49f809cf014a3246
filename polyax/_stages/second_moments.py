"""Adam's second moment v, held as D⁻¹ = 1 / (ε + √v).

Every pass of a step needs D⁻¹, and XLA stores a root or a quotient rather than compute it twice. In
the state, that costs no extra memory, and what the passes do with it is cheap enough to fuse.
"""

import jax
import jax.numpy as jnp

from polyax._base import checks, numerics, trees
from polyax._base.aliases import Scalar
from polyax._base.averages import mix
from polyax._core import Subproblem

LEAST_EPS = 1e-18  # the square of a gradient below this may be stored as zero


def encode(moment: jax.Array, eps: Scalar) -> jax.Array:
    # An overflow would otherwise freeze its entry for good, and silently.
    one = numerics.nan_unless(moment < jnp.inf, jnp.ones_like(moment))
    return one / (numerics.sqrt(moment) + trees.cast_like(eps, moment))


def decode(inverse: jax.Array, eps: Scalar) -> jax.Array:
    """The second moment. `encode` never gives 0, so a 0 is a reset, and stands for a fresh one."""
    eps = trees.cast_like(eps, inverse)
    return (numerics.divide(1, inverse, eps) - eps) ** 2


def next_root(
    subproblem: Subproblem, inverse: jax.Array, gradient: jax.Array, share: jax.Array
) -> jax.Array:
    """1 / √v, after v has taken in a share of this gradient's square."""
    moment = subproblem.rescaled(decode(inverse, LEAST_EPS), power=2)
    return encode(mix(moment, trees.cast_like(gradient, inverse) ** 2, share), LEAST_EPS)


def damped(inverse: jax.Array, eps: Scalar) -> jax.Array:
    """1 / (eps + √v), from 1 / √v."""
    if checks.is_known_zero(eps):
        return inverse
    return inverse / (1 + trees.cast_like(eps, inverse) * inverse)
