"""What each leaf does in its model, by its shape and its names."""

import collections
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from polyax._leaves.names import Named
from polyax._leaves.shapes import MatrixShape, matrix_shape

Role: TypeAlias = Literal["hidden", "embedding", "head", "narrow", "vector"]

_NARROW = 16  # a matrix with a side under this is narrow, unless a numbered layer follows it
_TABLE = 16  # a ratio of sides over this is an embedding's
_EMBEDDING = re.compile(r"embed|\b(emb|wte|wpe|table)\b|^pos( encoding)?$")
_HEAD = re.compile(r"\b(classifier|logits|readout|unembed\w*)\b|(?<!multi )\bheads?\b")
_NUMBERED = re.compile(r"(dense|linear|fc|layers)(?: (\d+))?")  # Haiku leaves out the first number


class _Layer(NamedTuple):
    """The module that holds a leaf's layer, and the number of that layer there, if it has one."""

    module: tuple[str, ...]
    number: int | None


def roles(leaves: Sequence[Named], stack_axes: Sequence[int]) -> list[Role]:
    layers = list(map(_layer, leaves))
    matrices = [i for i, leaf in enumerate(leaves) if not _is_vector(leaf, stack_axes[i])]
    last_numbers = collections.defaultdict[tuple[str, ...], int](int)
    for module, number in (layers[i] for i in matrices):
        last_numbers[module] = max(last_numbers[module], number or 0)

    def role(leaf: Named, count: int, layer: _Layer) -> Role:
        if _is_vector(leaf, count):
            return "vector"
        if leaf.mentions(_HEAD):
            return "head"
        if leaf.mentions(_EMBEDDING):
            return "embedding"
        is_followed = layer.number is not None and layer.number < last_numbers[layer.module]
        short, long = sorted(matrix_shape(leaf.shape, count)[1:])
        if short < (2 if is_followed else _NARROW):
            return "narrow"
        is_table = len(leaf.shape) - count == 2 and long > _TABLE * short
        return "embedding" if is_table else "hidden"

    return list(map(role, leaves, stack_axes, layers))


def has_a_hidden_shape(shape: MatrixShape) -> bool:
    """Whether it is neither narrow nor as long as a table."""
    short, long = sorted(shape[1:])
    return short >= _NARROW and long <= _TABLE * short


def _is_vector(leaf: Named, stack_axes: int) -> bool:
    return len(leaf.shape) - stack_axes < 2 or leaf.is_entrywise


def _layer(leaf: Named) -> _Layer:
    numbered = _NUMBERED.fullmatch(leaf.layer)
    return _Layer(leaf.names[:-2], int(numbered[2] or 0) if numbered else None)
