"""Two of Muon's iterations, which bring the singular values of a step closer together.

They multiply a strip X by a polynomial F in its Gram matrix. So they never touch X itself: F joins
the basis that turns X back. All the strips of one length take them together.
"""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import meshes, numerics, trees
from polyax._stages.polar import QUINTICS, quintic_factor
from polyax._stages.soap.rotation import COLUMNS, ROWS, Rotation, grams, picked


def turned_back(rotations: Sequence[Rotation], images: Sequence[jax.Array]) -> list[jax.Array]:
    """The images out of their bases, and levelled along their shorter side if that is rotated."""

    def turn_back(images: list[jax.Array], stacks: list[dict[int, jax.Array]]) -> list[jax.Array]:
        own = [x._replace(stacks=its) for x, its in zip(rotations, stacks, strict=True)]
        by_size = collections.defaultdict[int, list[int]](list)
        for number, rotation in enumerate(own):
            if (stack := rotation.stacks.get(_shorter_side(rotation))) is not None:
                by_size[stack.shape[1]].append(number)
        for numbers in by_size.values():
            levelled = _levelled([own[i] for i in numbers], [images[i] for i in numbers])
            for number, rotation in zip(numbers, levelled, strict=True):
                own[number] = rotation
        return [rotation(image, back=True) for rotation, image in zip(own, images, strict=True)]

    return meshes.in_any_layout(turn_back, list(images), [x.stacks for x in rotations])


def _shorter_side(rotation: Rotation) -> int:
    rows, columns = rotation.shape
    return COLUMNS if columns < rows else ROWS


def _levelled(rotations: Sequence[Rotation], images: Sequence[jax.Array]) -> list[Rotation]:
    """Rotations whose shorter sides share a stack, with F in the bases of those sides."""
    sides = list(map(_shorter_side, rotations))
    stack = rotations[0].stacks[sides[0]]
    of_strips = []
    blocks = []
    for rotation, side, image in zip(rotations, sides, images, strict=True):
        of_strips.append(grams(rotation.matrices(image), side, stack.shape[1]))
        blocks.append(rotation.numbers[side].ravel())

    bases = picked(stack, np.concatenate(blocks))
    together = trees.cast_like(jnp.concatenate(of_strips), stack)
    levelled = meshes.by_matrix(_with_levelling, together, bases)

    results = []
    start = 0
    for rotation, side, own in zip(rotations, sides, blocks, strict=True):
        stacks = rotation.stacks | {side: levelled}
        numbers = rotation.numbers | {side: start + np.arange(len(own))}
        results.append(rotation._replace(stacks=stacks, numbers=numbers))
        start += len(own)
    return results


def _with_levelling(grams: jax.Array, basis: jax.Array) -> jax.Array:
    """The basis times F, for which FX is X after two iterations, at the length it had.

    SOAP has already brought the singular values close together, so the first three, which raise
    tiny ones, would gain nothing. A basis that is the identity stays, since its matrix may be
    clamped.
    """
    identity = jnp.eye(basis.shape[1], dtype=basis.dtype)

    def inner(left: jax.Array, right: jax.Array) -> jax.Array:
        return jnp.sum(left * right, (1, 2), keepdims=True)

    grams = grams * numerics.divide(1, inner(grams, identity))  # whose squares are now in range
    # The norm of the Gram matrix bounds its eigenvalues far more tightly than its trace does.
    inverse_bound = numerics.divide(1, numerics.sqrt(inner(grams, grams)))
    first = quintic_factor(inverse_bound * grams, QUINTICS[3])
    both = quintic_factor(inverse_bound * (first @ grams @ first), QUINTICS[4]) @ first
    shortening = numerics.divide(1, numerics.sqrt(inner(both @ grams, both)))
    is_identity = inner(basis, identity) == basis.shape[1]
    return jnp.where(is_identity, basis, shortening * (basis @ both))
