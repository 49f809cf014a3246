"""The gradient of a batch, which may be cut into micro-batches."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import numerics, trees
from polyax._base.aliases import Tree
from polyax._fit.mean import Entries, Mean, value_of, weighted
from polyax._fit.model import parts
from polyax._fit.model.model import Model, Outcome, Weights


class Gradient(NamedTuple):
    """A gradient, with the loss's entries and the next model state.

    Attributes:
        unreached: Of the leaves that were watched, those that the loss ignores on this batch.
    """

    slope: Tree
    entries: Entries
    state: list[jax.Array]
    unreached: set[int]


class _Sums(NamedTuple):
    """Over the parts so far: their weighted gradients, their weights, and the state they leave."""

    slope: Tree
    weight: jax.Array
    state: list[jax.Array]


def of_part(
    model: Model,
    weights: Weights,
    fixed: Sequence[jax.Array],
    batch: Tree,
    key: jax.Array,
    watched: set[int],
    loss_scale: float | jax.Array = 1.0,
) -> Gradient:
    """That of one call of the loss. The backward pass runs at `loss_scale` times its size."""
    structure = trees.structure(weights.trained)
    unreached = set(watched)

    def scaled_loss(leaves: list[jax.Array]) -> tuple[jax.Array, Outcome]:
        trained = structure.unflatten(_watch(leaves, unreached) if watched else leaves)
        outcome = model.loss(Weights(trained, weights.state), fixed, batch, key)
        loss = value_of(outcome.entries["loss"])
        return loss * trees.cast_like(loss_scale, loss), outcome

    slope, outcome = jax.grad(scaled_loss, has_aux=True)(jax.tree.leaves(weights.trained))
    if isinstance(loss_scale, jax.Array):
        slope = [leaf / trees.cast_like(loss_scale, leaf) for leaf in slope]
    return Gradient(structure.unflatten(slope), outcome.entries, outcome.state, unreached)


def of_batch(
    model: Model,
    weights: Weights,
    fixed: Sequence[jax.Array],
    batch: Tree,
    key: jax.Array,
    micro_batches: int,
    loss_scale: float | jax.Array = 1.0,
) -> Gradient:
    """The mean of the parts' gradients. The model state goes through the parts in order."""
    if micro_batches == 1:
        return of_part(model, weights, fixed, batch, key, model.idle, loss_scale)
    unreached = set(model.idle)

    def add(sums: _Sums, part: parts.Part) -> tuple[_Sums, Entries]:
        own_weights = weights._replace(state=sums.state)
        own_key = jax.random.fold_in(key, part.number)
        own = of_part(model, own_weights, fixed, part.batch, own_key, model.idle, loss_scale)
        unreached.intersection_update(own.unreached)
        weight = trees.cast_like(weighted(own.entries["loss"], part.rows).count, sums.weight)
        slope = own.slope
        if isinstance(own.entries["loss"], Mean):  # that of no token may be NaN
            slope = jax.tree.map(lambda leaf: jnp.where(weight == 0, 0, leaf), slope)
        total = trees.combine((1, sums.slope), (weight, slope))
        return _Sums(total, sums.weight + weight, own.state), own.entries

    no_weight = jnp.zeros((), trees.working_dtype(weights.trained))
    start = _Sums(trees.zeros_like(weights.trained), no_weight, weights.state)
    sums, entries = parts.visit(add, start, batch, micro_batches)
    mean = trees.combine((numerics.divide(1, sums.weight), sums.slope))
    return Gradient(mean, entries, sums.state, unreached)


def _watch(leaves: list[jax.Array], unreached: set[int]) -> list[jax.Array]:
    """The identity, whose backward pass strikes the leaves that it reaches from `unreached`."""

    def note(_: None, cotangents: list[jax.Array]) -> tuple[list[jax.Array | None]]:
        zeros = [isinstance(x, jax.custom_derivatives.SymbolicZero) for x in cotangents]
        unreached.intersection_update(i for i, zero in enumerate(zeros) if zero)
        return ([None if zero else x for zero, x in zip(zeros, cotangents, strict=True)],)

    identity = jax.custom_vjp(lambda leaves: leaves)
    identity.defvjp(lambda leaves: ([x.value for x in leaves], None), note, symbolic_zeros=True)
    return identity(leaves)
