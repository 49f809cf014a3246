"""Rows that are spread over the processes of `jax.distributed`.

Each process reads its own rows and runs the same solver. Every sum over rows goes through `total`,
so all of them see the same numbers and take the same branches.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from polyax._base import versions


class _Shard(NamedTuple):
    """Where a run of rows starts and stops, and its data."""

    rows: tuple[int, int]
    data: jax.Array


class Processes:
    """Those that hold rows of some arrays. Where no array spans several, this one is alone."""

    def __init__(self, *arrays: Any) -> None:
        spread = [array for array in arrays if _is_spread(array)]
        self.count = 1
        self._rank = 0
        self._rows = slice(None)
        if not spread:
            return
        first = spread[0]
        owners: dict[int, jax.Device] = {}
        for device in sorted(first.sharding.device_set, key=lambda device: device.id):
            owners.setdefault(device.process_index, device)
        self.count = len(owners)
        self._rank = [*owners].index(jax.process_index())
        self._mesh = jax.sharding.Mesh(np.array([*owners.values()]), ("processes",))
        self._length = len(first)
        self._runs = [shard.rows for shard in _own_shards(first)]

    def own(self, name: str, array: Any) -> Any:
        """This process's rows of an array that is sharded like the others, or is whole."""
        if self.count == 1 or array is None:
            return array
        if len(array) != self._length:
            raise ValueError(f"`{name}` has {len(array)} rows, but other data have {self._length}.")
        if not self._runs:
            raise ValueError("A process holds no rows of its own. Shard them over all processes.")
        if not _is_spread(array):
            return np.concatenate([np.asarray(array)[slice(*rows)] for rows in self._runs])
        shards = _own_shards(array)
        runs = [shard.rows for shard in shards]
        if runs != self._runs or shards[0].data.shape[1:] != array.shape[1:]:
            raise ValueError(f"`{name}` must be sharded by rows alone, and like the other data.")
        parts = [np.asarray(shard.data) for shard in shards]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def total(self, part: Any) -> Any:
        """The sum over the processes of a number or an array, in one all-reduce."""
        if self.count == 1:
            return part
        flat = np.ravel(part).astype(np.float64)
        # Working sets change their size, and each size of a message is a program to compile.
        power_of_two = 2 ** max(flat.size - 1, 1).bit_length()
        padded = np.pad(flat, (0, power_of_two - flat.size))[None]
        with versions.enable_x64(), jax.set_mesh(self._mesh):
            sharding = jax.NamedSharding(self._mesh, jax.P("processes"))
            parts = jax.make_array_from_process_local_data(sharding, padded)
            summed = np.array(_adder(self._mesh)(parts).addressable_data(0))
        return summed[: flat.size].reshape(np.shape(part))[()]

    def each(self, part: ArrayLike) -> np.ndarray:
        """Every process's array of one shape, stacked."""
        slots = np.zeros((self.count, *np.shape(part)))
        slots[self._rank] = part
        return self.total(slots)

    def union(self, values: np.ndarray) -> np.ndarray:
        """The distinct values of all the processes, sorted."""
        values = np.unique(values)
        if self.count == 1:
            return values
        longest = int(self.each(values.size).max())
        return np.unique(self.each(np.resize(values, longest))).astype(values.dtype)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error in one process's rows would leave the others waiting for it for ever."""
        try:
            yield
        except Exception:
            self.total(1)
            raise
        if self.total(0):
            raise ValueError("Another process refused its rows of the data. See the error there.")


def _is_spread(array: object) -> bool:
    return isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    )


def _own_shards(array: jax.Array) -> list[_Shard]:
    """Those that this process answers for, in the order of their rows."""
    shards = (shard for shard in array.addressable_shards if shard.replica_id == 0)
    found = [_Shard(shard.index[0].indices(len(array))[:2], shard.data) for shard in shards]
    return sorted(found, key=lambda shard: shard.rows)


@functools.cache
def _adder(mesh: jax.sharding.Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(
        functools.partial(jnp.sum, axis=0), out_shardings=jax.NamedSharding(mesh, jax.P())
    )
