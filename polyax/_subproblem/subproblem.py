"""What the stages hand to each other."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp

from polyax._base import checks, trees
from polyax._base.aliases import Scalar, Tree
from polyax._subproblem.rotation import RotatedMetric, Rotation
from polyax.regularizers import Regularizer

_NOT_UPDATES = (
    "A polyax.Subproblem is not a tree of updates: only Polyax stages can read it. End the stages "
    "with a closing stage, `polyax.truncated_step`, `progress_step` or `linear_step`, and put "
    "Optax transformations before the first stage or after the closing stage, never between stages."
)


class Leaf(NamedTuple):
    """One leaf's share of a `Subproblem`, in working precision.

    With a `rotation`, `inverse_metric` is diagonal in its basis, and `direction` is D⁻¹d, which is
    then too dear to compute for each trial step. `turned` has the gradient and the slope in that
    basis.
    """

    param: jax.Array
    gradient: jax.Array
    slope: jax.Array
    inverse_metric: jax.Array | None
    scale: Scalar
    weight_decay: Scalar
    rotation: Rotation | None = None
    direction: jax.Array | None = None
    turned: tuple[jax.Array, jax.Array] | None = None

    @property
    def frozen(self) -> bool:
        return checks.is_known_zero(self.scale)

    def precondition(self, array: Any) -> jax.Array:
        """Multiplies by the diagonal of D⁻¹, in the basis in which it has one."""
        return array if self.inverse_metric is None else array * self.inverse_metric

    def step(self, length: Any) -> jax.Array:
        """`length` times D⁻¹d."""
        if self.direction is None:
            return self.precondition(length * self.slope)
        return length * self.direction

    def leaning(self, share: float) -> Self:
        """The leaf whose slope has this share of the newest gradient, as in Nesterov's method."""
        leaning = self._replace(slope=(1 - share) * self.slope + share * self.gradient)
        if self.rotation is None or self.turned is None:
            return leaning
        gradient, slope = self.turned
        slope = (1 - share) * slope + share * gradient
        direction = self.rotation.backward(self.precondition(slope))
        return leaning._replace(direction=direction, turned=(gradient, slope))

    def shortened(self, factors: jax.Array) -> Self:
        """The leaf whose D⁻¹d is multiplied by these factors, entry by entry."""
        if self.direction is None:
            return self._replace(inverse_metric=self.precondition(factors))
        return self._replace(direction=factors * self.direction)

    def in_basis(self) -> tuple[jax.Array, jax.Array]:
        """The gradient and the slope, in the basis in which D is diagonal."""
        return self.turned or (self.gradient, self.slope)

    def squares(self, array: jax.Array, unit: Any = 1.0) -> jax.Array:
        """Terms that add up to `unit ⟨array, D⁻¹array⟩`."""
        if self.rotation is not None:
            array = self.in_basis()[1] if array is self.slope else self.rotation.forward(array)
        return array * self.precondition(array * trees.cast_like(unit, array))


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
            identity. A leaf may be anything that broadcasts to its parameter. After
            `precondition_by_soap`, that of a matrix is no array, and can only be multiplied by a
            scalar or replaced. `precondition` applies a metric of either kind.
        scales: One multiplier of α for each leaf, or None.
        weight_decay: One λ for each leaf, or None.
        gap_scale: The factor by which `clip_model` has shortened `slope`, and by which the closing
            stage shortens the gap h − f*, or None.
        regularizers: Pairs of a `Regularizer` and a tree that marks the leaves it applies to.

    Example:
        A stage that measures each leaf's steps against the size of its parameters:

        >>> import jax, jax.numpy as jnp, optax, polyax
        >>> def update(updates, state, params, **extra_args):
        ...     sizes = jax.tree.map(lambda x: jnp.abs(x) + 1, params)
        ...     subproblem = polyax.Subproblem.of(updates, **extra_args)
        ...     return subproblem.replace(inverse_metric=sizes), state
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
    gap_scale: jax.Array | None = None
    _clipped_steps: Any = None  # see `averaging.AverageModelState`
    _newest_share: Any = None  # of this batch's gradient in `slope`, if that is an average
    _outlier: Any = None  # see `outliers`
    _products: Any = None  # see `inner_products.remember`

    @classmethod
    def of(cls, updates: Any, value: Scalar | None = None, **extra_args: Any) -> Self:
        """The subproblem under way, or a new one if `updates` holds plain gradients.

        Pass it all the keywords of `update`. It takes the loss from `value` or from `loss`.
        """
        loss = checks.given_loss(extra_args | {"value": value})
        if isinstance(updates, cls):
            missed = loss is not None and updates.value is None and updates.slope_weight is None
            return updates.replace(loss=loss, value=loss) if missed else updates
        trees.check_real(updates, "gradients")
        return cls(gradient=updates, loss=loss, value=loss, slope=updates)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def precondition(self, tree: Tree) -> Tree:
        """D⁻¹ times a tree like the parameters."""

        def apply(array: Any, inverse: Any) -> jax.Array:
            if isinstance(inverse, RotatedMetric):
                return inverse.apply(array)
            return inverse * array

        return (
            tree if self.inverse_metric is None else jax.tree.map(apply, tree, self.inverse_metric)
        )

    def __repr__(self) -> str:
        return f"<{_NOT_UPDATES}>"

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse


jax.tree_util.register_pytree_node(Subproblem, _refuse, _refuse)


def has_terms(subproblem: Subproblem) -> bool:
    """Whether a stage has put more into it than one batch's linear model."""
    terms = subproblem.slope_weight, subproblem.inverse_metric, subproblem.scales
    return any(t is not None for t in (*terms, subproblem.weight_decay)) or bool(
        subproblem.regularizers
    )


def diagonal_where_regularized(subproblem: Subproblem) -> Subproblem:
    """Gives the leaves of a regularizer a diagonal metric, in which its `prox` is known."""

    def flatten(inverse: Any, *marks: bool) -> Any:
        return inverse.diagonal() if isinstance(inverse, RotatedMetric) and any(marks) else inverse

    metric = subproblem.inverse_metric
    if not any(isinstance(inverse, RotatedMetric) for inverse in jax.tree.leaves(metric)):
        return subproblem
    masks = (mask for _, mask in subproblem.regularizers)
    return subproblem.replace(inverse_metric=jax.tree.map(flatten, metric, *masks))


def leaves(subproblem: Subproblem, params: Tree) -> list[Leaf]:
    """Splits a subproblem by leaf."""
    trees.check_same_shapes(subproblem.gradient, params)
    structure = trees.structure(params)

    def column(tree: Tree | None, default: Any = None) -> list[Any]:
        return [default] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)

    casts: dict[Any, jax.Array] = {}  # so that leaves with the same traced setting still share it

    def leaf(param: Any, gradient: Any, slope: Any, inverse: Any, scale: Any, decay: Any) -> Leaf:
        param = trees.widen(param)

        def array(x: Any) -> jax.Array:
            x = trees.cast_like(x, param)
            return x if x.shape == param.shape else jnp.broadcast_to(x, param.shape)

        def scalar(x: Any) -> Scalar:
            if not checks.is_traced(x):
                return float(x)
            return casts.setdefault((id(x), param.dtype), trees.cast_like(x, param))

        plain, settings = (param, array(gradient), array(slope)), (scalar(scale), scalar(decay))
        if not isinstance(inverse, RotatedMetric):
            return Leaf(*plain, None if inverse is None else array(inverse), *settings)
        turned = array(inverse.turned(gradient)), array(inverse.turned(slope))
        direction = inverse.rotation.backward(array(inverse.inverse) * turned[1])
        return Leaf(*plain, array(inverse.inverse), *settings, inverse.rotation, direction, turned)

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
