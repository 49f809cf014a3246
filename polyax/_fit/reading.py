"""The one door through which a user's data come in, as arrays that JAX reads rightly."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unusable:
    """Stands in for an array of a batch that a loss may only ignore, such as long identifiers."""

    reason: str

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(self.reason)

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self._refuse()

    __jax_array__ = property(_refuse)  # JAX looks for it before it refuses in its own words
    __array__ = __index__ = __getitem__ = __len__ = __neg__ = __abs__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __matmul__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = __pow__ = __and__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __rshift__ = _refuse

    def __eq__(self, other: object) -> bool:
        return self.reason == other.reason if isinstance(other, Unusable) else self._refuse()


class Reader:
    """Takes arrays, tensors of PyTorch, data frames and any `Mapping` of them.

    It serves the training and the validation data, so that their frames get one order of columns.

    Attributes:
        too_large: By their paths, the arrays whose integers JAX cannot hold. Unless the reader is
            `lenient`, they are refused at once.
    """

    def __init__(self, lenient: bool = False) -> None:
        self._orders: dict[Any, list[list[Any]]] = {}
        self._lenient, self._x64 = lenient, jnp.result_type(int) == np.int64
        self.too_large: dict[Any, Unusable] = {}

    def first_columns(self) -> list[str]:
        return [str(orders[0]) for orders in self._orders.values()]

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
        if not self._x64 and not isinstance(array, np.memmap):  # which is checked batch by batch
            try:
                check_range(name, path, array)
            except ValueError as error:
                if not self._lenient:
                    raise
                self.too_large = {path: Unusable(str(error))} | self.too_large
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
        if not orders and place.startswith(
            "`validation"
        ):  # whose batches may be laid out otherwise
            orders += [x for known in self._orders.values() for x in known if {*x} == {*columns}]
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
