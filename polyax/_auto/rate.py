"""The fourth idea: a Polyak step size, between a floor and a ceiling."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._auto.sums import Sums
from polyax._base import numerics, states
from polyax._base.aliases import Scalar


class Limit(enum.IntEnum):
    """What set the rate of a step of `auto`, as `limited_by` in `diagnostics`.

    Attributes:
        NO_STEP: The batch was skipped, `scale` was 0, or the run is over.
        POLYAK: The Polyak step size.
        FLOOR: The floor, which follows the agreement of successive gradients.
        CEILING: The ceiling, which follows the size of the parameters and the length of the run.
        GROWTH: The limit on how fast the rate rises.
        MAX_RATE: The argument `max_rate`.
        STEP_SIZES: The argument `step_sizes`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tx, x = polyax.auto(100, max_rate=1e-9), jnp.ones(2)
        >>> _, state = tx.update(x, tx.init(x), x, value=1.0)
        >>> print(polyax.Limit(polyax.diagnostics(state)["limited_by"]).name)
        MAX_RATE
    """

    NO_STEP = 0
    POLYAK = 1
    FLOOR = 2
    CEILING = 3
    GROWTH = 4
    MAX_RATE = 5
    STEP_SIZES = 6

    @classmethod
    def _missing_(cls, value: object) -> "Limit | None":
        """A JAX scalar cannot be hashed, and so is not found as it is."""
        return cls(int(value)) if isinstance(value, jax.Array) else None


class Rate(NamedTuple):
    """A rate, and the `Limit` that has set it."""

    value: jax.Array
    limited_by: jax.Array

    @classmethod
    def of(cls, value: jax.Array, limit: Limit) -> "Rate":
        return cls(value, jnp.asarray(limit.value, states.FLAG))

    def unless(self, condition: jax.Array, value: Scalar, limit: Limit) -> "Rate":
        return Rate(
            jnp.where(condition, value, self.value),
            jnp.where(condition, limit.value, self.limited_by),
        )

    def at_least(self, bound: Scalar, limit: Limit) -> "Rate":
        return self.unless(self.value < bound, bound, limit)

    def at_most(self, bound: Scalar, limit: Limit) -> "Rate":
        return self.unless(self.value > bound, bound, limit)


def choose(
    polyak: jax.Array,
    last: jax.Array,
    vote: jax.Array | None,
    ceiling: jax.Array,
    step: jax.Array,
    rule: Constants,
) -> Rate:
    """The rate of this `step`, which counts from 1. Without momentum there is no `vote`."""
    rate = Rate.of(polyak, Limit.POLYAK)
    rate = rate.at_least(_floor(polyak, last, vote, ceiling, rule), Limit.FLOOR)
    rate = rate.at_most(ceiling, Limit.CEILING)
    # A rate that falls at once and rises slowly stays low where gradients come in spikes.
    eagerness = jnp.minimum(rule.window / step, 1)
    risen = last ** (1 - eagerness) * rate.value**eagerness
    return rate.unless((rate.value > last) & (eagerness < 1), risen, Limit.GROWTH)


def _floor(
    polyak: jax.Array, last: jax.Array, vote: jax.Array | None, ceiling: jax.Array, rule: Constants
) -> jax.Array:
    """The least rate, which rises while new gradients agree with the earlier ones.

    A rate that is too low makes no progress that shows through the noise, so progress alone would
    keep it low. But while the new gradient still points along the momentum, a longer step would
    have gained more. That greedy rate is too low for a whole run (Wu et al., *Understanding
    Short-Horizon Bias in Stochastic Meta-Optimization*, ICLR, 2018). So it is only a floor, and
    falls half as fast as it rises.
    """
    if vote is None:  # a loss that has not changed may only need a larger step
        vote = jnp.where(polyak == 0, 1, jnp.full_like(polyak, -jnp.inf))
    moved = last * jnp.exp(rule.floor_growth * jnp.maximum(vote, vote / 2))
    return jnp.clip(moved, float(jnp.finfo(last.dtype).tiny), rule.highest_floor * ceiling)


def vote(sums: Sums, rule: Constants) -> jax.Array:
    """From −1 to 1, how many of the entries are in leaves whose gradient agrees with the momentum.

    Where gradients are sparse, few entries recur while the momentum remembers them. So a cosine
    near 0 is no sign of a rate that is high enough.
    """
    voters = jnp.where(sums.agreement == 0, 0, sums.entries)
    sparsity = 1 - numerics.divide(sums.live, sums.entries)
    signs = jnp.sign(sums.cosines + rule.indifference * sparsity)
    return numerics.divide(jnp.sum(voters * signs), jnp.sum(voters))
