"""Dynamic loss scaling, for a gradient that passes through float16.

That type has nothing between 0 and 6e-8. So the backward pass runs on a multiple of the loss, the
largest at which it does not overflow. A step that overflows is skipped.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._base.aliases import Tree

# All in powers of two.
_FIRST = 15.0
_LEAST = -12.0  # a gradient that is not finite at this scale has another cause
_MOST = 60.0
_RETREAT = 4.0
_FIRST_GROWTH = 1.0  # a step, until the first overflow has shown where the limit is
_LATER_GROWTH = 0.01


class LossScale(NamedTuple):
    """The binary logarithm of the factor on the loss, and what each sound step adds to it."""

    exponent: jax.Array
    growth: jax.Array

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.array(_FIRST, jnp.float32), jnp.array(_FIRST_GROWTH, jnp.float32))

    @property
    def factor(self) -> jax.Array:
        return jnp.exp2(jnp.floor(self.exponent))

    def has_overflowed(self, loss: jax.Array, gradient: Tree) -> jax.Array:
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)]).all()
        return ~finite & jnp.isfinite(loss) & (self.exponent > _LEAST)

    def after(self, overflowed: jax.Array) -> Self:
        grown = jnp.minimum(self.exponent + self.growth, _MOST)
        return self._replace(
            exponent=jnp.where(overflowed, self.exponent - _RETREAT, grown),
            growth=jnp.where(overflowed, _LATER_GROWTH, self.growth),
        )
