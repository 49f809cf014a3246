"""Euclidean norms, of the whole tree or of groups, which vanish a group at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from polyax._base import checks, numerics, trees
from polyax.regularizers._base import Joint, Leafwise, Regularizer, scalar_like
from polyax.regularizers._secular import Arrays, add_all, secular_root
from polyax.regularizers._separable import L1


def _shrink(point: jax.Array, norm: jax.Array, threshold: jax.Array) -> jax.Array:
    """The proximal point, from the `norm` that its group ends up with."""
    return point * numerics.divide(norm, norm + threshold, at_zero=1.0)


def _shortened(norm: jax.Array, threshold: jax.Array) -> jax.Array:
    return jnp.where(norm <= threshold, 0, norm - threshold)


class L2(Joint):
    def __init__(self, strength: ArrayLike) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)

    def _value(self, leaves: Arrays, eps: float) -> jax.Array:
        norm = numerics.sqrt(add_all([leaf**2 for leaf in leaves]))
        return scalar_like("strength", self.strength, norm) * norm

    def _prox(self, leaves: Arrays, steps: Arrays | jax.Array) -> Arrays:
        strength = scalar_like("strength", self.strength, leaves[0])
        if isinstance(steps, list):
            thresholds = [strength * step for step in steps]
            norm = secular_root(leaves, thresholds)
        else:
            thresholds = [strength * steps] * len(leaves)
            norm = _shortened(numerics.sqrt(add_all([x**2 for x in leaves])), thresholds[0])
        return [_shrink(x, norm, t) for x, t in zip(leaves, thresholds, strict=True)]


class GroupLasso(Leafwise):
    static = ("labels", "axis")

    def __init__(self, strength: ArrayLike, groups: Sequence[Any] | None, axis: int) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)
        self.labels = None if groups is None else _number_labels(groups)
        self.axis = checks.whole_number("axis", axis, minimum=-64)

    def _grouping(
        self, leaf: jax.Array
    ) -> tuple[Callable[[Arrays], jax.Array], Callable[[jax.Array], jax.Array]]:
        """The functions that add a leaf's entries up by group, and hand a group's value back."""
        if not -leaf.ndim <= self.axis < leaf.ndim:
            raise ValueError(
                f"The group lasso slices along axis {self.axis}, which a leaf of shape "
                f"{leaf.shape} lacks. Leave the leaf out with a `mask`."
            )
        axis = self.axis % leaf.ndim
        others = tuple(a for a in range(leaf.ndim) if a != axis)
        if self.labels is None:
            return lambda xs: xs[0].sum(others), lambda values: jnp.expand_dims(values, others)
        if len(self.labels) != leaf.shape[axis]:
            raise ValueError(
                f"`groups` has {len(self.labels)} labels, but a leaf of shape {leaf.shape} has "
                f"{leaf.shape[axis]} slices along axis {self.axis}."
            )
        labels = np.asarray(self.labels, np.int32)
        count = max(self.labels) + 1
        return (
            lambda xs: jax.ops.segment_sum(xs[0].sum(others), labels, count),
            lambda values: jnp.expand_dims(values[labels], others),
        )

    def _strengths(self, norms: jax.Array) -> jax.Array:
        if jnp.shape(self.strength) not in ((), norms.shape):
            raise ValueError(
                f"`strength` must be a scalar or have one entry for each of the {norms.size} "
                f"groups, but has shape {jnp.shape(self.strength)}."
            )
        return trees.cast_like(self.strength, norms) * jnp.ones_like(norms)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        norms = numerics.sqrt(self._grouping(leaf)[0]([leaf**2]))
        return self._strengths(norms) * norms

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        pool, spread = self._grouping(leaf)
        norms = numerics.sqrt(pool([leaf**2]))
        strengths = self._strengths(norms)
        thresholds = step * spread(strengths)
        if step.ndim:
            norms = secular_root([leaf], [thresholds], pool, spread)
        else:
            norms = _shortened(norms, step * strengths)
        return _shrink(leaf, spread(norms), thresholds)


def _is_label(label: ArrayLike) -> bool:
    return isinstance(label, int | str) or not np.ndim(label)


def _number_labels(groups: Sequence[Any]) -> tuple[int, ...]:
    """Renames the labels 0, 1, ... in their sorted order."""
    typed = isinstance(groups, np.ndarray) and groups.dtype != object
    labels = np.asarray(groups, dtype=None if typed else object)
    if labels.ndim != 1 or not labels.size or not (typed or all(map(_is_label, labels))):
        raise ValueError(
            "`groups` must give one label for each slice, such as [0, 0, 1, 1, 1] for the groups "
            f"{{0, 1}} and {{2, 3, 4}}, but got {groups!r}."
        )
    return tuple(np.unique(np.asarray(groups), return_inverse=True)[1].tolist())


class SparseGroupLasso(Leafwise):
    def __init__(
        self, l1: ArrayLike, group: ArrayLike, groups: Sequence[Any] | None, axis: int
    ) -> None:
        self.l1 = L1(checks.array_in("l1", l1, checks.NONNEGATIVE))
        self.group = GroupLasso(checks.array_in("group", group, checks.NONNEGATIVE), groups, axis)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return jnp.sum(self.l1.leaf_value(leaf)) + jnp.sum(self.group.leaf_value(leaf))

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        # Shrinking a group changes no sign, so the two compose under any diagonal preconditioner.
        return self.group.leaf_prox(self.l1.leaf_prox(leaf, step), step)


def l2(strength: ArrayLike) -> Regularizer:
    """`strength ‖x‖`, the Euclidean norm of all the leaves together, not squared.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.l2(2.5)
        >>> print(regularizer.prox(jnp.array([3.0, 4.0])).round(4))
        [1.5 2. ]
    """
    return L2(strength)


def group_lasso(
    strength: ArrayLike, groups: Sequence[Any] | None = None, *, axis: int = 0
) -> Regularizer:
    """`strength Σ_G ‖x_G‖`, which sets whole groups to exactly zero.

    Each leaf is cut into slices along `axis`. For a Flax kernel, axis 0 removes inputs and axis −1
    removes units.

    Args:
        strength: At least 0. A scalar, or one value for each group in the sorted order of labels.
        groups: One label for each slice; slices with equal labels form a group. By default each
            slice is a group, which for a vector gives the ℓ1 norm.
        axis: The axis along which to slice.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> penalty = polyax.regularizers.group_lasso(2.5, groups=[0, 0, 1])
        >>> print(penalty.prox(jnp.array([3.0, 4.0, 1.0])))
        [1.5 2.  0. ]
    """
    return GroupLasso(strength, groups, axis)


def sparse_group_lasso(
    l1: ArrayLike, group: ArrayLike, groups: Sequence[Any] | None = None, *, axis: int = 0
) -> Regularizer:
    """`l1 ‖x‖₁ + group Σ_G ‖x_G‖`, with the groups of `group_lasso`.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.sparse_group_lasso(1.0, 2.5, groups=[0, 0, 0, 1])
        >>> print(regularizer.prox(jnp.array([4.0, 5.0, 0.5, 3.0])).round(4))
        [1.5 2.  0.  0. ]
    """
    return SparseGroupLasso(l1, group, groups, axis)
