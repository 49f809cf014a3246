"""SOAP's bases, in one stack for each size, so that a refresh is one batched factorization."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import control_flow, meshes, numerics, reductions, states, trees
from polyax._base.aliases import Scalar, Tree
from polyax._base.averages import mix
from polyax._base.control_flow import Chore
from polyax._base.orthonormal import orthonormalized
from polyax._stages.matrices import transposed
from polyax._stages.soap.placement import Place
from polyax._stages.soap.rotation import ROWS, gram, picked, strips

_FIRST_REFRESHES = 4  # these stand in for the paper's first eigendecomposition
_MANY_ENTRIES = 2**20  # in blocks, from which on two gradients a period are enough for the bases
# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6


class Stack(NamedTuple):
    """For each side or block of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


Stacks: TypeAlias = dict[str, Stack]  # by the length of a block


class _Blocks(NamedTuple):
    """One entry for each block of a stack, and the `order` in which the stack has them."""

    entries: jax.Array
    order: np.ndarray


def is_due(steps: jax.Array, period: int | jax.Array) -> jax.Array:
    return (steps <= _FIRST_REFRESHES) | (steps % period == 0)


def is_large(places: Sequence[Place]) -> bool:
    return sum(place.entries for place in places if place.has_blocks) > _MANY_ENTRIES


def following(
    stacks: Stacks,
    gradients: Sequence[jax.Array],
    params: Sequence[jax.Array] | None,
    steps: jax.Array,
    share: jax.Array,
    *,
    places: Sequence[Place],
    period: int,
    decay: Scalar | None,
    sparing: bool,
) -> Stacks:
    """The bases from the averages so far, and the averages with a `share` of this batch.

    A `decay` of their own raises that share. If `sparing`, they take two batches in a period, each
    with the weight of those that they skip.
    """
    if decay is not None:  # the share is 0 for a batch that is skipped
        share = jnp.where(share > 0, jnp.maximum(share, trees.cast_like(1 - decay, share)), share)

    def averages(share: jax.Array) -> dict[str, jax.Array]:
        batch = _batch_grams(places, gradients, share.dtype)
        return {size: mix(stack.grams, batch[size], share) for size, stack in stacks.items()}

    def unless_clamped(bases: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return bases if params is None else _unrotated_if_clamped(bases, places, gradients, params)

    def refreshed() -> dict[str, jax.Array]:
        return unless_clamped(meshes.by_matrix(_power_steps, stacks))

    due = is_due(steps, period)
    if sparing and period // 2 > 1:
        every = period // 2
        raised = jnp.where(steps < _FIRST_REFRESHES, share, 1 - (1 - share) ** every)
        old_grams = {size: stack.grams for size, stack in stacks.items()}
        bases, grams = control_flow.when_either(
            Chore(due, refreshed, bases_of(stacks)),
            Chore(is_due(steps + 1, every), lambda: averages(raised), old_grams),
        )
    elif meshes.is_small(stacks):  # whose collectives must stay out of a branch
        stepped = meshes.by_matrix(_power_steps_if, stacks, due)
        bases = trees.select(due, unless_clamped(stepped), stepped)
        grams = averages(share)
    else:
        bases = control_flow.when(due, refreshed, bases_of(stacks))
        grams = averages(share)
    return {size: Stack(grams[size], bases[size]) for size in stacks}


def _in_the_order_of_the_stacks(
    places: Sequence[Place], of_places: Sequence[Sequence[jax.Array]]
) -> dict[str, _Blocks]:
    """Each place has an array for each rotated side, with an entry for each of its blocks."""
    arrays = collections.defaultdict[str, list[jax.Array]](list)
    numbers = collections.defaultdict[str, list[int]](list)
    for place, of_sides in zip(places, of_places, strict=True):
        for blocks, array in zip(filter(None, place.sides), of_sides, strict=True):
            arrays[str(blocks.size)].append(array)
            numbers[str(blocks.size)] += blocks.numbers.ravel().tolist()
    return {
        size: _Blocks(jnp.concatenate(arrays[size]), np.argsort(numbers[size])) for size in arrays
    }


def _batch_grams(
    places: Sequence[Place], gradients: Sequence[jax.Array], dtype: np.dtype
) -> dict[str, jax.Array]:
    """The blocks of this batch's GGᵀ and GᵀG."""

    def of_strips(cut: jax.Array) -> jax.Array:
        return meshes.split(gram(cut, ROWS).astype(dtype), ROWS)

    def of_layers(place: Place, matrices: jax.Array) -> list[jax.Array]:
        sides = zip(place.sizes, (matrices, transposed(matrices)), strict=True)
        cuts = [strips(rows, ROWS, size) for size, rows in sides if size]
        return [meshes.split(meshes.in_turns(of_strips, cut), ROWS) for cut in cuts]

    def of_place(place: Place, gradient: jax.Array) -> list[jax.Array]:
        if not place.is_rotated:
            return []
        matrices = gradient.reshape(-1, *place.shape[1:])
        return meshes.by_layer(functools.partial(of_layers, place), matrices, alike=False)

    grams = _in_the_order_of_the_stacks(places, list(map(of_place, places, gradients)))
    return {size: picked(own.entries, own.order) for size, own in grams.items()}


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


def _unrotated_if_clamped(
    bases: dict[str, jax.Array],
    places: Sequence[Place],
    gradients: Sequence[jax.Array],
    params: Sequence[jax.Array],
) -> dict[str, jax.Array]:
    """The bases, with the identity for each matrix that the user clamps."""

    def of_place(place: Place, gradient: jax.Array, param: jax.Array) -> list[jax.Array]:
        if not place.is_rotated:
            return []
        shape = -1, *place.shape[1:]
        matrices = param.reshape(shape), gradient.reshape(shape)
        clamped = meshes.by_layer(jax.vmap(_is_clamped), *matrices, alike=False).ravel()
        counts = [blocks.numbers.size // clamped.size for blocks in filter(None, place.sides)]
        return [clamped.repeat(count) for count in counts]

    def unrotated(stack: jax.Array, flags: _Blocks) -> jax.Array:
        identity = jnp.eye(stack.shape[1], dtype=stack.dtype)
        return jnp.where(flags.entries[flags.order, None, None], identity[None], stack)

    flags = _in_the_order_of_the_stacks(places, list(map(of_place, places, gradients, params)))
    return {size: unrotated(stack, flags[size]) for size, stack in bases.items()}


def _is_clamped(matrix: jax.Array, gradient: jax.Array) -> jax.Array:
    """Whether more entries lie on a bound than rounding explains.

    A start at which all are equal is no sign of a clamp.
    """
    is_live = gradient != 0
    least = jnp.min(matrix, where=is_live, initial=jnp.inf)
    greatest = jnp.max(matrix, where=is_live, initial=-jnp.inf)
    conditions = True, matrix == least, matrix == greatest, matrix == 0
    marks = (jnp.astype(is_live & condition, jnp.float32) for condition in conditions)
    live, at_least, at_greatest, at_zero = reductions.sums(*marks)
    # Some entry is the least in any case, and in a symmetric matrix two are.
    ties = jnp.maximum(at_least, at_greatest) - 2
    by_chance = float(jnp.finfo(matrix.dtype).eps) * live
    return ((jnp.maximum(ties, at_zero) > by_chance) & (least < greatest)).reshape(1, 1)


def _power_steps_if(stacks: Stacks, due: jax.Array) -> dict[str, jax.Array]:
    return control_flow.when(due, lambda: _power_steps(stacks), bases_of(stacks))


def bases_of(stacks: Stacks) -> dict[str, jax.Array]:
    return {size: stack.bases for size, stack in stacks.items()}


def _power_steps(stacks: Stacks) -> dict[str, jax.Array]:
    return {size: _power_step(stack) for size, stack in stacks.items()}


def _power_step(stack: Stack) -> jax.Array:
    traces = jnp.trace(stack.grams, axis1=1, axis2=2)[:, None, None]
    # Rounded operands would bury the small eigenvalues, whose directions gain the most.
    images = jnp.matmul(numerics.divide(stack.grams, traces), stack.bases, precision="highest")
    return orthonormalized(images + _RIDGE * stack.bases)
