"""What the rule remembers of the losses, and the gap to the minimum that it infers from them.

On a convex problem, n steps at the rate α leave the mean of their losses about ‖x₁ − x*‖² / (2αn)
above the level that they end at. That mean regret stands in for the gap. Losses enter as
differences only, so an offset costs no digits.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from polyax._auto.constants import Constants
from polyax._base import averages, trees
from polyax._core import Weighing


class History(NamedTuple):
    """The losses so far.

    Attributes:
        age: n, their number.
        last_loss: The latest, as far as it has counted.
        mean_excess: Their mean, less `last_loss`.
        recent_excess: The mean of the recent ones, less `last_loss`.
        noise: σ, the usual change of the loss in a step.
        norm: The usual N.
    """

    age: jax.Array
    last_loss: jax.Array
    mean_excess: jax.Array
    recent_excess: jax.Array
    noise: jax.Array
    norm: jax.Array

    @classmethod
    def blank(cls, dtype: jax.typing.DTypeLike) -> Self:
        zeros = {name: jnp.zeros((), dtype) for name in cls._fields}
        return cls(**zeros | {"age": jnp.zeros((), jnp.int32)})

    def after(
        self, loss: jax.Array, norm: jax.Array, weighing: Weighing, rule: Constants
    ) -> "History":
        """With one more batch."""
        age = optax.safe_increment(self.age)
        n = trees.cast_like(age, loss)
        loss = averages.mix(self.last_loss, loss, jnp.where(age > 1, weighing.weight, 1))
        # The past shrinks with the gradients, or a steep start would inflate the whole run's rate.
        kept = weighing.rescaling**rule.forgetting
        change = jnp.where(age > 1, loss - self.last_loss, 0)
        recent_share = rule.window / (n + rule.window - 1)
        noise_share = averages.newest_share(age - 1, rule.memory, loss)
        norm_share = averages.newest_share(age, rule.memory, loss)
        return History(
            age=age,
            last_loss=loss,
            mean_excess=(1 - 1 / n) * (kept * self.mean_excess - change),
            recent_excess=(1 - recent_share) * (kept * self.recent_excess - change),
            noise=averages.mix(kept * self.noise, jnp.abs(change), noise_share),
            norm=averages.mix(self.norm, norm, norm_share),
        )

    def gap(self, share_done: jax.Array, rule: Constants) -> jax.Array:
        """The estimate of how far the loss lies above its minimum, at t / T."""
        regret = jnp.maximum(self.mean_excess - self.recent_excess, 0)
        standard_error = self.noise / jnp.sqrt(trees.cast_like(self.age, self.noise))
        return rule.boldness * jnp.sqrt(share_done) * (regret + rule.hidden_regret * standard_error)
