"""The rate of a step: a Polyak step size, and then each of the `BOUNDS` in turn.

All of it is arithmetic on scalars, and on vectors with one number a leaf.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._auto.history import History
from polyax._auto.measurements import Bearings, Measurements
from polyax._base import numerics, trees
from polyax._base.aliases import Scalar

_HUGE = 1e30  # within float32


class Situation(NamedTuple):
    """All that a bound may read.

    Attributes:
        last_rate: The rate that the last step had, before `scale` and the decay.
        has_moved: Whether that step's size was above 0.
        history: The losses so far, with this one.
        is_silent: Whether they have all been the same.
        measured: This step's measurements.
        bearings: The latest ones.
        leaf_factors: Those on each leaf's rate, for its units and its size.
        density: The share of the entries that have a gradient.
        num_steps: T, or None without a horizon.
        steps_left: With this one, or None.
        scale: The user's factor on the rate.
        max_rate: The user's limit, or None.
        given_rate: The user's rate for this step, or None.
    """

    last_rate: jax.Array
    has_moved: jax.Array
    history: History
    is_silent: jax.Array
    measured: Measurements
    bearings: Bearings
    leaf_factors: jax.Array
    density: jax.Array
    num_steps: int | jax.Array | None
    steps_left: jax.Array | None
    scale: jax.Array
    max_rate: Scalar | None
    given_rate: jax.Array | None = None


class Decision(NamedTuple):
    """What the rule makes of a situation.

    Attributes:
        gap: The estimate from which the rate starts.
        rate: That rate after all the bounds.
        leaf_shares: The factor on it for each leaf.
        at_floor: Whether the floor has set it.
        at_growth_limit: Whether it would have more than tripled, or grows for want of a signal.
    """

    gap: jax.Array
    rate: jax.Array
    leaf_shares: jax.Array
    at_floor: jax.Array
    at_growth_limit: jax.Array


def decide(now: Situation, constants: Constants) -> Decision:
    gap = now.history.gap(now.steps_left, constants)
    # With the larger of N and its average, the rate falls at once when the gradients spike.
    rate = numerics.divide(gap, jnp.maximum(now.history.norm, now.measured.norm))
    after: dict[Bound, jax.Array] = {}
    for bound in BOUNDS:
        rate = after[bound] = bound(rate, now, constants)

    # For the diagnostics. A bound has set the rate if no later one has changed it.
    at_floor = (rate == after[at_least_the_floor]) & (rate > after[within_float32])
    would_leap = after[unchanged_without_a_signal] > constants.fastest_growth * now.last_rate
    at_growth_limit = (would_leap | now.is_silent) & (rate == after[within_float32])
    return Decision(
        gap=gap,
        rate=rate,
        leaf_shares=_leaf_shares(rate, now, constants),
        at_floor=at_floor,
        at_growth_limit=at_growth_limit,
    )


def at_most_the_ceiling(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    highest = ceiling(now.measured.cosine, now, constants)
    return jnp.minimum(rate, jnp.maximum(highest, constants.ceiling_cut * now.last_rate))


def unchanged_without_a_signal(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """A gap or a gradient of exactly 0 says nothing of the right rate."""
    return jnp.where((rate == 0) | (now.measured.norm == 0), now.last_rate, rate)


def rising_slowly(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """A rate that falls at once and rises slowly stays low where gradients come in spikes."""
    wanted = jnp.minimum(rate / now.last_rate, _HUGE)
    eagerness = jnp.minimum(constants.eager_steps / now.history.n, 1)
    growth = jnp.minimum(wanted**eagerness, constants.fastest_growth)
    return jnp.minimum(rate, growth * now.last_rate)


def growing_while_silent(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """A loss that has not changed may only need a larger step.

    But a surrogate may be constant by construction, as GRPO's is. So where the floor can tell how
    large a step should be, the rate grows no higher than that.
    """
    cosine = now.measured.cosine
    floor_can_tell = _has_a_floor(now) & (
        _steadiness(cosine, constants) < constants.constant_gradient
    )
    highest = jnp.where(floor_can_tell, floor(now, constants), ceiling(cosine, now, constants))
    grown = jnp.minimum(constants.silent_growth * now.last_rate, highest)
    return jnp.where(now.is_silent & now.has_moved & (now.measured.norm > 0), grown, rate)


def within_float32(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    return jnp.clip(rate, 1 / _HUGE, _HUGE)


def at_least_the_floor(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    return jnp.maximum(rate, floor(now, constants))


def at_most_max_rate(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    if now.max_rate is None:
        return rate
    highest = numerics.divide(trees.cast_like(now.max_rate, rate), now.scale, jnp.inf)
    return jnp.minimum(rate, highest)


def as_given(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """A schedule that is replayed. The rate stays above 0, since the leaves get shares of it."""
    return rate if now.given_rate is None else jnp.maximum(now.given_rate, 1 / _HUGE)


Bound: TypeAlias = Callable[[jax.Array, Situation, Constants], jax.Array]

# Each gets the rate that the one before it returns, so a later one overrules an earlier one.
BOUNDS: tuple[Bound, ...] = (
    at_most_the_ceiling,
    unchanged_without_a_signal,
    rising_slowly,
    growing_while_silent,
    within_float32,
    at_least_the_floor,
    at_most_max_rate,
    as_given,
)


def ceiling(cosine: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """The largest rate, for a gradient that has this cosine with the earlier ones.

    Only directions lift it. A loss also falls because its data, its targets or its weights change,
    or by rounding. If that passed for progress, the rate would rise, and move the loss more.
    """
    if not now.measured.is_preconditioned:
        return jnp.full_like(cosine, jnp.inf)
    while_leaving_zero = constants.ceiling * now.bearings.outward
    while_steady = constants.steady_ceiling * _steadiness(cosine, constants)
    lifted = _ordinary_ceiling(now, constants) + while_leaving_zero + while_steady
    return lifted * now.bearings.unit


def _ordinary_ceiling(now: Situation, constants: Constants) -> Scalar:
    if now.num_steps is None:
        return constants.ceiling
    drifting = constants.drift * trees.cast_like(now.num_steps, now.last_rate) ** -0.5
    return jnp.minimum(drifting, constants.ceiling)


def floor(now: Situation, constants: Constants) -> jax.Array:
    """The least rate, which rises while new gradients agree with the earlier ones.

    A rate that is too low makes no progress that shows through the noise, so progress alone would
    keep it low. But while the new gradient still points along the momentum, a longer step would
    have gained more. That greedy rate is too low for a whole run (Wu et al., *Understanding
    Short-Horizon Bias in Stochastic Meta-Optimization*, ICLR, 2018), so it serves as a floor.

    Each leaf votes with the sign of its product, and with the weight of its entries, since the sign
    of a larger leaf owes less to chance. Where gradients are sparse, few entries recur while the
    momentum remembers them, so a product near 0 is no sign of a rate that is high enough.
    """
    leaves = now.measured.leaves
    voters = jnp.where(leaves.products == 0, 0, leaves.counts)
    indifference = jnp.where(now.density < constants.sparse_share, constants.indifference, 0)
    signs = jnp.sign(now.measured.cosines + indifference)
    vote = numerics.divide(jnp.sum(voters * signs), jnp.sum(voters))
    crowding = constants.many_entries / jnp.maximum(jnp.sum(voters), constants.many_entries)
    unit = now.bearings.unit * jnp.sqrt(crowding)

    rise = jnp.minimum(constants.floor_rise * unit, constants.floor_growth * now.last_rate)
    raised = now.last_rate + vote * rise
    lowered = now.last_rate * jnp.exp(constants.floor_fall * vote)
    highest: Scalar = constants.highest_floor
    if now.num_steps is not None:
        in_a_short_run = constants.floor_travel / trees.cast_like(now.num_steps, unit)
        highest = jnp.maximum(
            highest, jnp.minimum(in_a_short_run, _ordinary_ceiling(now, constants))
        )
    level = jnp.minimum(jnp.where(vote > 0, raised, lowered), highest * unit)
    return jnp.where(_has_a_floor(now), level, 0)


def _has_a_floor(now: Situation) -> jax.Array:
    """Agreement says nothing without momentum, nor while the parameters are held still."""
    return (now.scale > 0) & now.measured.has_momentum


def _steadiness(cosine: jax.Array, constants: Constants) -> jax.Array:
    """1 for a constant gradient, and about 0 for noise."""
    return jnp.clip(cosine, 0, 1) ** constants.steadiness_power


def _leaf_shares(rate: jax.Array, now: Situation, constants: Constants) -> jax.Array:
    """Each leaf must lift its own ceiling, or a critic's steady gradient would heat its policy.

    The steadiness of all leaves together has let the rate reach `shared`. A leaf gets as much of
    that as its own steadiness, or the floor, allows.
    """
    shared = jnp.minimum(rate, ceiling(now.measured.cosine, now, constants))
    own = jnp.maximum(ceiling(now.measured.cosines, now, constants), floor(now, constants))
    shares = now.leaf_factors * jnp.minimum(own, shared) / shared
    return (
        shares if now.max_rate is None else at_most_max_rate(shares * rate, now, constants) / rate
    )
