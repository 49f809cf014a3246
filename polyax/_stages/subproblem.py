"""What the stages hand to each other."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp

from polyax import _checks, _trees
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
    inverse_metric: jax.Array | None
    scale: Scalar
    weight_decay: Scalar

    @property
    def frozen(self) -> bool:
        return _checks.is_known_zero(self.scale)

    def precondition(self, array: jax.Array) -> jax.Array:
        return array if self.inverse_metric is None else array * self.inverse_metric


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(_NOT_UPDATES)


class _Explained(type):
    def __repr__(cls) -> str:
        # JAX quotes the class or the instance where a tree of parameters meets a Subproblem.
        return f"<class 'polyax.Subproblem'> ({_NOT_UPDATES})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subproblem(metaclass=_Explained):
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
        inverse_metric: The positive diagonal of D⁻¹, as a tree like the parameters, or None for the
            identity. A leaf may be anything that broadcasts to its parameter.
        scales: One multiplier of α for each leaf, or None.
        weight_decay: One λ for each leaf, or None.
        regularizers: Pairs of a `Regularizer` and a tree that marks the leaves it applies to.

    Example:
        A stage that measures each leaf's steps against the size of its parameters:

        >>> import jax, jax.numpy as jnp, optax, polyax
        >>> def update(updates, state, params, *, value=None, **extra_args):
        ...     sizes = jax.tree.map(lambda x: jnp.abs(x) + 1, params)
        ...     return polyax.Subproblem.of(updates, value).replace(inverse_metric=sizes), state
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
    inverse_metric: Tree | None = None
    scales: Tree | None = None
    weight_decay: Tree | None = None
    regularizers: tuple[tuple[Regularizer, Tree], ...] = ()
    _products: Any = None  # see `products.remember`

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
        return f"<{_NOT_UPDATES}>"

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse


jax.tree_util.register_pytree_node(Subproblem, _refuse, _refuse)


def leaves(subproblem: Subproblem, params: Tree) -> list[Leaf]:
    """Splits a subproblem by leaf."""
    _trees.check_same_shapes(subproblem.gradient, params)
    structure = _trees.structure(params)

    def column(tree: Tree | None, default: Any = None) -> list[Any]:
        return [default] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)

    casts: dict[Any, jax.Array] = {}  # so that leaves with the same traced setting still share it

    def leaf(param: Any, gradient: Any, slope: Any, inverse: Any, scale: Any, decay: Any) -> Leaf:
        param = _trees.widen(param)

        def array(x: Any) -> jax.Array:
            x = _trees.cast_like(x, param)
            return x if x.shape == param.shape else jnp.broadcast_to(x, param.shape)

        def scalar(x: Any) -> Scalar:
            if not _checks.is_traced(x):
                return float(x)
            return casts.setdefault((id(x), param.dtype), _trees.cast_like(x, param))

        inverse = None if inverse is None else array(inverse)
        return Leaf(param, array(gradient), array(slope), inverse, scalar(scale), scalar(decay))

    return list(
        map(
            leaf,
            column(params),
            column(subproblem.gradient),
            column(subproblem.slope),
            column(subproblem.inverse_metric),
            column(subproblem.scales, 1.0),
            column(subproblem.weight_decay, 0.0),
        )
    )
