"""A cap on how far one step moves an entry of the parameters.

One rate serves all the parameters, and the rate that a distant mean needs would throw a log scale
away. So a move is at most a share of its entry's size. That share is larger for an entry whose
gradient is steady, and for one that is too large to be an exponent.

The cap works entry by entry, since one leaf may hold unlike things, and so needs no pass of its
own. It shortens the rate before any proximal operator, so constraints and exact zeros hold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._auto.measurements import Measurements
from polyax._auto.units import Units
from polyax._base import numerics, trees
from polyax._core import Leaf, Path


class _OfLeaf(NamedTuple):
    """Vectors with one number for each member of a `Leaf`."""

    cosines: jax.Array
    units: jax.Array
    steepness: jax.Array
    rounding: jax.Array
    shares: jax.Array


def factors(
    path: Path,
    measured: Measurements,
    units: Units,
    shares: jax.Array,
    rate: jax.Array,
    constants: Constants,
) -> list[jax.Array]:
    """For each `Leaf`, the factors on its moves, which are at most its entry in `shares`.

    `rate` is that before the decay, so that a capped move decays like any other.
    """

    def of_leaf(leaf: Leaf, own: _OfLeaf) -> jax.Array:
        unit = leaf.spread(own.units)
        size = jnp.abs(leaf.param)
        may_be_an_exponent = size < constants.largest_exponent * unit
        reach = jnp.abs(leaf.step(1.0))  # at a rate of 1
        if leaf.direction is None:
            # Noise would take a log scale ever higher, since each rise makes its gradient surge.
            # So its cap goes by the newest gradient, and momentum still averages that noise away.
            newest = jnp.abs(leaf.precondition(leaf.gradient))
            surges = may_be_an_exponent & (newest**2 > constants.surge)
            steadiness = jnp.where(surges, 0, _steadiness(leaf, constants))
            reach = jnp.where(may_be_an_exponent, jnp.maximum(reach, newest), reach)
            size = jnp.where(_is_supported(leaf, constants), size, 0)
        else:  # its entries have no D of their own, so the leaf is judged as a whole
            steadiness = leaf.spread(own.cosines)
        ramp = jnp.clip(
            (steadiness - constants.unsteady) / (constants.steady - constants.unsteady), 0, 1
        )
        usual = jnp.where(may_be_an_exponent, constants.cap, constants.loose_cap)
        share = usual + (constants.steady_cap - usual) * ramp
        limit = share * jnp.maximum(size, constants.cap_least_size * unit)

        wanted = leaf.spread(own.shares) * jnp.maximum(_signal(leaf, own), ramp)
        move = wanted * trees.cast_like(rate, size) * leaf.scale * reach
        return wanted * (limit / jnp.maximum(move, limit))

    vectors = measured.cosines, units.current, units.steepness, units.rounding(constants), shares
    return path.each(of_leaf, list(map(_OfLeaf, *map(path.by_leaf, vectors))))


def _signal(leaf: Leaf, own: _OfLeaf) -> jax.Array:
    """1, or less for an entry whose gradients are so small that they may be rounding errors.

    The exact gradient of the keys' bias is 0, and D⁻¹ would turn its errors into whole steps.
    """
    rounding = leaf.spread(own.rounding)
    if leaf.direction is None:
        return 1 / jnp.maximum(leaf.precondition(rounding), 1)
    return 1 / jnp.maximum(numerics.divide(rounding, leaf.spread(own.steepness)), 1)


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
