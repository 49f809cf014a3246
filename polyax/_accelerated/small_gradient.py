"""Methods that make the gradient small in a fixed number of steps.

All are `v ← a v + b g`, then `x ← x − (g + c v) / L`, with coefficients that depend on the step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import checks, trees
from polyax._base.aliases import Scalar, Transformation, Tree


class _Weights(NamedTuple):
    """The momentum m becomes `decay m + gain g`, and the step is `−(g + lead m) / L`."""

    decay: Scalar
    gain: Scalar
    lead: Scalar


# Maps the numbers of steps done and left, as floats, to the weights of a step.
_Coefficients = Callable[[jax.Array, jax.Array], _Weights]


class SmallGradientState(NamedTuple):
    steps: jax.Array
    momentum: Tree


def _method(
    smoothness: Scalar, num_steps: int | jax.Array, coefficients: _Coefficients
) -> Transformation:
    smoothness = checks.scalar_in("smoothness", smoothness, checks.POSITIVE)

    def init(params: Tree) -> SmallGradientState:
        trees.check_real(params)
        return SmallGradientState(jnp.zeros((), jnp.int32), trees.zeros_like(params))

    def update(
        updates: Tree, state: SmallGradientState, params: Tree = None, **_: object
    ) -> tuple[Tree, SmallGradientState]:
        trees.check_same_shapes(updates, state.momentum, "the initial params")
        dtype = trees.working_dtype(state.momentum)
        left = num_steps - state.steps
        decay, gain, lead = coefficients(
            state.steps.astype(dtype), jnp.maximum(left, 1).astype(dtype)
        )
        momentum = trees.combine((decay, state.momentum), (gain, updates))
        moves = trees.combine((-1 / smoothness, trees.combine((lead, momentum), (1.0, updates))))
        moves = jax.tree.map(trees.cast_like, moves, updates if params is None else params)
        moved = moves, SmallGradientState(state.steps + 1, momentum)
        return trees.select(left > 0, moved, (jax.tree.map(trees.no_update, moves), state))

    return optax.GradientTransformationExtraArgs(init, update)


def ogm_g(smoothness: Scalar, num_steps: int) -> Transformation:
    """OGM-G: after N full gradients of a convex function, `‖∇f‖² ≤ 8L (f(x₀) − f*) / (N + 2)²`.

    Only the last iterate has that guarantee. Updates after it change nothing; to go on, call `init`
    again. The state is one copy of the parameters, and the program holds N + 1 constants.

    Args:
        smoothness: L, a Lipschitz constant of the gradient.
        num_steps: N, which every step depends on.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.ogm_g(smoothness=4.0, num_steps=20)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(20):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(x.round(0))
        [3. 3.]

    Reference:
        Zhou, 2022, Algorithm 4 and Theorem 4.
    """
    num_steps = checks.whole_number("num_steps", num_steps)
    thetas = np.ones(num_steps + 1)  # by the number of steps left
    for left in range(num_steps):
        thetas[left + 1] = 0.5 + math.sqrt(0.25 + thetas[left] ** 2)

    def coefficients(done: jax.Array, left: jax.Array) -> _Weights:
        following, now = jax.lax.dynamic_slice_in_dim(
            trees.cast_like(thetas, left), left.astype(jnp.int32) - 1, 2
        )
        return _Weights(
            decay=1.0, gain=1 / (now * following**2), lead=(2 * following - 1) * following**2
        )

    return _method(smoothness, num_steps, coefficients)


def m_ogm_g(smoothness: Scalar, num_steps: int, *, nag_steps: int = 0) -> Transformation:
    """M-OGM-G: `ogm_g` without the table, and `‖∇f‖² ≤ 12L (f(x₀) − f*) / ((N + 2)(N + 3))`.

    Updates after the last change nothing; to go on, call `init` again. The state is one copy of the
    parameters.

    Args:
        smoothness: L, a Lipschitz constant of the gradient.
        num_steps: N, which every step depends on.
        nag_steps: How many of the steps go first to Nesterov's method for convex functions. With
            half of them, `‖∇f‖² = O(L² ‖x₀ − x*‖² / N⁴)`.

    Example:
        A quadratic whose minimum is at 3:

        >>> import jax.numpy as jnp, polyax
        >>> tx = polyax.m_ogm_g(smoothness=4.0, num_steps=20)
        >>> x = jnp.zeros(2)
        >>> state = tx.init(x)
        >>> for _ in range(20):
        ...     updates, state = tx.update(jnp.array([4.0, 1.0]) * (x - 3), state, x)
        ...     x += updates
        >>> print(x.round(0))
        [3. 3.]

    Reference:
        Zhou, 2022, Algorithm 5, Theorem 5 and Corollary 5.1.
    """
    num_steps = checks.count_in("num_steps", num_steps)
    nag_steps = checks.count_in("nag_steps", nag_steps, minimum=0)
    excess = nag_steps - num_steps
    if not checks.is_traced(excess) and excess > 0:
        raise ValueError(f"`nag_steps` ({nag_steps}) exceeds `num_steps` ({num_steps}).")

    def coefficients(done: jax.Array, left: jax.Array) -> _Weights:
        switch = trees.cast_like(nag_steps, done)
        # Nesterov's last step has no momentum, so that it ends on the point of its guarantee.
        nesterov = _Weights(
            decay=(done - 1) / (done + 2),
            gain=1.0,
            lead=jnp.where(done + 1 < switch, done / (done + 3), 0),
        )
        own = _Weights(
            decay=(done > switch).astype(done.dtype),
            gain=12 / ((left + 1) * (left + 2) * (left + 3)),
            lead=left * (left + 1) * (left + 2) / 6,
        )
        return trees.select(done < switch, nesterov, own)

    return _method(smoothness, num_steps, coefficients)
