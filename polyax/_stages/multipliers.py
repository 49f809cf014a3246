"""A multiple of the learning rate for each leaf."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._core import Subproblem, stage


def _tamed(gradient: jax.Array, scale: Scalar) -> jax.Array:
    """A frozen leaf's gradient, less the entries that would spoil the state."""
    if not checks.is_traced(scale) and scale != 0:
        return gradient
    return jnp.where((scale != 0) | (jnp.abs(trees.widen(gradient)) < 1e18), gradient, 0)


def precondition_by_group(scales: Tree | Callable[[Tree], Tree]) -> Transformation:
    """A stage that gives each leaf a multiple of the learning rate, under one shared step size.

    A multiplier scales that leaf's α and τ alike. A multiplier of 0 freezes the leaf: it keeps
    every bit, is neither decayed nor regularized, and does not count in the step size. Its averages
    go on, so it may be frozen and thawed at any step. The stage has no state. Put it first, so that
    no NaN in a frozen leaf's gradient reaches the state.
    Under a regularizer of all the leaves together, a 0 that is traced gives NaN.

    Args:
        scales: Non-negative scalars in a tree like the parameters, in a prefix of it, or a function
            from the parameters to either.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> params = {"body": jnp.ones(2), "head": jnp.ones(2)}
        >>> groups = polyax.precondition_by_group({"body": 0.0, "head": 1.0})
        >>> tx = optax.chain(groups, polyax.sps())
        >>> updates, _ = tx.update(params, tx.init(params), params, value=1.0)
        >>> print(optax.apply_updates(params, updates)["body"], updates["head"])
        [1. 1.] [-0.5 -0.5]
    """

    def expand(params: Tree) -> Tree:
        return jax.tree.map_with_path(
            lambda path, scale: checks.scalar_in(
                f"scales{jax.tree_util.keystr(path)}", scale, checks.NONNEGATIVE
            ),
            trees.per_leaf("scales", scales, params),
        )

    def init(params: Tree) -> optax.EmptyState:
        expand(params)
        return optax.EmptyState()

    def update(
        subproblem: Subproblem, state: optax.EmptyState, params: Tree
    ) -> tuple[Subproblem, optax.EmptyState]:
        combined = expand(subproblem.gradient if params is None else params)
        if subproblem.scales is not None:
            combined = jax.tree.map(lambda a, b: a * b, combined, subproblem.scales)
        if subproblem.slope is subproblem.gradient:
            gradient = jax.tree.map(_tamed, subproblem.gradient, combined)
            subproblem = subproblem.replace(gradient=gradient, slope=gradient)
        return subproblem.replace(scales=combined), state

    return stage(init, update)
