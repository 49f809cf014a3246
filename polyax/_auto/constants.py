"""The numbers in `auto`'s rule. `benchmarks.ablations` shows what fails without each mechanism."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._base.aliases import Scalar


class Constants(NamedTuple):
    """All but the integers may be traced, so that one compilation serves a whole search."""

    # The batch's weight.
    clip: Scalar = 5.0  # times the usual length of a gradient
    memory: Scalar = 0.985  # the decay of all that is called usual, and of SOAP's bases
    patience: int = 10  # batches in a row that are not finite, after which the updates are NaN
    same_length: Scalar = 0.01  # gradients that vary less have been clipped, even in bfloat16
    many_entries: Scalar = 3e6  # the size from which a model is large; see `for_a_model_of`

    # The direction.
    momentum: Scalar = 0.85
    second_moment_decay: Scalar = 0.995
    relative_eps: Scalar = 0.01  # times the typical entry of D, the least one
    largest_inverse: Scalar = 1e3  # times the typical entry of D⁻¹, under a regularizer
    block_size: int = 128
    longest_side_if_narrow: int = 200  # in a table, its blocks would take many copies of the matrix

    # The leaves' sizes.
    least_size: Scalar = 0.1  # so that a model that starts at zero has a size
    flatness_power: Scalar = 1.25  # from how flat a leaf is to the size that this implies
    pace: Scalar = 50.0  # the logarithm of the most that a size may grow over a whole run
    entry_size: Scalar = 3.0  # times an entry's own magnitude, the largest size that it gets
    least_rms: Scalar = 0.4  # a matrix's direction is lengthened if it is shorter
    steady_gain: Scalar = 5.0  # by which a constant gradient lengthens a step
    rounding_errors: Scalar = 100.0  # of the usual gradient, which are no signal

    # The rate, as a share of the usual size.
    first_rate: Scalar = 1e-4  # so low that it harms no model
    boldness: Scalar = 11.0  # from the regret to the gap, at the end of a run
    hidden_regret: Scalar = 4.0  # standard errors of the loss
    forgetting: Scalar = 1.5  # past losses shrink with this power of the usual length
    # The recent losses are the last twelfth, and a rise takes as long. A run of unknown length is
    # taken to have done a twelfth.
    window: Scalar = 12.0
    floor_growth: Scalar = 0.32  # the logarithm of the floor's rise in a step
    indifference: Scalar = 0.002  # how far below 0 the cosine of a sparse gradient still agrees
    highest_floor: Scalar = 0.3  # of the ceiling
    floor_entries: Scalar = 1e7  # from this size on, that falls with the square of the entries
    least_floor: Scalar = 0.008  # the share of it that is left for the largest models
    drift: Scalar = 3.0  # the ceiling is this over √T
    answer_window: Scalar = 24.0  # without a horizon, the answer averages the last 24th

    def smallness(self, entries: jax.Array) -> jax.Array:
        """1 for a small model, and inversely proportional to the size of a large one."""
        return self.many_entries / jnp.maximum(entries, self.many_entries)

    def for_a_model_of(self, entries: jax.Array) -> Self:
        """Two signs that guide a small model mislead a large one.

        Its gradient shrinks as it leaves a sharp start, while its loss is still far from the
        minimum. And its gradients go on agreeing at a rate whose noise undoes its pretraining.
        """
        floor_share = (self.floor_entries / jnp.maximum(entries, self.floor_entries)) ** 2
        return self._replace(
            forgetting=self.forgetting * self.smallness(entries),
            highest_floor=self.highest_floor * jnp.maximum(floor_share, self.least_floor),
        )


_CURRENT = contextvars.ContextVar("constants", default=Constants())  # noqa: B039, it is immutable


def current() -> Constants:
    """Those that a stage takes when it is built."""
    return _CURRENT.get()


@contextlib.contextmanager
def replaced(**changes: Any) -> Iterator[None]:
    """For ablations and searches: the stages that are built inside get other constants."""
    token = _CURRENT.set(current()._replace(**changes))
    try:
        yield
    finally:
        _CURRENT.reset(token)
