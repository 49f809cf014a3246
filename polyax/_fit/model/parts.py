"""A batch in parts, of which only one is in memory at a time.

Every array is cut along its first axis. A scalar belongs to every part.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from polyax._base.aliases import Tree
from polyax._fit.mean import Entries, Entry, Mean, pooled

T = TypeVar("T")


class Part(NamedTuple):
    batch: Tree
    number: int | jax.Array
    rows: int


def count_rows(batch: Tree) -> int:
    lengths = {
        jax.tree_util.keystr(path): len(array)
        for path, array in jax.tree.leaves_with_path(batch)
        if array.ndim
    }
    if len(set(lengths.values())) != 1:
        raise ValueError(
            "`micro_batches` cuts every array of a batch along its first axis, so they must have "
            f"one length, but they have {lengths or 'none'}."
        )
    return max(lengths.values())


def rows_of_a_part(batch: Tree, count: int) -> int:
    return -(-count_rows(batch) // count)


def cut(function: Callable[[jax.Array], jax.Array], batch: Tree) -> Tree:
    return jax.tree.map(lambda array: function(array) if array.ndim else array, batch)


def first(batch: Tree, count: int) -> Tree:
    """The first of `count` parts."""
    if count == 1:
        return batch
    size = rows_of_a_part(batch, count)
    return cut(lambda array: _dealt(array, size)[:, 0], batch)


def visit(
    function: Callable[[T, Part], tuple[T, Entries]], carry: T, batch: Tree, count: int
) -> tuple[T, Entries]:
    """The last carry, and the entries of the whole batch. A last part may be shorter."""
    rows = count_rows(batch)
    size = rows_of_a_part(batch, count)
    full_parts, rows_left = divmod(rows, size)
    dealt = cut(lambda array: _dealt(array, size), batch)

    def visit_one(carry: T, number: jax.Array) -> tuple[T, Entries]:
        return function(carry, Part(cut(lambda array: array[:, number], dealt), number, size))

    carry, stacked = jax.lax.scan(visit_one, carry, jnp.arange(full_parts))
    entries = pooled(stacked)
    if not rows_left:
        return carry, entries
    rest = cut(lambda array: _unsplit(array)[-rows_left:], batch)
    carry, last = function(carry, Part(rest, full_parts, rows_left))
    return carry, {name: _joined(x, last[name], rows_left / rows) for name, x in entries.items()}


def _is_split(array: jax.Array) -> bool:
    return any(jax.typeof(array).sharding.spec[:1])


def _unsplit(array: jax.Array) -> jax.Array:
    """Explicit shardings refuse a cut that the devices do not divide."""
    if not _is_split(array):
        return array
    sharding = jax.typeof(array).sharding
    return jax.sharding.reshard(array, sharding.update(spec=jax.P(None, *sharding.spec[1:])))


def _dealt(array: jax.Array, size: int) -> jax.Array:
    """Parts along the second axis, dealt like cards, so that every device has rows of each."""
    array = jnp.asarray(array)
    if _is_split(array):
        devices = len(array) // jax.typeof(array).sharding.shard_shape(array.shape)[0]
        if size % devices or len(array) % size:
            array = _unsplit(array)
    full_parts = len(array) // size
    return array[: full_parts * size].reshape(size, full_parts, *array.shape[1:])


def _joined(entry: Entry, last: Entry, share: float) -> Entry:
    if isinstance(entry, Mean):
        return jax.tree.map(jnp.add, entry, last)
    return (1 - share) * entry + share * last
