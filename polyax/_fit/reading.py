"""The one door through which a user's data come in, as arrays that JAX reads rightly."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key


class Reader:
    """Takes arrays, tensors of PyTorch, data frames and any `Mapping` of them.

    It serves the training and the validation data, so that their frames get one order of columns.
    """

    def __init__(self) -> None:
        self._orders: dict[Any, list[list[Any]]] = {}
        self.x64 = jnp.result_type(int) == np.int64

    def __call__(self, name: str, data: Tree, copy: bool = False, within: Any = ()) -> Tree:
        """With `copy`, the result shares no memory with `data`, which a loader may fill again."""
        convert = functools.partial(self._leaf, name, copy, within)
        return jax.tree.map_with_path(convert, data, is_leaf=_is_iterator)

    def _leaf(self, name: str, copy: bool, within: Any, path: Any, leaf: Any) -> Any:
        path = (*within, *path)
        if type(leaf) is np.ndarray:
            array = leaf
        elif isinstance(leaf, Mapping):  # of a class that JAX does not know
            return self(name, dict(leaf), copy, path)
        elif isinstance(leaf, jax.Array):
            # On a CPU it may be a view of the loader's buffer.
            on_host = len(leaf.devices()) == 1 and jax.default_backend() == "cpu"
            return np.array(leaf) if copy and on_host and not is_key(leaf) else leaf
        else:
            array = self._array(place_of(name, path), path, leaf)
        if array.dtype.kind in "OUSmM":
            raise TypeError(
                f"{place_of(name, path)} must hold numbers, but is a {type(leaf).__name__} of "
                f"dtype {array.dtype}."
            )
        if not self.x64 and not isinstance(array, np.memmap):  # which is checked batch by batch
            check_range(name, path, array)
        return np.array(array) if copy else array

    def _array(self, place: str, path: Any, leaf: Any) -> np.ndarray:
        if np.ma.is_masked(leaf):
            raise ValueError(
                f"{place} is a masked array, and JAX would read the values under its mask. Pass "
                "`array.filled(0)` and `~array.mask` as two arrays, or drop the masked rows."
            )
        if hasattr(leaf, "columns"):
            leaf = self._in_order(place, path, leaf)
        elif type(leaf).__module__.startswith("torch") and hasattr(leaf, "detach"):
            leaf = leaf.detach().cpu()
            if str(leaf.dtype) == "torch.bfloat16":
                return np.asarray(leaf.float()).astype(jnp.bfloat16)
        return leaf if isinstance(leaf, np.memmap) else np.asarray(leaf)

    def _in_order(self, place: str, path: Any, frame: Any) -> Any:
        """The frame with its columns in the order that they first had at this place."""
        columns, orders = list(frame.columns), self._orders.setdefault(str(path), [])
        if columns in orders:
            return frame
        for order in (order for order in orders if len(order) == len(columns)):
            if set(order) == set(columns) and len(set(order)) == len(order):
                return frame[order]
            if any(a != b and a in order for a, b in zip(columns, order, strict=True)):
                raise ValueError(
                    f"{place} has the columns {columns}, but an earlier frame had {order}. "
                    "The loss knows a column by its position alone."
                )
        orders.append(columns)
        return frame


def place_of(name: str, path: Any) -> str:
    return f"`{name}{jax.tree_util.keystr(path)}`"


def check_range(name: str, path: Any, array: np.ndarray) -> None:
    """Refuses integers that JAX would wrap around when it cuts them to 32 bits."""
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size:
        limits, low, high = np.iinfo(f"{array.dtype.kind}4"), int(array.min()), int(array.max())
        if low < limits.min or high > limits.max:
            raise ValueError(
                f"{place_of(name, path)} holds integers such as {max(low, high, key=abs)}, which "
                "do not fit in JAX's 32 bits. Subtract an offset, number the distinct values, or "
                'call `jax.config.update("jax_enable_x64", True)`.'
            )


def _is_iterator(node: Any) -> bool:
    """JAX warns if it is asked to flatten one."""
    return isinstance(node, Iterator)
