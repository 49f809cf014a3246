"""The words on the way to a leaf, without the habits of any one library."""

import re
from typing import NamedTuple

import jax
from jax.tree_util import KeyPath

_BOXES = {"params", "value", "model", "~", ""}  # names that only wrap a model or an array
_BEFORE_A_WORD = re.compile(r"(?<=[a-z])(?=[A-Z0-9])|_+|[/.](?=\d)")
_VECTOR = re.compile(r"\b(bias|scale|gain|gamma|offset)$")
_BIAS = re.compile(r"\b(bias|b)$")
_LOGARITHM = re.compile(r"\blog\b")
_NORM = re.compile(r"norm\b|\bln( \w| \d+)?$")


class Named(NamedTuple):
    """A leaf's shape, and the way to it.

    Attributes:
        keys: Those of the modules round it, and then its own, as the user wrote them.
        names: The same as words, without the modules that only wrap others.
        shape: That of the array.
    """

    keys: tuple[str, ...]
    names: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def layer(self) -> str:
        """The name of the module that holds it."""
        return self.names[-2] if len(self.names) > 1 else ""

    @property
    def is_named_bias(self) -> bool:
        return bool(_BIAS.search(self.names[-1]))

    @property
    def is_named_bias_or_gain(self) -> bool:
        """By its own name alone."""
        return bool(_VECTOR.search(self.names[-1]))

    @property
    def is_entrywise(self) -> bool:
        """Whether it is a bias, a gain or a logarithm, such as a state-space model's `A_log`."""
        own = self.names[-1]
        if own == "b":  # Haiku's bias, but elsewhere a factor of a product
            return bool(re.search(r"linear|conv|query|key", self.layer))
        by_its_name = any(words.search(own) for words in (_VECTOR, _NORM, _LOGARITHM))
        return by_its_name or self._is_in_a_norm_layer

    @property
    def _is_in_a_norm_layer(self) -> bool:
        return self.names[-1] in ("weight", "w") and bool(_NORM.search(self.layer))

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
    keys = tuple(re.split(r"[/.]", path_label))
    return Named(keys, tuple(name for name in names if name not in _BOXES) or ("",), shape)
