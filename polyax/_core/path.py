"""The curve on which the solution of a subproblem lies."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, reductions, slices, trees
from polyax._base.aliases import Scalar, Tree
from polyax._core.groups import Groups, array_key, setting_key
from polyax._core.leaf import Leaf, finite_rate, plain, shortened, with_directions
from polyax._core.preconditioner import Inverse, Preconditioner
from polyax._core.subproblem import Handover, Subproblem
from polyax.regularizers import Regularizer
from polyax.regularizers._base import Leafwise, check_unsplit

T = TypeVar("T")


class Step(NamedTuple):
    """A point on a `Path`.

    Attributes:
        moves: x⁺ − x for each of the path's `leaves`, in working precision.

    Example:
        A rule that moves no entry by more than 1:

        >>> import jax.numpy as jnp, polyax
        >>> def clipped(path, state):
        ...     return polyax.Step([move.clip(-1, 1) for move in path.step(0.5).moves]), state
        >>> tx = polyax.step_with(polyax.StepRule(lambda _: (), clipped))
        >>> x = jnp.array([1.0, 8.0])
        >>> print(tx.update(x, tx.init(x), x)[0])
        [-0.5 -1. ]
    """

    moves: list[jax.Array]


class Regularized(NamedTuple):
    """A regularizer, and the numbers of the `leaves` that it moves. None of them is a stack."""

    regularizer: Regularizer
    numbers: list[int]

    @property
    def leafwise(self) -> bool:
        """Whether it is a sum of one term for each leaf."""
        return isinstance(self.regularizer, Leafwise)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The steps among which a `StepRule` chooses. For a step size τ and a learning rate α ≥ τ,

        x⁺ = prox(s (x − τ m D⁻¹d)),    s = 1 / (1 + α m λ).

    m is the leaf's multiplier, and the proximal operator takes the step s m α D⁻¹.

    Attributes:
        subproblem: What the stages have made, with the `loss` and the model's `value`.
        params: x, or None if `update` got none.
        keywords: The other keywords of `update`.
        groups: The leaves of the parameters that are treated as one.
        leaves: A `Leaf` for each of those groups.
        splits: For each axis along which JAX does not track the arrays, the leaves that are split.
        findings: What the stage before has `handed_on`, or None.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> x = jnp.array([1.0, 2.0])
        >>> path = polyax.Path.of(polyax.Subproblem.of(2 * x, value=x @ x), x)
        >>> print(path.loss, path.steepness)
        5.0 20.0
        >>> print(path.updates(path.step(0.25)))
        [-0.5 -1. ]
    """

    subproblem: Subproblem
    params: Tree
    keywords: Mapping[str, Any]
    groups: Groups
    leaves: tuple[Leaf, ...]
    splits: reductions.Splits = dataclasses.field(default_factory=dict)
    findings: object = None

    @classmethod
    def of(
        cls,
        subproblem: Subproblem,
        params: Tree,
        keywords: Mapping[str, Any] | None = None,
    ) -> Self:
        """The path from `params`, in the groups that the stages have made."""
        if subproblem.handover is not None:
            return cls(subproblem, params, keywords or {}, *subproblem.handover)
        groups, leaves = _split(subproblem, params)
        splits = reductions.splits([leaf.gradient for leaf in leaves], subproblem.loss)
        return cls(subproblem, params, keywords or {}, groups, tuple(leaves), splits)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def handed_on(self, factors: Sequence[jax.Array], findings: object = None) -> Subproblem:
        """For a stage that is not the closing one: the subproblem, with `factors` on every step.

        They are as in `step`. If the next stage makes a path, that has the `findings`.
        """
        if self.subproblem.factors is not None:
            raise ValueError("This chain sets factors on the steps twice. Keep one of the stages.")
        leaves = tuple(map(shortened, self.leaves, factors))
        return self.subproblem.replace(
            factors=self.groups.unstack(factors, self._like),
            groups=self.groups,
            handover=Handover(self.groups, leaves, self.splits, findings),
        )

    @property
    def _like(self) -> Tree:
        return self.subproblem.gradient if self.params is None else self.params

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """That of a sum over all the leaves."""
        return trees.working_dtype(self._like)

    @property
    def loss(self) -> jax.Array:
        """The loss of this batch. Without one, this is an error that says how to pass it."""
        loss = checks.required("value", self.subproblem.loss, "This step-size rule")
        return jnp.asarray(loss, self.dtype)

    @property
    def steepness(self) -> jax.Array:
        """⟨d, m D⁻¹d⟩, by which the loss falls for each unit of τ, allowing for any clipping."""

        def of_leaf(leaf: Leaf) -> jax.Array | None:
            return None if leaf.frozen else leaf.scale * jnp.sum(leaf.falls())

        total = self.total(map(of_leaf, self.leaves))
        return total if self.subproblem.gap_scale is None else total / self.subproblem.gap_scale

    @property
    def penalty(self) -> jax.Array:
        """φ(x), without weight decay. A constraint counts as 0, also at a start outside it."""
        terms: list[jax.Array | None] = [None] * len(self.leaves)
        for regularized in self.regularized:
            # The terms of leaves that are split among devices are summed over those.
            parts = [[i] for i in regularized.numbers]
            for numbers in parts if regularized.leafwise else [regularized.numbers]:
                params = self._as_tree({i: self.leaves[i].param for i in numbers})
                term = regularized.regularizer.value(params)
                terms[numbers[0]] = jnp.where(term == jnp.inf, 0, term)
        return self.total(terms)

    @functools.cached_property
    def regularized(self) -> tuple[Regularized, ...]:
        """Each regularizer that has leaves to move."""
        with_leaves = []
        for regularizer, mask in self.subproblem.regularizers:
            marks = jax.tree.leaves(mask)
            marked = [i for i, places in enumerate(self.groups.places) if marks[places[0]]]
            numbers = [i for i in marked if not self.leaves[i].frozen]
            if numbers:
                with_leaves.append(Regularized(regularizer, numbers))
        return tuple(with_leaves)

    def each(self, function: Callable[..., T], *columns: Sequence[Any]) -> list[T]:
        """Calls a function on each `Leaf`, and on its entry in each of the `columns`.

        Small leaves that are alike come as one stack, so the function must work entry by entry, or
        sum with `Leaf.sums`. It is traced once for each kind of leaf, and so gets arrays alone: it
        can take a `step`, but cannot apply a `Preconditioner`.
        """
        return Groups.map(function, list(map(plain, self.leaves)), *columns)

    def total(self, scalars: Iterable[jax.Array | None]) -> jax.Array:
        """Adds a scalar or None for each `Leaf`, with other devices' shares of a split one."""
        if self.splits:
            zero = jnp.zeros((), self.dtype)
            return jnp.sum(self.joined([(zero if x is None else x)[None] for x in scalars]))
        return reductions.total(scalars, self.dtype, self.subproblem.loss)

    def joined(self, vectors: Sequence[jax.Array]) -> jax.Array:
        """The `Leaf.sums` of all the leaves end to end, with other devices' shares of each."""
        params = [leaf.param for leaf in self.leaves]
        vector = reductions.each(vectors, params, self.dtype, self.subproblem.loss)
        return reductions.with_other_shards(vector, self.splits)

    def by_leaf(self, vector: jax.Array) -> list[jax.Array]:
        """The inverse of `joined`."""
        return slices.pieces(vector, [leaf.members for leaf in self.leaves], apart=True)

    def step(
        self,
        size: Scalar,
        rate: Scalar | None = None,
        factors: Sequence[jax.Array | None] | None = None,
    ) -> Step:
        """The step of size τ, at the learning rate α, which is τ by default.

        `factors` shorten it entry by entry, before any proximal operator. They are what a function
        of one leaf gave through `each`.
        """
        if self.subproblem.weight_decay is not None or self.subproblem.regularizers:
            checks.required("params", self.params, "A proximal step")
        learning_rate = size if rate is None else rate
        factors = factors or [None] * len(self.leaves)

        def move(leaf: Leaf, own_factors: jax.Array | None) -> jax.Array:
            decay, gain = leaf.shrinkage(learning_rate)
            downhill = shortened(leaf, own_factors).step(-trees.cast_like(size, leaf.param) * gain)
            return downhill if decay is None else downhill - decay * leaf.param

        moves = self.each(move, factors)
        for regularized in self.regularized:
            leaves = {i: shortened(self.leaves[i], factors[i]) for i in regularized.numbers}
            targets = {i: leaf.param + moves[i] for i, leaf in leaves.items()}
            points = self._prox(regularized, leaves, targets, learning_rate)
            for i, point in zip(regularized.numbers, points, strict=True):
                # The last term keeps a projection from hiding an infinite gradient.
                moves[i] = point - leaves[i].param + 0 * jax.lax.stop_gradient(targets[i])
        return Step(list(map(_unless_frozen, self.leaves, moves)))

    def updates(self, step: Step) -> Tree:
        """The step as a tree with the structure and the dtypes of the parameters."""
        params = jax.tree.leaves(self._like)
        pairs = zip(step.moves, self.groups.places, strict=True)
        moves = [trees.cast_like(move, params[places[0]]) for move, places in pairs]
        return self.groups.unstack(moves, self._like)

    def _as_tree(self, arrays: Mapping[int, jax.Array]) -> Tree:
        """A tree like the parameters, with None for the leaves that have no array."""
        by_place = {self.groups.places[i][0]: array for i, array in arrays.items()}
        structure = trees.structure(self._like)
        return structure.unflatten(map(by_place.get, range(structure.num_leaves)))

    def _prox(
        self,
        regularized: Regularized,
        leaves: dict[int, Leaf],
        targets: dict[int, jax.Array],
        rate: Scalar,
    ) -> Sequence[jax.Array]:
        regularizer = regularized.regularizer
        axes = reductions.split_axes([leaf.param for leaf in self.leaves], self.subproblem.loss)
        steps = {}
        for i, leaf in leaves.items():
            check_unsplit(regularizer, axes[i])
            steps[i] = leaf.precondition(finite_rate(rate, leaf.param) * leaf.shrinkage(rate).gain)
            # A regularizer of all the leaves together cannot leave one out at run time.
            if not regularized.leafwise and checks.is_traced(leaf.scale):
                targets = targets | {i: jnp.where(leaf.scale == 0, jnp.nan, targets[i])}
        settings = {(setting_key(x.scale), setting_key(x.weight_decay)) for x in leaves.values()}
        first = regularized.numbers[0]
        if len(settings) == 1 and leaves[first].inverse_metric is None:  # one step for all entries
            return jax.tree.leaves(regularizer.prox(self._as_tree(targets), steps[first]))
        points = regularizer.scaled_prox(self._as_tree(targets), self._as_tree(steps))
        return jax.tree.leaves(points)


def _unless_frozen(leaf: Leaf, move: jax.Array) -> jax.Array:
    if checks.is_traced(leaf.scale):
        return jnp.where(leaf.scale == 0, -0.0, move)
    return trees.no_update(leaf.param) if leaf.frozen else move


def _without_masks(param: jax.Array) -> jax.Array:
    """An entry of −inf is a mask. Its gradient is 0, and their product must not be NaN."""
    return jnp.where(jnp.isinf(param), 0, param)


def _split(subproblem: Subproblem, given: Tree) -> tuple[Groups, list[Leaf]]:
    """The stages' groups, as far as their leaves agree in all their settings, and a `Leaf` each."""
    has_params = given is not None
    like = given if has_params else subproblem.gradient
    trees.check_same_shapes(subproblem.gradient, like)
    structure = trees.structure(like)

    def column(tree: Tree | None, default: float | None = None) -> list[Any]:
        return [default] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)

    params = column(like)
    gradients = column(subproblem.gradient)
    slopes = column(subproblem.slope)
    scales = column(subproblem.scales, 1.0)
    decays = column(subproblem.weight_decay, 0.0)
    keys = [list(map(array_key, arrays)) for arrays in (params, gradients, slopes)]
    keys += [list(map(setting_key, settings)) for settings in (scales, decays)]
    for _, mask in subproblem.regularizers:  # a regularized leaf stays by itself
        keys.append([i if marked else None for i, marked in enumerate(column(mask))])
    stacked_so_far = subproblem.groups or Groups.apart(structure.num_leaves)
    groups, inverses = subproblem.inverses(stacked_so_far.refined(*keys))
    casts: dict[object, jax.Array] = {}  # so that leaves with one traced setting still share it

    def leaf_of(places: tuple[int, ...], inverse: Inverse | None) -> Leaf:
        param = trees.widen(groups.stacked([params[i] for i in places]))
        if has_params:
            param = _without_masks(param)

        def like_param(array: jax.Array) -> jax.Array:
            # An array that needs no change stays the same object, by which a stage may know it.
            if not isinstance(array, jax.Array) or array.dtype != param.dtype:
                array = trees.cast_like(array, param)
            return array if array.shape == param.shape else jnp.broadcast_to(array, param.shape)

        def scalar(setting: Scalar) -> Scalar:
            if not checks.is_traced(setting):
                return float(setting)
            return casts.setdefault((id(setting), param.dtype), trees.cast_like(setting, param))

        if not isinstance(inverse, Preconditioner | None):
            inverse = like_param(inverse)
        return Leaf(
            members=len(places),
            param=param,
            gradient=like_param(groups.stacked([gradients[i] for i in places])),
            slope=like_param(groups.stacked([slopes[i] for i in places])),
            inverse_metric=inverse,
            scale=scalar(scales[places[0]]),
            weight_decay=scalar(decays[places[0]]),
        )

    leaves = with_directions(list(map(leaf_of, groups.places, inverses)))
    if subproblem.factors is not None:
        leaves = list(map(shortened, leaves, groups.stack(subproblem.factors)))
    return groups, leaves
