"""A batch in parts, of which only one is in memory at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base.aliases import Tree
from polyax._fit.mean import Entries, Mean, pooled

# Maps the carry, a part, its number and its rows to the next carry and the part's entries.
Visit = Callable[[Any, Tree, Any, int], tuple[Any, Entries]]


def _rows(batch: Tree) -> int:
    lengths = {
        jax.tree_util.keystr(p): len(x) for p, x in jax.tree.leaves_with_path(batch) if x.ndim
    }
    if len(set(lengths.values())) != 1:
        raise ValueError(
            "`micro_batches` cuts every array of a batch along its first axis, so they must have "
            f"one length, but they have {lengths or 'none'}."
        )
    return max(lengths.values())


def _cut(function: Callable[[Any], Any], batch: Tree) -> Tree:
    """A scalar belongs to every part."""
    return jax.tree.map(lambda x: function(x) if x.ndim else x, batch)


def first(batch: Tree, parts: int) -> Tree:
    return (
        batch if parts == 1 else _cut(lambda x: _dealt(x, -(-_rows(batch) // parts))[:, 0], batch)
    )


def _whole(array: Any) -> Any:
    """Explicit shardings refuse a cut that the devices do not divide."""
    sharding = jax.typeof(array).sharding
    return jax.sharding.reshard(array, sharding.update(spec=jax.P(None, *sharding.spec[1:])))


def _dealt(array: Any, size: int) -> Any:
    """Parts along the second axis, dealt like cards, so that every device has rows of each."""
    array = jnp.asarray(array)
    if _is_split(array):
        devices = len(array) // jax.typeof(array).sharding.shard_shape(array.shape)[0]
        array = _whole(array) if size % devices or len(array) % size else array
    return array[: len(array) // size * size].reshape(size, -1, *array.shape[1:])


def _is_split(array: Any) -> bool:
    return any(jax.typeof(array).sharding.spec[:1])


def visit(function: Visit, carry: Any, batch: Tree, parts: int) -> tuple[Any, Entries]:
    """The last carry, and the entries of the whole batch. A last part may be shorter."""
    size = -(-(rows := _rows(batch)) // parts)
    count, rest = divmod(rows, size)
    dealt = _cut(lambda x: _dealt(x, size), batch)

    def one(carry: Any, number: jax.Array) -> tuple[Any, Entries]:
        return function(carry, _cut(lambda x: x[:, number], dealt), number, size)

    carry, stacked = jax.lax.scan(one, carry, jnp.arange(count))
    entries = pooled(stacked)
    if rest:
        left = _cut(lambda x: (_whole(x) if _is_split(x) else x)[-rest:], batch)
        carry, last = function(carry, left, count, rest)
        entries = {name: _joined(x, last[name], rest / rows) for name, x in entries.items()}
    return carry, entries


def _joined(entry: Any, last: Any, share: float) -> Any:
    if isinstance(entry, Mean):
        return jax.tree.map(jnp.add, entry, last)
    return (1 - share) * entry + share * last
