"""What the stages hand to each other."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp

from polyax import _checks, _sums, _trees
from polyax._types import Scalar, Tree
from polyax.regularizers import Regularizer

_NOT_UPDATES = (
    "A polyax.Subproblem is not a tree of updates: only Polyax stages can read it. End the stages "
    "with a closing stage, `polyax.truncated_step` or `polyax.linear_step`, and put Optax "
    "transformations before the first stage or after the closing stage, never between stages."
)


class Leaf(NamedTuple):
    """One leaf's share of a `Subproblem`, in working precision."""

    param: jax.Array
    gradient: jax.Array
    slope: jax.Array
    metric: jax.Array | None
    scale: Scalar
    weight_decay: Scalar

    @property
    def frozen(self) -> bool:
        return _checks.is_known_zero(self.scale)

    def precondition(self, array: jax.Array) -> jax.Array:
        return array if self.metric is None else array / self.metric


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subproblem:
    """The terms of `max{h + ⟨d, y − x⟩, f*} + φ(y) + ‖y − x‖²_D / (2α)` that are known so far.

    A stage calls `Subproblem.of` on what it receives and returns a copy made with `replace`.
    A `Subproblem` is not a pytree: whatever tries to flatten it gets an error about the chain.

    Attributes:
        gradient: This batch's gradient, as the first stage received it.
        loss: This batch's loss, or None if `update` got no `value`.
        value: h, the model's value at the parameters, or None without a loss.
        slope: d, the model's gradient.
        slope_weight: ρ, the total weight of the average in `slope` before it was debiased, or None
            if `slope` is no average.
        metric: The positive diagonal of D, as a tree like the parameters, or None for the identity.
            A leaf may be anything that broadcasts to its parameter.
        scales: One multiplier of α for each leaf, or None.
        weight_decay: One λ for each leaf, or None.
        regularizers: Pairs of a `Regularizer` and a tree that marks the leaves it applies to.

    Example:
        A stage that measures each leaf's steps against the size of its parameters:

        >>> import jax, jax.numpy as jnp, optax, polyax
        >>> def update(updates, state, params, *, value=None, **extra_args):
        ...     metric = jax.tree.map(lambda x: 1 / (jnp.abs(x) + 1), params)
        ...     return polyax.Subproblem.of(updates, value).replace(metric=metric), state
        >>> relative = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)
        >>> tx = optax.chain(relative, polyax.linear_step(0.5))
        >>> x = jnp.array([1.0, 15.0])
        >>> print(tx.update(jnp.ones(2), tx.init(x), x)[0])
        [-1. -8.]
    """

    gradient: Tree
    loss: jax.Array | None
    value: jax.Array | None
    slope: Tree
    slope_weight: jax.Array | None = None
    metric: Tree | None = None
    scales: Tree | None = None
    weight_decay: Tree | None = None
    regularizers: tuple[tuple[Regularizer, Tree], ...] = ()

    @classmethod
    def of(cls, updates: Any, value: Scalar | None = None) -> Self:
        """The subproblem under way, or a new one if `updates` holds plain gradients."""
        if isinstance(updates, cls):
            return updates
        _trees.check_real(updates, "gradients")
        loss = _checks.loss_value(value)
        return cls(gradient=updates, loss=loss, value=loss, slope=updates)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        # JAX quotes this when a tree of parameters meets a Subproblem, as in `apply_updates`.
        return f"<{_NOT_UPDATES}>"


def _refuse_flattening(*_: Any) -> NoReturn:
    raise TypeError(_NOT_UPDATES)


jax.tree_util.register_pytree_node(Subproblem, _refuse_flattening, _refuse_flattening)


def leaves(subproblem: Subproblem, params: Tree) -> list[Leaf]:
    """Splits a subproblem by leaf."""
    _trees.check_same_shapes(subproblem.gradient, params)
    structure = _trees.structure(params)

    def column(tree: Tree | None, default: Any = None) -> list[Any]:
        return [default] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)

    def leaf(param: Any, gradient: Any, slope: Any, metric: Any, scale: Any, decay: Any) -> Leaf:
        param = _trees.widen(param)

        def array(x: Any) -> jax.Array:
            x = _trees.cast_like(x, param)
            return x if x.shape == param.shape else jnp.broadcast_to(x, param.shape)

        def scalar(x: Any) -> Scalar:
            return _trees.cast_like(x, param) if _checks.is_traced(x) else float(x)

        metric = None if metric is None else array(metric)
        return Leaf(param, array(gradient), array(slope), metric, scalar(scale), scalar(decay))

    return list(
        map(
            leaf,
            column(params),
            column(subproblem.gradient),
            column(subproblem.slope),
            column(subproblem.metric),
            column(subproblem.scales, 1.0),
            column(subproblem.weight_decay, 0.0),
        )
    )


class Products(NamedTuple):
    """The inner products that a Polyak step needs from one leaf."""

    gradient_param: jax.Array  # ⟨g, x⟩
    slope_param: jax.Array  # ⟨d, x⟩
    slope_slope: jax.Array  # ⟨d, D⁻¹d⟩, times `loss_unit`


def loss_unit(loss: jax.Array) -> jax.Array:
    """A power of two near 1 / |loss|.

    ‖d‖² grows with the square of the loss's scale, and soon leaves the range of float32. Times this
    unit it is about 1 / ζ, which is in range whenever the step size is.
    """
    size = jnp.abs(_trees.widen(jax.lax.stop_gradient(loss)))
    size = jnp.where(size == 0, 1, jnp.clip(size, 2.0**-80, 2.0**80))
    return jnp.frexp(size)[0] / size


def products(leaf: Leaf, unit: jax.Array) -> Products:
    """All the inner products of a leaf, from one pass over it.

    `average_model` and `truncated_step` each call this and use a part. Unless a stage between them
    changes d or D, the calls are identical and the compiler makes one of them.
    """
    slope_slope = leaf.slope * leaf.precondition(leaf.slope * _trees.cast_like(unit, leaf.slope))
    return Products(*_sums.sums(leaf.gradient * leaf.param, leaf.slope * leaf.param, slope_slope))
