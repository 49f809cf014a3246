"""What the stages hand to each other."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax._core.groups import Groups, array_key, setting_key
from polyax._core.leaf import Leaf
from polyax._core.preconditioner import Inverse, Preconditioner, View, in_turn, times
from polyax.regularizers import Regularizer

_NOT_UPDATES = (
    "A polyax.Subproblem is not a tree of updates: only Polyax stages can read it. End the stages "
    "with a closing stage, such as `polyax.truncated_step`, `progress_step` or `linear_step`, and "
    "put Optax transformations before the first stage or after the closing stage, "
    "never between stages."
)


def _refuse(*_: object) -> NoReturn:
    raise TypeError(_NOT_UPDATES)


class _Explained(type):
    def __repr__(cls) -> str:
        # JAX quotes the class or the instance where a tree of parameters meets a Subproblem.
        return f"<class 'polyax.Subproblem'> ({_NOT_UPDATES})"


class Weighing(NamedTuple):
    """A batch, against the usual one.

    Attributes:
        weight: The share of its gradient that counts, apart from the usual clipping.
        rescaling: The factor by which the usual gradient has just grown.
        unclipping: The factor that takes ⟨g, D⁻¹g⟩ to what it would be without any clipping.

    Example:
        The gradients have just halved, and an average of their squares follows:

        >>> import jax.numpy as jnp, polyax
        >>> weighing = polyax.Weighing(*jnp.array([1.0, 0.5, 1.0]))
        >>> subproblem = polyax.Subproblem.of(jnp.ones(2)).replace(weighing=weighing)
        >>> print(subproblem.rescaled(jnp.array(8.0), power=2))
        2.0
    """

    weight: jax.Array
    rescaling: jax.Array
    unclipping: jax.Array


class Handover(NamedTuple):
    """The leaves of a path, which the next stage need not make again, and a stage's findings."""

    groups: Groups
    leaves: tuple[Leaf, ...]
    splits: reductions.Splits
    findings: object


class Inverses(NamedTuple):
    """Groups whose leaves share a preconditioner or have diagonal ones, and the D⁻¹ of each."""

    groups: Groups
    of_groups: Sequence[Inverse | None]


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
        factors: A tree of factors on the moves of the entries, from `Path.handed_on`, or None.
        gap_scale: The factor by which `clip_model` and `mark_outliers` have shortened `slope`, and
            by which the closing stage shortens the gap h − f*, or None.
        clip_factor: The part of that from `clip_model`, for this batch alone.
        outlier: True if `mark_outliers` has found that this batch must not enter any state.
        weighing: What `mark_outliers` has made of a batch that it has not skipped, or None.
        regularizers: Pairs of a `Regularizer` and a tree that marks the leaves it applies to.
        clipped_steps: How many batches have had a `gap_scale`, this one included, or None.
        groups: The leaves that an earlier stage has stacked, or None.
        handover: What `Path.handed_on` has left for the next stage. `replace` drops it.
        complex_like: If the gradient had complex leaves, the tree that it was, and otherwise None.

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
    newest_share: jax.Array | None = None
    inverse_metric: Tree | None = None
    scales: Tree | None = None
    weight_decay: Tree | None = None
    regularizers: tuple[tuple[Regularizer, Tree], ...] = ()
    gap_scale: jax.Array | None = None
    clip_factor: jax.Array | None = None
    clipped_steps: jax.Array | None = None
    outlier: jax.Array | None = None
    groups: Groups | None = None
    factors: Tree | None = None
    weighing: Weighing | None = None
    handover: Handover | None = None
    complex_like: Tree | None = None

    @classmethod
    def of(cls, updates: Tree, value: Scalar | None = None, **extra_args: Any) -> Self:
        """The subproblem under way, or a new one if `updates` holds plain gradients.

        Pass it all the keywords of `update`. It takes the loss from `value` or from `loss`.
        """
        loss = checks.given_loss(extra_args | {"value": value})
        if isinstance(updates, cls):
            missed = loss is not None and updates.value is None and updates.slope_weight is None
            return updates.replace(loss=loss, value=loss) if missed else updates
        gradient = trees.as_real(updates)
        trees.check_real(gradient, "gradients")
        like = None if gradient is updates else updates
        return cls(gradient=gradient, loss=loss, value=loss, slope=gradient, complex_like=like)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        changes.setdefault("handover", None)
        return dataclasses.replace(self, **changes)

    def rescaled(self, average: jax.Array, power: int = 1) -> jax.Array:
        """An average of this power of the earlier gradients, as if they had had today's length."""
        if self.weighing is None:
            return average
        average = trees.widen(average)
        return trees.cast_like(self.weighing.rescaling, average) ** power * average

    def unless_outlier(self, new: Tree, old: Tree) -> Tree:
        """`new`, or `old` if this batch is to be skipped."""
        return new if self.outlier is None else trees.select(self.outlier, old, new)

    def precondition(self, tree: Tree) -> Tree:
        """D⁻¹ times a tree like the parameters."""
        if self.inverse_metric is None:
            return tree
        return jax.tree.map(times, self.inverse_metric, tree)

    def grouped(self, *keys: Sequence[Hashable], has_products: bool = False) -> Groups:
        """The leaves that a stage can treat as one, if they also agree in its own `keys`."""
        groups = self.groups or Groups.of(self.gradient, has_products)
        if self.scales is not None:
            groups = groups.refined([setting_key(x) for x in jax.tree.leaves(self.scales)])
        return groups.refined(*keys)

    def preconditioned(self, groups: Groups, inverses: Sequence[Inverse]) -> Self:
        """A copy with one D⁻¹ for each of the groups, as an array or a `Preconditioner`.

        If there is a preconditioner already, this one acts on what that one gives.
        """
        following = self._with_inverses(groups, inverses)
        if self.inverse_metric is not None:
            groups, later = following.inverses(self.inverses(groups).groups)
            earlier = self.inverses(groups).of_groups
            following = self._with_inverses(groups, list(map(in_turn, earlier, later)))
        return following._with_diagonals()

    def _with_inverses(self, groups: Groups, inverses: Sequence[Inverse]) -> Self:
        def members(inverse: Inverse, count: int) -> Sequence[Inverse]:
            if not isinstance(inverse, Preconditioner):
                return groups.members(inverse, count)
            if count == 1:
                return [inverse]
            return [View(inverse, place, count) for place in range(count)]

        counts = map(len, groups.places)
        inverse_metric = groups.scatter(map(members, inverses, counts), self.gradient)
        return self.replace(inverse_metric=inverse_metric, groups=groups)

    def regularized(self, regularizers: Sequence[tuple[Regularizer, Tree]]) -> Self:
        """A copy with these `regularizers`."""
        return self.replace(regularizers=tuple(regularizers))._with_diagonals()

    def _with_diagonals(self) -> Self:
        """Gives the leaves of a regularizer a diagonal D, in which its `prox` is known."""

        def diagonal(gradient: jax.Array, inverse: Inverse, *marks: bool) -> Inverse:
            if isinstance(inverse, Preconditioner) and any(marks):
                return inverse.diagonal(gradient)
            return inverse

        if self.inverse_metric is None or not self.regularizers:
            return self
        masks = (mask for _, mask in self.regularizers)
        inverse_metric = jax.tree.map(diagonal, self.gradient, self.inverse_metric, *masks)
        return self.replace(inverse_metric=inverse_metric)

    def inverses(self, groups: Groups) -> Inverses:
        """The inverse of `preconditioned`, for groups that are no larger than these."""
        if self.inverse_metric is None:
            return Inverses(groups, [None] * len(groups.places))
        gradients = jax.tree.leaves(self.gradient)
        of_leaves = trees.structure(self.gradient).flatten_up_to(self.inverse_metric)

        def key(number: int) -> Hashable:
            inverse = of_leaves[number]
            if isinstance(inverse, View) and inverse.place is not None:
                return "in", id(inverse.whole)
            if isinstance(inverse, Preconditioner):
                return number
            is_whole = jnp.shape(inverse) == jnp.shape(gradients[number])
            return array_key(inverse) if is_whole else number

        groups = groups.refined([key(number) for number in range(len(of_leaves))])

        def joined(members: list[Any]) -> Inverse:
            if len(members) == 1 or not isinstance(members[0], View):
                return groups.stacked(members)
            if len(members) == members[0].count:
                return members[0].whole
            return members[0].whole.take(np.array([view.place for view in members]))

        return Inverses(groups, [joined([of_leaves[i] for i in own]) for own in groups.places])

    def __repr__(self) -> str:
        return f"<{_NOT_UPDATES}>"

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse


jax.tree_util.register_pytree_node(Subproblem, _refuse, _refuse)
