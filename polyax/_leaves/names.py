"""The words on the way to a leaf, without the habits of any one library."""

import re
from typing import NamedTuple

import jax
from jax.tree_util import KeyPath

_BOXES = {"params", "value", "model", "~", ""}  # names that only wrap a model or an array
_BEFORE_A_WORD = re.compile(r"(?<=[a-z])(?=[A-Z0-9])|_+|[/.](?=\d)")
_VECTOR = re.compile(r"\b(bias|scale|gain|gamma|offset)$")
_CONVOLUTION = re.compile(r"conv")
_WINDOWS = {(side, side) for side in (1, 3, 5, 7)}
_NORM = re.compile(r"norm\b|\bln( \w| \d+)?$")


class Named(NamedTuple):
    """A leaf's shape, and the names of the modules round it, which end with its own."""

    names: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def layer(self) -> str:
        """The name of the module that holds it."""
        return self.names[-2] if len(self.names) > 1 else ""

    @property
    def is_bias_or_gain(self) -> bool:
        own = self.names[-1]
        if own == "b":  # Haiku's bias, but elsewhere a factor of a product
            return bool(re.search(r"linear|conv|query|key", self.layer))
        return bool(_VECTOR.search(own) or _NORM.search(own) or self._is_in_a_norm_layer)

    @property
    def _is_in_a_norm_layer(self) -> bool:
        return self.names[-1] in ("weight", "w") and bool(_NORM.search(self.layer))

    @property
    def has_a_window(self) -> bool:
        """Whether it is the kernel of a convolution, in the layout of Flax or of PyTorch."""
        windows = [self.shape[:2], self.shape[2:]] if len(self.shape) == 4 else []
        return self.mentions(_CONVOLUTION) or any(x in _WINDOWS for x in windows)

    def mentions(self, pattern: re.Pattern[str]) -> bool:
        """Whether its own name or its layer's has these words."""
        return any(map(pattern.search, self.names[-2:]))


def label(path: KeyPath) -> str:
    """The path as a user writes it. Flax NNX ends each with the `value` of a variable."""
    is_variable = path[-1:] == (jax.tree_util.GetAttrKey("value"),)
    return jax.tree_util.keystr(path[:-1] if is_variable else path, simple=True, separator="/")


def named(path_label: str, shape: tuple[int, ...]) -> Named:
    """Names become words in lower case, and a number joins the name before it."""
    words = _BEFORE_A_WORD.sub(" ", path_label).lower()
    names = (name.strip() for name in re.split(r"[/.]", words))
    return Named(tuple(name for name in names if name not in _BOXES) or ("",), shape)
