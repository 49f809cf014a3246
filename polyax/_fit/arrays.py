"""Where arrays lie, and what tells them apart."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree

_HASHED_ROWS = 256


def sharding_on_mesh(array: Any) -> jax.NamedSharding | None:
    sharding = getattr(array, "sharding", None)
    return sharding if isinstance(sharding, jax.NamedSharding) else None


def placed(tree: Tree, beside: Tree) -> Tree:
    """The tree with every leaf committed to the devices that the run uses.

    A leaf on a mesh stays as it is, and the others are replicated on that mesh. A step that returns
    its arrays as it got them is then compiled once.
    """
    arrays = [leaf for leaf in jax.tree.leaves((tree, beside)) if isinstance(leaf, jax.Array)]
    if meshes := [sharding.mesh for sharding in map(sharding_on_mesh, arrays) if sharding]:
        default: Any = jax.NamedSharding(meshes[0], jax.P())
    else:
        default = next((array for array in arrays if array.committed), arrays[0]).sharding
    return jax.tree.map(lambda x: jax.device_put(x, sharding_on_mesh(x) or default), tree)


def copied(tree: Tree) -> Tree:
    return jax.device_put(tree, jax.tree.map(lambda x: x.sharding, tree), may_alias=False)


def is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def digest(tree: Tree) -> str:
    """A hash of the shapes, the dtypes and some evenly spaced rows."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        found.update(f"{leaf.shape}{leaf.dtype}".encode())
        if getattr(leaf, "is_fully_addressable", True):
            whole = np.atleast_1d(np.asarray(leaf))
            found.update(whole[:: -(-len(whole) // _HASHED_ROWS) or 1].tobytes())
    return found.hexdigest()[:16]
