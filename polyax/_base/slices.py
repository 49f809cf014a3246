"""Parts of an array, cut so that the kernels that read them are compiled once for all.

XLA compiles equal kernels once, and a kernel includes the slices that it reads. So it is kept from
seeing where a part starts. On a mesh it must see that, to know which device has the part.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, meshes, platforms

MANY = 9  # parts or leaves. For fewer, hiding or stacking compiles more than it saves.


def pieces(array: jax.Array, lengths: Sequence[int], *, apart: bool = False) -> list[jax.Array]:
    """The array, cut along its first axis.

    For a GPU, XLA merges the kernels that read one array. That saves launches where they are small.
    Large ones are better kept `apart`: merged, they compile slowly, and overwrite no input.
    """
    if len(lengths) < MANY or not _can_hide(array):
        return list(jax.lax.split(array, lengths)) if lengths else []
    starts = _hidden(*np.cumsum([0, *lengths[:-1]], dtype=np.int32))
    pairs = zip(starts, lengths, strict=True)
    return [_slice(array, start, length, apart) for start, length in pairs]


def piece(array: jax.Array, start: int, length: int) -> jax.Array:
    """One part of the first axis."""
    if length == len(array) or not _can_hide(array):
        return array[start : start + length]
    return _slice(array, *_hidden(np.int32(start)), length, False)


def _can_hide(array: jax.Array) -> bool:
    return checks.is_traced(array) and meshes.of(array) is None


def _behind_a_conditional(*numbers: jax.Array) -> tuple[jax.Array, ...]:
    """For a CPU, XLA drops a barrier before it forms its kernels."""
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda: numbers, lambda: tuple(number + 1 for number in numbers))


_hidden = platforms.specialized(
    "hidden", lambda *numbers: jax.lax.optimization_barrier(numbers), cpu=_behind_a_conditional
)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slice(array: jax.Array, start: jax.Array, length: int, apart: bool) -> jax.Array:
    if apart:  # past a barrier of its own, each reader seems to have another array
        array, start = jax.lax.optimization_barrier((array, start))
    return jax.lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)
