"""The score by which parameters are chosen. Lower is better."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from polyax._fit import mean
from polyax._fit.arrays import on_host
from polyax._fit.data.feed import Feed
from polyax._fit.data.streams import Data, HeldOut
from polyax._fit.hosts import Hosts
from polyax._fit.model import gradient
from polyax._fit.model.model import Model, Weights, chosen
from polyax._fit.search.meter import Measure, Meter
from polyax._fit.search.sample import Sample


def finite(scores: dict[str, float]) -> float:
    """The entry "loss", which is the score, or infinity if it has no finite value."""
    score = scores.get("loss", math.inf)
    return score if math.isfinite(score) else math.inf


def pattern(like: jax.Array) -> jax.Array:
    """Irregular numbers in [−1, 1], which are the same on every device and in every layout."""
    wave = jnp.zeros_like(like)
    for axis in range(like.ndim):
        wave = 1.7 * wave + jax.lax.broadcasted_iota(like.dtype, like.shape, axis) % 101
    return jnp.cos(2.4 * wave + 1)


def disturbed(weights: Weights) -> Weights:
    """Other parameters nearby. Many losses are special at the start, as where a head is zero."""

    def disturb(leaf: jax.Array) -> jax.Array:
        return leaf + (0.1 * jnp.abs(leaf) + 0.02) * pattern(leaf)

    shardings = jax.tree.map(lambda leaf: leaf.sharding, weights.trained)
    program = jax.jit(lambda tree: jax.tree.map(disturb, tree), out_shardings=shardings)
    return weights._replace(trained=program(weights.trained))


def last_readings(
    measure: Measure, feed: Feed, key: jax.Array, num_steps: int
) -> dict[int, jax.Array]:
    """The clocks that the loss reads, as a run leaves them."""
    model = measure.model
    if not model.clocks.read:
        return {}

    def wind(start: Weights, fixed: list[jax.Array], feed: Feed, steps: int) -> list[jax.Array]:
        def tick(_: jax.Array, state: list[jax.Array]) -> list[jax.Array]:
            # XLA drops the model, on which no clock depends.
            weights = start._replace(state=state)
            batch = feed.batch(0)
            after = gradient.of_batch(model, weights, fixed, batch, key, measure.micro_batches)
            return chosen(model.clocks.all, list(map(jnp.asarray, after.state)), state)

        return jax.lax.fori_loop(0, steps, tick, start.state)

    first = model.start.state
    wound = jax.jit(wind, out_shardings=[leaf.sharding for leaf in first])
    halfway = wound(model.start, model.fixed, feed, num_steps // 2)
    last = wound(model.start, model.fixed, feed, num_steps)

    def counts(i: int) -> bool:
        """A number that follows the batches and levels off is their mean, and no clock."""
        if i in model.clocks.by_step or jnp.issubdtype(first[i].dtype, jnp.integer):
            return True
        return bool(abs(last[i] - first[i]) > 1.9 * abs(halfway[i] - first[i]))

    return {i: last[i] for i in model.clocks.read if counts(i)}


def at_readings(weights: Weights, readings: dict[int, jax.Array]) -> Weights:
    state = [readings.get(i, entry) for i, entry in enumerate(weights.state)]
    return weights._replace(state=state)


class Judge:
    """The score of one call: by a function, on validation data, or else on the `sample`.

    Attributes:
        function: The user's `validation`, if that is a function.
        held_out: The user's `validation`, if that is data.
        sample: Some training batches.
        key: That of every score.
        meter: That of the score on batches.
        loss: That of the loss as it is scored.
        training_loss: That of the loss as it trains.
    """

    def __init__(
        self,
        measure: Measure,
        validation: Any,
        *,
        data: Data,
        sample: Sample,
        hosts: Hosts,
        key: jax.Array,
        num_steps: int,
    ) -> None:
        self.sample = sample
        self.key = key
        self.function: Callable[..., object] | None = None
        self.held_out: HeldOut | None = None
        if callable(validation) and not hasattr(validation, "__iter__"):
            if measure.metric is not None:
                raise ValueError(
                    "`validation` is a function, which leaves `metric` no batch to score."
                )
            self.function = validation
        elif validation is not None:
            self.held_out = data.held_out(validation, num_steps)
        if self.validated:
            sample.close()

        model = measure.model
        self.loss = Meter(Measure(model, None, measure.micro_batches), key)
        self.meter = self.loss if measure.metric is None else Meter(measure, key)
        self.training_loss = self.loss
        if model.has_modes:
            self.training_loss = Meter(Measure(model, None, measure.micro_batches, train=True), key)
        self._model: Model = model
        self._hosts = hosts
        self._readings = last_readings(measure, data.first, key, num_steps)

    @property
    def validated(self) -> bool:
        return self.function is not None or self.held_out is not None

    def scores(self, weights: Weights) -> dict[str, float]:
        """All the entries, of which "loss" is the score."""
        weights = at_readings(weights, self._readings)
        if self.function is not None:
            return self._by_function(self.function, weights)
        if self.held_out is not None:
            return self.meter(weights, self.held_out.feeds(), strict=True)
        return self.meter(weights, self.sample.feeds)

    def __call__(self, weights: Weights) -> float:
        return finite(self.scores(weights))

    def _by_function(self, function: Callable[..., object], weights: Weights) -> dict[str, float]:
        """It need not be traceable. Processes may score their own shares, and get their mean."""
        entries = mean.entries("validation", self._model.call(function, weights, None))
        entries = jax.tree.map(lambda scalar: float(on_host(scalar)), entries)
        own = {name: mean.weighted(entry, 1) for name, entry in entries.items()}
        return mean.overall(self._hosts.gather(own))

    def on_new_sample(self, start: Weights) -> float:
        """The initial score, once the sample has grown. A corrupt batch would spoil every score."""
        score = self(start)
        if score < math.inf:
            return score

        def is_sound(feed: Feed) -> bool:
            return math.isfinite(self.loss(start, [feed]).get("loss", 0))

        self.sample.feeds[1:] = filter(is_sound, self.sample.feeds[1:])
        return self(start)
