"""What the stages hand to each other."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import optax

from polyax._base import checks, groups, trees
from polyax._base.aliases import Scalar, Transformation, Tree
from polyax._base.groups import Groups
from polyax._subproblem.preconditioner import Preconditioner
from polyax.regularizers import Regularizer

_NOT_UPDATES = (
    "A polyax.Subproblem is not a tree of updates: only Polyax stages can read it. End the stages "
    "with a closing stage, such as `polyax.truncated_step`, `progress_step` or `linear_step`, and "
    "put Optax transformations before the first stage or after the closing stage, "
    "never between stages."
)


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
        newest_share: The share of this batch's gradient in `slope`, if that is an average.
        inverse_metric: D⁻¹, as a tree like the parameters, or None for the identity. A leaf is a
            positive diagonal that broadcasts to its parameter, or a `Preconditioner`.
        scales: One multiplier of α for each leaf, or None.
        weight_decay: One λ for each leaf, or None.
        gap_scale: The factor by which `clip_model` has shortened `slope`, and by which the closing
            stage shortens the gap h − f*, or None.
        clip_factor: The `gap_scale` of this batch alone, before any average.
        outlier: True if `mark_outliers` has found that this batch must not enter any state.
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
    newest_share: Any = None
    clip_factor: Any = None
    outlier: Any = None
    _clipped_steps: Any = None  # see `averaging.AverageModelState`
    _products: Any = None  # see `inner_products.remember`
    _groups: Groups | None = None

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
            if isinstance(inverse, Preconditioner):
                return inverse.from_basis(inverse.apply(inverse.to_basis(trees.widen(array))))
            return inverse * array

        inverses = self.inverse_metric
        return tree if inverses is None else jax.tree.map(apply, tree, inverses)

    def _grouped(self, *keys: Any, dear: bool = False) -> Groups:
        """The leaves that a stage can treat as one, if they also agree in its own `keys`."""
        scales = [] if self.scales is None else [[*map(groups.same, jax.tree.leaves(self.scales))]]
        return (self._groups or Groups.of(self.gradient, dear)).refined(*scales, *keys)

    def __repr__(self) -> str:
        return f"<{_NOT_UPDATES}>"

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse


jax.tree_util.register_pytree_node(Subproblem, _refuse, _refuse)
Handed = tuple[Subproblem, Any]  # to the next stage, and to this one's next step


def stage(init: Callable[[Tree], Any], fill_in: Callable[..., Handed]) -> Transformation:
    def update(updates: Any, state: Any, params: Tree = None, **extra_args: Any) -> Handed:
        return fill_in(Subproblem.of(updates, **extra_args), state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def has_terms(subproblem: Subproblem) -> bool:
    """Whether a stage has put more into it than one batch's linear model."""
    terms = subproblem.slope_weight, subproblem.inverse_metric, subproblem.scales
    penalized = subproblem.weight_decay is not None or bool(subproblem.regularizers)
    return penalized or any(term is not None for term in terms)


def diagonal_where_regularized(subproblem: Subproblem) -> Subproblem:
    """Gives the leaves of a regularizer a diagonal D, in which its `prox` is known."""

    def flatten(gradient: Any, inverse: Any, *marks: bool) -> Any:
        held = isinstance(inverse, Preconditioner) and any(marks)
        return inverse.diagonal(gradient) if held else inverse

    if subproblem.inverse_metric is None or not subproblem.regularizers:
        return subproblem
    masks = (mask for _, mask in subproblem.regularizers)
    inverses = jax.tree.map(flatten, subproblem.gradient, subproblem.inverse_metric, *masks)
    return subproblem.replace(inverse_metric=inverses)
