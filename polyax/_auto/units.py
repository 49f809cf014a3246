"""A unit for each leaf, so that the result does not depend on how the leaf is measured.

Measure a leaf in metres instead of millimetres, and its entries shrink by a thousand while its
gradient grows by a thousand. Either sign alone misleads: an embedding may start small only to grow,
and a last layer is steep in any units. So a leaf's steps are scaled only as far as both agree.

All of it is arithmetic on vectors with one number a leaf.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._auto.constants import Constants
from polyax._base import numerics, trees


class Survey(NamedTuple):
    """What the units rest on.

    Attributes:
        sizes: The mean magnitude of each leaf's entries.
        steepness: That of its gradient, over the entries that have one.
        counts: The number of those entries.
        density: Their share of all the entries.
    """

    sizes: jax.Array
    steepness: jax.Array
    counts: jax.Array
    density: jax.Array


class Units(NamedTuple):
    """The factors on each leaf's rate.

    Attributes:
        current: Those in force.
        first: Those from the first gradient. No later one is further from 1. A leaf that leaves a
            saddle, as LoRA's second factor does, is small and steep without being in other units.
            At the start it is not, since the leaves that it holds back have no gradient.
        sizes: Each leaf's, at the last survey.
        steepness: Each leaf's, when it last had a gradient at a survey, and otherwise 0.
        usual_steepness: Their median, which is 0 until there has been a gradient.
        density: That of the last survey.
    """

    current: jax.Array
    first: jax.Array
    sizes: jax.Array
    steepness: jax.Array
    usual_steepness: jax.Array
    density: jax.Array

    @classmethod
    def blank(cls, count: int, dtype: jax.typing.DTypeLike) -> Self:
        return cls(
            current=jnp.ones(count, dtype),
            first=jnp.ones(count, dtype),
            sizes=jnp.zeros(count, dtype),
            steepness=jnp.zeros(count, dtype),
            usual_steepness=jnp.zeros((), dtype),
            density=jnp.ones((), dtype),
        )

    def reordered(self, numbers: np.ndarray) -> "Units":
        if np.array_equal(numbers, np.arange(len(numbers))):
            return self
        return jax.tree.map(lambda field: field[numbers] if field.ndim else field, self)

    def after(self, survey: Survey, constants: Constants) -> "Units":
        has_a_gradient = survey.counts > 0
        matters = has_a_gradient & _matters(survey, constants)
        weights = jnp.where(matters, _weights(survey, constants), 0)
        usual_steepness = _weighted_median(survey.steepness, weights)
        suggested = _suggested(survey, weights, usual_steepness, constants)

        first = jnp.where(self.usual_steepness == 0, jnp.where(matters, suggested, 1), self.first)
        return Units(
            current=jnp.where(has_a_gradient, _nearer_to_one(suggested, first), self.current),
            first=first,
            sizes=survey.sizes,
            steepness=jnp.where(has_a_gradient, survey.steepness, self.steepness),
            usual_steepness=jnp.where(jnp.any(matters), usual_steepness, self.usual_steepness),
            density=survey.density,
        )

    def boosts(
        self,
        counts: jax.Array,
        rate: jax.Array,
        num_steps: int | jax.Array | None,
        constants: Constants,
    ) -> jax.Array:
        """A further factor for each leaf that is larger than the rest, in their own units.

        The rate that suits pretrained kernels would leave the gains where they are. So a leaf moves
        by as large a share of its size as the others, while a whole run's random moves stay within
        that size. `counts` are the entries of the leaves that train.
        """
        if num_steps is None:
            return jnp.ones_like(self.current)
        sizes = self.sizes / self.current
        usual_size = numerics.divide(jnp.sum(counts * sizes), jnp.sum(counts))
        in_proportion = sizes / jnp.maximum(usual_size, constants.least_size)
        drift = rate * jnp.sqrt(trees.cast_like(num_steps, rate))
        harmless = numerics.divide(constants.boost_drift * sizes, drift)
        return jnp.clip(jnp.minimum(in_proportion, harmless), 1, constants.largest_boost)

    def rounding(self, constants: Constants) -> jax.Array:
        """For each leaf, the size of a gradient that may be all rounding error."""
        eps = float(jnp.finfo(self.current.dtype).eps)
        usual = self.usual_steepness / jnp.maximum(self.current, 1)
        return constants.gradient_resolution * eps * usual


def _matters(survey: Survey, constants: Constants) -> jax.Array:
    """No change of units alters a leaf's size times its steepness. Where that product is tiny, the
    leaf only starts small, as a LayerScale does, or lies behind one that does.
    """
    effects = survey.sizes * survey.steepness
    usual = numerics.divide(jnp.sum(survey.counts * effects), jnp.sum(survey.counts))
    return (survey.sizes == 0) | (effects >= constants.least_effect * usual)


def _suggested(
    survey: Survey, weights: jax.Array, usual_steepness: jax.Array, constants: Constants
) -> jax.Array:
    flatness = numerics.divide(usual_steepness, survey.steepness, 1)
    # Past the tolerance, a flat leaf soon gets all that its gradient suggests.
    by_gradient = jnp.minimum(flatness, jnp.maximum(flatness / constants.flat_tolerance, 1) ** 2)

    ordinary = jnp.where(by_gradient <= 1, weights, 0)
    usual_size = numerics.divide(jnp.sum(ordinary * survey.sizes), jnp.sum(ordinary))
    by_size = survey.sizes / jnp.maximum(usual_size, constants.least_size)
    by_size = numerics.divide(by_size, jnp.clip(by_size, 1 / constants.small_tolerance, 1))
    # A leaf at zero has no size, so its gradient must be the more out of line.
    alone = jnp.minimum(constants.steep_tolerance * by_gradient, 1)
    return jnp.where(survey.sizes == 0, alone, _nearer_to_one(by_gradient, by_size))


def _weights(survey: Survey, constants: Constants) -> jax.Array:
    """Each leaf's say in what is usual. A tiny one has little, however many its entries, since the
    rule's bounds allow for no size that small.
    """
    is_tiny = (survey.sizes > 0) & (survey.sizes < constants.tiny_size)
    return survey.counts * jnp.where(is_tiny, survey.sizes / constants.least_size, 1) ** 2


def _nearer_to_one(these: jax.Array, those: jax.Array) -> jax.Array:
    """Of each pair of factors, the one nearer to 1, or 1 itself if that lies between them."""
    return jnp.clip(these, jnp.minimum(those, 1), jnp.maximum(those, 1))


def _weighted_median(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The least value at or below which half of the weight lies."""
    below = jnp.sum(jnp.where(values[None] <= values[:, None], weights[None], 0), axis=1)
    return jnp.min(jnp.where(2 * below >= jnp.sum(weights), values, jnp.inf), initial=jnp.inf)
