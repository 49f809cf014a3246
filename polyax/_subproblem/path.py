"""The curve on which the solution of a subproblem lies."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import checks, groups, numerics, reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax._subproblem.leaf import Leaf, split
from polyax._subproblem.subproblem import Subproblem
from polyax.regularizers import Regularizer
from polyax.regularizers._base import Leafwise, check_unsplit


class Step(NamedTuple):
    """`x⁺ − x` for each of a path's leaves, in working precision."""

    moves: list[jax.Array]


class Path:
    """The steps among which a `StepRule` chooses. For a step size τ and a learning rate α ≥ τ,

        x⁺ = prox(s (x − τ m D⁻¹d)),    s = 1 / (1 + α m λ).

    m is the leaf's multiplier, and the proximal operator takes the step s m α D⁻¹.

    Attributes:
        subproblem: What the stages have made, with the `loss` and the model's `value`.
        params: x, or None if `update` got none.
        keywords: The other keywords of `update`.
    """

    def __init__(
        self, subproblem: Subproblem, params: Tree, lean: float, keywords: dict[str, Any]
    ) -> None:
        self.subproblem, self.params, self.keywords = subproblem, params, keywords
        self._like = subproblem.gradient if params is None else params
        self._groups, self._leaves = split(subproblem, self._like, lean)
        self._dtype = trees.working_dtype(self._like)

    @property
    def loss(self) -> jax.Array:
        """The loss of this batch. Without one, this is an error that says how to pass it."""
        loss = checks.required("value", self.subproblem.loss, "This step-size rule")
        return jnp.asarray(loss, self._dtype)

    @property
    def steepness(self) -> jax.Array:
        """⟨d, m D⁻¹d⟩, by which the loss falls for each unit of τ, allowing for any clipping."""
        slopes = [leaf.in_basis()[1] for leaf in self._leaves]
        total = self._total(
            None if leaf.frozen else leaf.scale * jnp.sum(d * leaf.precondition(d))
            for leaf, d in zip(self._leaves, slopes, strict=True)
        )
        return total if self.subproblem.gap_scale is None else total / self.subproblem.gap_scale

    def step(self, size: Scalar, rate: Scalar | None = None, factors: Any = None) -> Step:
        """The step of size τ, at the learning rate α, which is τ by default.

        `factors` shorten it entry by entry, before any proximal operator. They are what a function
        of one leaf gave through `each`.
        """
        if self.subproblem.weight_decay is not None or self.subproblem.regularizers:
            checks.required("params", self.params, "A proximal step")
        return Step(self._moves(self._leaves, size, size if rate is None else rate, factors))

    def each(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        """Calls a function on each leaf's `param`, `gradient`, `slope` and `step(length)`.

        Small leaves that are alike come as one stack, so the function must work entry by entry.
        """
        return groups.each(function, [leaf.plain() for leaf in self._leaves], *columns)

    def _total(self, parts: Any) -> jax.Array:
        return reductions.total(parts, self._dtype, self.subproblem.loss)

    def _updates(self, step: Step) -> Tree:
        pairs = zip(step.moves, self._groups.places, strict=True)
        params = jax.tree.leaves(self._like)
        moves = [trees.cast_like(move, params[places[0]]) for move, places in pairs]
        return self._groups.unstack(moves, self._like)

    def _regularized(self) -> Iterator[tuple[Regularizer, list[int]]]:
        """Each regularizer that has leaves to move, with their numbers. None is in a stack."""
        for regularizer, mask in self.subproblem.regularizers:
            marks = jax.tree.leaves(mask)
            pairs = enumerate(zip(self._leaves, self._groups.places, strict=True))
            if chosen := [i for i, (leaf, at) in pairs if marks[at[0]] and not leaf.frozen]:
                yield regularizer, chosen

    def _as_tree(self, entries: dict[int, Any]) -> Tree:
        """A tree like the parameters, with None for the leaves that have no entry."""
        found = {self._groups.places[i][0]: x for i, x in entries.items()}
        structure = trees.structure(self._like)
        return structure.unflatten(map(found.get, range(structure.num_leaves)))

    def _moves(self, leaves: list[Leaf], size: Any, rate: Scalar, factors: Any = None) -> list[Any]:
        def move(leaf: Leaf, factor: Any) -> jax.Array:
            decay, gain = shrinkage(leaf := leaf.shortened(factor), rate)
            move = leaf.step(-trees.cast_like(size, leaf.param) * gain)
            return move if decay is None else move - decay * leaf.param

        factors = factors or [None] * len(leaves)
        moves = groups.each(move, [leaf.plain() for leaf in leaves], factors)
        for regularizer, chosen in self._regularized():
            targets = {i: leaves[i].param + moves[i] for i in chosen}
            leaves = [x.shortened(factors[i]) if i in targets else x for i, x in enumerate(leaves)]
            points = self._prox(regularizer, leaves, targets, rate)
            for i, point in zip(chosen, points, strict=True):
                # The last term keeps a projection from hiding an infinite gradient.
                moves[i] = point - leaves[i].param + 0 * jax.lax.stop_gradient(targets[i])
        return [*map(_unless_frozen, leaves, moves)]

    def _prox(
        self, regularizer: Regularizer, leaves: list[Leaf], targets: dict[int, Any], rate: Scalar
    ) -> Sequence[jax.Array]:
        axes = reductions.split_axes([leaf.param for leaf in leaves], self.subproblem.loss)
        chosen, steps = {i: leaves[i] for i in targets}, {}
        for i, leaf in chosen.items():
            check_unsplit(regularizer, axes[i])
            steps[i] = leaf.precondition(_finite(leaf, rate) * shrinkage(leaf, rate)[1])
            # A regularizer of all the leaves together cannot leave one out at run time.
            if not isinstance(regularizer, Leafwise) and checks.is_traced(leaf.scale):
                targets = targets | {i: jnp.where(leaf.scale == 0, jnp.nan, targets[i])}
        settings = {(groups.same(x.scale), groups.same(x.weight_decay)) for x in chosen.values()}
        first, points = next(iter(targets)), self._as_tree(targets)
        if len(settings) == 1 and leaves[first].inverse_metric is None:
            return jax.tree.leaves(regularizer.prox(points, steps[first]))
        return jax.tree.leaves(regularizer.scaled_prox(points, self._as_tree(steps)))


def _finite(leaf: Leaf, rate: Scalar, harmless: Any = False) -> jax.Array:
    """α for a term that cannot take an infinite one, except where `harmless`."""
    if not checks.is_traced(rate) and rate == math.inf:
        raise ValueError(
            "An infinite `learning_rate` cannot be combined with weight decay or a "
            "regularizer, whose pull it multiplies. Use a large finite one."
        )
    rate = trees.cast_like(rate, leaf.param)
    return numerics.nan_unless(~jnp.isinf(rate) | harmless, jnp.where(jnp.isinf(rate), 0.0, rate))


def shrinkage(leaf: Leaf, rate: Scalar) -> tuple[jax.Array | None, Any]:
    """1 − s, or None without decay, and s m."""
    if leaf.frozen or checks.is_known_zero(leaf.weight_decay):
        return None, leaf.scale
    decay = leaf.scale * leaf.weight_decay
    strength = _finite(leaf, rate, harmless=decay == 0) * decay
    return strength / (1 + strength), leaf.scale / (1 + strength)


def _unless_frozen(leaf: Leaf, move: jax.Array) -> jax.Array:
    if checks.is_traced(leaf.scale):
        return jnp.where(leaf.scale == 0, -0.0, move)
    return trees.no_update(leaf.param) if leaf.frozen else move
