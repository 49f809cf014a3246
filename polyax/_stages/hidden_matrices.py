"""Which leaves are hidden matrices, and not embeddings, heads or vectors, by shape and name."""

import re
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._stages.regularization import Mask
from polyax._subproblem.rotation import matrix_shape

_NARROW = 16  # a matrix with a side under this is a head, unless a numbered layer follows it
_TABLE = 16  # a ratio of sides over this is an embedding's
_BOXES = "params", "value", "model"  # names that wrap a model or an array
_OUTER = re.compile(
    r"embed|\b(emb|wte|wpe|pos|table|classifier|logits|readout|bias|scale)\b|(?<!multi )\bheads?\b"
)
_LAST = re.compile(r"fc|out|output|final")  # in a block, these name hidden layers
_NUMBERED = re.compile(r"(?:dense|linear|layers) (\d+)")


def _names(path: Any) -> list[str]:
    """The names on the way to a leaf, as words in lower case. A number joins the name before it."""
    text = jax.tree_util.keystr(path, simple=True, separator="/")
    text = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|_|[/.](?=\d)", " ", text).lower()
    return [name for name in re.split(r"[/.]", text) if name not in _BOXES]


def hidden_matrices(params: Tree, stacked: Mask = False) -> Tree:
    """True for the leaves that Muon takes by default."""

    def place(path: Any) -> tuple[tuple[str, ...], int]:
        """The module that holds a leaf's layer, and the number of that layer there, or −1."""
        *module, layer = ["", *_names(path)[:-1]]
        return tuple(module), int(found[1]) if (found := _NUMBERED.fullmatch(layer)) else -1

    places = {place(path) for path, x in jax.tree.leaves_with_path(params) if jnp.ndim(x) > 1}

    def is_hidden(path: Any, leaf: Any, layered: bool) -> bool:
        short, long = sorted(matrix_shape(jnp.shape(leaf), layered)[1:])
        table = jnp.ndim(leaf) - layered == 2 and long > _TABLE * short
        names, (module, number) = _names(path), place(path)
        others = [n for m, n in places if m == module and min(n, number) >= 0 and n != number]
        followed = any(n > number for n in others)
        last = len(names) == 2 and (_LAST.fullmatch(names[0]) or (others and not followed))
        outer = any(map(_OUTER.search, names[-2:])) or (last and not layered)
        return short >= (2 if followed else _NARROW) and not (table or outer)

    return jax.tree.map_with_path(is_hidden, params, trees.static_mask("stacked", stacked, params))
