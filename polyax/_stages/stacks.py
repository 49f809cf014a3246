"""The bases of SOAP's metric, stacked by their size, and shared among the devices of a mesh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import checks, numerics, trees
from polyax._base.aliases import Tree
from polyax._subproblem.rotation import product

# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6


class Stack(NamedTuple):
    """For each side or block of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


Stacks = dict[str, Stack]


def _mesh(tree: Tree) -> Any:
    """The mesh of several devices on which JAX, not the user's code, shards these arrays."""
    for leaf in filter(lambda leaf: isinstance(leaf, jax.Array), jax.tree.leaves(tree)):
        sharding = (jax.typeof(leaf) if checks.is_traced(leaf) else leaf).sharding
        if (mesh := getattr(sharding, "mesh", None)) is not None and mesh.size > 1:
            return None if jax.sharding.AxisType.Manual in mesh.axis_types else mesh
    return None


def _is_explicit(mesh: Any) -> bool:
    return jax.sharding.AxisType.Explicit in mesh.axis_types


def _may_be_split(leaf: Any, mesh: Any) -> bool:
    if not checks.is_traced(leaf):
        return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated
    return not _is_explicit(mesh) or any(jax.typeof(leaf).sharding.spec)


def identities(heights: dict[int, int], params: Tree) -> Stacks:
    """The first stacks, from the number of matrices of each size.

    If the parameters are sharded, the devices share each stack by its matrices, or else by their
    rows. No shape depends on the mesh, so a checkpoint loads on any other.
    """
    dtype, mesh = trees.working_dtype(params), _mesh(params)
    shared = mesh is not None and any(_may_be_split(x, mesh) for x in jax.tree.leaves(params))

    def stack(size: int, count: int) -> Stack:
        def build() -> Stack:
            bases = jnp.tile(jnp.eye(size, dtype=dtype), (count, 1, 1))
            return Stack(jnp.zeros_like(bases), bases)

        axes = [i for i, side in enumerate((count, size)) if shared and side % mesh.size == 0]
        if not axes:
            return build()
        sharding = jax.NamedSharding(mesh, jax.P(*[None] * axes[0], mesh.axis_names))
        if isinstance(mesh, jax.sharding.Mesh):
            return jax.jit(build, out_shardings=sharding)()
        place = jax.sharding.reshard if _is_explicit(mesh) else jax.lax.with_sharding_constraint
        return place(build(), sharding)

    return {str(size): stack(size, count) for size, count in heights.items()}


def gathered(tree: Tree) -> Tree:
    """The arrays whole on every device, so that they can be sliced anywhere.

    XLA carries no sharding across this point. Otherwise that of the stacks would spread to the
    parameters, and a step would return them in another layout than it got them in.
    """
    if (mesh := _mesh(tree)) is None:
        return tree
    everywhere = jax.NamedSharding(mesh, jax.P())
    if _is_explicit(mesh):
        return jax.sharding.reshard(tree, everywhere)
    # Without the barrier, the constraint would bind the other uses of these arrays too.
    return jax.lax.with_sharding_constraint(jax.lax.optimization_barrier(tree), everywhere)


def updated(function: Callable[..., Stacks], stacks: Stacks, *arrays: Any) -> Stacks:
    """`function(stacks, *arrays)`, sharded as `stacks` is. XLA shards the work in between."""
    if (mesh := _mesh((stacks, arrays))) is None:
        return function(stacks, *arrays)
    if _is_explicit(mesh):
        specs = jax.tree.map(lambda x: jax.NamedSharding(mesh, jax.typeof(x).sharding.spec), stacks)
        return jax.sharding.auto_axes(function, out_sharding=specs)(stacks, *arrays)

    def as_before(new: jax.Array, old: Any) -> jax.Array:
        if checks.is_traced(new) or not getattr(old, "committed", False):
            return new
        return jax.device_put(new, old.sharding)

    return jax.tree.map(as_before, function(stacks, *arrays), stacks)


def whole_bases(stacks: Stacks) -> dict[str, jax.Array]:
    return gathered({size: stack.bases for size, stack in stacks.items()})


def refreshed(stacks: Stacks) -> dict[str, jax.Array]:
    """The bases after one step of the power method.

    On a CPU, a batched factorization holds one of XLA's threads while it waits for the others, so
    that two at once can wait for good. There the matrices are factored one by one. Since `vmap`
    batches them again, each stack also waits for the one before it.
    """
    bases: dict[str, jax.Array] = {}
    wait: Any = 0.0
    for size, stack in stacks.items():
        bases[size] = _on_all_devices(_power_step, stack, wait)
        wait = 0 * bases[size][0, 0, 0]
    return bases


def _power_step(stack: Stack, wait: Any) -> jax.Array:
    traces = jnp.trace(stack.grams, axis1=1, axis2=2)[:, None, None]
    images = product("lij,ljk->lik", numerics.divide(stack.grams, traces), stack.bases)
    return jax.lax.platform_dependent(
        images + (_RIDGE + wait) * stack.bases,
        cpu=functools.partial(jax.lax.map, _orthonormal),
        default=_orthonormal,
    )


def _orthonormal(matrices: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrices)[0]


def _on_all_devices(function: Callable[..., jax.Array], stack: Stack, wait: Any) -> jax.Array:
    """Each device takes its share of the matrices. Left to XLA, each would factorize them all."""
    mesh, count = _mesh(stack), len(stack.bases)
    if mesh is None or _is_explicit(mesh):
        return function(stack, wait)
    padding = [(0, -count % mesh.size), (0, 0), (0, 0)]
    padded = jax.tree.map(lambda x: jnp.pad(x, padding), gathered(stack))
    split = jax.P(mesh.axis_names)
    shared = jax.shard_map(
        function, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False
    )
    return gathered(shared(padded, jnp.asarray(wait, stack.bases.dtype))[:count])
