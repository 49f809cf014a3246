"""Momentum as an average of linear models."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import averages, checks, numerics, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.averages import Weights, mix
from polyax._core import Path, Subproblem, stage
from polyax._stages.products import products


class AverageModelState(NamedTuple):
    """The averaged model `y ↦ offset + ⟨slope, y⟩`, debiased, and its total weight ρ.

    After `clip_model` or `mark_outliers`, each batch's model comes times its `gap_scale`. `weight`
    is then the average of those factors, and ρ follows from that stage's count of the steps.
    """

    slope: Tree
    offset: jax.Array
    weight: jax.Array


def average_model(
    beta: Scalar = 0.9,
    *,
    debias: bool = False,
    accumulator_dtype: jax.typing.DTypeLike | None = None,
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

    def weights_of(subproblem: Subproblem, state: AverageModelState) -> Weights:
        total = state.weight
        if subproblem.clipped_steps is not None:
            earlier = trees.cast_like(subproblem.clipped_steps - 1, state.weight)
            total = 1 - trees.cast_like(beta, earlier) ** earlier
        advanced = averages.advance(total, beta, debias)
        return subproblem.unless_outlier(advanced, Weights.unchanged(total))

    def update(
        subproblem: Subproblem, state: AverageModelState, params: Tree
    ) -> tuple[Subproblem, AverageModelState]:
        check_average(subproblem, state.slope)
        total, share = weights_of(subproblem, state)
        dtypes = state.slope
        if subproblem.weighing is not None:  # this only changes the weights of the earlier models
            state = jax.tree.map(subproblem.rescaled, state)
        slope = jax.tree.map(lambda old, new: mix(old, new, share), state.slope, subproblem.slope)
        stored = jax.tree.map(trees.cast_like, slope, dtypes)
        averaged = subproblem.replace(slope=slope, slope_weight=total, newest_share=share)
        weight = total
        if subproblem.gap_scale is not None:
            weight = mix(state.weight, subproblem.gap_scale, share)
            averaged = averaged.replace(gap_scale=weight)
        if subproblem.value is None or params is None:
            # `linear_step` does without h, and `truncated_step` names what is missing.
            return averaged, AverageModelState(stored, state.offset, weight)

        # The batch's slope is its gradient, unless a user's stage has changed it.
        path = Path.of(averaged.replace(gradient=subproblem.slope), params)
        of_leaves = products(path)
        along_slope = path.total(own.slope_param for own in of_leaves)
        along_gradient = path.total(own.gradient_param for own in of_leaves)
        newest = trees.cast_like(subproblem.value, share)
        if subproblem.gap_scale is not None:
            newest *= subproblem.gap_scale
        # In this order the terms that cancel meet first, and h is exact when the share is 1.
        height = mix(state.offset, newest, share) + (along_slope - share * along_gradient)
        offset = height - path.total(_anchors(path, [x.slope_param for x in of_leaves], stored))
        averaged = averaged.replace(
            value=height if subproblem.gap_scale is None else height / weight,
            groups=path.groups,
        )
        return averaged, AverageModelState(stored, offset, weight)

    return stage(init, update, AverageModelState)


def _anchors(path: Path, exact: list[jax.Array], stored: Tree) -> list[jax.Array]:
    """⟨d, x⟩ for each leaf, with d as the next step will read it from the state."""
    dtypes = [slope.dtype for slope in jax.tree.leaves(stored)]
    anchors = []
    for places, leaf, anchor in zip(path.groups.places, path.leaves, exact, strict=True):
        if dtypes[places[0]] != leaf.slope.dtype:
            anchor = jnp.sum(numerics.rounded(leaf.slope, dtypes[places[0]]) * leaf.param)
        anchors.append(anchor)
    return anchors


def check_average(subproblem: Subproblem, old: Tree) -> None:
    if subproblem.slope_weight is not None:
        raise ValueError("This chain has `average_model` twice, or with `momentum`. Remove one.")
    trees.check_same_shapes(subproblem.slope, old, "the initial params")
