"""Where the arrays of a run lie, and how a batch gets there."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import Array, is_key, is_spread, on_host
from polyax._fit.data.feed import Feed
from polyax._fit.hosts import Hosts

_DATA_AXES = {"data", "batch", "dp", "fsdp", "replica"}


class _Resident(NamedTuple):
    """Examples on the devices. The `original` is held so that its `id` stays its own."""

    original: Tree
    placed: Tree


def _named_sharding(array: object) -> jax.NamedSharding | None:
    sharding = getattr(array, "sharding", None)
    return sharding if isinstance(sharding, jax.NamedSharding) else None


def _axis_names(spec: Any) -> list[str]:
    return jax.tree.leaves(tuple(spec))


def _mesh_of_all_processes() -> Any:
    active = jax.sharding.get_mesh() if hasattr(jax.sharding, "get_mesh") else None
    if active is not None and not active.empty and active.is_multi_process:
        return active
    return jax.sharding.Mesh(np.array(jax.devices()), ("data",))


class Layout:
    """The mesh of the parameters, or else of the data, or else of all the processes.

    An array on a mesh stays as it is. Any other is replicated, or as a batch split by its rows.

    Attributes:
        mesh: That mesh, or None on one device.
        axes: Its data axes.
        default: The sharding of a replicated array.
    """

    def __init__(
        self, params: Tree, batch: Tree, hosts: Hosts, data_axis: str | tuple[str, ...] | None
    ) -> None:
        self._hosts = hosts
        self._resident: dict[int, _Resident] = {}
        arrays = [x for x in jax.tree.leaves((params, batch)) if isinstance(x, jax.Array)]
        meshes = [sharding.mesh for sharding in map(self._kept, arrays) if sharding]
        if hosts.count > 1 and not meshes:
            meshes = [_mesh_of_all_processes()]
        self.mesh: Any = meshes[0] if meshes else None
        if self.mesh is None:
            committed = [array for array in arrays if array.committed] or [jax.device_put(0)]
            self.default: Any = committed[0].sharding
        else:
            self.default = jax.NamedSharding(self.mesh, jax.P())
        if len({device.process_index for device in self.default.device_set}) < hosts.count:
            raise ValueError("The mesh of the parameters must have devices of every process.")
        self.axes = self._data_axes(params, data_axis)

    @property
    def device(self) -> Any:
        """One of those that train."""
        return next(iter(self.default.device_set))

    def _kept(self, array: object) -> jax.NamedSharding | None:
        """The sharding of an array that stays where it is."""
        return _named_sharding(array) if self._hosts.count == 1 or is_spread(array) else None

    def _data_axes(self, params: Tree, named: str | tuple[str, ...] | None) -> tuple[str, ...]:
        names = () if self.mesh is None else self.mesh.axis_names
        if named is not None:
            axes = (named,) if isinstance(named, str) else tuple(named)
            if not set(axes) <= set(names):
                raise ValueError(
                    f"`data_axis` is {named!r}, but the mesh of the parameters has the axes "
                    f"{names}."
                )
            return axes
        usual = tuple(name for name in names if name in _DATA_AXES)
        shardings = filter(None, map(_named_sharding, jax.tree.leaves(params)))
        used = {name for sharding in shardings for name in _axis_names(sharding.spec)}
        unused = tuple(name for name in names if name not in used)
        return usual or unused[:1] or names[:1]

    def _put(self, leaf: Any, sharding: jax.sharding.Sharding) -> jax.Array:
        if sharding.is_fully_addressable or is_spread(leaf):
            return jax.device_put(leaf, sharding)
        bits = on_host(leaf)
        array = jax.make_array_from_callback(bits.shape, sharding, lambda index: bits[index])
        if isinstance(leaf, jax.Array) and is_key(leaf):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        return array

    def placed(self, tree: Tree) -> Tree:
        """With every leaf committed, a step that returns them as it got them is compiled once."""
        return jax.tree.map(lambda leaf: self._put(leaf, self._kept(leaf) or self.default), tree)

    def by_rows(self, rows: int, spec: Any = ()) -> jax.NamedSharding:
        """The sharding of a batch's array: by rows if their number allows it, else as `spec`."""
        axes = tuple(_axis_names(spec[:1])) if _axis_names(spec) else self.axes
        devices = math.prod(self.mesh.shape[axis] for axis in axes)
        first: str | tuple[str, ...] | None = None
        if axes and rows and rows % devices == 0:
            first = axes[0] if len(axes) == 1 else axes
        return jax.NamedSharding(self.mesh, jax.P(first, *spec[1:]))

    def deliver(self, feed: Feed) -> Feed:
        """A feed that all the processes have, on the devices."""
        if feed.rows is not None:
            return self._with_resident_arrays(feed)
        if self.mesh is None:
            return feed

        def put(array: Array) -> Array:
            if self._kept(array):
                return array
            return self._put(array, self.by_rows(len(array)) if array.ndim else self.default)

        return dataclasses.replace(feed, arrays=jax.tree.map(put, feed.arrays))

    def _with_resident_arrays(self, feed: Feed) -> Feed:
        if id(feed.arrays) not in self._resident:
            self._resident[id(feed.arrays)] = _Resident(feed.arrays, self.placed(feed.arrays))
        arrays = self._resident[id(feed.arrays)].placed
        on_a_mesh = [] if self.mesh is None else jax.tree.leaves(arrays)
        batch_size = feed.rows.shape[1]
        shardings = tuple(self.by_rows(batch_size, tuple(x.sharding.spec)) for x in on_a_mesh)
        return dataclasses.replace(feed, arrays=arrays, shardings=shardings)
