"""The one door through which a user's data come in, as arrays that JAX reads rightly."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from polyax._base.aliases import Tree
from polyax._base.frames import check_aligned
from polyax._fit.arrays import is_key
from polyax._fit.data import frames


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unusable:
    """Stands in for an array of a batch that a loss may only ignore, such as long identifiers."""

    reason: str

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(self.reason)

    def __getattr__(self, name: str) -> object:
        return object.__getattribute__(self, name) if name.startswith("_") else self._refuse()

    __jax_array__ = property(_refuse)  # JAX looks for it before it refuses in its own words
    __array__ = __index__ = __getitem__ = __len__ = __neg__ = __abs__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __matmul__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = __pow__ = __and__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __rshift__ = _refuse

    def __eq__(self, other: object) -> bool:
        return self.reason == other.reason if isinstance(other, Unusable) else self._refuse()


class Reader:
    """Takes arrays, lists of numbers, tensors of PyTorch, data frames, and any tree of them.

    One reader serves the training and the validation data, so that their frames agree.

    Attributes:
        frames: The columns that it has seen.
        too_large: By their paths, the arrays whose integers JAX cannot hold. Unless the reader is
            `lenient`, they are refused at once.
    """

    def __init__(self, lenient: bool = False) -> None:
        self.frames = frames.Frames()
        self.too_large: dict[KeyPath, Unusable] = {}
        self._lenient = lenient

    def __call__(self, name: str, data: Tree, copy: bool = False, within: KeyPath = ()) -> Tree:
        """With `copy`, the result shares no memory with `data`, which a loader may fill again."""
        leaves, structure = jax.tree.flatten_with_path(data, is_leaf=is_one_leaf)
        check_aligned({place_of(name, path): x for path, x in leaves if hasattr(x, "iloc")})
        arrays = [self._leaf(name, (*within, *path), leaf, copy) for path, leaf in leaves]
        return jax.tree.unflatten(structure, arrays)

    def _leaf(self, name: str, path: KeyPath, leaf: object, copy: bool) -> Tree:
        if isinstance(leaf, Mapping):  # of a class that JAX does not know
            return self(name, dict(leaf), copy, path)
        if isinstance(leaf, jax.Array):
            # On a CPU it may be a view of the loader's buffer.
            may_be_a_view = len(leaf.devices()) == 1 and jax.default_backend() == "cpu"
            return np.array(leaf) if copy and may_be_a_view and not is_key(leaf) else leaf
        array = leaf if type(leaf) is np.ndarray else self._array(name, path, leaf)
        if array.dtype == object:
            array = _from_objects(place_of(name, path), array)
        if array.dtype.kind in "OUSmM":
            raise TypeError(
                f"{place_of(name, path)} must hold numbers, but is a {type(leaf).__name__} of "
                f"dtype {array.dtype}."
            )
        if not isinstance(array, np.memmap):  # which is checked batch by batch
            self._check_range(name, path, array)
        return np.array(array) if copy else array

    def _array(self, name: str, path: KeyPath, leaf: Any) -> np.ndarray:
        place = place_of(name, path)
        if np.ma.is_masked(leaf):
            raise ValueError(
                f"{place} is a masked array, and JAX would read the values under its mask. Pass "
                "`array.filled(0)` and `~array.mask` as two arrays, or drop the masked rows."
            )
        if isinstance(leaf, np.memmap):
            return leaf
        if isinstance(leaf, list):
            return _from_lists(place, leaf)
        if hasattr(leaf, "columns"):
            return self.frames.matrix(leaf, place, str(path), held_out=name == "validation")
        if hasattr(leaf, "iloc"):
            return frames.numbers(leaf, place)
        if type(leaf).__module__.startswith("torch") and hasattr(leaf, "detach"):
            return _from_torch(leaf)
        return np.asarray(leaf)

    def _check_range(self, name: str, path: KeyPath, array: np.ndarray) -> None:
        try:
            check_range(name, path, array)
        except ValueError as error:
            if not self._lenient:
                raise
            self.too_large.setdefault(path, Unusable(str(error)))


def is_one_leaf(node: object) -> bool:
    """A list of numbers, however deeply nested, is one array. JAX warns of an iterator."""
    if not isinstance(node, list):
        return isinstance(node, Iterator)
    # One row tells what all hold, since rows of unlike kinds are refused in any case.
    if node and all(isinstance(item, list) for item in node):
        return is_one_leaf(node[0])
    kinds = set(map(type, node))
    if len(kinds) > 1:  # beside numbers, None is a missing one
        kinds.discard(type(None))
    return all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds)


def _from_lists(place: str, rows: list[object]) -> np.ndarray:
    try:
        return np.asarray(rows)
    except ValueError:
        raise ValueError(
            f"{place} is a list of numbers, and so one array, but its rows differ in length. Pad "
            "them. If they are several arrays, put them in a tuple or a dict."
        ) from None


def _from_objects(place: str, array: np.ndarray) -> np.ndarray:
    """Numbers that are held as Python's objects, as in the values of a frame of several dtypes."""
    frames.check_no_none(place, array)
    are_numbers = all(isinstance(entry, numbers.Number | np.bool_) for entry in array.flat)
    return np.array(array.tolist()) if are_numbers else array


def _from_torch(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    if str(tensor.dtype) == "torch.bfloat16":
        return np.asarray(tensor.float()).astype(jnp.bfloat16)
    return np.asarray(tensor)


def place_of(name: str, path: KeyPath) -> str:
    return f"`{name}{jax.tree_util.keystr(path)}`"


def check_range(name: str, path: KeyPath, array: np.ndarray) -> None:
    """Refuses integers that JAX would wrap around when it cuts them to 32 bits."""
    if array.dtype.kind not in "iu" or not array.size:
        return
    held_as = jax.dtypes.canonicalize_dtype(array.dtype)
    if held_as == array.dtype:
        return
    limits = np.iinfo(held_as)
    low = int(array.min())
    high = int(array.max())
    if low < limits.min or high > limits.max:
        raise ValueError(
            f"{place_of(name, path)} holds integers such as {max(low, high, key=abs)}, which "
            "do not fit in JAX's 32 bits. Subtract an offset, number the distinct values, or "
            'call `jax.config.update("jax_enable_x64", True)`.'
        )
