"""Momentum as an average of linear models."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, control_flow, numerics, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._subproblem.inner_products import loss_unit, products, remember
from polyax._subproblem.rotation import RotatedMetric
from polyax._subproblem.subproblem import Subproblem, leaves


class AverageModelState(NamedTuple):
    """The averaged model `y ↦ offset + ⟨slope, y⟩`, debiased, and its total weight ρ.

    After `clip_model`, each batch's model comes times its `gap_scale`. `weight` is then the average
    of those factors, and ρ follows from that stage's count of the steps.
    """

    slope: Tree
    offset: jax.Array
    weight: jax.Array


def advance(weight: jax.Array, beta: Scalar, debias: bool = True) -> tuple[jax.Array, jax.Array]:
    """The total weight of an exponential average after one more term, and that term's share.

    Mixing by the share keeps the average debiased at all times, even while `beta` changes.
    """
    fresh = trees.cast_like(1 - beta, weight)
    grown = weight + fresh * (1 - weight) if debias else jnp.ones_like(weight)
    return grown, jnp.where(weight == 0, fresh / fresh, fresh / grown)


def unless_outlier(
    subproblem: Subproblem, old: jax.Array, weight: jax.Array, share: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """What `advance` gave, or for an outlier the `old` weight and no share."""
    if subproblem._outlier is None:
        return weight, share
    return jnp.where(subproblem._outlier, old, weight), jnp.where(subproblem._outlier, 0, share)


def mix(old: jax.Array, new: Any, share: jax.Array) -> jax.Array:
    """`(1 − share) old + share new`, in the working precision of `old`."""
    old = trees.widen(old)
    share = trees.cast_like(share, old)
    return (1 - share) * old + share * trees.cast_like(new, old)


def average_model(
    beta: Scalar = 0.9, *, debias: bool = False, accumulator_dtype: Any = None
) -> Transformation:
    """A stage that replaces the batch's linear model by an exponential average of all so far.

    With weights w_j that fall by `beta` a step and add up to one,

        d = Σ w_j g_j,    h = Σ w_j (f_j + ⟨g_j, x − x_j⟩).

    h is evaluated at the `params` passed in, so it stays right when something else moves them.
    The state is one copy of the parameters and two scalars.

    Args:
        beta: The momentum, in [0, 1).
        debias: If true, weigh the batches as Adam does. Otherwise the first batch also stands in
            for all those before it.
        accumulator_dtype: The dtype in which d is stored. By default that of the parameters, and
            at least float32.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, §5.3.
    """
    beta = checks.scalar_in("beta", beta, checks.FRACTION)
    debias = checks.flag("debias", debias)
    if accumulator_dtype is not None and not jnp.issubdtype(accumulator_dtype, jnp.floating):
        raise TypeError(f"`accumulator_dtype` must be floating-point, but got {accumulator_dtype}.")

    def init(params: Tree) -> AverageModelState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        slope = trees.zeros_like(params, accumulator_dtype)
        return AverageModelState(slope, jnp.zeros((), dtype), jnp.zeros((), dtype))

    def update(
        updates: Any, state: AverageModelState, params: Tree = None, **extra_args: Any
    ) -> tuple[Subproblem, AverageModelState]:
        subproblem = Subproblem.of(updates, **extra_args)
        if (factor := subproblem.gap_scale) is None:
            total, share = advance(state.weight, beta, debias)
            weight = total
        else:
            earlier = trees.cast_like(subproblem._clipped_steps - 1, state.weight)
            total, share = advance(1 - trees.cast_like(beta, earlier) ** earlier, beta, debias)
            weight = mix(state.weight, factor, share)
        averaged = _averaged(subproblem, state.slope, total, share)
        if factor is not None:
            averaged = averaged.replace(gap_scale=weight)
        stored = jax.tree.map(trees.cast_like, averaged.slope, state.slope)
        if subproblem.value is None or params is None:
            # `linear_step` does without h, and `truncated_step` names what is missing.
            return averaged, AverageModelState(stored, state.offset, weight)

        loss, dtype = subproblem.loss, state.offset.dtype
        unit = loss_unit(subproblem.value if loss is None else loss)
        found, carried, anchors = {}, [], []
        # The batch's slope is its gradient, unless a user's stage has changed it.
        split = leaves(averaged.replace(gradient=subproblem.slope), params)
        for i, (leaf, kept) in enumerate(zip(split, jax.tree.leaves(stored), strict=True)):
            if leaf.frozen:  # it keeps its share of the offset, and may hold a mask's infinities
                leaf = leaf._replace(param=jnp.where(jnp.isfinite(leaf.param), leaf.param, 0))
            new, anchor, _norm = found[i] = products(leaf, unit)
            carried.append(anchor - trees.cast_like(share, new) * new)
            if kept.dtype != leaf.slope.dtype:
                anchor = jnp.sum(numerics.rounded(leaf.slope, kept.dtype) * leaf.param)
            anchors.append(anchor)
        # In this order the terms that cancel meet first, and h is exact when the share is 1.
        newest = trees.cast_like(subproblem.value, share) * (1 if factor is None else factor)
        height = mix(state.offset, newest, share) + reductions.total(carried, dtype, loss)
        offset = height - reductions.total(anchors, dtype, loss)
        height = height if factor is None else height / weight
        averaged = remember(averaged.replace(value=height), params, found)
        return averaged, AverageModelState(stored, offset, weight)

    return optax.GradientTransformationExtraArgs(init, update)


class MomentumState(NamedTuple):
    """The averages of the slopes and of their `gap_scale`, debiased, and their total weight.

    A weight below 0 marks a first step that is to be forgotten.
    """

    slope: Tree
    gap_scale: jax.Array
    weight: jax.Array


def momentum(beta: Scalar, *, forget_first: bool = False) -> Transformation:
    """The debiased `average_model` without h, whose inner products take a pass over memory.

    With `forget_first`, the first gradient serves its own step only. The average of a leaf that is
    rotated in blocks is stored in its basis, which saves a third of the products.
    """

    def init(params: Tree) -> MomentumState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        weight = jnp.full((), -1 if forget_first else 0, dtype)
        return MomentumState(trees.zeros_like(params), jnp.ones((), dtype), weight)

    def update(
        updates: Any, state: MomentumState, params: Tree = None, **extra_args: Any
    ) -> tuple[Subproblem, MomentumState]:
        subproblem = Subproblem.of(updates, **extra_args)
        old = jnp.maximum(state.weight, 0)
        weight, share = unless_outlier(subproblem, old, *advance(old, beta))
        averaged = _averaged(subproblem, state.slope, weight, share)
        (averaged, slope), factor = (
            _in_bases(averaged, subproblem, state.slope, share),
            state.gap_scale,
        )
        if subproblem.gap_scale is not None:
            factor = mix(factor, subproblem.gap_scale, share)
            averaged = averaged.replace(gap_scale=factor)
        return averaged, MomentumState(slope, factor, jnp.where(state.weight < 0, 0, weight))

    return optax.GradientTransformationExtraArgs(init, update)


def _in_bases(
    averaged: Subproblem, batch: Subproblem, old: Tree, share: Any
) -> tuple[Subproblem, Tree]:
    """The subproblem and the averages to store, with those of the leaves in blocks taken anew."""
    metrics, structure = jax.tree.leaves(batch.inverse_metric), trees.structure(old)
    chosen = [
        i for i, m in enumerate(metrics) if isinstance(m, RotatedMetric) and m.rotation.has_blocks
    ]
    if not chosen:
        return averaged, averaged.slope
    olds, news, stored = map(jax.tree.leaves, (old, batch.slope, averaged.slope))

    def carried() -> list[jax.Array]:
        return [metrics[i].rotation.since(metrics[i].earlier).forward(olds[i]) for i in chosen]

    kept = control_flow.cond(
        metrics[chosen[0]].refreshed, carried, lambda: [olds[i] for i in chosen]
    )
    slopes = list(stored)
    for i, average in zip(chosen, kept, strict=True):
        stored[i] = image = mix(average, metrics[i].turned(news[i]), share)
        slopes[i] = metrics[i].rotation.backward(image)  # XLA drops it where nothing reads it
        metrics[i] = dataclasses.replace(metrics[i], known=(*metrics[i].known, (slopes[i], image)))
    changed = {"slope": structure.unflatten(slopes), "inverse_metric": structure.unflatten(metrics)}
    return averaged.replace(**changed), structure.unflatten(stored)


def _averaged(subproblem: Subproblem, old: Tree, weight: jax.Array, share: Any) -> Subproblem:
    """The subproblem whose slope has been mixed into an average."""
    if subproblem.slope_weight is not None:
        raise ValueError("This chain has `average_model` twice. Remove one.")
    trees.check_same_shapes(subproblem.slope, old, "the initial params")
    slope = jax.tree.map(lambda old, new: mix(old, new, share), old, subproblem.slope)
    return subproblem.replace(slope=slope, slope_weight=weight, _newest_share=share)
