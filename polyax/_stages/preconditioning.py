"""The diagonal preconditioners: Adam's, AdaBelief's and AdaGrad's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import averages, checks, states, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.averages import Weights, mix
from polyax._core import Groups, Subproblem, stage
from polyax._stages.second_moments import decode, encode


class PreconditionerState(NamedTuple):
    """D⁻¹, the ε that it includes, and the total weight of the average under the root."""

    inverse_metric: Tree
    eps: jax.Array
    weight: jax.Array


class ForgetfulAdamState(NamedTuple):
    """Adam's state, and whether there has been a batch."""

    version: jax.Array
    started: jax.Array
    adam: PreconditionerState


def _init(params: Tree) -> PreconditionerState:
    trees.check_real(params)
    dtype = trees.working_dtype(params)
    identity = jax.tree.map(jnp.ones_like, trees.zeros_like(params))  # v = 0 with ε = 1
    return PreconditionerState(identity, jnp.ones((), dtype), jnp.zeros((), dtype))


def _weights(subproblem: Subproblem, state: PreconditionerState, b2: Scalar) -> Weights:
    advanced = averages.advance(state.weight, b2)
    return subproblem.unless_outlier(advanced, Weights.unchanged(state.weight))


def _precondition(
    subproblem: Subproblem,
    state: PreconditionerState,
    eps: Scalar,
    next_moment: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
) -> tuple[Subproblem, PreconditionerState]:
    """`next_moment` maps v, the gradient and the slope of a group to the next v."""
    trees.check_same_shapes(subproblem.gradient, state.inverse_metric, "the initial params")

    def next_inverse(inverse: jax.Array, gradient: jax.Array, slope: jax.Array) -> jax.Array:
        moment = decode(inverse, state.eps)
        arrays = (trees.cast_like(array, moment) for array in (gradient, slope))
        return encode(next_moment(moment, *arrays), eps)

    groups = subproblem.grouped()
    columns = map(groups.stack, (state.inverse_metric, subproblem.gradient, subproblem.slope))
    subproblem = subproblem.preconditioned(groups, Groups.map(next_inverse, *columns))
    eps = trees.cast_like(eps, state.eps)
    return subproblem, state._replace(inverse_metric=subproblem.inverse_metric, eps=eps)


def precondition_by_adam(
    b2: Scalar = 0.999, eps: Scalar = 1e-8, *, forget_first: bool = False
) -> Transformation:
    """A stage that sets Adam's preconditioner.

        v ← b2 v + (1 − b2) g²,    D = eps + √(v / (1 − b2ᵏ))

    The state is one copy of the parameters, in at least float32, and a few scalars. Placed before
    `average_model`, the stage gives the same step as after it, and saves a pass over memory.

    Args:
        b2: The decay of the second moment, in [0, 1).
        eps: The smallest entry of D; positive.
        forget_first: If true, the first gradient serves its own step only. One that is far too
            large would otherwise shrink the steps for as long as v remembers it.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 13.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def update(
        subproblem: Subproblem, state: PreconditionerState, params: Tree
    ) -> tuple[Subproblem, PreconditionerState]:
        weight, share = _weights(subproblem, state, b2)

        def next_moment(moment: jax.Array, gradient: jax.Array, _: jax.Array) -> jax.Array:
            return mix(subproblem.rescaled(moment, power=2), gradient**2, share)

        state = state._replace(weight=weight)
        return _precondition(subproblem, state, eps, next_moment)

    if not checks.flag("forget_first", forget_first):
        return stage(_init, update, PreconditionerState, preconditions=True)

    def init_forgetful(params: Tree) -> ForgetfulAdamState:
        return ForgetfulAdamState(states.version(), states.flag(False), _init(params))

    def update_forgetful(
        subproblem: Subproblem, state: ForgetfulAdamState, params: Tree
    ) -> tuple[Subproblem, ForgetfulAdamState]:
        subproblem, adam = update(subproblem, state.adam, params)
        # An average without weight gives its next term the whole share.
        adam = adam._replace(weight=jnp.where(state.started, adam.weight, 0))
        return subproblem, state._replace(started=jnp.ones_like(state.started), adam=adam)

    return stage(init_forgetful, update_forgetful, ForgetfulAdamState, preconditions=True)


def precondition_by_adabelief(b2: Scalar = 0.999, eps: Scalar = 1e-8) -> Transformation:
    """A stage that sets AdaBelief's preconditioner. It must follow `average_model`.

        v ← b2 v + (1 − b2) (g − m)² + eps,    D = eps + √(v / (1 − b2ᵏ))

    m is the average of the gradients before debiasing. Give `average_model` `debias=True`: without,
    m starts at the first gradient, and the first D is tiny. The state, `b2` and `eps` are those of
    `precondition_by_adam`.

    Example:
        The first gradient is 0.9 of itself away from the average:

        >>> import jax.numpy as jnp, optax, polyax
        >>> tx = optax.chain(
        ...     polyax.average_model(0.9, debias=True),
        ...     polyax.precondition_by_adabelief(),
        ...     polyax.linear_step(0.9),
        ... )
        >>> x = jnp.array([1.0, -100.0])
        >>> updates, _ = tx.update(2 * x, tx.init(x), x, value=x @ x)
        >>> print(updates.round(3))
        [-1.  1.]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, §5.4.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def update(
        subproblem: Subproblem, state: PreconditionerState, params: Tree
    ) -> tuple[Subproblem, PreconditionerState]:
        if subproblem.slope_weight is None:
            raise ValueError(
                "`precondition_by_adabelief` compares the gradient with its average. "
                "Put `average_model` before it in the chain."
            )
        weight, share = _weights(subproblem, state, b2)
        floor = subproblem.unless_outlier(trees.cast_like(eps, weight) / weight, 0)

        def next_moment(moment: jax.Array, gradient: jax.Array, slope: jax.Array) -> jax.Array:
            belief = trees.cast_like(subproblem.slope_weight, moment) * slope
            moment = subproblem.rescaled(moment, power=2)
            return mix(moment, (gradient - belief) ** 2, share) + trees.cast_like(floor, moment)

        state = state._replace(weight=weight)
        return _precondition(subproblem, state, eps, next_moment)

    return stage(_init, update, PreconditionerState, preconditions=True)


def precondition_by_adagrad(eps: Scalar = 1e-10) -> Transformation:
    """A stage that sets AdaGrad's preconditioner.

        v ← v + g²,    D = eps + √v

    The state is one copy of the parameters, in at least float32, and two scalars.

    Args:
        eps: The smallest entry of D; positive.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx = optax.chain(polyax.precondition_by_adagrad(), polyax.linear_step(1.0))
        >>> state = tx.init(jnp.zeros(1))
        >>> for gradient in (3.0, 4.0):
        ...     updates, state = tx.update(jnp.array([gradient]), state)
        ...     print(f"{updates[0]:.3f}")
        -1.000
        -0.800

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 4.
    """
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def update(
        subproblem: Subproblem, state: PreconditionerState, params: Tree
    ) -> tuple[Subproblem, PreconditionerState]:
        def next_moment(moment: jax.Array, gradient: jax.Array, _: jax.Array) -> jax.Array:
            return subproblem.unless_outlier(moment + gradient**2, moment)

        return _precondition(subproblem, state, eps, next_moment)

    return stage(_init, update, PreconditionerState, preconditions=True)
