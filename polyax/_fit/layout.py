"""Where the arrays of a run lie, and how a batch gets there."""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key, is_spread, on_host
from polyax._fit.batches import Feed
from polyax._fit.hosts import Hosts

_DATA_AXES = {"data", "batch", "dp", "fsdp", "replica"}


def _on_mesh(array: Any) -> Any:
    sharding = getattr(array, "sharding", None)
    return sharding if isinstance(sharding, jax.NamedSharding) else None


def _names(spec: Any) -> list[str]:
    return jax.tree.leaves(tuple(spec))


class Layout:
    """The mesh of the parameters, or else of the data, or else of all the processes.

    An array on a mesh stays as it is. Any other is replicated, or as a batch split by its rows.

    Attributes:
        axes: The mesh's data axes.
        default: The sharding of a replicated array.
    """

    def __init__(self, params: Tree, batch: Tree, hosts: Hosts, data_axis: Any) -> None:
        self._hosts, self._resident = hosts, dict[int, tuple[Tree, Tree]]()
        arrays = [x for x in jax.tree.leaves((params, batch)) if isinstance(x, jax.Array)]
        meshes = [s.mesh for s in map(self._kept, arrays) if s]
        if hosts.count > 1 and not meshes:
            active: Any = jax.sharding.get_mesh() if hasattr(jax.sharding, "get_mesh") else None
            spans = active is not None and not active.empty and active.is_multi_process
            meshes = [active if spans else jax.sharding.Mesh(np.array(jax.devices()), ("data",))]
        self.mesh: Any = meshes[0] if meshes else None
        if self.mesh is None:
            first = next((x for x in arrays if x.committed), None)
            self.default: Any = (jax.device_put(0) if first is None else first).sharding
        else:
            self.default = jax.NamedSharding(self.mesh, jax.P())
        if len({device.process_index for device in self.default.device_set}) < hosts.count:
            raise ValueError("The mesh of the parameters must have devices of every process.")
        self.axes = self._data_axes(params, data_axis)

    def _kept(self, array: Any) -> Any:
        return _on_mesh(array) if self._hosts.count == 1 or is_spread(array) else None

    def _data_axes(self, params: Tree, named: Any) -> tuple[str, ...]:
        names = () if self.mesh is None else self.mesh.axis_names
        if named is not None:
            axes = tuple(named) if isinstance(named, tuple | list) else (named,)
            if not set(axes) <= set(names):
                raise ValueError(
                    f"`data_axis` is {named!r}, but the mesh of the parameters has the axes "
                    f"{names}."
                )
            return axes
        used = {n for x in jax.tree.leaves(params) if _on_mesh(x) for n in _names(x.sharding.spec)}
        usual = tuple(name for name in names if name in _DATA_AXES)
        return usual or (*(name for name in names if name not in used), *names)[:1]

    def _put(self, leaf: Any, sharding: Any) -> jax.Array:
        if sharding.is_fully_addressable or is_spread(leaf):
            return jax.device_put(leaf, sharding)
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        bits = on_host(leaf)
        array = jax.make_array_from_callback(bits.shape, sharding, bits.__getitem__)
        if is_key(leaf):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        return array

    def placed(self, tree: Tree) -> Tree:
        """With every leaf committed, a step that returns them as it got them is compiled once."""
        return jax.tree.map(lambda x: self._put(x, self._kept(x) or self.default), tree)

    def _split(self, rows: int | None, spec: Any = ()) -> Any:
        """The sharding of a batch's array: by rows if their number allows it, else as `spec`."""
        axes = _names(spec[:1]) if _names(spec) else self.axes
        even = rows and axes and rows % math.prod(self.mesh.shape[a] for a in axes) == 0
        first = (axes[0] if len(axes) == 1 else tuple(axes)) if even else None
        return jax.NamedSharding(self.mesh, jax.P(first, *spec[1:]) if rows else jax.P())

    def deliver(self, feed: Feed) -> Feed:
        """A feed that all the processes have, on the devices."""
        if feed.rows is not None:
            if id(feed.arrays) not in self._resident:
                self._resident[id(feed.arrays)] = feed.arrays, self.placed(feed.arrays)
            arrays = self._resident[id(feed.arrays)][1]
            leaves = [] if self.mesh is None else jax.tree.leaves(arrays)
            splits = (self._split(feed.rows.shape[1], tuple(x.sharding.spec)) for x in leaves)
            return dataclasses.replace(feed, arrays=arrays, shardings=tuple(splits))
        if self.mesh is None:
            return feed

        def put(x: Any) -> jax.Array:
            return x if self._kept(x) else self._put(x, self._split(len(x) if x.ndim else None))

        return dataclasses.replace(feed, arrays=jax.tree.map(put, feed.arrays))

    def _holds_own_rows(self, rows: int) -> bool:
        """Whether the split gives each process as many rows, and none to two of them."""
        places = self._split(rows * self._hosts.count).devices_indices_map(
            (rows * self._hosts.count,)
        )
        owners = {(index[0].start, device.process_index) for device, index in places.items()}
        shares = np.bincount([rank for _, rank in owners])
        return len(dict(owners)) == len(owners) and shares.min() == shares.max()

    def joined(self, feed: Feed | None) -> tuple[list[Feed], list[int]]:
        """Each process's own batch, or None, as global feeds, and the processes that had none.

        Batches that differ in more than their number of rows stay apart, in several feeds.
        """
        if self._hosts.count == 1:
            return ([], [0]) if feed is None else ([self.deliver(feed)], [])
        leaves = [] if feed is None else jax.tree.leaves(feed.arrays)
        whole = feed is not None and (feed.rows is not None or all(map(is_spread, leaves)))
        kind = feed and str((trees.structure(feed.arrays), [(x.shape, x.dtype) for x in leaves]))
        kinds = self._hosts.gather(kind)
        if len(missing := [rank for rank, other in enumerate(kinds) if other is None]) == len(
            kinds
        ):
            return [], missing
        if whole and feed is not None:
            return [] if missing else [self.deliver(feed)], missing
        lengths = {len(x) if x.ndim and not is_key(x) else 0 for x in leaves}
        alike = len(set(kinds)) == 1 == len(lengths) and 0 not in lengths
        if feed is not None and alike and self._holds_own_rows(min(lengths)):
            return [dataclasses.replace(feed, arrays=jax.tree.map(self._glued, feed.arrays))], []
        batches = self._hosts.gather(feed and [jax.tree.map(on_host, feed.arrays)])
        feeds = (
            Feed(x, after=feed.after if feed else None)
            for x in _end_to_end(functools.reduce(operator.iadd, filter(None, batches), []))
        )
        return [*map(self.deliver, feeds)], missing

    def _glued(self, own: Any) -> jax.Array:
        shape = len(own) * self._hosts.count, *own.shape[1:]
        return jax.make_array_from_process_local_data(self._split(shape[0]), np.asarray(own), shape)


def _end_to_end(batches: list[Tree]) -> list[Tree]:
    """One batch of all, if their shapes and their scalars allow it."""

    def kind(array: np.ndarray) -> Any:
        return array.shape[1:] if array.ndim else array.tobytes()

    kinds = {(trees.structure(b), *map(kind, jax.tree.leaves(b))) for b in batches}
    if len(kinds) > 1:
        return batches
    plain = all(len({len(x) for x in jax.tree.leaves(b) if x.ndim}) == 1 for b in batches)

    def join(*parts: np.ndarray) -> np.ndarray:
        # An array of another length that every process has is a table, and no share of the rows.
        shared = not plain and all(np.array_equal(parts[0], part) for part in parts)
        return parts[0] if shared or not parts[0].ndim else np.concatenate(parts)

    return [jax.tree.map(join, *batches)]
