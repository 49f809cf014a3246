"""A Polyak step size for any optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, states, trees
from polyax._base.aliases import Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._core import Path, Subproblem
from polyax._stages.averaging import AverageModelState, average_model
from polyax._stages.lower_bound import LowerBound, TruncatedStepState
from polyax._stages.truncation import polyak_step_size
from polyax._wrappers.inner import with_extra_args


class TruncateState(NamedTuple):
    model: AverageModelState
    step: TruncatedStepState
    inner: optax.OptState

    def diagnostics(self) -> dict[str, jax.Array]:
        return self.step.diagnostics()


def truncate(
    inner: optax.GradientTransformation,
    beta: Scalar = 0.9,
    lower_bound: ScalarOrSchedule = 0.0,
    *,
    adapt_lower_bound: bool = False,
    gap_share: ScalarOrSchedule = 1.0,
) -> Transformation:
    """Shortens an optimizer's update wherever it could carry the loss below its lower bound.

        x⁺ = x + t u,    t = min{1, s (h − f*)₊ / Σ|dᵢuᵢ|}

    u is the update of `inner`, h and d come from the debiased `average_model`, and t = 1 where the
    sum is 0. The absolute values count a coordinate that moves uphill as a risk, not as a credit.
    At small learning rates this is `inner`, and around `optax.adam` it is `momo_adam`.

    t scales the whole update, so also the inner optimizer's weight decay, and it turns an exact
    zero or a projection into a step part of the way there. For those, use the stages.

    `update` needs `params` and `value`. The state adds one copy of the parameters and a few
    scalars. In `diagnostics`, `step_size` is t and `adaptive_step_size` is t before the cap.

    Args:
        inner: A whole optimizer, learning rate included.
        beta: The momentum of the model, in [0, 1).
        lower_bound: f*, a value that the loss does not go below, or a schedule for it.
        adapt_lower_bound: If true, estimate f* online, never below `lower_bound`.
        gap_share: s, the share of the gap that one step may close, or a schedule for it.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx, x = polyax.truncate(optax.sgd(1024.0)), jnp.array([1.0, 2.0])
        >>> print(tx.update(2 * x, tx.init(x), x, value=x @ x)[0])
        [-0.5 -1. ]
    """
    inner = with_extra_args(inner)
    model = average_model(beta, debias=True)
    bound = LowerBound(lower_bound, adapt_lower_bound, gap_share)

    def init(params: Tree) -> TruncateState:
        return TruncateState(model.init(params), bound.init(params), inner.init(params))

    def update(
        updates: Tree, state: TruncateState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, TruncateState]:
        checks.required("params", params, "`truncate`")
        value = checks.required("value", checks.given_loss(extra_args), "`truncate`")
        states.check(state, TruncateState)
        states.check(state.step, TruncatedStepState)
        batch = Subproblem.of(updates, value)
        if not _is_plain(batch):
            raise ValueError(
                "Of the stages, only `clip_model` and `mark_outliers` can come before `truncate`."
            )
        gradient = jax.tree.map(jnp.asarray, batch.gradient)
        batch = batch.replace(gradient=gradient, slope=gradient)
        subproblem, model_state = model.update(batch, state.model, params)
        proposal, inner_state = inner.update(gradient, state.inner, params, **extra_args)

        path = Path.of(subproblem, params)
        moves = [
            trees.cast_like(move, leaf.param)
            for leaf, move in zip(path.leaves, jax.tree.leaves(proposal), strict=True)
        ]
        pairs = zip(path.leaves, moves, strict=True)
        risk = path.total(jnp.sum(jnp.abs(leaf.slope * move)) for leaf, move in pairs)
        if subproblem.gap_scale is not None:
            risk /= subproblem.gap_scale

        height = subproblem.value
        own_bound = extra_args.get("lower_bound")
        stated = bound.floor(state.step, own_bound)
        floor = bound.lowered(state.step, stated, subproblem, own_bound)
        gap = bound.gap(state.step, floor, height, height, risk, value)
        shares = polyak_step_size(
            gap, risk, jnp.ones_like(gap), sound=jnp.isfinite(height), when_flat=1.0
        )
        step = state.step.after(
            shares,
            lower_bound=bound.after_step(floor, height, shares.taken * risk),
            below_bound=bound.is_below(state.step, value, stated, own_bound),
        )
        shortened = trees.structure(params).unflatten(
            trees.cast_like(shares.taken, move) * move for move in moves
        )
        shortened = jax.tree.map(trees.cast_like, shortened, params)
        return batch.unless_outlier(
            (shortened, TruncateState(model_state, step, inner_state)),
            (jax.tree.map(trees.no_update, shortened), state),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _is_plain(batch: Subproblem) -> bool:
    """Whether it holds no more than one batch's linear model."""
    terms = batch.slope_weight, batch.inverse_metric, batch.scales, batch.weight_decay
    return not batch.regularizers and all(term is None for term in (*terms, batch.factors))
