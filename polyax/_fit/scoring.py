"""The score by which parameters are chosen. Lower is better."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from polyax._fit.batches import Feed
from polyax._fit.model import Model, Weights, scalar

Scorer = Callable[[Weights], float]


def of_function(model: Model, function: Callable[..., Any]) -> Scorer:
    """The user's function is called as it is, so it need not be traceable."""

    def score(weights: Weights) -> float:
        return _finite(float(scalar("validation", model.call(function, weights, None))))

    return score


def of_batches(
    model: Model, feeds: Iterable[Feed], metric: Callable[..., Any] | None, key: jax.Array
) -> Scorer:
    """The mean over the examples of `metric`, or of the loss with keys that are always the same."""

    @jax.jit
    def total(weights: Weights, fixed: Any, feed: Feed, first: Any, key: jax.Array) -> jax.Array:
        def add(number: Any, so_far: jax.Array) -> jax.Array:
            batch = feed.batch(number)
            if metric is not None:
                return so_far + scalar("metric", model.call(metric, weights, fixed, batch))
            return (
                so_far
                + model.loss(*weights, fixed, batch, jax.random.fold_in(key, first + number))[0]
            )

        return feed.fold(add, jnp.zeros((), float))

    def score(weights: Weights) -> float:
        sums, examples, batches = [], 0, 0
        for feed in feeds:
            sums.append((total(weights, model.fixed, feed, batches, key), feed.examples))
            examples, batches = examples + feed.count * feed.examples, batches + feed.count
        if not examples:
            raise ValueError("`validation` gave no batch when it was read again. Pass a list.")
        return _finite(sum(float(part) * size for part, size in sums) / examples)

    return score


def _finite(score: float) -> float:
    return score if math.isfinite(score) else math.inf
