"""A subproblem, leaf by leaf."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, groups, numerics, reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax._base.groups import Groups
from polyax._subproblem.preconditioner import Preconditioner, View
from polyax._subproblem.subproblem import Subproblem


class Leaf(NamedTuple):
    """The share of one leaf in working precision, or that of a stack of several `members`.

    A step goes along D⁻¹ times the `aim`, which is the slope with a share `lean` of the gradient.
    With a `Preconditioner`, `inverse_metric` acts in its basis, `turned` has the gradient and the
    slope there, and `direction` is that of the step, which is too dear to compute twice.
    """

    members: int
    param: jax.Array
    gradient: jax.Array
    slope: jax.Array
    inverse_metric: Any
    scale: Scalar
    weight_decay: Scalar
    lean: float = 0.0
    turned: tuple[jax.Array, jax.Array] | None = None
    direction: jax.Array | None = None

    @property
    def frozen(self) -> bool:
        return checks.is_known_zero(self.scale)

    def aim(self, gradient: jax.Array, slope: jax.Array) -> jax.Array:
        return (1 - self.lean) * slope + self.lean * gradient if self.lean else slope

    def precondition(self, array: Any) -> jax.Array:
        """D⁻¹ times an array that is `in_basis`."""
        if isinstance(self.inverse_metric, Preconditioner):
            return self.inverse_metric.apply(array)
        return array if self.inverse_metric is None else array * self.inverse_metric

    def in_basis(self) -> tuple[jax.Array, jax.Array]:
        return self.turned or (self.gradient, self.slope)

    def step(self, length: Any) -> jax.Array:
        if self.direction is None:
            return self.precondition(length * self.aim(self.gradient, self.slope))
        return length * self.direction

    def plain(self) -> Self:
        """Arrays and numbers alone, which is enough for `step`."""
        return self if self.direction is None else self._replace(inverse_metric=None, turned=None)

    def shortened(self, factors: jax.Array | None) -> Self:
        """The leaf whose step is multiplied by these factors, entry by entry."""
        if factors is None:
            return self
        if self.direction is None:
            return self._replace(inverse_metric=self.precondition(factors))
        return self._replace(direction=factors * self.direction)

    def sums(self, *terms: jax.Array) -> tuple[jax.Array, ...]:
        """For each term, a vector with each leaf's sum."""
        if self.members > 1:
            return jax.vmap(reductions.sums)(*terms)
        return tuple(part[None] for part in reductions.sums(*terms))

    def spread(self, vector: jax.Array) -> jax.Array:
        """One number for each leaf, shaped to multiply its entries."""
        shape = (-1, *[1] * (self.param.ndim - 1)) if self.members > 1 else ()
        return trees.cast_like(vector, self.param).reshape(shape)

    def under(self, preconditioner: Preconditioner) -> Self:
        turned = preconditioner.to_basis(self.gradient), preconditioner.to_basis(self.slope)
        inverse: Any = preconditioner
        if (image := inverse.apply(aim := self.aim(*turned))).shape != aim.shape:
            raise ValueError(f"A `Preconditioner` turns the shape {aim.shape} into {image.shape}.")
        if not preconditioner.linear:
            inverse = self.spread(numerics.divide(*self.sums(aim * image, aim**2)))
        direction = trees.cast_like(preconditioner.from_basis(image), self.param)
        return self._replace(inverse_metric=inverse, turned=turned, direction=direction)


def inverses(subproblem: Subproblem, parts: Groups) -> tuple[Groups, list[Any]]:
    """The groups whose leaves share a preconditioner or have diagonal ones, and each one's."""
    if subproblem.inverse_metric is None:
        return parts, [None] * len(parts.places)
    column = trees.structure(subproblem.gradient).flatten_up_to(subproblem.inverse_metric)

    def key(number: int, own: Any, gradient: Any) -> Any:
        if isinstance(own, View) and own.place is not None:
            return "in", id(own.whole)
        whole = not isinstance(own, Preconditioner) and jnp.shape(own) == jnp.shape(gradient)
        return groups.kind(own) if whole else number

    def joined(members: list[Any]) -> Any:
        if len(members) == 1 or not isinstance(members[0], View):
            return parts.stacked(members)
        whole, places = members[0].whole, np.array([view.place for view in members])
        return whole if len(places) == len(whole.unstack()) else whole.take(places)

    gradients = jax.tree.leaves(subproblem.gradient)
    parts = parts.refined([*map(key, range(len(column)), column, gradients)])
    return parts, [joined([column[i] for i in places]) for places in parts.places]


def split(subproblem: Subproblem, params: Tree, lean: float = 0.0) -> tuple[Groups, list[Leaf]]:
    """The leaves, in the groups that the stages have made, as far as their settings agree."""
    trees.check_same_shapes(subproblem.gradient, params)
    structure = trees.structure(params)

    def column(tree: Tree | None, default: Any = None) -> list[Any]:
        return [default] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)

    arrays = column(params), column(subproblem.gradient), column(subproblem.slope)
    settings = column(subproblem.scales, 1.0), column(subproblem.weight_decay, 0.0)
    held = [[(i + 1) * x for i, x in enumerate(column(m))] for _, m in subproblem.regularizers]
    keys = [[*map(groups.kind, x)] for x in arrays] + [[*map(groups.same, x)] for x in settings]
    parts = subproblem._groups or Groups.apart(structure.num_leaves)
    parts, found = inverses(subproblem, parts.refined(*keys, *held))
    casts: dict[Any, jax.Array] = {}  # so that leaves with the same traced setting still share it

    def leaf(places: list[int], inverse: Any) -> Leaf:
        param, gradient, slope = (parts.stacked([x[i] for i in places]) for x in arrays)
        param = trees.widen(param)

        def array(x: Any) -> jax.Array:
            if getattr(x, "dtype", None) != param.dtype or not isinstance(x, jax.Array):
                x = trees.cast_like(x, param)
            return x if x.shape == param.shape else jnp.broadcast_to(x, param.shape)

        def scalar(x: Any) -> Scalar:
            if not checks.is_traced(x):
                return float(x)
            return casts.setdefault((id(x), param.dtype), trees.cast_like(x, param))

        scale, decay = (scalar(x[places[0]]) for x in settings)
        plain = Leaf(len(places), param, array(gradient), array(slope), None, scale, decay, lean)
        if isinstance(inverse, Preconditioner):
            return plain.under(inverse)
        return plain if inverse is None else plain._replace(inverse_metric=array(inverse))

    return parts, [*map(leaf, parts.places, found)]
