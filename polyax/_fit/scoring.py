"""The score by which parameters are chosen. Lower is better."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit import findings, mean, parts
from polyax._fit.arrays import digest, is_spread
from polyax._fit.batches import KEPT_BATCHES, Feed, Position
from polyax._fit.data import Data, Feeds
from polyax._fit.hosts import Hosts
from polyax._fit.mean import Entries, Mean
from polyax._fit.model import Model, Weights, chosen

Scorer = Callable[[Weights], dict[str, float]]  # the entry "loss" is the score


def finite(scores: dict[str, float]) -> float:
    return scores["loss"] if math.isfinite(scores.get("loss", math.inf)) else math.inf


def of_function(model: Model, function: Callable[..., Any], hosts: Hosts) -> Scorer:
    """The user's function is called as it is, so it need not be traceable. Processes may score
    their own shares of the data, and get the mean of all.
    """

    def score(weights: Weights) -> dict[str, float]:
        found = mean.entries("validation", model.call(function, weights, None))
        found = jax.tree.map(lambda x: float(x.addressable_data(0) if is_spread(x) else x), found)
        return mean.overall(hosts.gather({k: mean.weighted(x, 1) for k, x in found.items()}))

    return score


def _entries(
    model: Model,
    metric: Callable[..., Any] | None,
    train: bool,
    weights: Weights,
    fixed: Any,
    feed: Feed,
    numbers: jax.Array,
    key: jax.Array,
) -> Entries:
    """Those of a feed, whose batches have these `numbers` in the whole set."""

    def of_part(batch: Tree, key: jax.Array) -> Entries:
        if metric is not None:
            return mean.entries("metric", model.call(metric, weights, fixed, batch))
        return model.loss(weights, fixed, batch, key, train)[0]

    def of_batch(number: Any) -> Entries:
        batch, own = feed.batch(number - numbers[0]), jax.random.fold_in(key, number)
        if model.parts == 1:
            return of_part(batch, own)

        def visit(_: None, part: Tree, place: Any, rows: int) -> tuple[None, Entries]:
            return None, of_part(part, jax.random.fold_in(own, place))

        return parts.visit(visit, None, batch, model.parts)[1]

    return of_batch(numbers[0]) if feed.alone else mean.pooled(jax.lax.map(of_batch, numbers))


class Meter:
    """Takes the mean of `metric` over batches, or that of the loss with keys that never change."""

    def __init__(
        self, model: Model, metric: Callable[..., Any] | None, key: jax.Array, train: bool = False
    ) -> None:
        self._model, self._metric, self._key, self._train = model, metric, key, train
        self._entries = jax.jit(functools.partial(_entries, model, metric, train))

    def in_parts(self, count: int) -> "Meter":
        """The meter with another number of micro-batches, which decides the keys."""
        (model := copy.copy(self._model)).parts = count
        same = count == self._model.parts
        return self if same else Meter(model, self._metric, self._key, self._train)

    def __call__(
        self, weights: Weights, feeds: Iterable[Feed], strict: bool = False
    ) -> dict[str, float]:
        """If `strict`, batches whose number of examples cannot be told are refused."""
        found, lengths, counts, done = list[Entries](), [], [], 0
        for feed in feeds:
            numbers = np.arange(done, done := done + feed.count, dtype=np.int32)
            entries = self._entries(weights, self._model.fixed, feed, numbers, self._key)
            found.append(jax.device_get(entries))
            lengths.append(_measured(feed))
            counts.append(feed.count)
        if not found:
            raise ValueError("`validation` is empty, or gave no batch when it was read again.")
        sizes = _examples(lengths)
        if sizes is None and strict and not all(isinstance(x["loss"], Mean) for x in found):
            named = [{jax.tree_util.keystr(p): n for p, (n, _) in x.items()} for x in lengths]
            other = next(x for x in named if x != named[0])
            raise ValueError(findings.UNKNOWN_SIZE.format(named[0], other))
        weighted = [
            {name: mean.weighted(_double(x), count * size) for name, x in entries.items()}
            for entries, count, size in zip(found, counts, sizes or [1] * len(found), strict=True)
        ]
        return mean.overall(weighted)


def _double(entry: Any) -> Any:
    return entry if isinstance(entry, Mean) else float(entry)


def _measured(feed: Feed) -> dict[Any, tuple[int, Any]]:
    """Each array's length and, if those differ, a digest that tells a table from examples."""
    lengths, arrays = feed.lengths, dict(jax.tree.leaves_with_path(feed.arrays))
    unlike = len(set(lengths.values())) > 1
    return {path: (n, unlike and digest(arrays[path], False)) for path, n in lengths.items()}


def _examples(batches: list[dict[Any, tuple[int, Any]]]) -> list[int] | None:
    """The weights of batches in a mean over examples, or None if their arrays do not agree.

    An array that is the same in all the batches is a table, and tells nothing.
    """
    tables = {
        path
        for path, first in batches[0].items()
        if all(x.get(path) in (first, (first[0], False)) for x in batches) and first[1]
    }
    lengths = [sorted({n for p, (n, _) in x.items() if p not in tables}) or [1] for x in batches]
    ratios = {tuple(Fraction(n, sizes[-1]) for n in sizes) for sizes in lengths if sizes[-1]}
    return [sizes[0] for sizes in lengths] if len(ratios) == 1 else None


def last_reading(model: Model, feed: Feed, key: jax.Array, steps: int) -> Callable[..., Weights]:
    """A function that sets the clocks that the loss reads to where a run leaves them."""
    if not model.clocks.read:
        return lambda weights: weights

    def wind(start: Weights, fixed: Any, feed: Feed, steps: Any) -> list[jax.Array]:
        def tick(_: Any, state: list[jax.Array]) -> list[jax.Array]:
            # XLA drops the model, on which no clock depends.
            after = model.gradient(start._replace(state=state), fixed, feed.batch(0), key).state
            return chosen(model.clocks.all, list(map(jnp.asarray, after)), state)

        return jax.lax.fori_loop(0, steps, tick, start.state)

    shardings = [leaf.sharding for leaf in model.start.state]
    wound, first = jax.jit(wind, out_shardings=shardings), model.start.state
    half, last = (wound(model.start, model.fixed, feed, n) for n in (steps // 2, steps))

    def counts(i: int) -> bool:
        """A number that follows the batches and levels off is their mean, and no clock."""
        if i in model.clocks.by_step or jnp.issubdtype(first[i].dtype, jnp.integer):
            return True
        return bool(abs(last[i] - first[i]) > 1.9 * abs(half[i] - first[i]))

    read = set(filter(counts, model.clocks.read))
    return lambda weights: weights._replace(state=chosen(read, last, weights.state))


class Sample:
    """Batches from all over the training data, which stand in for validation data.

    A loader cannot jump, and its first batches may be all of one class. So its sample is taken as
    the first run goes by, and what was scored on less of it must be scored again.
    """

    def __init__(self, data: Data, count: int, num_steps: int) -> None:
        self._data, self.grown, self._steps = data, False, set[int]()
        if data.source.steady:
            self.feeds = data.spread(count)
            return
        self.feeds, count = [data.first], min(count, KEPT_BATCHES)
        # With even steps between them, all might fall on one place of the epoch.
        places = (np.arange(1, count) + np.random.default_rng(0).random(count - 1)) / count
        self._steps = set((places * data.span(num_steps)).astype(int).tolist()) - {0}

    def note(self, step: int, feed: Feed) -> None:
        if step in self._steps:
            self._steps.remove(step)
            self.feeds.append(feed)
            self.grown = True

    def catch_up(self, step: int) -> None:
        """Reads again what a run that was stopped had taken before `step`."""
        if due := [place for place in self._steps if place < step]:
            for pair in enumerate(self._data.feeds(Position(), [max(due) + 1], 1, ahead=False)):
                self.note(*pair)
            self.grown = True

    def close(self) -> None:
        self._steps = set()


class Judge:
    """The score of one call, on validation data, by a function, or else on the `sample`."""

    def __init__(
        self,
        model: Model,
        data: Data,
        hosts: Hosts,
        validation: Any,
        metric: Callable[..., Any] | None,
        key: jax.Array,
        count: int,
        num_steps: int,
    ) -> None:
        self.validated, self.metric = validation is not None, metric
        self.by_function = callable(validation) and not hasattr(validation, "__iter__")
        if self.by_function and metric is not None:
            raise ValueError("`validation` is a function, which leaves `metric` no batch to score.")
        self.sample = sample = Sample(data, count, num_steps)
        self.loss = Meter(model, None, key)
        self.training_loss = Meter(model, None, key, True) if model.has_modes else self.loss
        if self.validated:
            sample.close()
        wound = last_reading(model, data.first, key, num_steps)
        if self.by_function:
            function = of_function(model, validation, hosts)
            self.scores: Scorer = lambda weights: function(wound(weights))
            return
        feeds: Feeds = (
            data.held_out(validation, num_steps) if self.validated else sample.feeds.__iter__
        )
        meter, strict = self.loss if metric is None else Meter(model, metric, key), self.validated
        self.scores = lambda weights: meter(wound(weights), feeds(), strict)

    def on_new_sample(self, start: Weights) -> float:
        """The initial score, once the sample has grown. A corrupt batch would spoil every score."""
        if (score := self(start)) < math.inf:
            return score
        feeds = self.sample.feeds
        feeds[1:] = [x for x in feeds[1:] if math.isfinite(self.loss(start, [x]).get("loss", 0))]
        return self(start)

    def __call__(self, weights: Weights) -> float:
        return finite(self.scores(weights))
