"""Leaves that are alike, stacked into one array."""

import collections
import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from polyax._base import checks, meshes, reductions, slices, trees, versions
from polyax._base.aliases import Scalar, Tree

T = TypeVar("T")

_SMALL = 2**16  # entries of a leaf on one device
_CACHED = 2**21  # entries of all the stacks, from which on their copies slow a step
_QUICK_TO_SEND = 2**19  # entries of a leaf on one device, under which a collective mostly waits
_VERY_MANY = 100  # leaves, for which the time to compile outweighs that of the copies


def setting_key(setting: Scalar | None) -> Hashable:
    """A key that is equal for scalars that are known to be equal while tracing."""
    return setting if isinstance(setting, float | int | None) else ("traced", id(setting))


def array_key(leaf: object) -> Hashable:
    """A key that is equal for arrays that can be stacked."""
    return (
        jax.typeof(leaf).update(weak_type=False) if hasattr(leaf, "dtype") else type(leaf).__name__
    )


class _Stack(NamedTuple):
    """The `members` are held so that their `id`s stay their own."""

    members: Sequence[jax.Array]
    whole: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """A partition of a tree's leaves into groups of one shape, which a stage treats as one array.

    Code that is traced for each leaf is also compiled for each. A stage traces it once for each
    group instead. Stacking copies, so it is mostly for small leaves. A stack that one stage has
    taken apart is remembered, so the next gets it back at no cost. `Subproblem.grouped` gives the
    groups to use.

    Attributes:
        places: The numbers of each group's leaves. A group of one has no axis for its members.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> tree = {"a": jnp.zeros(2), "b": jnp.ones(3), "c": jnp.ones(2)}
        >>> groups = polyax.Groups(places=((0, 2), (1,)))
        >>> stacks = groups.stack(tree)
        >>> print([stack.shape for stack in stacks])
        [(2, 2), (3,)]
        >>> print(groups.unstack([stack + 1 for stack in stacks], tree)["c"])
        [2. 2.]
    """

    places: tuple[tuple[int, ...], ...]
    _stacks: dict[tuple[int, ...], _Stack] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def apart(cls, count: int) -> Self:
        """Every leaf by itself."""
        return cls(tuple((i,) for i in range(count)))

    @classmethod
    def of(cls, tree: Tree, has_products: bool = False) -> Self:
        """The small leaves by shape and dtype, if there are many.

        A stage that `has_products` of matrices hides the copies behind those. On a mesh it gets
        larger leaves too, and any number, since each would wait for collectives of its own.
        """
        leaves = jax.tree.leaves(tree)
        mesh = meshes.of(tree)

        def entries(places: tuple[int, ...]) -> float:
            return jnp.size(leaves[places[0]]) / (mesh.size if mesh else 1)

        together = cls((tuple(range(len(leaves))),))
        groups: list[tuple[int, ...]] = []
        copied = 0.0
        for places in sorted(together.refined(_stacking_keys(tree)).places, key=entries):
            copied += entries(places) * len(places)
            copies_are_hidden = has_products or copied <= _CACHED or len(places) >= _VERY_MANY
            small = copies_are_hidden and entries(places) <= _SMALL
            saves_compiling = small and len(places) >= slices.MANY
            saves_waiting = mesh is not None and has_products and entries(places) < _QUICK_TO_SEND
            if saves_compiling or saves_waiting:
                groups.append(places)
            else:
                groups += [(i,) for i in places]
        return cls(tuple(sorted(groups)))

    def refined(self, *keys: Sequence[Hashable]) -> Self:
        """The groups whose leaves also agree in each of these lists, of one key a leaf."""
        by_key = collections.defaultdict(list)
        for number, places in enumerate(self.places):
            for i in places:
                by_key[number, *(column[i] for column in keys)].append(i)
        refined = tuple(sorted(map(tuple, by_key.values())))
        return type(self)(refined, dict(self._stacks))

    def stack(self, tree: Tree) -> list[jax.Array]:
        """One array for each group."""
        leaves = jax.tree.leaves(tree)
        return [self.stacked([leaves[i] for i in places]) for places in self.places]

    def unstack(self, stacks: Sequence[jax.Array], like: Tree) -> Tree:
        """The inverse of `stack`, for a tree with the structure of `like`."""
        pairs = zip(stacks, self.places, strict=True)
        return self.scatter([self.members(whole, len(places)) for whole, places in pairs], like)

    def scatter(self, members: Iterable[Sequence[object]], like: Tree) -> Tree:
        """The tree that has each group's `members` in their places."""
        by_place: dict[int, object] = {}
        for places, own in zip(self.places, members, strict=True):
            by_place.update(zip(places, own, strict=True))
        return trees.structure(like).unflatten(by_place[i] for i in range(len(by_place)))

    def stacked(self, members: Sequence[jax.Array]) -> jax.Array:
        """The arrays of one group as one."""
        if len(members) == 1:
            return members[0]
        key = tuple(map(id, members))
        if key not in self._stacks:
            rows = [jnp.reshape(member, (1, *member.shape)) for member in members]
            # Without the barrier, a GPU's kernels would read the members themselves. A new state
            # could then not take the place of the old, and would be copied there.
            whole = jax.lax.optimization_barrier(jax.lax.concatenate(rows, 0))
            self._stacks[key] = _Stack(members, whole)
        return self._stacks[key].whole

    def members(self, whole: jax.Array, count: int) -> list[jax.Array]:
        """The inverse of `stacked`. XLA drops the members that nothing reads."""
        if count == 1:
            return [whole]
        members = [piece.reshape(whole.shape[1:]) for piece in slices.pieces(whole, [1] * count)]
        self._stacks[tuple(map(id, members))] = _Stack(members, whole)
        return members

    @staticmethod
    def map(function: Callable[..., T], *columns: Sequence[Any]) -> list[T]:
        """`map`, which in a long program traces the function once for each kind of argument."""
        if len(columns[0]) < slices.MANY or not any(
            map(checks.is_traced, jax.tree.leaves(columns))
        ):
            return list(map(function, *columns))

        @functools.partial(jax.jit, static_argnums=(1, 2))
        def traced(arrays: list[jax.Array | None], numbers: tuple[object, ...], tree: Any) -> T:
            pairs = zip(arrays, numbers, strict=True)
            return function(*tree.unflatten(x if array is None else array for array, x in pairs))

        def call(*arguments: object) -> T:
            leaves, structure = jax.tree.flatten(arguments)
            arrays = [leaf if hasattr(leaf, "dtype") else None for leaf in leaves]
            numbers = tuple(None if hasattr(leaf, "dtype") else leaf for leaf in leaves)
            if all(isinstance(number, int | float | None) for number in numbers):
                return traced(arrays, numbers, structure)
            return function(*arguments)

        return list(map(call, *columns))


def _stacking_keys(tree: Tree) -> list[Hashable]:
    """A key for each leaf. One that is concrete, or split among devices by hand, stays by itself.

    A tracer does not tell how XLA shards it. So on a mesh, the paths of a group's leaves also
    differ in their numbers only, as those of one weight in all the layers do.
    """
    on_a_mesh = meshes.of(tree) is not None
    by_hand = reductions.has_declared_axes() or jax.sharding.get_abstract_mesh().manual_axes
    keys: list[Hashable] = []
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        if by_hand or not checks.is_traced(leaf) or versions.varying_axes(leaf):
            keys.append(number)
        else:
            name = re.sub(r"\d+", "", jax.tree_util.keystr(path)) if on_a_mesh else None
            keys.append((array_key(leaf), name))
    return keys
