"""SOAP's bases, in one stack for each size, so that a refresh is one batched factorization."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import control_flow, meshes, numerics, states, trees
from polyax._base.aliases import Scalar, Tree
from polyax._base.averages import mix
from polyax._base.orthonormal import orthonormalized
from polyax._stages.matrices import is_large, product_dtype, transposed
from polyax._stages.soap.clamps import unrotated_if_clamped
from polyax._stages.soap.placement import Place
from polyax._stages.soap.rotation import ROWS, Matrices, grams, picked

_FIRST_REFRESHES = 4  # these stand in for the paper's first eigendecomposition
# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6


class Stack(NamedTuple):
    """For each side or block of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


Stacks: TypeAlias = dict[str, Stack]  # by the length of a block


def is_due(steps: jax.Array, period: int | jax.Array) -> jax.Array:
    return (steps <= _FIRST_REFRESHES) | (steps % period == 0)


class Following(NamedTuple):
    """The next stacks. If their bases are new, `changes` turn the old coordinates into theirs."""

    stacks: Stacks
    changes: Matrices


class Upkeep(NamedTuple):
    """How the bases follow the gradients.

    Attributes:
        places: Those of the groups of leaves.
        period: The steps between two power steps.
        decay: That of the averages, or None for that of the second moments.
        entries: Those of the matrices in blocks. If they are many, the averages take two batches
            in a period, each with the weight of those that they skip.
    """

    places: Sequence[Place]
    period: int
    decay: Scalar | None
    entries: int

    def following(
        self,
        stacks: Stacks,
        gradients: Sequence[jax.Array],
        params: Sequence[jax.Array] | None,
        steps: jax.Array,
        share: jax.Array,
    ) -> Following:
        """The bases from the averages so far, and the averages with a `share` of this batch."""

        def follow(
            earlier: Following,
            gradients: Sequence[jax.Array],
            params: Sequence[jax.Array] | None,
            steps: jax.Array,
            share: jax.Array,
        ) -> Following:
            stacks = _by_rows(earlier.stacks)
            refreshed = self._refreshed(stacks, gradients, params, is_due(steps, self.period))
            # The averages wait for the power step that reads them, and can then be overwritten.
            steps, _ = jax.lax.optimization_barrier((steps, refreshed.changes))
            averages = self._averaged(stacks, gradients, steps, share)
            following = {size: Stack(averages[size], refreshed.bases[size]) for size in stacks}
            return _by_rows(Following(following, refreshed.changes))

        earlier = Following(stacks, bases_of(stacks))
        return meshes.in_any_layout(follow, earlier, gradients, params, steps, share)

    def _refreshed(
        self,
        stacks: Stacks,
        gradients: Sequence[jax.Array],
        params: Sequence[jax.Array] | None,
        due: jax.Array,
    ) -> "_Refreshed":
        old = bases_of(stacks)
        dtype = product_dtype(trees.working_dtype(stacks), self.entries)

        def with_changes(new: Matrices) -> _Refreshed:
            if params is not None:
                new = unrotated_if_clamped(new, self.places, gradients, params)
            changes = {size: meshes.by_matrix(_change, old[size], new[size]) for size in old}
            narrow = {size: change.astype(dtype) for size, change in changes.items()}
            # Once the changes are known, the new bases can overwrite the old.
            return jax.lax.optimization_barrier(_Refreshed(new, narrow))

        def refresh() -> _Refreshed:
            return with_changes(
                {size: meshes.by_matrix(_power_step, *stacks[size]) for size in old}
            )

        blank = {size: jnp.zeros_like(stack, dtype) for size, stack in old.items()}
        unchanged = _by_rows(_Refreshed(old, blank))
        if meshes.is_small(stacks):  # whose collectives must stay out of a branch
            stepped = {size: meshes.by_matrix(_power_step_if, *stacks[size], due) for size in old}
            return trees.select(due, with_changes(stepped), unchanged)
        return _by_rows(control_flow.when(due, refresh, unchanged))

    def _averaged(
        self, stacks: Stacks, gradients: Sequence[jax.Array], steps: jax.Array, share: jax.Array
    ) -> Matrices:
        old = {size: stack.grams for size, stack in stacks.items()}

        def with_this_batch(share: jax.Array) -> Matrices:
            batch = _batch_grams(self.places, gradients, share.dtype)
            return {size: mix(old[size], batch[size], share) for size in old}

        if self.decay is not None:  # the share is 0 for a batch that is skipped
            least = trees.cast_like(1 - self.decay, share)
            share = jnp.where(share > 0, jnp.maximum(share, least), share)
        every = self.period // 2
        if not is_large(self.entries) or every <= 1:
            return with_this_batch(share)
        raised = jnp.where(steps < _FIRST_REFRESHES, share, 1 - (1 - share) ** every)
        return control_flow.when(is_due(steps + 1, every), lambda: with_this_batch(raised), old)


class _Refreshed(NamedTuple):
    bases: Matrices
    changes: Matrices


def _by_rows(stacks: Tree) -> Tree:
    """On a mesh, XLA would otherwise gather what passes through a conditional."""
    return jax.tree.map(lambda stack: meshes.split(stack, ROWS), stacks)


def _batch_grams(
    places: Sequence[Place], gradients: Sequence[jax.Array], dtype: np.dtype
) -> Matrices:
    """The blocks of this batch's GGᵀ and GᵀG, in the order of the stacks."""
    blocks = collections.defaultdict[str, list[jax.Array]](list)
    numbers = collections.defaultdict[str, list[int]](list)
    for place, gradient in zip(places, gradients, strict=True):
        for axis, side in place.by_axis.items():
            layers = gradient.reshape(-1, *place.shape[1:])
            blocks[str(side.size)].append(grams(layers, axis, side.size).astype(dtype))
            numbers[str(side.size)] += side.numbers.ravel().tolist()
    return {
        size: picked(jnp.concatenate(blocks[size]), np.argsort(numbers[size])) for size in blocks
    }


def check(stacks: object, heights: dict[int, int]) -> None:
    """A slice that is out of range would be clamped, and hand a leaf the basis of another."""
    stored = {k: len(s.bases) for k, s in stacks.items()} if isinstance(stacks, dict) else {}
    wanted = {str(size): count for size, count in heights.items()}
    if stored != wanted:
        raise ValueError(
            f"The state has bases for the sides {stored}, by their length, but this optimizer "
            f"rotates {wanted}. Restore it with the `block_size`, the `max_size` and the masks "
            f"that it was made with. {states.UPGRADE}"
        )


def identities(heights: dict[int, int], params: Tree) -> Stacks:
    """The first stacks, from the number of matrices of each size."""

    def build(size: int, count: int) -> Stack:
        bases = jnp.tile(jnp.eye(size, dtype=trees.working_dtype(params)), (count, 1, 1))
        return Stack(jnp.zeros_like(bases), bases)

    return {
        str(size): meshes.shared_like(params, (count, size), functools.partial(build, size, count))
        for size, count in heights.items()
    }


def bases_of(stacks: Stacks) -> Matrices:
    return {size: stack.bases for size, stack in stacks.items()}


def _power_step(grams: jax.Array, bases: jax.Array) -> jax.Array:
    traces = jnp.trace(grams, axis1=1, axis2=2)[:, None, None]
    # Rounded operands would bury the small eigenvalues, whose directions gain the most.
    images = jnp.matmul(numerics.divide(grams, traces), bases, precision="highest")
    return orthonormalized(images + _RIDGE * bases)


def _power_step_if(grams: jax.Array, bases: jax.Array, due: jax.Array) -> jax.Array:
    return control_flow.when(due, lambda: _power_step(grams, bases), bases)


def _change(old: jax.Array, new: jax.Array) -> jax.Array:
    return transposed(old) @ new
