"""The compiled steps of a run. Scale and weight decay are traced, so all runs share them."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit import parts
from polyax._fit.arrays import abstract, copied
from polyax._fit.batches import Feed
from polyax._fit.layout import Layout
from polyax._fit.mean import Entries, Mean, value_of, weighted
from polyax._fit.model import Model, Weights, chosen
from polyax._wrappers.inspection import diagnostics, eval_params

_AVERAGED = 12.0  # the average is that of about the last twelfth of the steps so far


class Settings(NamedTuple):
    scale: Any
    weight_decay: Any


class Carry(NamedTuple):
    """All that a run needs to go on.

    Attributes:
        weights: The current ones.
        optimizer: Its state.
        average: The running average of the parameters that train.
        step: How many steps have been taken.
        sound: How many of them came before the first loss that was not finite.
        loss: The sum of the losses since it was last read.
        rate: The sum of all the learning rates.
    """

    weights: Weights
    optimizer: Any
    average: Tree
    step: jax.Array
    sound: jax.Array
    loss: jax.Array
    rate: jax.Array


def _diagnostics(state: Any) -> dict[str, jax.Array]:
    try:
        return diagnostics(state)
    except ValueError:  # optimizers side by side have no one rate
        return {}


def _rate(seen: dict[str, jax.Array], updates: Tree) -> jax.Array:
    """An optimizer that does not report its rate is taken to be like Adam on noisy gradients."""
    if "step_size" in seen:
        return seen["step_size"]
    return 3 * optax.tree.norm(updates) / sum(x.size for x in jax.tree.leaves(updates)) ** 0.5


@jax.jit
def _loses_zeros(answer: Tree, average: Tree) -> jax.Array:
    pairs = zip(*map(jax.tree.leaves, (answer, average)), strict=True)
    return jnp.stack([jnp.any((x == 0) & (mean != 0)) for x, mean in pairs]).any()


Tally = dict[str, Mean]  # the sums of the loss's entries over some steps


def _step(model: Model, tx: Any, carry: Carry, *inputs: Any) -> tuple[Carry, Entries]:
    found = model.gradient(carry.weights, *inputs)
    trained, loss = carry.weights.trained, value_of(found.entries["loss"])
    updates, optimizer = tx.update(found.slope, carry.optimizer, trained, value=loss)
    # Weight decay must not shrink a leaf that, as far as is known, no batch trains.
    moved = jax.tree.leaves(optax.apply_updates(trained, updates))
    moved = chosen(model.idle & found.unreached, jax.tree.leaves(trained), moved)
    weights = Weights(trees.structure(trained).unflatten(moved), found.state)
    seen = _diagnostics(optimizer)
    rate = trees.cast_like(_rate(seen, updates), carry.rate)
    if "consecutive_skipped_steps" in seen:  # `skip_nonfinite` has dealt with this batch
        skipped = seen["consecutive_skipped_steps"] > 0
        loss = jnp.where(skipped, 0, loss)
        state = jax.lax.cond(skipped, lambda: carry.weights.state, lambda: found.state)
        weights = weights._replace(state=state)
    if isinstance(found.entries["loss"], Mean):  # a batch with no token is no step
        empty = found.entries["loss"].count == 0
        before, after = (trained, carry.optimizer, 0, 0), (weights.trained, optimizer, loss, rate)
        trained, optimizer, loss, rate = trees.select(empty, before, after)
        weights = weights._replace(trained=trained)
    share = _AVERAGED / (carry.step + _AVERAGED)
    average = jax.tree.map(
        lambda a, x: a + trees.cast_like(share, a) * (x - a), carry.average, weights.trained
    )
    sound = carry.sound + ((carry.sound == carry.step) & jnp.isfinite(loss))
    sums = carry.loss + trees.cast_like(loss, carry.loss), carry.rate + rate
    return Carry(weights, optimizer, average, carry.step + 1, sound, *sums), found.entries


def _steps(
    model: Model,
    make: Callable[[Settings], Any],
    names: list[str],
    carry: Carry,
    settings: Settings,
    fixed: Any,
    feed: Feed,
    key: jax.Array,
) -> tuple[Carry, Tally]:
    """The steps of a feed. The tally is empty without `names`, which only a loop must know."""
    tx = optax.with_extra_args_support(make(settings))

    def step(number: Any, both: tuple[Carry, Tally]) -> tuple[Carry, Tally]:
        carry, tally = both
        inputs = fixed, feed.batch(number), jax.random.fold_in(key, carry.step)
        carry, found = _step(model, tx, carry, *inputs)
        for name, entry in found.items() if names else ():
            pair = Mean(*(trees.cast_like(x, carry.loss) for x in weighted(entry, 1)))
            tally = tally | {
                name: jax.tree.map(jnp.add, tally[name], pair) if name in tally else pair
            }
        return carry, tally

    zero = jnp.zeros_like(carry.loss)
    return feed.fold(step, (carry, {} if feed.alone else dict.fromkeys(names, Mean(zero, zero))))


def _forward_passes(model: Model, weights: Weights, fixed: Any, feed: Feed, key: Any) -> Any:
    def forward(number: Any, state: Any) -> Any:
        inputs = (
            fixed,
            parts.first(feed.batch(number), model.parts),
            jax.random.fold_in(key, number),
        )
        return chosen(
            model.clocks.all, state, model.loss(Weights(weights.trained, state), *inputs)[1]
        )

    return feed.fold(forward, weights.state)


class Stepper:
    """Takes the steps of every run.

    Attributes:
        blank: The shapes and the shardings of a `Carry`.
        reports: The names of the optimizer's diagnostics.
    """

    def __init__(
        self,
        model: Model,
        make: Callable[[Settings], Any],
        layout: Layout,
        key: jax.Array,
        logged: list[str],
    ) -> None:
        self._model, self._make, self._layout, self._key = model, make, layout, layout.placed(key)
        fresh = self._fresh()
        self.blank, self.reports = abstract(fresh), set(_diagnostics(fresh.optimizer))
        trained = fresh.weights.trained
        answer = jax.tree.leaves(eval_params(fresh.optimizer, trained))
        self.answers_with_average = any(map(operator.is_not, answer, jax.tree.leaves(trained)))
        # Neither program refers to `self`, whose arrays a cycle would keep alive.
        self._advance = jax.jit(
            functools.partial(_steps, model, make, logged),
            donate_argnums=0,
            out_shardings=(jax.tree.map(lambda leaf: leaf.sharding, fresh), layout.default),
        )
        self._settle = jax.jit(functools.partial(_forward_passes, model))

    def _fresh(self) -> Carry:
        start, count = self._model.start, jnp.zeros((), jnp.int32)
        state = self._make(Settings(1.0, 0.0)).init(start.trained)
        zero = jnp.zeros((), trees.working_dtype(start.trained))
        return self._layout.placed(Carry(start, state, start.trained, count, count, zero, zero))

    def start(self) -> Carry:
        """New buffers, which the steps may overwrite."""
        leaves = jax.tree.leaves(self._fresh())
        for i in range(len(leaves)):  # one by one, so that no state is held twice
            leaves[i] = copied(leaves[i])
        return trees.structure(self.blank).unflatten(leaves)

    def advance(self, carry: Carry, settings: Settings, feed: Feed) -> tuple[Carry, Tally]:
        """Uses up `carry`."""
        return self._advance(carry, settings, self._model.fixed, feed, self._key)

    def with_no_losses(self, carry: Carry) -> Carry:
        return carry._replace(loss=self._layout.placed(np.zeros((), carry.loss.dtype)))

    def candidates(self, carry: Carry) -> list[Weights]:
        """The optimizer's answer and the average, in buffers that the next step overwrites.

        The average is no candidate if it lacks zeros that a regularizer has made in the answer.
        """
        answer = eval_params(carry.optimizer, carry.weights.trained)
        found = [answer] if _loses_zeros(answer, carry.average) else [answer, carry.average]
        return [Weights(tree, carry.weights.state) for tree in found]

    def settled(self, weights: Weights, feeds: Iterable[Feed]) -> Weights:
        """The weights with the model state that these parameters make, from some batches."""
        for number, feed in enumerate(feeds):
            key = jax.random.fold_in(self._key, number)
            state = self._settle(weights, self._model.fixed, feed, key)
            weights = weights._replace(state=jax.block_until_ready(state))
        return weights
