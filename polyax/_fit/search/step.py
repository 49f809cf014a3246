"""The compiled steps of a run. Scale and weight decay are traced, so all runs share them."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import trees
from polyax._base.aliases import Transformation, Tree
from polyax._fit.arrays import abstract, copied
from polyax._fit.data.feed import Feed
from polyax._fit.data.layout import Layout
from polyax._fit.mean import Entries, Entry, Mean, value_of, weighted
from polyax._fit.model import gradient, parts
from polyax._fit.model.loss_scale import LossScale
from polyax._fit.model.model import Model, Weights, chosen
from polyax._wrappers import inspection

_AVERAGED = 12.0  # the average is that of about the last twelfth of the steps so far

LONGEST_FEED = 1024  # steps
# The diagnostics that are 0 or 1 for one step, of which a log gets the mean.
_FLAGS = "at_floor", "at_growth_limit", "capped", "outlier"

Tally: TypeAlias = dict[str, Mean]  # the sums of the loss's entries over some steps


class Settings(NamedTuple):
    """What differs between the runs."""

    scale: float
    weight_decay: float


class Carry(NamedTuple):
    """All that a run needs to go on.

    Attributes:
        weights: The current ones.
        optimizer: Its state.
        average: The running average of the parameters that train.
        step: How many steps have been taken.
        sound: How many of them came before the first loss or rate that was not finite.
        loss: The sum of the losses since it was last read.
        rate: The sum of all the learning rates.
        left_out: The steps since then whose loss is not in that sum.
        loss_scale: It serves only a gradient in float16.
    """

    weights: Weights
    optimizer: optax.OptState
    average: Tree
    step: jax.Array
    sound: jax.Array
    loss: jax.Array
    rate: jax.Array
    left_out: jax.Array
    loss_scale: LossScale


class Report(NamedTuple):
    """What the host reads of a feed's steps. The next feed does not overwrite it.

    Attributes:
        sound: See `Carry`.
        loss: That of the last step.
        rates: That of each step, and then zeros.
        tally: For a log, the sums of the loss's entries, of the gradient's norm and of the flags.
        diagnostics: For a log, the optimizer's after the last step.
    """

    sound: jax.Array
    loss: jax.Array
    rates: jax.Array
    tally: Tally
    diagnostics: dict[str, jax.Array]


class _Seen(NamedTuple):
    """Of one step. `entries` count nothing if it was skipped."""

    loss: jax.Array
    rate: jax.Array
    entries: Entries


class _Move(NamedTuple):
    """Where the optimizer's update leads, and the rate that it took."""

    trained: Tree
    optimizer: optax.OptState
    rate: jax.Array


def reported_by(state: optax.OptState) -> dict[str, jax.Array]:
    try:
        return inspection.reported_by(state)
    except ValueError:  # optimizers side by side have no one rate
        return {}


def _rate(state: optax.OptState, updates: Tree) -> jax.Array:
    """An optimizer that does not report its rate is taken to be like Adam on noisy gradients."""
    reported = reported_by(state)
    if "step_size" in reported:
        return reported["step_size"]
    return 3 * optax.tree.norm(updates) / sum(x.size for x in jax.tree.leaves(updates)) ** 0.5


@dataclasses.dataclass(frozen=True)
class Steps:
    """The pure functions that a `Stepper` compiles.

    Attributes:
        model: What trains.
        make: Builds the optimizer of a run.
        micro_batches: The parts of a batch.
        scales_the_loss: Whether the gradient needs a `LossScale`.
        logged: The entries of the loss that are tallied.
    """

    model: Model
    make: Callable[[Settings], Transformation]
    micro_batches: int
    scales_the_loss: bool
    logged: list[str]

    def of_feed(
        self, carry: Carry, settings: Settings, fixed: list[jax.Array], feed: Feed, key: jax.Array
    ) -> tuple[Carry, Report]:
        tx = self.make(settings)

        def step(number: jax.Array, so_far: tuple[Carry, Report]) -> tuple[Carry, Report]:
            carry, report = so_far
            own_key = jax.random.fold_in(key, carry.step)
            carry, seen = self._step(tx, carry, fixed, feed.batch(number), own_key)
            return carry, report._replace(
                loss=seen.loss,
                rates=report.rates.at[number].set(seen.rate),
                tally=_tallied(report.tally, seen.entries, carry.loss.dtype),
            )

        zero = jnp.zeros_like(carry.loss)
        # A loop must know its entries beforehand. A single batch may have others than the first.
        names = [] if feed.alone or not self.logged else [*_watched(carry, zero), *self.logged]
        blank = Report(
            sound=carry.sound,
            loss=zero,
            rates=jnp.broadcast_to(zero, [1 if feed.alone else LONGEST_FEED]),
            tally=dict.fromkeys(names, Mean(zero, zero)),
            diagnostics={},
        )
        carry, report = feed.fold(step, (carry, blank))
        diagnostics = reported_by(carry.optimizer) if self.logged else {}
        return carry, report._replace(sound=carry.sound, diagnostics=diagnostics)

    def _step(
        self, tx: Transformation, carry: Carry, fixed: list[jax.Array], batch: Tree, key: jax.Array
    ) -> tuple[Carry, _Seen]:
        factor = carry.loss_scale.factor if self.scales_the_loss else 1.0
        result = gradient.of_batch(
            self.model, carry.weights, fixed, batch, key, self.micro_batches, factor
        )
        loss = value_of(result.entries["loss"])
        move = self._move(tx, carry, result, loss)
        stay = _Move(carry.weights.trained, carry.optimizer, jnp.zeros_like(move.rate))
        model_state = result.state
        loss_scale = carry.loss_scale
        skipped = jnp.array(False)

        reported = reported_by(move.optimizer)
        if "consecutive_skipped_steps" in reported:  # the optimizer has dealt with this batch
            skipped = reported["consecutive_skipped_steps"] > 0
            model_state = trees.select(skipped, carry.weights.state, model_state)
        left_out = skipped
        if self.scales_the_loss:
            overflowed = loss_scale.has_overflowed(loss, result.slope)
            loss_scale = loss_scale.after(overflowed)
            move = trees.select(overflowed, stay, move)
        if isinstance(result.entries["loss"], Mean):  # a batch with no token is no step
            no_token = result.entries["loss"].count == 0
            left_out |= no_token
            move = trees.select(no_token, stay, move)

        loss = jnp.where(left_out, 0, trees.cast_like(loss, carry.loss))
        still_sound = (carry.sound == carry.step) & jnp.isfinite(loss) & jnp.isfinite(move.rate)
        following = Carry(
            weights=Weights(move.trained, model_state),
            optimizer=move.optimizer,
            average=_averaged(carry.average, move.trained, carry.step),
            step=carry.step + 1,
            sound=carry.sound + still_sound,
            loss=carry.loss + loss,
            rate=carry.rate + move.rate,
            left_out=carry.left_out + left_out,
            loss_scale=loss_scale,
        )
        entries: Entries = {}
        if self.logged:
            entries = _watched(following, optax.tree.norm(result.slope)) | result.entries
            entries = {name: _unless(skipped, name, entry) for name, entry in entries.items()}
        return following, _Seen(loss, move.rate, entries)

    def _move(
        self, tx: Transformation, carry: Carry, result: gradient.Gradient, loss: jax.Array
    ) -> _Move:
        trained = carry.weights.trained
        updates, optimizer = tx.update(result.slope, carry.optimizer, trained, value=loss)
        moved = jax.tree.leaves(optax.apply_updates(trained, updates))
        # Weight decay must not shrink a leaf that, as far as is known, no batch trains.
        moved = chosen(result.unreached, jax.tree.leaves(trained), moved)
        rate = trees.cast_like(_rate(optimizer, updates), carry.rate)
        return _Move(trees.structure(trained).unflatten(moved), optimizer, rate)

    def forward_passes(
        self, weights: Weights, fixed: list[jax.Array], feed: Feed, key: jax.Array
    ) -> list[jax.Array]:
        """The model state after the batches of a feed, with its clocks as they were."""

        def forward(number: jax.Array, state: list[jax.Array]) -> list[jax.Array]:
            part = parts.first(feed.batch(number), self.micro_batches)
            own_key = jax.random.fold_in(key, number)
            after = self.model.loss(Weights(weights.trained, state), fixed, part, own_key).state
            return chosen(self.model.clocks.all, state, after)

        return feed.fold(forward, weights.state)


def _watched(carry: Carry, gradient_norm: jax.Array) -> Entries:
    flags = {name: x for name, x in reported_by(carry.optimizer).items() if name in _FLAGS}
    return {"gradient_norm": gradient_norm, **flags}


def _unless(skipped: jax.Array, name: str, entry: Entry) -> Mean:
    """A skipped step counts in the flags alone."""
    own = weighted(entry, 1)
    return own if name in _FLAGS else Mean(*(jnp.where(skipped, 0, part) for part in own))


def _tallied(tally: Tally, entries: Entries, dtype: np.dtype) -> Tally:
    sums = {}
    for name, entry in entries.items():
        own = weighted(entry, 1)
        so_far = tally.get(name, Mean(0, 0))
        total = so_far.total + jnp.asarray(own.total, dtype)
        sums[name] = Mean(total, so_far.count + jnp.asarray(own.count, dtype))
    return sums


def _averaged(average: Tree, trained: Tree, step: jax.Array) -> Tree:
    share = _AVERAGED / (step + _AVERAGED)
    return jax.tree.map(lambda a, x: a + trees.cast_like(share, a) * (x - a), average, trained)


def _loses_zeros(answer: Tree, average: Tree) -> jax.Array:
    pairs = zip(jax.tree.leaves(answer), jax.tree.leaves(average), strict=True)
    return jnp.stack([jnp.any((x == 0) & (mean != 0)) for x, mean in pairs]).any()


Advance: TypeAlias = Callable[[Carry], tuple[Carry, Report]]  # which uses up its argument


class Stepper:
    """Takes the steps of every run.

    Attributes:
        steps: What it compiles.
        compiler_options: XLA's, for that.
        blank: The shapes and the shardings of a `Carry`.
        answers_with_average: Whether the optimizer's answer is not the current parameters.
    """

    def __init__(
        self,
        steps: Steps,
        layout: Layout,
        key: jax.Array,
        first: Settings,
        compiler_options: dict[str, Any],
    ) -> None:
        self.steps = steps
        self.compiler_options = compiler_options
        self._layout = layout
        self._key = layout.placed(key)
        jit = functools.partial(jax.jit, compiler_options=compiler_options)
        init = steps.make(first).init
        # One program compiles sooner than its operations, but would choose the shardings itself.
        self._init = init if layout.mesh else jit(init)
        fresh = self._fresh()
        self.blank = abstract(fresh)
        trained = fresh.weights.trained
        answer = jax.tree.leaves(inspection.answer_of(fresh.optimizer, trained))
        self.answers_with_average = any(map(operator.is_not, answer, jax.tree.leaves(trained)))
        shardings = jax.tree.map(lambda leaf: leaf.sharding, fresh)
        self._of_feed = jit(
            steps.of_feed, donate_argnums=0, out_shardings=(shardings, layout.default)
        )
        self._loses_zeros = jit(_loses_zeros)
        self._reported_by = jit(reported_by)
        self._forward_passes = jax.jit(steps.forward_passes)
        self._programs: dict[Hashable, Any] = {}

    def _fresh(self) -> Carry:
        start = self.steps.model.start
        count = jnp.zeros((), jnp.int32)
        zero = jnp.zeros((), trees.working_dtype(start.trained))
        carry = Carry(
            weights=start,
            optimizer=self._init(start.trained),
            average=start.trained,
            step=count,
            sound=count,
            loss=zero,
            rate=zero,
            left_out=count,
            loss_scale=LossScale.first(),
        )
        return self._layout.placed(carry)

    def start(self) -> Carry:
        """New buffers, which the steps may overwrite."""
        leaves = jax.tree.leaves(self._fresh())
        for i in range(len(leaves)):  # one by one, so that no state is held twice
            leaves[i] = copied(leaves[i])
        return trees.structure(self.blank).unflatten(leaves)

    def advance(self, settings: Settings, feed: Feed) -> Advance:
        """The steps of a feed."""
        fixed = self.steps.model.fixed
        return lambda carry: self._of_feed(carry, settings, fixed, feed, self._key)

    def compiled_advance(self, settings: Settings, feed: Feed) -> Advance:
        """The same for any thread. It is traced by this one, under the user's `with` blocks."""
        arguments = settings, self.steps.model.fixed, feed, self._key
        leaves, structure = jax.tree.flatten(feed)
        kind = structure, *((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        if kind not in self._programs:
            self._programs[kind] = self._of_feed.lower(self.blank, *arguments).compile()
        program = self._programs[kind]
        return lambda carry: program(carry, *arguments)

    def with_no_losses(self, carry: Carry) -> Carry:
        loss = self._layout.placed(np.zeros((), carry.loss.dtype))
        return carry._replace(loss=loss, left_out=self._layout.placed(np.zeros((), np.int32)))

    def diagnostics(self, carry: Carry) -> dict[str, jax.Array]:
        return self._reported_by(carry.optimizer)

    def candidates(self, carry: Carry) -> list[Weights]:
        """The optimizer's answer and the average, in buffers that the next step overwrites.

        The average is no candidate if it lacks zeros that a regularizer has made in the answer.
        """
        answer = Weights(
            inspection.answer_of(carry.optimizer, carry.weights.trained), carry.weights.state
        )
        if self._loses_zeros(answer.trained, carry.average):
            return [answer]
        return [answer, Weights(carry.average, carry.weights.state)]

    def settled(self, weights: Weights, feeds: Iterable[Feed]) -> Weights:
        """The weights with the model state that these parameters make, from some batches."""
        for number, feed in enumerate(feeds):
            key = jax.random.fold_in(self._key, number)
            state = self._forward_passes(weights, self.steps.model.fixed, feed, key)
            weights = weights._replace(state=jax.block_until_ready(state))
        return weights
