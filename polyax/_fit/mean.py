"""What a loss or a metric returns, and how that adds up over parts and batches."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from polyax._base import trees


class Mean(NamedTuple):
    """A mean over tokens, or over any count that differs by batch, for `fit` to divide.

    `fit` adds up the totals and the counts of the micro-batches of a step, and of the batches of a
    validation set. So every token has the same weight. A batch with a count of 0 is passed over.

    Attributes:
        total: The sum of the losses.
        count: Their number, or the sum of their weights.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> losses, mask = jnp.array([1.0, 2.0, 9.0]), jnp.array([True, True, False])
        >>> print(*polyax.Mean(jnp.sum(losses, where=mask), mask.sum()))
        3.0 2
    """

    total: Any
    count: Any


# A plain scalar is a mean over the examples of its batch.
Entry: TypeAlias = Any
Entries: TypeAlias = dict[str, Entry]


def entries(name: str, value: Any) -> Entries:
    """What the user's function `name` returned, checked, in at least float32, and by name."""
    if not isinstance(value, Mapping):
        return {"loss": _entry(f"`{name}`", value)}
    if "loss" not in value or not all(isinstance(key, str) for key in value):
        raise ValueError(
            f'The keys of the dict that `{name}` returns must be strings, and "loss" must be one '
            f"of them, but they are {[*value]}."
        )
    return {key: _entry(f"`{name}`, for {key!r},", entry) for key, entry in value.items()}


def _entry(place: str, value: object) -> Entry:
    if isinstance(value, Mean):
        total, count = (_scalar(f"{place} in each half of a `Mean`,", half) for half in value)
        return Mean(jnp.where(count == 0, 0, total), jax.lax.stop_gradient(count))
    return _scalar(place, value)


def _scalar(place: str, value: Any) -> jax.Array:
    if isinstance(value, tuple | list | Mapping) or value is None:
        raise TypeError(
            f"{place} must return a scalar, a `Mean` or a flat dict of those, but returns a "
            f"{type(value).__name__}. Only with a `model_state` does `loss_fn` return "
            "`(loss, model_state)`."
        )
    if jnp.ndim(value):
        raise ValueError(
            f"{place} must return a scalar, but returns shape {jnp.shape(value)}. "
            "Take the mean over the batch."
        )
    return trees.widen(value)


def value_of(entry: Entry) -> jax.Array:
    """The mean. That of nothing is 0, and a count that is negative or NaN gives NaN."""
    if not isinstance(entry, Mean):
        return entry
    divisor = jnp.where(entry.count > 0, entry.count, jnp.where(entry.count == 0, 1, jnp.nan))
    return entry.total / divisor


def weighted(entry: Entry, examples: float) -> Mean:
    return entry if isinstance(entry, Mean) else Mean(examples * entry, examples)


def pooled(stacked: Entries) -> Entries:
    """The entries of several batches of one size, from an array with a row for each."""
    return {
        name: jax.tree.map(jnp.sum, entry) if isinstance(entry, Mean) else jnp.mean(entry)
        for name, entry in stacked.items()
    }


def overall(means: list[dict[str, Mean]]) -> dict[str, float]:
    """Each entry's mean over the batches that have it, unless they count nothing."""
    sums: dict[str, Mean] = {}
    for of_batch in jax.device_get(means):
        for name, mean in of_batch.items():
            so_far = sums.get(name, Mean(0.0, 0.0))
            sums[name] = Mean(so_far.total + float(mean.total), so_far.count + float(mean.count))
    counted = {name: mean for name, mean in sums.items() if mean.count}
    return {name: x.total / x.count if x.count > 0 else math.nan for name, x in counted.items()}
