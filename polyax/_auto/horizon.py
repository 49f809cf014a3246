"""T, the length of the run."""

import jax

from polyax._auto.constants import Constants
from polyax._base import checks, trees


def checked(num_steps: int | jax.Array | None) -> int | jax.Array | None:
    if isinstance(num_steps, float):
        raise ValueError(
            f"`num_steps` must be an integer, but got {num_steps}. There is no learning rate."
        )
    return None if num_steps is None else checks.count_in("num_steps", num_steps)


def length(
    num_steps: int | jax.Array | None, step: jax.Array, rule: Constants, like: jax.Array
) -> jax.Array:
    """A run of unknown length is always taken to have done its first twelfth."""
    if num_steps is None:
        return trees.cast_like(rule.window, like) * trees.cast_like(step, like)
    return trees.cast_like(num_steps, like)
