"""Bounds on the rate of the progress step, from the agreement of successive gradients.

A rate that is too low makes no progress that shows through the noise, so progress alone would keep
it low. But while the new gradient still points along the last momentum, a longer step would have
gained more. That greedy rate is too low for a whole run (Wu et al., *Understanding Short-Horizon
Bias in Stochastic Meta-Optimization*, ICLR, 2018), so it serves as a floor.

Gradients answer a change of the rate some steps late. A floor that grew by a factor would overshoot
by a power of that factor, which ruins a pretrained transformer. So it rises by a fixed amount and
falls by a factor, and only agreement that lasts can take it high.
"""

import jax
import jax.numpy as jnp

from polyax._auto.survey import NEWEST, Survey
from polyax._base import numerics

_RISE, _LIMIT = 1e-3, 0.03  # in units of `unit`
_CEILING, _STEADY_CEILING = 0.2, 100.0
_FALL = 0.15
_LEAST_SIZE = 0.03


def unit(found: Survey, sizes: jax.Array, moves: jax.Array) -> jax.Array:
    """The rate at which a step would be as large as the parameters, from each leaf's squares.

    In a metric like Adam's, that is their rms. In another, a move may be far longer than its rate.
    A leaf with no gradient is left out.
    """

    def rms(squares: jax.Array) -> jax.Array:
        totals = (jnp.sum(jnp.where(found.norms > 0, x, 0)) for x in (squares, found.counts))
        return numerics.sqrt(numerics.divide(*totals))

    return jnp.maximum(rms(sizes), _LEAST_SIZE) / jnp.maximum(rms(moves), 1)


def floor(rate: jax.Array, found: Survey, unit: jax.Array) -> jax.Array:
    """The floor of this step, from the rate of the last one.

    Each leaf votes with the sign of its product, and with the weight of its entries, since the sign
    of a larger leaf owes less to chance.
    """
    voters = jnp.where(found.products == 0, 0, found.counts)
    vote = numerics.divide(jnp.sum(voters * jnp.sign(found.products)), jnp.sum(voters))
    raised = rate + vote * jnp.minimum(_RISE * unit, 2 * rate)
    return jnp.minimum(jnp.where(vote > 0, raised, rate * jnp.exp(_FALL * vote)), _LIMIT * unit)


def ceiling(found: Survey, unit: jax.Array) -> jax.Array:
    """The largest rate that noise alone may call for.

    It lifts where the cosine of gradient and momentum is over a half, as on the way to a distant
    solution.
    """
    cosine = numerics.divide(2 * jnp.sum(found.products) / (1 - NEWEST), jnp.sum(found.norms))
    return (_CEILING + _STEADY_CEILING * jnp.clip(cosine, 0, 1) ** 8) * unit
