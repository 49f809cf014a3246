"""Which source a user's `data` and `validation` get.

With a `batch_size`, data are arrays of examples. Without, they are batches: a sequence, a loader or
a generator. Validation data are examples if they are an array, a tuple of arrays or a mapping.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_spread, on_host
from polyax._fit.data import loaders
from polyax._fit.data.feed import Feed, Nothing, Source
from polyax._fit.data.lists import Listed
from polyax._fit.data.reading import Reader, is_one_leaf, place_of
from polyax._fit.data.rows import Rows, count_rows
from polyax._fit.hosts import Hosts
from polyax._fit.warn import warn

RESIDENT_BYTES = 2**30  # larger NumPy arrays are read a batch at a time
UNLIKE_SHARES = (
    "The processes have unlike numbers of {1}: {0}. Each goes through its own again and again, so "
    "the examples of a smaller share are trained on more often."
)
_SHORT_LIST = (
    "`data` is read as {} batches of one array each. If its arrays are inputs and targets, pass "
    "`batch_size`, or `[tuple(data)]` for one batch."
)


class Sources:
    """Makes the sources of one call.

    Attributes:
        reader: The door that they share.
    """

    def __init__(self, hosts: Hosts, batch_size: int | None) -> None:
        self.reader = Reader(lenient=hosts.count == 1)
        self._hosts = hosts
        self._batch_size = batch_size
        self._structure: object = None  # that of the training examples

    def training(self, data: Any, seed: Sequence[int], resumable: bool) -> Source:
        if self._batch_size is None:
            if _may_be_inputs_and_targets(data) and not _are_examples(data):
                warn(_SHORT_LIST.format(len(data)))
            return Nothing() if data is None else self._batches("data", data, resumable)
        if data is None:
            raise ValueError("There is a `batch_size`, but no `data` to draw batches from.")
        arrays = self._examples("data", data)
        self._structure = trees.structure(arrays)
        rows = self._rows("data", arrays, self._batch_size, seed)
        if rows.steps_per_epoch() < 1:
            raise ValueError(
                f"`batch_size` is {self._batch_size}, but `data` has only {rows.length} rows."
            )
        return rows

    def validation(self, data: Any, first: Feed) -> Source:
        """Examples come in batches of the size that the `first` of training has."""
        if isinstance(data, Iterator):
            return self._batches("validation", data)
        if _may_be_inputs_and_targets(data) and isinstance(first.arrays, tuple | list):
            data = tuple(data)
        if _are_examples(data) and first.arrays is None:
            return self._batches("validation", [data])
        if _are_examples(data) or self._is_like_the_examples(data):
            batch_size = min(first.lengths.values(), default=1)
            return self._rows("validation", self._examples("validation", data), batch_size, [0])
        return self._batches("validation", data)

    def _is_like_the_examples(self, data: object) -> bool:
        if self._structure is None or jax.tree_util.all_leaves([data]):  # a loader is one leaf
            return False
        return self._structure == jax.tree.structure(data, is_leaf=is_one_leaf)

    def _examples(self, name: str, data: Tree) -> Tree:
        for path, leaf in jax.tree.leaves_with_path(data, is_one_leaf):
            if not getattr(leaf, "shape", ()) and not isinstance(leaf, Mapping | list):
                raise TypeError(
                    f"With `batch_size`, `{name}` must hold arrays with one row an example, but "
                    f"{place_of(name, path)} is a {type(leaf).__name__}. For a loader or a "
                    "generator, which makes its own batches, leave `batch_size` out."
                )
        return self.reader(name, data)

    def _rows(self, name: str, arrays: Tree, batch_size: int, seed: Sequence[int]) -> Rows:
        """Arrays that are small enough go to every process, and then on to its devices."""
        hosts = self._hosts
        length = count_rows(name, arrays)
        size = _bytes_to_move(arrays)
        if hosts.count == 1 or any(map(is_spread, jax.tree.leaves(arrays))):
            reader = self.reader if size > RESIDENT_BYTES else None
            return Rows(name, arrays, batch_size, seed, reader)
        if sum(hosts.gather(size)) <= RESIDENT_BYTES:
            shares = hosts.gather(jax.tree.map(on_host, arrays))
            return Rows(name, _all_the_rows(shares), batch_size, seed)
        lengths = tuple(hosts.gather(length))
        if name == "data" and batch_size % hosts.count:
            raise ValueError(
                f"`batch_size` counts the rows of all {hosts.count} processes together, and must "
                f"be a multiple of that, but is {batch_size}."
            )
        if name == "data" and max(lengths) > 1.05 * min(lengths):
            warn(UNLIKE_SHARES.format(lengths, "rows"))
        return Rows(name, arrays, -(-batch_size // hosts.count), seed, self.reader)

    def _batches(self, name: str, data: Any, resumable: bool = False) -> Source:
        if _are_examples(data):
            raise ValueError(
                f"`{name}` looks like arrays of examples. Pass `batch_size` to draw batches from "
                f"them, or `[{name}]` for one batch of all. Pass batches in a list."
            )
        if not isinstance(data, Iterable) and not hasattr(data, "__getitem__"):
            raise TypeError(f"`{name}` must be arrays or an iterable of batches, but got {data!r}.")
        if isinstance(data, Sequence) and not hasattr(data, "set_epoch"):
            return Listed(name, data, self.reader)
        if loaders.cannot_start_again(data):
            return loaders.Generator(name, data, self.reader, resumable)
        return loaders.Loader(name, data, self.reader, resumable)


def _bytes_to_move(arrays: Tree) -> float:
    """To the device. A memory map never goes there whole."""
    leaves = jax.tree.leaves(arrays)
    if any(isinstance(leaf, np.memmap) for leaf in leaves):
        return math.inf
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))


def _all_the_rows(shares: list[Tree]) -> Tree:
    """The shares end to end. If every process has passed the same rows, those count once."""

    def equal(first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and first.tobytes() == second.tobytes()

    if all(jax.tree.all(jax.tree.map(equal, shares[0], other)) for other in shares):
        return shares[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *shares)


def _are_examples(data: Any) -> bool:
    """The arrays of a list are batches, unless they differ in their number of axes."""
    if isinstance(data, Mapping) or hasattr(data, "shape"):
        return True
    if not isinstance(data, tuple | list) or not data:
        return False
    if isinstance(data, tuple):
        return all(hasattr(x, "shape") or (isinstance(x, list) and is_one_leaf(x)) for x in data)
    return all(hasattr(item, "shape") for item in data) and len({len(x.shape) for x in data}) > 1


def _may_be_inputs_and_targets(data: Any) -> bool:
    """Whether it is a list of two or three arrays with the same number of rows."""
    if not isinstance(data, list) or len(data) not in (2, 3):
        return False
    return all(hasattr(item, "shape") for item in data) and len({x.shape[:1] for x in data}) == 1
