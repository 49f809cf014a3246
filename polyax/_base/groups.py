"""Leaves that are alike, stacked into one array.

Code that is traced for each leaf is also compiled for each. A stage traces it once for each group
instead. Stacking copies, so it is mostly for small leaves. A stack that one stage has taken apart
is remembered, so that the next gets it back at no cost, and XLA drops the parts that nothing reads.
"""

import collections
import functools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import checks, meshes, platforms, reductions, versions
from polyax._base.aliases import Tree

_SMALL = 2**16  # entries of a leaf on one device
_CACHED = 2**21  # entries of all the stacks, from which on their copies slow a step
_SPARE = 2**26  # entries of all the stacks, from which on their copies take too much memory
_MANY = 9  # leaves. XLA compiles the copy of fewer into each kernel that reads it.
_VERY_MANY = 100  # leaves, for which the time to compile outweighs that of the copies


def same(setting: Any) -> Hashable:
    """A key that is equal for scalar settings that are known to be equal while tracing."""
    return setting if isinstance(setting, float | int | None) else ("traced", id(setting))


def kind(leaf: Any) -> Any:
    """A key that is equal for arrays that can be stacked."""
    return jax.typeof(leaf).update(weak_type=False) if hasattr(leaf, "dtype") else type(leaf)


class Groups:
    """A partition of a tree's leaves.

    Attributes:
        places: The numbers of each group's leaves. A group of one is not stacked.
    """

    def __init__(self, places: Iterable[list[int]], known: dict[Any, Any] | None = None) -> None:
        self.places, self._known = sorted(places), dict(known or {})

    @classmethod
    def apart(cls, count: int) -> Self:
        return cls([i] for i in range(count))

    @classmethod
    def of(cls, tree: Tree, dear: bool = False) -> Self:
        """The small leaves by kind. A stage is `dear` if its matrix products hide the copies. It
        gets larger leaves too, and on a mesh all, or its collectives would grow with the layers.

        A tracer does not tell how XLA shards it. So on a mesh, the paths of a group's leaves also
        differ in their numbers only, as those of one weight in all the layers do.
        """
        pairs, mesh = jax.tree.leaves_with_path(tree), meshes.of(tree)
        by_hand = reductions.has_declared_axes() or jax.sharding.get_abstract_mesh().manual_axes

        def key(number: int, path: Any, leaf: Any) -> Hashable:
            if by_hand or not checks.is_traced(leaf) or versions.varying_axes(leaf):
                return number
            return kind(leaf), mesh and re.sub(r"\d+", "", jax.tree_util.keystr(path))

        def size(places: list[int]) -> float:
            return jnp.size(pairs[places[0]][1]) / (mesh.size if mesh else 1)

        keys = [key(number, *pair) for number, pair in enumerate(pairs)]
        found, copied = [], 0.0
        for places in sorted(cls([[*range(len(pairs))]]).refined(keys).places, key=size):
            copied += size(places) * len(places)
            hidden = dear or copied <= _CACHED or len(places) >= _VERY_MANY
            cheap = (hidden and size(places) <= _SMALL) or (dear and copied <= _SPARE)
            stacks = (mesh and dear) or (cheap and len(places) >= _MANY)
            found += [places] if stacks else [[i] for i in places]
        return cls(found)

    def refined(self, *keys: Sequence[Hashable]) -> Self:
        """The groups whose leaves also agree in each of these lists of keys."""
        found = collections.defaultdict(list)
        for number, places in enumerate(self.places):
            for i in places:
                found[number, *(column[i] for column in keys)].append(i)
        return type(self)(found.values(), self._known)

    def stack(self, tree: Tree) -> list[Any]:
        """One array for each group."""
        leaves = jax.tree.leaves(tree)
        return [self.stacked([leaves[i] for i in places]) for places in self.places]

    def stacked(self, members: list[Any]) -> Any:
        if len(members) == 1:
            return members[0]
        if (key := tuple(map(id, members))) not in self._known:
            self._known[key] = (
                members,
                jax.lax.concatenate([jnp.reshape(x, (1, *x.shape)) for x in members], 0),
            )
        return self._known[key][1]

    def unstack(self, stacks: Sequence[Any], like: Tree) -> Tree:
        """The tree with each group's leaves in their places. A stack may split by `unstack()`."""
        found: dict[int, Any] = {}
        for places, whole in zip(self.places, stacks, strict=True):
            members = [whole]
            if len(places) > 1:
                members = whole.unstack() if hasattr(whole, "unstack") else self._apart(whole)
                self._known[tuple(map(id, members))] = members, whole
            found.update(zip(places, members, strict=True))
        return jax.tree.unflatten(jax.tree.structure(like), map(found.get, range(len(found))))

    def _apart(self, whole: jax.Array) -> list[jax.Array]:
        if meshes.of(whole) is not None:
            return list(jnp.unstack(whole))
        if len(self._known.get("numbers", ())) < len(whole):
            longest = max(map(len, self.places))
            self._known["numbers"] = _offsets(*np.arange(longest, dtype=np.int32))
        return [_member(whole, number) for number in self._known["numbers"][: len(whole)]]


def _hidden(*numbers: jax.Array) -> tuple[jax.Array, ...]:
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda: numbers, lambda: numbers[::-1])


# On a CPU, XLA compiles a kernel for each slice of a stack, unless it cannot see their offsets.
_offsets = platforms.specialized("offsets", cpu=_hidden, accelerator=lambda *numbers: numbers)


@jax.jit
def _member(whole: jax.Array, number: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(whole, number, 0, False, allow_negative_indices=False)


def each(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """`map`, which in a long program traces the function once for each kind of argument."""
    if len(columns[0]) < _MANY or not any(map(checks.is_traced, jax.tree.leaves(columns))):
        return [*map(function, *columns)]

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def traced(arrays: list[Any], others: tuple[Any, ...], structure: Any) -> Any:
        pairs = zip(arrays, others, strict=True)
        return function(*structure.unflatten(y if x is None else x for x, y in pairs))

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if hasattr(x, "dtype") else None for x in leaves]
        others = tuple(None if hasattr(x, "dtype") else x for x in leaves)
        plain = all(isinstance(x, int | float | None) for x in others)
        return traced(arrays, others, structure) if plain else function(*arguments)

    return [*map(call, *columns)]
