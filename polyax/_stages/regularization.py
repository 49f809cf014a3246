"""The term φ, which a step keeps exact instead of linearizing it."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from polyax._base import checks, trees
from polyax._base.aliases import Mask, Scalar, ScalarOrSchedule, Transformation, Tree
from polyax._core import Subproblem, stage
from polyax.regularizers import Regularizer


class WeightDecayState(NamedTuple):
    steps: jax.Array


def proximal_weight_decay(weight_decay: ScalarOrSchedule, mask: Mask = None) -> Transformation:
    """A stage that adds `λ/2 ‖y‖²_D` to the subproblem.

    The step becomes `x⁺ = (x − τ D⁻¹d) / (1 + αλ)`, which is stable at any learning rate, and τ
    accounts for what the decay does to the loss. Leave the penalty out of `value` and the gradient.
    Several of these stages add up. The state is a step count.

    Args:
        weight_decay: λ, or a schedule for it; at least 0.
        mask: True for the leaves to decay: a tree like the parameters, a prefix of it, or a
            function from the parameters to either. By default all leaves.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> tx, x = optax.chain(polyax.proximal_weight_decay(1.0), polyax.linear_step(1.0)), 4.0
        >>> print(x + tx.update(jnp.zeros(()), tx.init(x), x)[0])
        2.0

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Lemma 5.2.
    """
    schedule = checks.schedule_in("weight_decay", weight_decay, checks.NONNEGATIVE)

    def init(params: Tree) -> WeightDecayState:
        trees.mask_per_leaf(mask, params)
        state = WeightDecayState(jnp.zeros((), jnp.int32))
        schedule(state.steps)
        return state

    def update(
        subproblem: Subproblem, state: WeightDecayState, params: Tree
    ) -> tuple[Subproblem, WeightDecayState]:
        rate = schedule(state.steps)

        def masked(chosen: bool | jax.Array) -> Scalar:
            if checks.is_traced(chosen):
                return jnp.where(chosen, rate, 0.0)
            return rate if chosen else 0.0

        if not checks.is_known_zero(rate):
            checks.required("params", params, "Weight decay")
            rates = jax.tree.map(masked, trees.mask_per_leaf(mask, params))
            if subproblem.weight_decay is not None:
                rates = jax.tree.map(lambda a, b: a + b, rates, subproblem.weight_decay)
            subproblem = subproblem.replace(weight_decay=rates)
        return subproblem, WeightDecayState(optax.safe_increment(state.steps))

    return stage(init, update, WeightDecayState)


def check_regularizer(regularizer: object) -> None:
    if regularizer is not None and not isinstance(regularizer, Regularizer):
        raise TypeError(
            "`regularizer` must be a `polyax.regularizers.Regularizer`, such as "
            f"`polyax.regularizers.l1(1e-3)`, but got {regularizer!r}. "
            "To join a penalty and a box, add them with `+`."
        )


def announce(regularizer: Regularizer | None, extra_args: dict[str, Any]) -> None:
    """Tells `solve`, when it asks, that an optimizer applies a regularizer by itself."""
    if regularizer is not None and "_on_regularizer" in extra_args:
        extra_args["_on_regularizer"](regularizer)


def _joined(
    earlier: Sequence[tuple[Regularizer, Tree]], regularizer: Regularizer, chosen: Tree
) -> list[tuple[Regularizer, Tree]]:
    """Pairs of a regularizer and a mask, in which a leaf that two share gets their sum."""
    pairs = []
    for other, taken in earlier:
        both = jax.tree.map(operator.and_, chosen, taken)
        if any(jax.tree.leaves(both)):
            pairs.append((other + regularizer, both))
            chosen = jax.tree.map(operator.xor, chosen, both)
            taken = jax.tree.map(operator.xor, taken, both)
        pairs.append((other, taken))
    return [*pairs, (regularizer, chosen)]


def regularize(regularizer: Regularizer | None, mask: Mask = None) -> Transformation:
    """A stage that adds a penalty or a constraint φ to the subproblem.

    The step becomes `x⁺ = prox(x − τ D⁻¹d)`, with the proximal operator of αφ in the norm of D. It
    combines with weight decay, and with further `regularize` stages: on other leaves, or on the
    same ones for an entrywise penalty and a box. Leave φ out of `value` and the gradient. The stage
    has no state.

    Args:
        regularizer: φ, from `polyax.regularizers` or your own. None adds nothing.
        mask: True for the leaves that φ sees, as in `proximal_weight_decay`.

    Example:
        >>> import jax.numpy as jnp, optax, polyax
        >>> lasso = polyax.regularize(polyax.regularizers.l1(1.0))
        >>> tx = optax.chain(lasso, polyax.linear_step(0.5))
        >>> x = jnp.array([0.25, 2.0])
        >>> print(optax.apply_updates(x, tx.update(jnp.zeros(2), tx.init(x), x)[0]))
        [0.  1.5]

    Reference:
        Schaipp, *Topics in Stochastic Optimization*, 2024, Algorithm 10 and Lemma 4.12.
    """
    check_regularizer(regularizer)
    choose = functools.partial(trees.static_mask, "mask", mask)

    def init(params: Tree) -> optax.EmptyState:
        if regularizer is not None:
            trees.check_real(params)
            seen = jax.tree.map(lambda x, chosen: x if chosen else None, params, choose(params))
            jax.eval_shape(lambda tree: regularizer.prox(tree, 1.0), seen)  # fails on a bad shape
        return optax.EmptyState()

    def update(
        updates: Tree, state: optax.EmptyState, params: Tree = None, **extra_args: Any
    ) -> tuple[Subproblem, optax.EmptyState]:
        subproblem = Subproblem.of(updates, **extra_args)
        announce(regularizer, extra_args)
        if regularizer is None:
            return subproblem, state
        chosen = choose(checks.required("params", params, "A regularizer"))
        regularizers = _joined(subproblem.regularizers, regularizer, chosen)
        return subproblem.regularized(regularizers), state

    return optax.GradientTransformationExtraArgs(init, update)
