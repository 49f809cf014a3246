"""Work that the devices of a mesh share, whichever way the user has sharded its arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import checks
from polyax._base.aliases import Tree
from polyax._base.fence import fence

_SMALL = 2**20  # entries


def of(tree: Tree) -> Any:
    """The mesh of several devices on which JAX, not the user's code, shards these arrays."""
    for leaf in filter(lambda leaf: isinstance(leaf, jax.Array), jax.tree.leaves(tree)):
        sharding = (jax.typeof(leaf) if checks.is_traced(leaf) else leaf).sharding
        if (mesh := getattr(sharding, "mesh", None)) is not None and mesh.size > 1:
            return None if jax.sharding.AxisType.Manual in mesh.axis_types else mesh
    return None


def is_explicit(mesh: Any) -> bool:
    return jax.sharding.AxisType.Explicit in mesh.axis_types


def devices(array: Any) -> int:
    return 1 if (mesh := of(array)) is None else mesh.size


def is_small(tree: Tree) -> bool:
    """Whether these arrays are on a mesh, and too small to be worth a branch.

    Their collectives stay out of it. On simulated devices, XLA may start one in a branch beside one
    outside it, and run out of threads.
    """
    return devices(tree) > 1 and sum(x.size for x in jax.tree.leaves(tree)) <= _SMALL


def split(array: jax.Array, axis: int | None) -> jax.Array:
    """Inside `in_any_layout`, the array with one axis over all the devices, or else whole."""
    if (mesh := of(array)) is None or not checks.is_traced(array) or is_explicit(mesh):
        return array
    spec = jax.P() if axis is None else jax.P(*[None] * axis, mesh.axis_names)
    return jax.lax.with_sharding_constraint(array, jax.NamedSharding(mesh, spec))


def in_any_layout(function: Callable[..., Any], first: Tree, *rest: Any) -> Tree:
    """`function(first, *rest)`, which is like `first` and is sharded as that is.

    The function may reshape and `split` as it likes. None of that spreads to the arrays outside, or
    a step would return the parameters in another layout than it got them in.
    """
    mesh = of((first, rest))
    if (mesh is None and not any(_specs(first))) or not jax.tree.leaves(first):
        return function(first, *rest)
    if mesh is None or is_explicit(mesh):
        mesh = mesh or jax.typeof(jax.tree.leaves(first)[0]).sharding.mesh
        own = jax.tree.map(lambda x: jax.NamedSharding(mesh, jax.typeof(x).sharding.spec), first)
        return jax.sharding.auto_axes(function, out_sharding=own)(first, *rest)

    def as_before(new: jax.Array, old: Any) -> jax.Array:
        if checks.is_traced(new):
            # The choice gives the result the sharding of `old`, and then XLA drops it. The fence
            # keeps it from being dropped before the shardings have spread.
            always = fence(jnp.array(True))
            return jax.lax.select(always, _fenced(new), jnp.asarray(old, new.dtype))
        return jax.device_put(new, old.sharding) if getattr(old, "committed", False) else new

    result = function(*jax.tree.map(_fenced, (first, *rest)))
    return jax.tree.map(as_before, result, first)


def _fenced(array: Any) -> Any:
    return fence(array) if checks.is_traced(array) and array.ndim else array


def _specs(tree: Tree) -> list[Any]:
    return [part for x in jax.tree.leaves(tree) for part in jax.typeof(x).sharding.spec]


def shared_like(params: Tree, shape: tuple[int, ...], build: Callable[[], Tree]) -> Tree:
    """What `build` makes, of this shape. If the parameters are sharded, so is its second axis, or
    else its first, if the devices divide it. No shape depends on the mesh, so a checkpoint loads
    on any.
    """

    def may_be_split(leaf: Any) -> bool:
        if not checks.is_traced(leaf):
            return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated
        return not is_explicit(mesh) or any(_specs(leaf))

    shared = (mesh := of(params)) is not None and any(map(may_be_split, jax.tree.leaves(params)))
    if not (axes := [i for i, side in enumerate(shape[:2]) if shared and side % mesh.size == 0]):
        return build()
    sharding = jax.NamedSharding(mesh, jax.P(*[None] * axes[-1], mesh.axis_names))
    if isinstance(mesh, jax.sharding.Mesh):
        return jax.jit(build, out_shardings=sharding)()
    place = jax.sharding.reshard if is_explicit(mesh) else jax.lax.with_sharding_constraint
    return place(build(), sharding)


def by_matrix(function: Callable[..., jax.Array], *stacks: jax.Array) -> jax.Array:
    """A function of stacks of one height, of which each device takes its share of the matrices.

    Left to XLA, each device would factorize them all. A scalar among the stacks goes to every one.
    """
    mesh = of(stacks)
    if mesh is None or is_explicit(mesh):
        return function(*stacks)

    def padded(stack: jax.Array) -> jax.Array:
        padding = [(0, -len(stack) % mesh.size), (0, 0), (0, 0)]
        return split(jnp.pad(split(stack, 1), padding), 1)

    spec = jax.P(mesh.axis_names)
    in_specs = tuple(spec if x.ndim else jax.P() for x in stacks)
    shared = jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=spec, check_vma=False)
    results = shared(*(padded(x) if x.ndim else x for x in stacks))
    return split(split(results, 1)[: len(stacks[0])], 1)
