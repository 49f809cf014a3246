"""State with one entry for each example or fixed batch."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from polyax._base import checks, free_memory, numerics, trees, versions
from polyax._base.aliases import Tree

_ADVICE = "Use fewer and larger batches, or a method without a table, such as `svrg`."


def repeat(row: Tree, count: int, method: str, advice: str = _ADVICE) -> Tree:
    """A table of `count` copies of `row`, unless it would not fit in memory."""
    size = sum(map(_bytes_a_device, jax.tree.leaves(row)))
    what = f"The table of {method}, with {count:,} entries of {size:,} bytes,"
    free_memory.check_fits(count * size, free_memory.free_on_device(), what, advice)
    return jax.tree.map(lambda x: jax.lax.broadcast(x, (count,)), row)


def _bytes_a_device(array: jax.Array) -> int:
    """While tracing, the sharding may be unknown. It is then taken to be the best one."""
    if not checks.is_traced(array):
        return math.prod(array.sharding.shard_shape(array.shape)) * array.dtype.itemsize
    devices = max(jax.device_count(), jax.typeof(array).sharding.mesh.size)
    return math.ceil(array.size / devices) * array.dtype.itemsize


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
        if not checks.is_traced(index) and not 0 <= index < count:
            raise IndexError(f"`index` must be from 0 to {count - 1}, but got {index}.")
        index = jnp.asarray(index)
        self.valid = (index >= 0) & (index <= min(count - 1, jnp.iinfo(index.dtype).max))
        self._index = jnp.where(self.valid, index, 0).astype(jnp.int32)

    @classmethod
    def of(cls, index: Any, count: int, needed_by: str) -> Self:
        return cls(checks.required("index", index, needed_by), count)

    def take(self, table: Tree) -> Tree:
        """The entry. Call this before `write`.

        XLA would read the old entry anew wherever it is used, and copy the whole table to keep it.
        It cannot look into a conditional, though, so on a CPU the entry is read in one. The write
        waits for that result, and so is done in place. A GPU would wait for the host there.
        """

        def read(index: Any = self._index) -> Tree:
            return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), table)

        def read_apart() -> Tree:
            return jax.lax.cond(self.valid, read, lambda: read(0))

        traced = checks.is_traced(self.valid)
        self._old = jax.lax.platform_dependent(cpu=read_apart, default=read) if traced else read()
        return jax.tree.map(lambda x: numerics.nan_unless(self.valid, x), self._old)

    def write(self, table: Tree, entry: Tree) -> Tree:
        def write(column: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
            new = jnp.where(self.valid, trees.cast_like(new, column), old)
            column = versions.on_mesh_of(new, column)
            return jax.lax.dynamic_update_index_in_dim(column, new, self._index, 0)

        return jax.tree.map(write, table, entry, self._old)

    def keep(self, new: Tree, old: Tree) -> Tree:
        """The `new` value of some other part of the state, if the index is valid."""
        return trees.select(self.valid, new, old)
