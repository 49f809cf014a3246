"""Which leaves are hidden matrices, and not embeddings, heads or vectors, by shape and name."""

import re
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._stages.regularization import Mask
from polyax._subproblem.rotation import matrix_shape

_NARROW, _TABLE = 16, 16  # a side under this, or a ratio of sides over this, is no hidden matrix's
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

    def top_layer(path: Any) -> str:
        names = _names(path)
        return names[0] if len(names) == 2 else ""

    layers = [top_layer(path) for path, x in jax.tree.leaves_with_path(params) if jnp.ndim(x) > 1]
    numbers = {name: int(found[1]) for name in layers if (found := _NUMBERED.fullmatch(name))}
    head = max(numbers, key=numbers.__getitem__) if len(numbers) > 1 else None

    def is_hidden(path: Any, leaf: Any, layered: bool) -> bool:
        short, long = sorted(matrix_shape(jnp.shape(leaf), layered)[1:])
        table = jnp.ndim(leaf) - layered == 2 and long > _TABLE * short
        last = not layered and (top_layer(path) == head or _LAST.fullmatch(top_layer(path)))
        outer = any(map(_OUTER.search, _names(path)[-2:]))
        return short >= _NARROW and not (table or last or outer)

    return jax.tree.map_with_path(is_hidden, params, trees.static_mask("stacked", stacked, params))
