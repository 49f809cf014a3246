"""The preconditioner D of the proximal term.

The state of a diagonal preconditioner is D⁻¹ = 1 / (ε + √v), not the second moment v. Every pass of
a step needs it, and XLA stores a root or a quotient rather than compute it twice. In the state,
that costs no extra memory, and what the passes do with it is cheap enough to fuse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._stages.averaging import advance, mix
from polyax._subproblem.subproblem import Handed, Subproblem, stage

_UNDERFLOW = 1e-18  # the square of a gradient below this may be stored as zero


class PreconditionerState(NamedTuple):
    """D⁻¹, the ε that it includes, and the total weight of the average under the root."""

    inverse_metric: Tree
    eps: jax.Array
    weight: jax.Array


def encode(moment: jax.Array, eps: Scalar) -> jax.Array:
    # An overflow would otherwise freeze its entry for good, and silently.
    one = numerics.nan_unless(moment < jnp.inf, jnp.ones_like(moment))
    return one / (numerics.sqrt(moment) + trees.cast_like(eps, moment))


def decode(inverse: jax.Array, eps: Scalar) -> jax.Array:
    """The second moment. `encode` never gives 0, so a 0 is a reset, and stands for a fresh one."""
    eps = trees.cast_like(eps, inverse)
    return (numerics.divide(1, inverse, eps) - eps) ** 2


def next_root(inverse: jax.Array, gradient: jax.Array, share: jax.Array) -> jax.Array:
    """1 / √v, after v has taken in a share of this gradient's square."""
    moment = mix(decode(inverse, _UNDERFLOW), trees.cast_like(gradient, inverse) ** 2, share)
    return encode(moment, _UNDERFLOW)


def damped(inverse: jax.Array, eps: Any) -> jax.Array:
    """1 / (eps + √v), from 1 / √v."""
    if checks.is_known_zero(eps):
        return inverse
    return inverse / (1 + trees.cast_like(eps, inverse) * inverse)


def check_first(name: str, subproblem: Subproblem) -> None:
    if subproblem.inverse_metric is not None:
        raise ValueError(f"`{name}` follows another preconditioner. Keep one of them.")


def check_whole(name: str, subproblem: Subproblem, coupled: list[Any]) -> None:
    if subproblem.loss is None and not reductions.has_declared_axes():
        return  # each device may have a model of its own
    axes = reductions.split_axes(jax.tree.leaves(subproblem.gradient), subproblem.loss)
    if any(map(all, zip(coupled, axes, strict=True))):
        raise ValueError(
            f"{name} couples the entries of a matrix that is split among devices by hand. "
            'Shard it with `jax.jit` instead, or use `preconditioner="adam"`.'
        )


# Maps the subproblem, the second moments and their total weight to the next moments and weight.
_MomentRule = Callable[[Subproblem, Tree, jax.Array], tuple[Tree, jax.Array]]


def _precondition(name: str, rule: _MomentRule, eps: Scalar) -> Transformation:
    def init(params: Tree) -> PreconditionerState:
        trees.check_real(params)
        dtype = trees.working_dtype(params)
        identity = jax.tree.map(jnp.ones_like, trees.zeros_like(params))  # v = 0 with ε = 1
        return PreconditionerState(identity, jnp.ones((), dtype), jnp.zeros((), dtype))

    def update(subproblem: Subproblem, state: PreconditionerState, params: Tree) -> Handed:
        check_first(name, subproblem)
        trees.check_same_shapes(subproblem.gradient, state.inverse_metric, "the initial params")

        old = jax.tree.map(lambda inverse: decode(inverse, state.eps), state.inverse_metric)
        moments, weight = rule(subproblem, old, state.weight)
        inverse = jax.tree.map(lambda moment: encode(moment, eps), moments)
        state = PreconditionerState(inverse, trees.cast_like(eps, state.eps), weight)
        return subproblem.replace(inverse_metric=inverse), state

    return stage(init, update)


def precondition_by_adam(b2: Scalar = 0.999, eps: Scalar = 1e-8) -> Transformation:
    """A stage that sets Adam's preconditioner.

        v ← b2 v + (1 − b2) g²,    D = eps + √(v / (1 − b2ᵏ))

    The state is one copy of the parameters, in at least float32, and two scalars. Placed before
    `average_model`, the stage gives the same step as after it, and saves a pass over memory.

    Args:
        b2: The decay of the second moment, in [0, 1).
        eps: The smallest entry of D; positive.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 13.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def rule(subproblem: Subproblem, moments: Tree, weight: jax.Array) -> tuple[Tree, jax.Array]:
        weight, share = advance(weight, b2)

        def moment(old: jax.Array, gradient: jax.Array) -> jax.Array:
            return mix(old, trees.cast_like(gradient, old) ** 2, share)

        return jax.tree.map(moment, moments, subproblem.gradient), weight

    return _precondition("precondition_by_adam", rule, eps)


def precondition_by_adabelief(b2: Scalar = 0.999, eps: Scalar = 1e-8) -> Transformation:
    """A stage that sets AdaBelief's preconditioner. It must follow `average_model`.

        v ← b2 v + (1 − b2) (g − m)² + eps,    D = eps + √(v / (1 − b2ᵏ))

    m is the average of the gradients before debiasing. The state and the arguments are those of
    `precondition_by_adam`.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, §5.4.
    """
    b2 = checks.scalar_in("b2", b2, checks.FRACTION)
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def rule(subproblem: Subproblem, moments: Tree, weight: jax.Array) -> tuple[Tree, jax.Array]:
        if subproblem.slope_weight is None:
            raise ValueError(
                "`precondition_by_adabelief` compares the gradient with its average. "
                "Put `average_model` before it in the chain."
            )
        weight, share = advance(weight, b2)
        floor = trees.cast_like(eps, weight) / weight

        def moment(old: jax.Array, gradient: jax.Array, slope: jax.Array) -> jax.Array:
            belief = trees.cast_like(subproblem.slope_weight, old) * trees.cast_like(slope, old)
            surprise = trees.cast_like(gradient, old) - belief
            return mix(old, surprise**2, share) + trees.cast_like(floor, old)

        return jax.tree.map(moment, moments, subproblem.gradient, subproblem.slope), weight

    return _precondition("precondition_by_adabelief", rule, eps)


def precondition_by_adagrad(eps: Scalar = 1e-10) -> Transformation:
    """A stage that sets AdaGrad's preconditioner.

        v ← v + g²,    D = eps + √v

    The state is one copy of the parameters, in at least float32, and two scalars.

    Args:
        eps: The smallest entry of D; positive.

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 4.
    """
    eps = checks.scalar_in("eps", eps, checks.POSITIVE)

    def rule(subproblem: Subproblem, moments: Tree, weight: jax.Array) -> tuple[Tree, jax.Array]:
        gradient = subproblem.gradient
        return jax.tree.map(lambda v, g: v + trees.cast_like(g, v) ** 2, moments, gradient), weight

    return _precondition("precondition_by_adagrad", rule, eps)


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

    def update(subproblem: Subproblem, state: optax.EmptyState, params: Tree) -> Handed:
        combined = expand(subproblem.gradient if params is None else params)
        if subproblem.scales is not None:
            combined = jax.tree.map(lambda a, b: a * b, combined, subproblem.scales)
        if subproblem.slope is subproblem.gradient:
            gradient = jax.tree.map(_tamed, subproblem.gradient, combined)
            subproblem = subproblem.replace(gradient=gradient, slope=gradient)
        return subproblem.replace(scales=combined), state

    return stage(init, update)
