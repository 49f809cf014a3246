"""State with one entry for each example or fixed batch."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from polyax import _checks, _control, _memory, _trees
from polyax._types import Tree

_ADVICE = "Use fewer and larger batches, or a method without a table, such as `svrg`."


def repeat(row: Tree, count: int, method: str, advice: str = _ADVICE) -> Tree:
    """A table of `count` copies of `row`, unless it would not fit in memory."""
    leaves = jax.tree.leaves(row)
    shapes = [
        (x.shape if _checks.is_traced(x) else x.sharding.shard_shape(x.shape)) for x in leaves
    ]
    size = sum(math.prod(shape) * x.dtype.itemsize for shape, x in zip(shapes, leaves, strict=True))
    _memory.check_fits(
        count * size,
        f"The table of {method}, with {count:,} entries of {size:,} bytes,",
        advice,
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)).copy(), row)


class Slot:
    """One entry of a table.

    JAX clamps an index that is out of range, and counts a negative one from the end. Here a
    concrete one raises. A traced one reads NaN, and leaves the table as it was.
    """

    def __init__(self, index: Any, count: int) -> None:
        if jnp.ndim(index) or not jnp.issubdtype(jnp.result_type(index), jnp.integer):
            raise TypeError(
                f"`index` must be one integer, the number of this example or of this fixed batch, "
                f"but got {index!r}."
            )
        if not _checks.is_traced(index) and not 0 <= index < count:
            raise IndexError(f"`index` must be from 0 to {count - 1}, but got {index}.")
        index = jnp.asarray(index)
        self.valid = (index >= 0) & (index <= min(count - 1, jnp.iinfo(index.dtype).max))
        self._index = jnp.where(self.valid, index, 0).astype(jnp.int32)

    @classmethod
    def of(cls, index: Any, count: int, needed_by: str) -> Self:
        return cls(_checks.required("index", index, needed_by), count)

    def take(self, table: Tree) -> Tree:
        """The entry. Call this before `write`.

        XLA would read the old entry anew wherever it is used, and copy the whole table to keep it.
        It cannot look into a conditional, though, so the entry is read in one. The
        write waits for that result, and so is done in place.
        """

        def read(index: Any) -> Tree:
            return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), table)

        self._old = _control.cond(self.valid, lambda: read(self._index), lambda: read(0))
        return jax.tree.map(lambda x: jnp.where(self.valid, x, jnp.nan), self._old)

    def write(self, table: Tree, entry: Tree) -> Tree:
        def write(column: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
            new = jnp.where(self.valid, _trees.cast_like(new, column), old)
            return jax.lax.dynamic_update_index_in_dim(column, new, self._index, 0)

        return jax.tree.map(write, table, entry, self._old)

    def keep(self, new: Tree, old: Tree) -> Tree:
        """The `new` value of some other part of the state, if the index is valid."""
        return _trees.select(self.valid, new, old)
