"""Copies of arrays, and what tells them apart."""

import hashlib
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree

Array: TypeAlias = jax.Array | np.ndarray

_HASHED_ROWS = 256


def is_key(array: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_spread(array: object) -> bool:
    """Whether other processes hold some of its devices."""
    return not getattr(array, "is_fully_addressable", True)


def copied(tree: Tree) -> Tree:
    def copy(array: jax.Array) -> jax.Array:
        if is_spread(array):
            return array.copy()
        return jax.device_put(array, array.sharding, may_alias=False)

    return jax.tree.map(copy, tree)


def abstract(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), tree)


def on_host(array: Array) -> np.ndarray:
    """All of an array, or the bits of a key. For one that is spread, every process must call."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    bits: Any = jax.random.key_data(array) if is_key(array) else array
    if not is_spread(bits):
        return np.asarray(bits)
    if not bits.is_fully_replicated:
        bits = jax.device_put(bits, jax.NamedSharding(bits.sharding.mesh, jax.P()))
    return np.asarray(bits.addressable_data(0))


def digest(tree: Tree, whole: bool = True) -> str:
    """A quick hash of the shapes, the dtypes and some evenly spaced rows.

    Without `whole`, it leaves out the rows of an array that is spread over processes.
    """
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        hasher.update(f"{leaf.shape}{leaf.dtype}".encode())
        if whole or not is_spread(leaf):
            rows = np.atleast_1d(on_host(leaf))
            spacing = max(-(-len(rows) // _HASHED_ROWS), 1)
            hasher.update(rows[::spacing].tobytes())
    return hasher.hexdigest()[:16]
