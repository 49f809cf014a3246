"""Bounds on the rate of the progress step, from the agreement of successive gradients.

A rate that is too low makes no progress that shows through the noise, so progress alone would keep
it low. But while the new gradient still points along the last momentum, a longer step would have
gained more. That greedy rate is too low for a whole run (Wu et al., *Understanding Short-Horizon
Bias in Stochastic Meta-Optimization*, ICLR, 2018), so it serves as a floor.

Gradients answer a change of the rate some steps late. A floor that grew by a factor would overshoot
by a power of that factor, which ruins a pretrained transformer. So it rises by a fixed amount and
falls by a factor, and only agreement that lasts can take it high.
"""

from typing import Any

import jax
import jax.numpy as jnp

from polyax._auto.survey import Survey, cosine
from polyax._base import numerics, trees

_RISE, _LIMIT = 1e-3, 0.03  # these and the ceilings are in units of `unit`
_CEILING, _STEADY_CEILING = 0.2, 100.0
_DRIFT = 3.0  # times the parameters' size, to which the random moves of a run may add up
_FALL = 0.15
_LEAST_SIZE = 0.03
_MANY = 3e6  # entries. More that all move by the rate change the model more, by their root.


def bearings(found: Survey, *products: jax.Array, momentum: bool) -> tuple[jax.Array, jax.Array]:
    """The `unit` and `outward`, from each leaf's ‖x‖², ‖u‖², ⟨x, u⟩ and ‖x‖₁, where the move is −u.

    The unit is the rate at which a step would be as large as the parameters. Their size comes from
    the mean magnitude, which unlike the rms is not set by a few large entries, and equals the rms
    of normal ones. `outward` is 1 while they move away from 0, and soon falls to 0.
    A leaf with no gradient is left out. Without momentum no gradient is seen to be steady, so there
    the unit itself grows as the gradients fall below what the preconditioner remembers.
    """
    *sums, count = (jnp.sum(jnp.where(found.norms > 0, x, 0)) for x in (*products, found.counts))
    squares, moves, both, magnitude = (numerics.divide(x, count) for x in sums)
    move, size = numerics.sqrt(moves), magnitude * (jnp.pi / 2) ** 0.5
    outward = jnp.clip(-2 * numerics.divide(both, numerics.sqrt(squares) * move), 0, 1) ** 4
    least_move = 1 if momentum else _CEILING / _STEADY_CEILING
    return jnp.maximum(size, _LEAST_SIZE) / jnp.maximum(move, least_move), outward


def floor(rate: jax.Array, found: Survey, unit: jax.Array) -> jax.Array:
    """The floor of this step, from the rate of the last one.

    Each leaf votes with the sign of its product, and with the weight of its entries, since the sign
    of a larger leaf owes less to chance.
    """
    voters = jnp.where(found.products == 0, 0, found.counts)
    vote = numerics.divide(jnp.sum(voters * jnp.sign(found.products)), jnp.sum(voters))
    unit *= jnp.sqrt(_MANY / jnp.maximum(jnp.sum(voters), _MANY))
    raised = rate + vote * jnp.minimum(_RISE * unit, 2 * rate)
    return jnp.minimum(jnp.where(vote > 0, raised, rate * jnp.exp(_FALL * vote)), _LIMIT * unit)


def ceiling(steady: jax.Array, unit: jax.Array, outward: jax.Array, num_steps: Any) -> jax.Array:
    """The largest rate. Only directions lift it, on the way to a distant solution.

    A loss also falls because its data, its targets or its weights change, or by rounding. If that
    passed for progress, the rate would rise, and move the loss more.
    """
    low: Any = _CEILING
    if num_steps is not None:
        low = jnp.minimum(low, _DRIFT * trees.cast_like(num_steps, unit) ** -0.5)
    return (low + _CEILING * outward + _STEADY_CEILING * steady) * unit


def steadiness(products: jax.Array, norms: jax.Array) -> jax.Array:
    """1 for a constant gradient, and about 0 unless its cosine with the momentum tops a half."""
    return jnp.clip(cosine(products, norms), 0, 1) ** 8
