"""SOAP's bases, in one stack for each size, so that a refresh is one batched factorization."""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import control_flow, meshes, numerics, trees
from polyax._base.aliases import Tree
from polyax._base.orthonormal import orthonormalized
from polyax._subproblem.rotation import Rotation, picked, strips, transposed

# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6


class Stack(NamedTuple):
    """For each side or block of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


Stacks = dict[str, Stack]


class Place(NamedTuple):
    """Leaves as layers, rows and columns, with the size of each rotated side's blocks, and their
    numbers in the stack of that size, in a row for each leaf.
    """

    shape: tuple[int, int, int]
    sizes: tuple[Any, ...]
    blocks: list[Any]
    wanted: bool  # whether it is a matrix that the mask allows

    def rotation(self, stacks: Stacks) -> Rotation:
        bases = [k and stacks[str(k)].bases for k in self.sizes]
        return Rotation(self.shape[1:], bases, self.blocks)

    @property
    def has_blocks(self) -> bool:
        return any(k and k < side for k, side in zip(self.sizes, self.shape[1:], strict=True))


def together(places: list[Place]) -> Place:
    sides = zip(*(place.blocks for place in places), strict=True)
    return places[0]._replace(blocks=[None if x[0] is None else np.stack(x) for x in sides])


def batch_grams(places: list[Place], gradients: list[Any], dtype: Any) -> dict[str, jax.Array]:
    """The blocks of this batch's GGᵀ and GᵀG, in the order of the stacks."""

    def gram(rows: jax.Array) -> jax.Array:
        return meshes.split(jnp.einsum("lia,lja->lij", rows, rows).astype(dtype), 1)

    def of_sides(sizes: Any, matrices: jax.Array) -> list[Any]:
        sides = zip(sizes, (matrices, transposed(matrices)), strict=True)
        return [k and meshes.split(meshes.in_turns(gram, strips(x, 1, k)), 1) for k, x in sides]

    found, numbers = (collections.defaultdict[str, list[Any]](list) for _ in range(2))
    for place, gradient in zip(places, gradients, strict=True):
        if any(place.sizes):
            matrices = gradient.reshape(-1, *place.shape[1:])
            own = functools.partial(of_sides, place.sizes)
            sides = place.sizes, place.blocks, meshes.by_layer(own, matrices, alike=False)
            for size, blocks, grams in (side for side in zip(*sides, strict=True) if side[0]):
                found[str(size)].append(grams)
                numbers[str(size)] += blocks.ravel().tolist()
    return {k: picked(jnp.concatenate(found[k]), np.argsort(numbers[k])) for k in found}


def check(stacks: Any, heights: dict[int, int]) -> None:
    """A slice that is out of range would be clamped, and hand a leaf the basis of another."""
    stored = {k: len(s.bases) for k, s in stacks.items()} if isinstance(stacks, dict) else {}
    if stored != (wanted := {str(size): count for size, count in heights.items()}):
        raise ValueError(
            f"The state has bases for the sides {stored}, by their length, but this optimizer "
            f"rotates {wanted}. Restore it with the `block_size`, the `max_size` and the masks "
            "that it was made with."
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


def refreshed(stacks: Stacks) -> dict[str, jax.Array]:
    """The bases after one step of the power method."""
    return meshes.by_matrix(_power_steps, stacks)


def refreshed_if(due: jax.Array, stacks: Stacks) -> dict[str, jax.Array]:
    """The bases, which are `refreshed` if that is `due`."""
    if not meshes.is_small(stacks):
        return control_flow.when(due, lambda: refreshed(stacks), bases_of(stacks))

    def on_each_device(own: Stacks, due: jax.Array) -> dict[str, jax.Array]:
        return control_flow.when(due, lambda: _power_steps(own), bases_of(own))

    return meshes.by_matrix(on_each_device, stacks, due)


def bases_of(stacks: Stacks) -> dict[str, jax.Array]:
    return {size: stack.bases for size, stack in stacks.items()}


def _power_steps(stacks: Stacks) -> dict[str, jax.Array]:
    return {size: _power_step(stack) for size, stack in stacks.items()}


def _power_step(stack: Stack) -> jax.Array:
    traces = jnp.trace(stack.grams, axis1=1, axis2=2)[:, None, None]
    # Rounded operands would bury the small eigenvalues, whose directions gain the most.
    images = jnp.matmul(numerics.divide(stack.grams, traces), stack.bases, precision="highest")
    return orthonormalized(images + _RIDGE * stack.bases)
