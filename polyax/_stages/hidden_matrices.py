"""Which leaves are hidden matrices, and not embeddings, heads or vectors, by shape and name."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from polyax._base import trees
from polyax._base.aliases import Mask, Tree
from polyax._stages.matrices import matrix_shape

_NARROW = 16  # a matrix with a side under this is a head, unless a numbered layer follows it
_TABLE = 16  # a ratio of sides over this is an embedding's
_BOXES = "params", "value", "model"  # names that wrap a model or an array
_OUTER = re.compile(
    r"embed|\b(emb|wte|wpe|pos|table|classifier|logits|readout|bias|scale)\b|(?<!multi )\bheads?\b"
)
_LAST = re.compile(r"fc|out|output|final")  # in a block, these name hidden layers
_NUMBERED = re.compile(r"(?:dense|linear|layers) (\d+)")


def _names(path: KeyPath) -> list[str]:
    """The names on the way to a leaf, as words in lower case. A number joins the name before it."""
    text = jax.tree_util.keystr(path, simple=True, separator="/")
    text = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|_|[/.](?=\d)", " ", text).lower()
    return [name for name in re.split(r"[/.]", text) if name not in _BOXES]


class _Layer(NamedTuple):
    """The module that holds a leaf's layer, and the number of that layer there, if it has one."""

    module: tuple[str, ...]
    number: int | None


def _layer(path: KeyPath) -> _Layer:
    *module, name = ["", *_names(path)[:-1]]
    numbered = _NUMBERED.fullmatch(name)
    return _Layer(tuple(module), int(numbered[1]) if numbered else None)


def hidden_matrices(params: Tree, stacked: Mask = False) -> Tree:
    """True for the leaves that Muon takes by default."""
    layers = {
        _layer(path) for path, leaf in jax.tree.leaves_with_path(params) if jnp.ndim(leaf) > 1
    }

    def is_hidden(path: KeyPath, leaf: jax.Array, layered: bool) -> bool:
        short, long = sorted(matrix_shape(jnp.shape(leaf), layered)[1:])
        is_table = jnp.ndim(leaf) - layered == 2 and long > _TABLE * short
        names = _names(path)
        module, number = _layer(path)
        siblings = [x.number for x in layers if x.module == module and x.number is not None]
        follows = number is not None and any(other < number for other in siblings)
        is_followed = number is not None and any(other > number for other in siblings)
        is_last = len(names) == 2 and bool(
            _LAST.fullmatch(names[0]) or (follows and not is_followed)
        )
        is_outer = any(map(_OUTER.search, names[-2:])) or (is_last and not layered)
        return short >= (2 if is_followed else _NARROW) and not (is_table or is_outer)

    return jax.tree.map_with_path(is_hidden, params, trees.static_mask("stacked", stacked, params))
