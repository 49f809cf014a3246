"""The compiled steps of a run. Scale and weight decay are traced, so all runs share them."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import copied, placed
from polyax._fit.batches import Feed
from polyax._fit.model import Model, Weights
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


class Stepper:
    def __init__(
        self, model: Model, make: Callable[[Settings], Any], key: jax.Array, first: Feed
    ) -> None:
        self._model, self._make, self._key, self._first = model, make, key, first
        fresh = self._fresh()
        layout, trained = jax.tree.map(lambda leaf: leaf.sharding, fresh), fresh.weights.trained
        answer = jax.tree.leaves(eval_params(fresh.optimizer, trained))
        self.answers_with_average = any(map(operator.is_not, answer, jax.tree.leaves(trained)))
        self._advance = jax.jit(self._steps, donate_argnums=0, out_shardings=layout)
        self._settle = jax.jit(self._forward_passes)

    def _fresh(self) -> Carry:
        start, count = self._model.start, jnp.zeros((), jnp.int32)
        state = self._make(Settings(1.0, 0.0)).init(start.trained)
        zero = jnp.zeros((), trees.working_dtype(start.trained))
        carry = Carry(start, state, start.trained, count, count, zero, zero)
        return placed(carry, (self._model.fixed, self._first))

    def start(self) -> Carry:
        """New buffers, which the steps may overwrite."""
        return copied(self._fresh())

    def _steps(
        self, carry: Carry, settings: Settings, fixed: Any, feed: Feed, key: jax.Array
    ) -> Carry:
        tx = optax.with_extra_args_support(self._make(settings))

        def step(number: Any, carry: Carry) -> Carry:
            (loss, state), gradient = jax.value_and_grad(self._model.loss, has_aux=True)(
                *carry.weights, fixed, feed.batch(number), jax.random.fold_in(key, carry.step)
            )
            trained = carry.weights.trained
            updates, optimizer = tx.update(gradient, carry.optimizer, trained, value=loss)
            trained = optax.apply_updates(trained, updates)
            share = _AVERAGED / (carry.step + _AVERAGED)
            average = jax.tree.map(
                lambda a, x: a + trees.cast_like(share, a) * (x - a), carry.average, trained
            )
            seen = _diagnostics(optimizer)
            if "consecutive_skipped_steps" in seen:  # `skip_nonfinite` has dealt with this batch
                skipped = seen["consecutive_skipped_steps"] > 0
                loss = jnp.where(skipped, 0, loss)
                state = jax.lax.cond(skipped, lambda: carry.weights.state, lambda new=state: new)
            sound = (carry.sound == carry.step) & jnp.isfinite(loss)
            return Carry(
                Weights(trained, state),
                optimizer,
                average,
                carry.step + 1,
                carry.sound + sound,
                carry.loss + trees.cast_like(loss, carry.loss),
                carry.rate + trees.cast_like(_rate(seen, updates), carry.rate),
            )

        return feed.fold(step, carry)

    def advance(self, carry: Carry, settings: Settings, feed: Feed) -> Carry:
        """Uses up `carry`."""
        if self._model.has_idle and trees.structure(feed.arrays) != trees.structure(
            self._first.arrays
        ):
            raise ValueError(
                "Some parameters had no gradient on the first batches and were frozen, but this "
                "batch has another structure, and may need them. Put a batch of each structure "
                "among the first 16."
            )
        return self._advance(carry, settings, self._model.fixed, feed, self._key)

    def candidates(self, carry: Carry) -> list[Weights]:
        """The optimizer's answer and the average, in buffers that the next step overwrites.

        The average is no candidate if it lacks zeros that a regularizer has made in the answer.
        """
        answer = eval_params(carry.optimizer, carry.weights.trained)
        found = [answer] if _loses_zeros(answer, carry.average) else [answer, carry.average]
        return [Weights(tree, carry.weights.state) for tree in found]

    def _forward_passes(self, weights: Weights, fixed: Any, feed: Feed, key: jax.Array) -> Any:
        def forward(number: Any, state: Any) -> Any:
            own = jax.random.fold_in(key, number)
            return self._model.loss(weights.trained, state, fixed, feed.batch(number), own)[1]

        return feed.fold(forward, weights.state)

    def settled(self, weights: Weights, feeds: Iterable[Feed]) -> Weights:
        """The weights with the model state that these parameters make, from some batches."""
        for number, feed in enumerate(feeds):
            key = jax.random.fold_in(self._key, number)
            weights = weights._replace(state=self._settle(weights, self._model.fixed, feed, key))
        return weights
