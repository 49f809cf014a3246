"""A cap on how far one step of the progress rule moves a parameter.

One rate serves all the parameters, and the rate that a distant mean needs would throw a log scale
away. So a move is at most a tenth of its parameter's size, or of 1 if that is larger. A run of
under 900 steps has less time to wander, and gets a larger share. A parameter whose gradient is
steady is on its way somewhere, and may move by half its size. A move that the newest gradient does
not support counts as that of a parameter of size 1.

The cap works entry by entry, since one leaf may hold unlike things, and so needs no pass of its
own. It shortens the rate before any proximal operator, so constraints and exact zeros hold.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from polyax._auto.survey import Survey, cosine
from polyax._base import trees
from polyax._subproblem.leaf import Leaf
from polyax._subproblem.path import Path

_SHARE, _STEADY_SHARE = 0.1, 0.5
_WANDER = 3.0  # how far random moves may take a parameter in a short run, in units of its size


def _steadiness(leaf: Leaf) -> jax.Array:
    """For each entry, about 1 if its gradient is constant, and near 0 if that is noise.

    One number matches its average by chance too often, so that must also be as large as the
    preconditioner expects.
    """
    new, aim = leaf.gradient, leaf.aim(leaf.gradient, leaf.slope)
    return jnp.where(2 * new * aim > 0.7 * (new**2 + aim**2), leaf.step(1.0) ** 2, 0)


def factors(path: Path, found: Survey, rate: jax.Array, num_steps: Any, most: Any = 1) -> list[Any]:
    """For each leaf, the factors on its moves, which are at most its entry in `most`.

    `rate` is that before the decay, so that a capped move decays like any other.
    """
    least: Any = _SHARE
    if num_steps is not None:
        least = jnp.clip(_WANDER * trees.cast_like(num_steps, rate) ** -0.5, _SHARE, _STEADY_SHARE)
    cosines, most = jnp.broadcast_arrays(cosine(found.products, found.norms), most)

    def factor(leaf: Leaf, own: jax.Array, part: jax.Array) -> jax.Array:
        low, length = (trees.cast_like(x, leaf.param) for x in (least, rate))
        size = jnp.abs(leaf.param)
        if leaf.direction is None:  # momentum alone must not make a parameter grow geometrically
            aim, steadiness = leaf.aim(leaf.gradient, leaf.slope), _steadiness(leaf)
            size = jnp.where(leaf.gradient * aim > 0.25 * aim**2, size, 0)
        else:  # its entries have no D of their own, so the leaf is judged as a whole
            steadiness = leaf.spread(own)
        share = low + (_STEADY_SHARE - low) * jnp.clip(2.5 * (steadiness - 0.5), 0, 1)
        limit = share * jnp.maximum(size, 1)
        move = jnp.abs(leaf.step(length * leaf.scale))
        return jnp.minimum(limit / jnp.maximum(move, limit), leaf.spread(part))

    ends = itertools.accumulate((leaf.members for leaf in path._leaves), initial=0)
    spans = [slice(*pair) for pair in itertools.pairwise(ends)]
    return path.each(factor, *([vector[span] for span in spans] for vector in (cosines, most)))
