"""SOAP's bases, in one stack for each size, so that a refresh is one batched factorization."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import control_flow, meshes, numerics, trees
from polyax._base.aliases import Tree
from polyax._subproblem.rotation import product

# Times the trace, this holds the vectors still that no gradient has had a component along.
_RIDGE = 1e-6


class Stack(NamedTuple):
    """For each side or block of one length, the average of GGᵀ or GᵀG, and its eigenbasis."""

    grams: jax.Array
    bases: jax.Array


Stacks = dict[str, Stack]


def identities(heights: dict[int, int], params: Tree) -> Stacks:
    """The first stacks, from the number of matrices of each size."""

    def build(size: int, count: int) -> Stack:
        bases = jnp.tile(jnp.eye(size, dtype=trees.working_dtype(params)), (count, 1, 1))
        return Stack(jnp.zeros_like(bases), bases)

    return {
        str(size): meshes.shared_like(params, (count, size), functools.partial(build, size, count))
        for size, count in heights.items()
    }


def refreshed(stacks: Stacks, due: Any) -> dict[str, jax.Array]:
    """The bases, after one step of the power method if that is `due`.

    On a CPU, a batched factorization holds one of XLA's threads while it waits for the others, so
    that two at once can wait for good. There the matrices are factored one by one. Since `vmap`
    batches them again, each stack also waits for the one before it.
    """

    def step(stack: Stack, scalars: Any) -> jax.Array:
        wait, due = scalars
        return control_flow.when(due, lambda: _power_step(stack, wait), stack.bases)

    def each(due: Any) -> dict[str, jax.Array]:
        bases: dict[str, jax.Array] = {}
        wait: Any = 0.0
        for size, stack in stacks.items():
            bases[size] = meshes.by_matrix(step, stack, (trees.cast_like(wait, stack.bases), due))
            wait = 0 * bases[size][0, 0, 0]
        return bases

    if meshes.is_small(stacks):
        return each(due)
    return control_flow.when(due, lambda: each(True), {k: x.bases for k, x in stacks.items()})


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
