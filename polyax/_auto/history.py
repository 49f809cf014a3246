"""What the rule remembers of the losses, and the gap that it infers from them.

On a convex problem, n steps at the rate α leave the mean of their losses about ‖x₁ − x*‖² / (2αn)
above the level that they end at. That mean regret stands in for the gap to the minimum. Losses
enter as differences only, so an offset costs no digits.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._auto.constants import Constants
from polyax._base import trees

_OLDEST = 2**30  # steps, at which the age stops counting


class History(NamedTuple):
    """The run since it started, or last started again.

    Attributes:
        age: n, the steps that count.
        last_loss: That of the latest of them.
        mean_excess: The weighted mean of their losses, less `last_loss`.
        mean_weight: The total weight of that mean.
        recent_excess: The mean of the recent losses, less `last_loss`.
        noise: σ, the average change of the loss in a step.
        norm: The average of N.
    """

    age: jax.Array
    last_loss: jax.Array
    mean_excess: jax.Array
    mean_weight: jax.Array
    recent_excess: jax.Array
    noise: jax.Array
    norm: jax.Array

    @classmethod
    def blank(cls, dtype: jax.typing.DTypeLike) -> Self:
        zeros = {name: jnp.zeros((), dtype) for name in cls._fields}
        return cls(**zeros | {"age": jnp.zeros((), jnp.int32)})

    @property
    def n(self) -> jax.Array:
        """The age, as a floating-point number."""
        return trees.cast_like(self.age, self.noise)

    def is_outdated(self, constants: Constants) -> jax.Array:
        """Whether the loss has risen above its own past, as on new data or after a blow-up."""
        rise = (self.recent_excess - self.mean_excess) * jnp.sqrt(self.n)
        return (self.age > constants.eager_steps) & (rise > constants.surprise * self.noise)

    def is_silent(self, loss: jax.Array, constants: Constants) -> jax.Array:
        """Whether the loss has yet to change by more than rounding. The count starts only then."""
        rounding = constants.resolution * float(jnp.finfo(loss.dtype).eps) * jnp.abs(loss)
        return (self.age == 1) & (jnp.abs(loss - self.last_loss) <= rounding)

    def after(self, loss: jax.Array, norm: jax.Array, constants: Constants) -> "History":
        """The history with one more batch."""
        starts = (self.age == 0) | self.is_silent(loss, constants) | (self.norm == 0)
        age = jnp.where(starts, 1, jnp.minimum(self.age + 1, _OLDEST))
        n = trees.cast_like(age, loss)
        change = jnp.where(starts, 0, loss - self.last_loss)
        average_norm = _average(self.norm, norm, constants.norm_decay, n)
        weight = jnp.maximum(average_norm, 1e-30) ** -constants.forgetting
        mean_weight = jnp.where(starts, 0, self.mean_weight) + weight
        recent_share = constants.recent_window / (n + constants.recent_window - 1)
        return History(
            age=age,
            last_loss=loss,
            mean_excess=(1 - weight / mean_weight) * (self.mean_excess - change),
            mean_weight=mean_weight,
            recent_excess=(1 - recent_share) * (self.recent_excess - change),
            noise=_average(self.noise, jnp.abs(change), constants.noise_decay, n - 1),
            norm=average_norm,
        )

    def gap(self, steps_left: jax.Array | None, constants: Constants) -> jax.Array:
        """The estimate of how far the loss lies above its minimum."""
        n = self.n
        regret = jnp.maximum(self.mean_excess - self.recent_excess, 0)
        hidden_by_noise = constants.hidden_regret * self.noise / jnp.sqrt(n)
        if steps_left is None:
            return constants.boldness_without_horizon * (regret + hidden_by_noise)
        to_come = trees.cast_like(jnp.maximum(steps_left - 1, 0), n)
        return constants.boldness * jnp.sqrt(n / (n + to_come)) * (regret + hidden_by_noise)


def _average(old: jax.Array, new: jax.Array, decay: float, count: jax.Array) -> jax.Array:
    """A debiased exponential average, whose `count`-th term is `new`."""
    share = (1 - decay) / (1 - decay ** jnp.maximum(count, 1))
    return jnp.where(count > 1, old + share * (new - old), new)
