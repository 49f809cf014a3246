"""The curve on which the solution of a subproblem lies."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from polyax._base import checks, numerics, reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax._subproblem.subproblem import Leaf, Subproblem, leaves
from polyax.regularizers import Regularizer
from polyax.regularizers._base import Leafwise, check_unsplit


class Path:
    """The map from a step size τ in [0, α] to `x⁺ − x`, where leaf by leaf

        x⁺ = prox(s (x − τ m D⁻¹d)),    s = 1 / (1 + α m λ).

    m is the leaf's multiplier, and the proximal operator takes the step s m α D⁻¹.
    """

    def __init__(self, subproblem: Subproblem, params: Tree, learning_rate: Scalar) -> None:
        self._subproblem, self._params = subproblem, params
        self._structure = trees.structure(params)
        self.leaves = leaves(subproblem, params)
        self._set_rate(learning_rate)

    def _set_rate(self, learning_rate: Scalar) -> None:
        self._learning_rate = learning_rate
        # For each leaf 1 − s, or None without decay, and s m.
        self.decays = [self._decay(leaf) for leaf in self.leaves]
        self.gains = [
            leaf.scale if decay is None else leaf.scale / (1 + self._strength(leaf))
            for leaf, decay in zip(self.leaves, self.decays, strict=True)
        ]

    def with_leaves(self, leaves: list[Leaf], learning_rate: Scalar = 0.0) -> Self:
        other = copy.copy(self)
        other.leaves = leaves
        other._set_rate(learning_rate)
        return other

    def leaning(self, share: float, learning_rate: Scalar) -> Self:
        """The path for another α, and for slopes that have a share of the newest gradient."""
        return self.with_leaves([leaf.leaning(share) for leaf in self.leaves], learning_rate)

    def regularized(self) -> Iterator[tuple[Regularizer, list[int]]]:
        """Each regularizer that has leaves to move, with their numbers."""
        for regularizer, mask in self._subproblem.regularizers:
            marks = zip(self.leaves, jax.tree.leaves(mask), strict=True)
            if chosen := [i for i, (leaf, mark) in enumerate(marks) if mark and not leaf.frozen]:
                yield regularizer, chosen

    def as_tree(self, entries: dict[int, Any]) -> Tree:
        """A tree like the parameters, with None for the leaves that have no entry."""
        return self._structure.unflatten(map(entries.get, range(len(self.leaves))))

    def _finite_rate(self, leaf: Leaf, harmless: Any = False) -> jax.Array:
        """α for a term that cannot take an infinite one, except where `harmless`."""
        if not checks.is_traced(self._learning_rate) and self._learning_rate == math.inf:
            raise ValueError(
                "An infinite `learning_rate` cannot be combined with weight decay or a "
                "regularizer, whose pull it multiplies. Use a large finite one."
            )
        rate = trees.cast_like(self._learning_rate, leaf.param)
        return numerics.nan_unless(
            ~jnp.isinf(rate) | harmless, jnp.where(jnp.isinf(rate), 0.0, rate)
        )

    def _strength(self, leaf: Leaf) -> jax.Array:
        decay = leaf.scale * leaf.weight_decay
        return self._finite_rate(leaf, harmless=decay == 0) * decay

    def _decay(self, leaf: Leaf) -> jax.Array | None:
        if leaf.frozen or checks.is_known_zero(leaf.weight_decay):
            return None
        strength = self._strength(leaf)
        return strength / (1 + strength)

    def tied_to(self, step_size: jax.Array) -> Self:
        """The same path, with arrays that seem to depend on `step_size`.

        From a loop over step sizes XLA would hoist whatever does not, and store it at full size.
        """

        def tie(array: Any) -> Any:
            return None if array is None else jax.lax.optimization_barrier((array, step_size))[0]

        tied = copy.copy(self)
        tied.leaves = [
            leaf._replace(
                param=tie(leaf.param),
                slope=tie(leaf.slope),
                inverse_metric=tie(leaf.inverse_metric),
                direction=tie(leaf.direction),
            )
            for leaf in self.leaves
        ]
        return tied

    def moves(self, step_size: jax.Array) -> list[jax.Array]:
        """`x⁺ − x` for each leaf, in working precision."""
        moves = []
        for leaf, decay, gain in zip(self.leaves, self.decays, self.gains, strict=True):
            move = leaf.step(-trees.cast_like(step_size, leaf.param) * gain)
            moves.append(move if decay is None else move - decay * leaf.param)
        for regularizer, chosen in self.regularized():
            targets = {i: self.leaves[i].param + moves[i] for i in chosen}
            for i, point in zip(chosen, self._prox(regularizer, targets), strict=True):
                # The last term keeps a projection from hiding an infinite gradient.
                moves[i] = point - self.leaves[i].param + 0 * jax.lax.stop_gradient(targets[i])
        return [_unless_frozen(leaf, move) for leaf, move in zip(self.leaves, moves, strict=True)]

    def _prox(self, regularizer: Regularizer, targets: dict[int, jax.Array]) -> Sequence[jax.Array]:
        axes = reductions.split_axes([leaf.param for leaf in self.leaves], self._subproblem.loss)
        for i in targets:
            check_unsplit(regularizer, axes[i])

        if not isinstance(regularizer, Leafwise):  # which cannot leave out a leaf at run time
            scales = {i: self.leaves[i].scale for i in targets}
            targets = targets | {
                i: jnp.where(scale == 0, jnp.nan, targets[i])
                for i, scale in scales.items()
                if checks.is_traced(scale)
            }

        steps = {
            i: self.leaves[i].precondition(self._finite_rate(self.leaves[i]) * self.gains[i])
            for i in targets
        }
        chosen = [self.leaves[i] for i in targets]
        settings = {(_identity(leaf.scale), _identity(leaf.weight_decay)) for leaf in chosen}
        first = next(iter(targets))
        if len(settings) == 1 and self.leaves[first].inverse_metric is None:
            return jax.tree.leaves(regularizer.prox(self.as_tree(targets), steps[first]))
        return jax.tree.leaves(regularizer.scaled_prox(self.as_tree(targets), self.as_tree(steps)))

    def updates(self, step_size: jax.Array) -> Tree:
        """`x⁺ − x` with the structure and the dtypes of the parameters."""
        moves = self._structure.unflatten(self.moves(step_size))
        return jax.tree.map(trees.cast_like, moves, self._params)


def _identity(setting: Any) -> Any:
    """A key that is equal for settings known to be equal while tracing."""
    return setting if isinstance(setting, float) else id(setting)


def _unless_frozen(leaf: Leaf, move: jax.Array) -> jax.Array:
    if checks.is_traced(leaf.scale):
        return jnp.where(leaf.scale == 0, -0.0, move)
    return trees.no_update(leaf.param) if leaf.frozen else move
