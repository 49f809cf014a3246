"""A step size from the losses seen so far, in scalars alone.

On a convex problem, n steps at the rate α leave the mean of their losses about ‖x₁ − x*‖² / (2αn)
above the level that they end at. `docs/auto.md` derives the rule from that mean regret, and says
where its constants come from. Losses enter as differences only, so an offset costs no digits.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._base import numerics, trees

FIRST_RATE = 1e-5
_FASTEST_GROWTH = 3.0
_EAGER_STEPS = 10  # after these, the rate takes a tenth of the run so far to rise
_RECENT = 8.0  # the present level is the mean of about the last eighth of the run
_NOISE = 6.0  # standard errors of regret that noise may hide
_SURPRISE = 20.0  # σ/√n by which the level must top the mean for a restart; noise reaches 7
_FORGETTING = 0.75
_NORM_DECAY, _NOISE_DECAY = 0.97, 0.9


class History(NamedTuple):
    """What the rule remembers of the run since it started, or last started again.

    Attributes:
        age: n, the steps that count.
        level: The last loss.
        mean: The weighted mean of the losses, less `level`.
        mass: The total weight of that mean.
        recent: The mean of the recent losses, less `level`.
        noise: σ, the average change of the loss in a step.
        norm: The average of N.
        gap: The estimate of the gap.
        rate: The step size, before any decay.
    """

    age: jax.Array
    level: jax.Array
    mean: jax.Array
    mass: jax.Array
    recent: jax.Array
    noise: jax.Array
    norm: jax.Array
    gap: jax.Array
    rate: jax.Array

    @classmethod
    def blank(cls, dtype: Any) -> Self:
        zeros = (jnp.zeros((), dtype) for _ in range(7))
        return cls(jnp.zeros((), jnp.int32), *zeros, jnp.full((), FIRST_RATE, dtype))  # type: ignore[call-arg]

    @property
    def outdated(self) -> jax.Array:
        """Whether the loss has risen above its own past, as on new data or after a blow-up."""
        rise = (self.recent - self.mean) * jnp.sqrt(trees.cast_like(self.age, self.mean))
        return (self.age > _EAGER_STEPS) & (rise > _SURPRISE * self.noise)


def _average(old: jax.Array, new: jax.Array, decay: float, count: jax.Array) -> jax.Array:
    """A debiased exponential average, whose `count`-th term is `new`."""
    share = (1 - decay) / (1 - decay ** jnp.maximum(count, 1))
    return jnp.where(count > 1, old + share * (new - old), new)


def observe(
    history: History, loss: jax.Array, norm: jax.Array, bounds: Any, boldness: Any, moved: Any
) -> tuple[History, jax.Array, jax.Array]:
    """The history after one more batch, and whether its rate is at the floor or the growth limit.

    The `bounds` are the least rate, the largest that the losses may call for, and the largest while
    the loss has not changed. `boldness` maps the age to the factor from the regret to the gap.
    `moved` is whether the last step size was above 0.
    """
    floor, ceiling, blind = bounds
    # The count starts once the loss has changed by more than rounding. Until then the rate doubles.
    resolution = 16 * float(jnp.finfo(loss.dtype).eps) * jnp.abs(loss)
    silent = (history.age == 1) & (jnp.abs(loss - history.level) <= resolution)
    fresh = (history.age == 0) | silent | (history.norm == 0)
    age = jnp.where(fresh, 1, history.age + (history.age < 2**30).astype(jnp.int32))
    n = trees.cast_like(age, loss)

    change = jnp.where(fresh, 0, loss - history.level)
    noise = _average(history.noise, jnp.abs(change), _NOISE_DECAY, n - 1)
    average = _average(history.norm, norm, _NORM_DECAY, n)
    # A loss counts for less where the gradients were large, so a steep start is soon forgotten.
    weight = jnp.maximum(average, 1e-30) ** -_FORGETTING
    mass = jnp.where(fresh, 0, history.mass) + weight
    mean = (1 - weight / mass) * (history.mean - change)
    recent = (1 - _RECENT / (n + _RECENT - 1)) * (history.recent - change)
    regret, hidden = jnp.maximum(mean - recent, 0), _NOISE * noise / jnp.sqrt(n)
    gap, steepness = boldness(n) * (regret + hidden), jnp.maximum(average, norm)
    # The ceiling rests on one batch's cosine, and so at most halves the rate.
    most = jnp.maximum(ceiling, history.rate / 2) * steepness
    gap = jnp.where(gap > most, most, gap)

    # The rate falls at once and rises slowly, so it stays low where gradients come in spikes.
    wanted = numerics.divide(gap, steepness * history.rate)
    wanted = jnp.where((wanted == 0) | (norm == 0), 1, jnp.minimum(wanted, 1e30))
    rise = jnp.minimum(wanted ** jnp.minimum(_EAGER_STEPS / n, 1), _FASTEST_GROWTH)
    rate = history.rate * jnp.minimum(wanted, rise)
    # A surrogate may be constant by construction, as GRPO's is. Its silence proves nothing.
    rate = jnp.where(silent & moved & (norm > 0), jnp.minimum(2 * history.rate, blind), rate)
    rate = jnp.clip(rate, 1e-30, 1e30)

    at_floor, rate = floor > rate, jnp.maximum(rate, floor)
    held_back = ((wanted > _FASTEST_GROWTH) | silent) & ~at_floor
    return History(age, loss, mean, mass, recent, noise, average, gap, rate), at_floor, held_back
