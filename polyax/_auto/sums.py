"""The one pass over the arrays. All that the sizes and the rate know of them is in `Sums`."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._base import numerics, trees
from polyax._base.aliases import Scalar
from polyax._core import Groups, Leaf, Path
from polyax._stages.second_moments import LEAST_EPS


class Sums(NamedTuple):
    """Vectors with one number a leaf, over all the devices that share it. A frozen leaf has zeros.

    Attributes:
        entries: The number of entries.
        live: The number that have a gradient. A mask of −1e9 has none, and is no part of a size.
        total: The sum of those entries.
        distance: The sum of their distances from a given centre.
        gradient_squares: ‖g‖².
        direction_squares: That of a step at a rate of 1.
        norm: ⟨g, D⁻¹g⟩, by which the loss falls along the gradient for each unit of the rate.
        agreement: ⟨g, D⁻¹d⟩, for the part of the momentum d that comes from earlier gradients.
        momentum_norm: ⟨d, D⁻¹d⟩.
    """

    entries: jax.Array
    live: jax.Array
    total: jax.Array
    distance: jax.Array
    gradient_squares: jax.Array
    direction_squares: jax.Array
    norm: jax.Array
    agreement: jax.Array
    momentum_norm: jax.Array

    @property
    def cosines(self) -> jax.Array:
        """About that of each leaf's gradient with the earlier ones, or less if lengths differ."""
        return numerics.divide(2 * self.agreement, self.norm + self.momentum_norm)


def measure(path: Path, centres: jax.Array, rule: Constants) -> Sums:
    """`centres` and the result are in the order of `Path.joined`."""
    subproblem = path.subproblem
    share = 1.0 if subproblem.newest_share is None else subproblem.newest_share
    own_centres = path.by_leaf(centres)
    sums = Groups.map(lambda leaf, centre: _of_leaf(leaf, centre, share), path.leaves, own_centres)
    if path.regularized:
        sums = _less_what_is_held_back(path, sums, rule)
    return Sums(*(path.joined([own[i] for own in sums]) for i in range(len(Sums._fields))))


def _of_leaf(leaf: Leaf, centre: jax.Array, newest_share: Scalar) -> Sums:
    zeros = jnp.zeros(leaf.members, leaf.param.dtype)
    if leaf.frozen:
        return Sums(*[zeros] * len(Sums._fields))
    gradient, slope = leaf.in_basis()
    share = trees.cast_like(newest_share, gradient)
    # On the first step there is no earlier gradient, and rounding errors must not pass for one.
    earlier = numerics.divide(1, 1 - share) * (slope - share * gradient)
    is_live = leaf.gradient != 0
    sums = Sums(
        zeros + leaf.param.size // leaf.members,
        *leaf.sums(
            trees.cast_like(is_live, gradient),
            jnp.where(is_live, leaf.param, 0),
            jnp.where(is_live, jnp.abs(leaf.param - leaf.spread(centre)), 0),
            gradient**2,
            leaf.precondition(slope) ** 2,
            gradient * leaf.precondition(gradient),
            gradient * leaf.precondition(earlier),
            slope * leaf.precondition(slope),
        ),
    )
    sums = sums._replace(
        norm=leaf.scale * sums.norm,
        agreement=leaf.scale * sums.agreement,
        momentum_norm=leaf.scale * sums.momentum_norm,
    )
    return Sums(*(jnp.where(leaf.scale == 0, 0, vector) for vector in sums))


def _less_what_is_held_back(path: Path, sums: list[Sums], rule: Constants) -> list[Sums]:
    """A gradient that a regularizer holds back brings no progress, however well it agrees with the
    earlier ones. A trial step along the gradient shows how much of it is free.
    """
    held = {i: path.leaves[i] for regularized in path.regularized for i in regularized.numbers}
    size = _mean(path, {i: jnp.abs(leaf.param) for i, leaf in held.items()})
    rate = rule.first_rate * jnp.maximum(size, rule.least_size)  # which rounding cannot swallow
    along_the_gradient = tuple(leaf._replace(slope=leaf.gradient) for leaf in path.leaves)
    trial = path.replace(leaves=along_the_gradient).step(rate)

    corrected = list(sums)
    for i, leaf in held.items():
        pull = trial.moves[i] / trees.cast_like(rate, leaf.param)
        free = jnp.sum(pull**2 / leaf.precondition(jnp.ones_like(pull)))
        free = numerics.divide(free, leaf.scale)
        withheld = sums[i].norm - free
        corrected[i] = sums[i]._replace(
            norm=jnp.minimum(sums[i].norm, free),
            momentum_norm=jnp.minimum(sums[i].momentum_norm, free),
            agreement=sums[i].agreement - withheld,
        )
    return corrected


def with_a_limited_preconditioner(path: Path, rule: Constants) -> Path:
    """Where no gradient has come yet, D⁻¹ is huge, and a penalty would erase the entry at once."""
    if not path.regularized or path.subproblem.inverse_metric is None:
        return path
    diagonals = {
        i: leaf.inverse_metric
        for i, leaf in enumerate(path.leaves)
        if leaf.direction is None and isinstance(leaf.inverse_metric, jax.Array)
    }
    typical = _mean(path, {i: 1 / inverse for i, inverse in diagonals.items()})
    has_had_a_gradient = typical > 10 * LEAST_EPS
    limit = jnp.where(has_had_a_gradient, numerics.divide(rule.largest_inverse, typical), 1)
    leaves = list(path.leaves)
    for i in (i for regularized in path.regularized for i in regularized.numbers):
        limited = jnp.minimum(diagonals[i], trees.cast_like(limit, diagonals[i]))
        leaves[i] = leaves[i]._replace(inverse_metric=limited)
    return path.replace(leaves=tuple(leaves))


def _mean(path: Path, arrays: Mapping[int, jax.Array]) -> jax.Array:
    """The mean over the entries of some leaves."""
    sums = {i: jnp.sum(array) for i, array in arrays.items()}
    # Added to its sum times 0, a count is seen to be split among the same devices.
    counts = {i: 0 * jax.lax.stop_gradient(sums[i]) + array.size for i, array in arrays.items()}
    numbers = range(len(path.leaves))
    return numerics.divide(path.total(map(sums.get, numbers)), path.total(map(counts.get, numbers)))
