"""The passes over the arrays. All that the rule gets of them is in the records here."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._auto.units import Survey, Units
from polyax._base import numerics, reductions, states, trees
from polyax._base.aliases import Scalar
from polyax._core import Groups, Leaf, Path


class LeafSums(NamedTuple):
    """Vectors with one number a leaf, over all the devices that share it. A frozen leaf has zeros.

    Attributes:
        norms: The share of N = ⟨g, D⁻¹g⟩ + ⟨d, D⁻¹d⟩. The term of d keeps a step short while
            momentum carries a stale or a steady gradient.
        products: ⟨g, D⁻¹d⟩ for the part of d that comes from the earlier gradients.
        counts: The number of entries.
    """

    norms: jax.Array
    products: jax.Array
    counts: jax.Array


class RareSums(NamedTuple):
    """Like vectors from a second pass, over the parameters x and the direction u of a step −u.

    Attributes:
        magnitudes: Of |x|.
        slopes: Of |g|.
        with_a_gradient: The number of entries at which g is not 0.
        capped: The number whose move the cap shortens.
    """

    xx: jax.Array
    uu: jax.Array
    xu: jax.Array
    magnitudes: jax.Array
    slopes: jax.Array
    with_a_gradient: jax.Array
    capped: jax.Array


class Measurements(NamedTuple):
    """What every step measures.

    Attributes:
        loss: That of the batch, plus the penalties, for whose sake a step may raise it.
        norm: N. A batch that is clipped more than most is as steep as if it had not been.
        leaves: The sums of each leaf.
        cosine: About that between the gradient and the earlier ones.
        cosines: The same for each leaf.
        has_momentum: Without it, there are no earlier gradients to agree with.
        is_preconditioned: Without that, a rate is no measure of how far the parameters move.
    """

    loss: jax.Array
    norm: jax.Array
    leaves: LeafSums
    cosine: jax.Array
    cosines: jax.Array
    has_momentum: bool
    is_preconditioned: bool


class Bearings(NamedTuple):
    """What takes the second pass, and so is measured only now and then.

    Attributes:
        unit: The rate at which a step would be as large as the parameters.
        outward: 1 while the parameters move away from 0. It soon falls to 0 once they do not.
        capped: Whether the cap shortened some entry's step.
    """

    unit: jax.Array
    outward: jax.Array
    capped: jax.Array


def leaf_sums(path: Path, last_rate: jax.Array, constants: Constants) -> LeafSums:
    subproblem = path.subproblem
    share = 1.0 if subproblem.newest_share is None else subproblem.newest_share
    sums = Groups.map(lambda leaf: _sums(leaf, share), path.leaves)
    if path.regularized:
        sums = _less_what_is_held_back(path, sums, share, last_rate, constants)
    return LeafSums(*_joined(path, sums, len(LeafSums._fields)))


def _joined(path: Path, of_leaves: Sequence[Sequence[jax.Array]], fields: int) -> jax.Array:
    """A row for each field. For one array, XLA compiles one kernel and not one for each field."""
    return path.joined([jnp.stack(own, axis=1) for own in of_leaves]).reshape(-1, fields).T


def measure(path: Path, sums: LeafSums, factors: jax.Array, constants: Constants) -> Measurements:
    """For steps in which each leaf's rate has one of these `factors`."""
    subproblem = path.subproblem
    leaves = sums._replace(norms=factors * sums.norms, products=factors * sums.products)

    norm = reductions.last_sum(leaves.norms)
    usual_clipping = subproblem.gap_scale
    if usual_clipping is not None:
        own_clipping = usual_clipping if subproblem.clip_factor is None else subproblem.clip_factor
        norm = norm / usual_clipping * jnp.maximum(usual_clipping / own_clipping, 1) ** 2

    def cosine(product: jax.Array, norm: jax.Array) -> jax.Array:
        return numerics.divide(2 * product / constants.momentum, norm)

    return Measurements(
        loss=path.loss + path.penalty,
        norm=norm,
        leaves=leaves,
        cosine=cosine(jnp.sum(leaves.products), jnp.sum(leaves.norms)),
        cosines=cosine(leaves.products, leaves.norms),
        has_momentum=subproblem.newest_share is not None,
        is_preconditioned=subproblem.inverse_metric is not None,
    )


def _sums(leaf: Leaf, newest_share: Scalar) -> LeafSums:
    if leaf.frozen:
        zeros = jnp.zeros(leaf.members, leaf.param.dtype)
        return LeafSums(zeros, zeros, zeros)
    gradient, slope = leaf.in_basis()
    earlier = slope - trees.cast_like(newest_share, gradient) * gradient
    norms, products = leaf.sums(
        gradient * leaf.precondition(gradient) + slope * leaf.precondition(slope),
        gradient * leaf.precondition(earlier),
    )
    sums = LeafSums(
        norms=leaf.scale * norms,
        products=jnp.where(newest_share < 1, products, 0),  # or rounding would vote
        counts=jnp.full_like(norms, leaf.param.size // leaf.members),
    )
    return LeafSums(*(jnp.where(leaf.scale == 0, 0, vector) for vector in sums))


def _less_what_is_held_back(
    path: Path, sums: list[LeafSums], newest_share: Scalar, rate: jax.Array, constants: Constants
) -> list[LeafSums]:
    """A gradient that a regularizer holds back brings no progress, however well it agrees with the
    earlier ones. A trial step along the gradient shows how much of it is free.
    """
    held = {i: path.leaves[i] for regularized in path.regularized for i in regularized.numbers}
    size = _mean(path, {i: jnp.abs(leaf.param) for i, leaf in held.items()})
    rate = jnp.maximum(rate, constants.trial_rate * size)
    along_the_gradient = tuple(leaf._replace(nesterov=1.0) for leaf in path.leaves)
    trial = path.replace(leaves=along_the_gradient).step(rate)

    corrected = list(sums)
    for i, leaf in held.items():
        pull = trial.moves[i] / trees.cast_like(rate, leaf.param)
        free = jnp.sum(pull**2 / leaf.precondition(jnp.ones_like(pull)))
        free = numerics.divide(free, leaf.scale)
        whole = leaf.scale * jnp.sum(leaf.gradient * leaf.precondition(leaf.gradient))
        withheld = numerics.divide(whole - free, leaf.scale)
        corrected[i] = sums[i]._replace(
            norms=jnp.minimum(sums[i].norms, 2 * free),
            products=sums[i].products - (1 - trees.cast_like(newest_share, free)) * withheld,
        )
    return corrected


def second_pass(path: Path, cap_factors: list[jax.Array], units: Units) -> RareSums:
    def sums(leaf: Leaf, factors: jax.Array, unit: jax.Array) -> RareSums:
        x = leaf.param
        u = leaf.step(leaf.scale)
        terms = RareSums(
            xx=x**2,
            uu=u**2,
            xu=x * u,
            magnitudes=jnp.abs(x),
            slopes=jnp.abs(leaf.gradient),
            with_a_gradient=trees.cast_like(leaf.gradient != 0, x),
            capped=trees.cast_like(factors < leaf.spread(unit), x),
        )
        return RareSums(*leaf.sums(*terms))

    of_leaves = path.each(sums, cap_factors, path.by_leaf(units.current))
    return RareSums(*_joined(path, of_leaves, len(RareSums._fields)))


def survey(sums: LeafSums, rare: RareSums) -> Survey:
    counts = jnp.where(sums.counts > 0, rare.with_a_gradient, 0)
    # A leaf with no gradient at all is waiting or unused, which is not to be sparse.
    entries = jnp.where(counts > 0, sums.counts, 0)
    return Survey(
        sizes=numerics.divide(rare.magnitudes, sums.counts),
        steepness=numerics.divide(rare.slopes, rare.with_a_gradient),
        counts=counts,
        density=numerics.divide(jnp.sum(counts), jnp.sum(entries), 1),
    )


def take_bearings(
    measured: Measurements, rare: RareSums, units: Units, constants: Constants
) -> Bearings:
    """With each leaf in its own units, and without those that have no gradient.

    The size of x comes from its mean magnitude, which unlike the rms is not set by a few large
    entries, and equals the rms of normal ones.
    """
    unit = units.current
    vectors = (
        measured.leaves.counts,
        rare.xx / unit**2,
        rare.uu,
        rare.xu / unit,
        rare.magnitudes / unit,
    )
    totals = jnp.sum(jnp.where(measured.leaves.norms > 0, jnp.stack(vectors), 0), axis=1)
    xx, uu, xu, magnitude = numerics.divide(totals[1:], totals[0])

    size = jnp.maximum(magnitude * (jnp.pi / 2) ** 0.5, constants.least_size)
    move = numerics.sqrt(uu)
    # Without momentum no gradient is seen to be steady. There the unit itself may grow, as the
    # gradients fall below what the preconditioner remembers.
    least_move = 1 if measured.has_momentum else constants.ceiling / constants.steady_ceiling
    away_from_zero = -numerics.divide(xu, numerics.sqrt(xx) * move)
    return Bearings(
        unit=size / jnp.maximum(move, least_move),
        outward=jnp.clip(2 * away_from_zero, 0, 1) ** constants.outward_power,
        capped=states.flag(jnp.any(rare.capped > 0)),
    )


def with_a_limited_preconditioner(path: Path, constants: Constants) -> Path:
    """Where no gradient has come yet, D⁻¹ is huge, and a penalty would erase the entry at once."""
    if not path.regularized or path.subproblem.inverse_metric is None:
        return path
    diagonals = {i: x.inverse_metric for i, x in enumerate(path.leaves) if x.direction is None}
    typical = _mean(path, {i: 1 / inverse for i, inverse in diagonals.items()})
    has_had_a_gradient = typical > 1e-17
    limit = jnp.where(has_had_a_gradient, numerics.divide(constants.largest_inverse, typical), 1)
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
