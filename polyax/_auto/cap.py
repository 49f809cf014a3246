"""A cap on how far one step moves an entry of the parameters.

One rate serves all the parameters, and the rate that a distant mean needs would throw a log scale
away. So a move is at most a share of its entry's size. That share is larger in a short run, which
has less time to wander, and for an entry whose gradient is steady.

The cap works entry by entry, since one leaf may hold unlike things, and so needs no pass of its
own. It shortens the rate before any proximal operator, so constraints and exact zeros hold.
"""

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._auto.measurements import Measurements
from polyax._base import trees
from polyax._base.aliases import Scalar
from polyax._core import Leaf, Path


def factors(
    path: Path,
    measured: Measurements,
    rate: jax.Array,
    num_steps: int | jax.Array | None,
    constants: Constants,
    leaf_shares: Scalar = 1.0,
) -> list[jax.Array]:
    """For each `Leaf`, the factors on its moves, which are at most its share in `leaf_shares`.

    `rate` is that before the decay, so that a capped move decays like any other.
    """
    usual_share: Scalar = constants.cap
    if num_steps is not None:
        wandering = constants.wander * trees.cast_like(num_steps, rate) ** -0.5
        usual_share = jnp.clip(wandering, constants.cap, constants.steady_cap)

    def of_leaf(leaf: Leaf, cosines: jax.Array, leaf_share: jax.Array) -> jax.Array:
        size = jnp.abs(leaf.param)
        if leaf.direction is None:
            size = jnp.where(_is_supported(leaf, constants), size, 0)
            steadiness = _steadiness(leaf, constants)
        else:  # its entries have no D of their own, so the leaf is judged as a whole
            steadiness = leaf.spread(cosines)
        usual = trees.cast_like(usual_share, size)
        ramp = jnp.clip(
            (steadiness - constants.unsteady) / (constants.steady - constants.unsteady), 0, 1
        )
        share = usual + (constants.steady_cap - usual) * ramp
        limit = share * jnp.maximum(size, constants.cap_least_size)
        move = jnp.abs(leaf.step(trees.cast_like(rate, size) * leaf.scale))
        return jnp.minimum(limit / jnp.maximum(move, limit), leaf.spread(leaf_share))

    shares = jnp.broadcast_to(trees.cast_like(leaf_shares, rate), measured.cosines.shape)
    return path.each(of_leaf, path.by_leaf(measured.cosines), path.by_leaf(shares))


def _is_supported(leaf: Leaf, constants: Constants) -> jax.Array:
    """Whether the newest gradient wants an entry's move too."""
    aim = leaf.aim(leaf.gradient, leaf.slope)
    return leaf.gradient * aim > constants.support * aim**2


def _steadiness(leaf: Leaf, constants: Constants) -> jax.Array:
    """For each entry, about 1 if its gradient is constant, and near 0 if that is noise.

    One number matches its average by chance too often, so that must also be as large as the
    preconditioner expects.
    """
    aim = leaf.aim(leaf.gradient, leaf.slope)
    matches = 2 * leaf.gradient * aim > constants.match * (leaf.gradient**2 + aim**2)
    return jnp.where(matches, leaf.step(1.0) ** 2, 0)
