"""Momentum as an average of linear models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import checks, control_flow, groups, meshes, numerics, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._formats import MomentumState
from polyax._subproblem.inner_products import loss_unit, products, remember
from polyax._subproblem.leaf import inverses, split
from polyax._subproblem.preconditioner import Preconditioner
from polyax._subproblem.subproblem import Handed, Subproblem, stage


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
    if subproblem.outlier is None:
        return weight, share
    return jnp.where(subproblem.outlier, old, weight), jnp.where(subproblem.outlier, 0, share)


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

    def update(subproblem: Subproblem, state: AverageModelState, params: Tree) -> Handed:
        if (factor := subproblem.gap_scale) is None:
            total, share = advance(state.weight, beta, debias)
            weight = total
        else:
            earlier = trees.cast_like(subproblem._clipped_steps - 1, state.weight)
            total, share = advance(1 - trees.cast_like(beta, earlier) ** earlier, beta, debias)
            weight = mix(state.weight, factor, share)
        _check_average(subproblem, state.slope)
        slope = jax.tree.map(lambda old, new: mix(old, new, share), state.slope, subproblem.slope)
        averaged = subproblem.replace(slope=slope, slope_weight=total, newest_share=share)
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
        parts, leaves = split(averaged.replace(gradient=subproblem.slope), params)
        dtypes = [kept.dtype for kept in jax.tree.leaves(stored)]
        for places, leaf in zip(parts.places, leaves, strict=True):
            if leaf.frozen:  # it keeps its share of the offset, and may hold a mask's infinities
                leaf = leaf._replace(param=jnp.where(jnp.isfinite(leaf.param), leaf.param, 0))
            new, anchor, _norm = found[*places,] = products(leaf, unit)
            carried.append(anchor - trees.cast_like(share, new) * new)
            if (kept := dtypes[places[0]]) != leaf.slope.dtype:
                anchor = jnp.sum(numerics.rounded(leaf.slope, kept) * leaf.param)
            anchors.append(anchor)
        # In this order the terms that cancel meet first, and h is exact when the share is 1.
        newest = trees.cast_like(subproblem.value, share) * (1 if factor is None else factor)
        height = mix(state.offset, newest, share) + reductions.total(carried, dtype, loss)
        offset = height - reductions.total(anchors, dtype, loss)
        height = height if factor is None else height / weight
        averaged = remember(averaged.replace(value=height, _groups=parts), params, found)
        return averaged, AverageModelState(stored, offset, weight)

    return stage(init, update)


class _Momentum(NamedTuple):
    """The debiased averages of the slopes and of their `gap_scale`, and their total weight."""

    slope: Tree
    gap_scale: jax.Array
    weight: jax.Array
    forgets: Any  # whether the next step is the first, and is to be forgotten


def momentum(beta: Scalar = 0.9, *, forget_first: bool = False) -> Transformation:
    """A stage that replaces the slope by the debiased average of all so far, as Adam does.

    It is `average_model` without h, which spares a pass over memory. So it suits the closing stages
    that need no h: `progress_step` and `linear_step`. Put it after the preconditioner, which may
    keep the average in its basis. The state is one copy of the parameters and two scalars.

    Args:
        beta: The momentum, in [0, 1).
        forget_first: If true, the first gradient serves its own step only.
    """
    beta = checks.scalar_in("beta", beta, checks.FRACTION)
    forget_first = checks.flag("forget_first", forget_first)

    def init(params: Tree) -> MomentumState:
        trees.check_real(params)
        zero = jnp.zeros((), trees.working_dtype(params))
        return MomentumState.of(_Momentum(trees.zeros_like(params), zero + 1, zero, forget_first))

    def update(subproblem: Subproblem, stored: MomentumState, params: Tree) -> Handed:
        state = _Momentum(**stored.fields())
        _check_average(subproblem, state.slope)
        weight, share = unless_outlier(subproblem, state.weight, *advance(state.weight, beta))
        parts, found = inverses(subproblem, subproblem._grouped())
        olds, news = parts.stack(state.slope), parts.stack(subproblem.slope)
        bases = {i: x for i, x in enumerate(found) if getattr(x, "holds_momentum", False)}
        olds = _rebased(olds, bases)
        for i, basis in bases.items():
            news[i] = basis.to_basis(trees.widen(news[i]))
        kept = groups.each(lambda old, new: mix(old, new, share), olds, news)
        # XLA drops the way back where nothing reads it.
        slopes = [bases[i].from_basis(x) if i in bases else x for i, x in enumerate(kept)]
        slope = parts.unstack(slopes, state.slope)
        average = parts.unstack(kept, state.slope) if bases else slope
        factor, changes = state.gap_scale, {"slope_weight": weight, "newest_share": share}
        if subproblem.gap_scale is not None:
            factor = changes["gap_scale"] = mix(factor, subproblem.gap_scale, share)
        state = _Momentum(average, factor, jnp.where(state.forgets, 0, weight), False)
        return subproblem.replace(slope=slope, _groups=parts, **changes), MomentumState.of(state)

    return stage(init, update)


def _rebased(averages: list[jax.Array], bases: dict[int, Preconditioner]) -> list[jax.Array]:
    """The averages, of which those that are held in a basis have moved to this step's."""

    def rebase(held: dict[int, jax.Array], due: bool | jax.Array) -> dict[int, jax.Array]:
        def turned() -> dict[int, jax.Array]:
            return {i: bases[i].rebase(average) for i, average in held.items()}

        if meshes.is_small(held):
            return trees.select(due, turned(), held)
        return control_flow.when(due, turned, held)

    rebased = dict(enumerate(averages))
    for due in {id(basis.new_basis): basis.new_basis for basis in bases.values()}.values():
        held = {i: averages[i] for i, basis in bases.items() if basis.new_basis is due}
        rebased |= rebase(held, due)
    return list(rebased.values())


def _check_average(subproblem: Subproblem, old: Tree) -> None:
    if subproblem.slope_weight is not None:
        raise ValueError("This chain has `average_model` twice, or with `momentum`. Remove one.")
    trees.check_same_shapes(subproblem.slope, old, "the initial params")
