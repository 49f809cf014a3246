"""Copies of arrays, and what tells them apart."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree

_HASHED_ROWS = 256


def is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_spread(array: Any) -> bool:
    """Whether other processes hold some of its devices."""
    return not getattr(array, "is_fully_addressable", True)


def copied(tree: Tree) -> Tree:
    def copy(x: jax.Array) -> jax.Array:
        return x.copy() if is_spread(x) else jax.device_put(x, x.sharding, may_alias=False)

    return jax.tree.map(copy, tree)


def abstract(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), tree)


def on_host(array: Any) -> np.ndarray:
    """All of an array, or the bits of a key. For one that is spread, every process must call."""
    array = jax.random.key_data(array) if is_key(array) else array
    if is_spread(array) and not array.is_fully_replicated:
        array = jax.device_put(array, jax.NamedSharding(array.sharding.mesh, jax.P()))
    return np.asarray(array.addressable_data(0) if is_spread(array) else array)


def digest(tree: Tree, whole: bool = True) -> str:
    """A hash of the shapes, the dtypes and some evenly spaced rows.

    Without `whole`, it leaves out the rows of an array that is spread over processes.
    """
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        found.update(f"{leaf.shape}{leaf.dtype}".encode())
        if whole or not is_spread(leaf):
            rows = np.atleast_1d(on_host(leaf))
            found.update(rows[:: -(-len(rows) // _HASHED_ROWS) or 1].tobytes())
    return found.hexdigest()[:16]
