"""Exponential averages that are debiased at all times, even while their decay changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._base.aliases import Scalar


class Weights(NamedTuple):
    """The total weight of an average's terms, and the share that the newest has in it."""

    total: jax.Array
    share: jax.Array

    @classmethod
    def unchanged(cls, total: jax.Array) -> "Weights":
        """Those of an average that leaves this term out."""
        return cls(total, jnp.zeros_like(total))


def advance(total: jax.Array, decay: Scalar, debias: bool = True) -> Weights:
    """The weights after one more term. Without `debias`, the first stands in for all before it."""
    fresh = trees.cast_like(1 - decay, total)
    grown = total + fresh * (1 - total) if debias else jnp.ones_like(total)
    # `fresh / fresh` is 1, or NaN for a traced decay that is out of range.
    return Weights(grown, jnp.where(total == 0, fresh / fresh, fresh / grown))


def newest_share(count: jax.Array, decay: Scalar, like: jax.Array) -> jax.Array:
    """That of the `count`-th term, where the decay never changes."""
    decay = trees.cast_like(decay, like)
    later = (1 - decay) / (1 - decay ** trees.cast_like(jnp.maximum(count, 2), like))
    return jnp.where(count > 1, later, 1)


def mix(old: jax.Array, new: Scalar, share: jax.Array) -> jax.Array:
    """`(1 − share) old + share new`, in the working precision of `old`."""
    old = trees.widen(old)
    share = trees.cast_like(share, old)
    return (1 - share) * old + share * trees.cast_like(new, old)
