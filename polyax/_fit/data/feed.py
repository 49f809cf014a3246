"""The contract through which `fit` meets all data: a `Source` hands out `Feed`s.

Arrays that fit on the device stay there, and a feed is then the row numbers of many steps, so that
a compiled loop runs without Python. Any other feed is one batch.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.data.reading import Unusable

T = TypeVar("T")

KEPT_BATCHES = 16  # the most that are held as a sample


class Position(NamedTuple):
    """The place of a batch in the stream.

    Attributes:
        offset: The batches since the start of `epoch`. They may be more than it has.
        epoch: The number of a loader's pass.
        state: The loader's own state, if it has one.
        landmarks: Returns digests of the batch, by which a loader is seen to be in the right place.
    """

    offset: int = 0
    epoch: int = 0
    state: object = None
    landmarks: Callable[[], list[str]] = list


@dataclasses.dataclass(frozen=True)
class Feed:
    """The batches of `count` steps.

    Attributes:
        arrays: With `rows`, all the examples. Without, the batch of each of the steps.
        rows: The row numbers of each batch. Those past `count` only keep the shape constant.
        count: How many batches there are.
        shardings: With `rows` and a mesh, that of each array of a batch.
        too_large: The path of each array that JAX cannot hold, and what stands in for it.
        position: That of the first of the batches. It does not enter a compiled function.
    """

    arrays: Tree
    rows: Any = None
    count: int = 1
    shardings: tuple[jax.NamedSharding, ...] = ()
    too_large: tuple[tuple[KeyPath, Unusable], ...] = ()
    position: Position = Position()  # noqa: RUF009

    def batch(self, number: int | jax.Array) -> Tree:
        batch = self.arrays
        if self.rows is not None:
            pairs = itertools.zip_longest(jax.tree.leaves(batch), self.shardings)
            taken = [_take(array, self.rows[number], sharding) for array, sharding in pairs]
            batch = trees.structure(batch).unflatten(taken)
        if self.too_large:
            batch = jax.tree.map_with_path(dict(self.too_large).get, batch)
        return batch

    @property
    def alone(self) -> bool:
        """Whether it is one batch, and so no loop, in which XLA runs some operations slowly."""
        return len(self.rows) == 1 if self.rows is not None else self.arrays is not None

    def fold(self, function: Callable[[Any, T], T], carry: T) -> T:
        """Calls `function(number, carry)` for each batch."""
        if self.alone:
            return function(0, carry)
        return jax.lax.fori_loop(0, self.count, function, carry)

    @property
    def lengths(self) -> dict[KeyPath, int]:
        """The rows that each array of a batch has, by its path."""
        return {
            path: len(array if self.rows is None else self.rows[0])
            for path, array in jax.tree.leaves_with_path(self.arrays)
            if np.ndim(array)
        }


jax.tree_util.register_pytree_node(
    Feed,
    lambda feed: ((feed.arrays, feed.rows, feed.count), (feed.shardings, feed.too_large)),
    lambda settings, arrays: Feed(*arrays, *settings),
)


def _take(array: jax.Array, rows: jax.Array, sharding: jax.NamedSharding | None) -> jax.Array:
    if sharding is None:
        return array.at[rows].get(mode="promise_in_bounds")
    if jax.sharding.AxisType.Explicit in sharding.mesh.axis_types:
        return array.at[rows].get(out_sharding=sharding)
    return jax.lax.with_sharding_constraint(array[rows], sharding)


def kind_of(batch: Tree) -> Hashable:
    """What makes JAX trace a function anew."""
    return trees.structure(batch), tuple((x.shape, x.dtype) for x in jax.tree.leaves(batch))


def is_empty(batch: Tree) -> bool:
    """Whether none of its arrays has an entry. Such a batch is passed over."""
    leaves = jax.tree.leaves(batch)
    sizes = [leaf.size for leaf in leaves if leaf.ndim]
    return not any(sizes) if sizes else batch is not None and not leaves


def pieces(lengths: Iterable[int], most: int) -> Iterator[int]:
    """The lengths, cut into pieces of at most `most`."""
    for length in lengths:
        for done in range(0, length, most):
            yield min(most, length - done)


class Source(abc.ABC):
    """One process's data, of any kind.

    Attributes:
        once: Whether it cannot start again.
        steady: Whether a step has the same batch in every call, and can be reached at once.
        slow: Whether a batch takes time to make, in which the device should be at work.
    """

    once = False
    steady = True
    slow = False

    @abc.abstractmethod
    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        """The batches of `sum(lengths)` steps. No feed has over `most`, or spans two `lengths`."""

    @abc.abstractmethod
    def steps_per_epoch(self) -> float:
        """It may take a pass over the data to tell."""

    def declared_length(self) -> int | None:
        """The number of batches, if they are the user's and it is known without reading them."""
        return None

    def whole(self) -> Iterator[Feed]:
        """Every example once."""
        return self.feeds(Position(), [int(self.steps_per_epoch())], 1)

    def spread(self, count: int) -> Iterator[Feed]:
        """At most `count` batches from all over a `steady` source."""
        return self.feeds(Position(), [count], count)

    def kinds(self) -> Iterator[Feed]:
        """A batch of each structure and shape that a `steady` source has."""
        return self.spread(1)

    def contents(self, num_steps: int | None) -> Iterator[Tree]:
        """In pieces, all that a run of this length reads from a `steady` source. None means all."""
        return iter(())


class Nothing(Source):
    """For a loss that needs no data, or draws its own."""

    def feeds(self, start: Position, lengths: Iterable[int], most: int) -> Iterator[Feed]:
        return (Feed(None, count=count) for count in pieces(lengths, most))

    def steps_per_epoch(self) -> float:
        raise ValueError("Without `data` there are no epochs. Pass `num_steps`.")
