"""A tree as named arrays, which are the same whichever library has stored it."""

from typing import Any, TypeAlias

import jax
from jax.tree_util import KeyPath

from polyax._base.aliases import Tree

Name: TypeAlias = tuple[str, ...]  # the keys, indices and attributes on the way to a leaf
Fields: TypeAlias = dict[Name, Any]


def name_of(path: KeyPath) -> Name:
    """Flax NNX wraps each array in a `Variable`, which some formats store as one more level."""
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    while keys and keys[-1] in ("value", "raw_value"):
        keys.pop()
    return tuple(keys)


def of(tree: Tree) -> Fields:
    return {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def under(fields: Fields, *prefix: str) -> Fields:
    """Those of one part, by their names within it."""
    depth = len(prefix)
    return {name[depth:]: leaf for name, leaf in fields.items() if name[:depth] == prefix}


def moved_to(fields: Fields, *prefix: str) -> Fields:
    """The inverse of `under`."""
    return {prefix + name: leaf for name, leaf in fields.items()}


def named(**scalars: object) -> Fields:
    return {(name,): scalar for name, scalar in scalars.items()}
