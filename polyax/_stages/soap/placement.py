"""Which sides of which leaves are rotated, in which blocks."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyax._base.aliases import Mask, Tree
from polyax._leaves import description
from polyax._leaves.description import Correction, Corrections, LeafDescription
from polyax._leaves.roles import has_a_hidden_shape
from polyax._leaves.shapes import MatrixShape


class Limits(NamedTuple):
    """The longest block, and the longest shorter and longer side that are rotated at all.

    `long_side` holds only where the shorter side is under `narrow`.
    """

    block: float
    short_side: float
    long_side: float
    narrow: float


class Blocks(NamedTuple):
    """The blocks of one side: their length, and their numbers in the stack of that length.

    For several leaves, `numbers` has a row for each.
    """

    size: int
    numbers: np.ndarray


class Place(NamedTuple):
    """That of a leaf, or of several of one shape.

    Attributes:
        shape: The leaf as matrices.
        sides: The blocks of the rows and of the columns. None for a side that is not rotated.
        wanted: Whether it is a matrix that the mask allows.
        is_hidden: Whether it is declared a hidden matrix, or else has the shape of one.
    """

    shape: MatrixShape
    sides: tuple[Blocks | None, ...]
    wanted: bool
    is_hidden: bool

    @property
    def sizes(self) -> tuple[int | None, ...]:
        return tuple(side and side.size for side in self.sides)

    @property
    def by_axis(self) -> dict[int, Blocks]:
        """The sides that are rotated, by their axis in `shape`."""
        return {axis: side for axis, side in enumerate(self.sides, 1) if side is not None}

    @property
    def is_rotated(self) -> bool:
        return any(self.sides)

    @property
    def has_blocks(self) -> bool:
        """Whether some side is longer than its bases."""
        pairs = zip(self.sizes, self.shape[1:], strict=True)
        return any(size is not None and size < length for size, length in pairs)

    @property
    def entries(self) -> int:
        return math.prod(self.shape)


class Placement(NamedTuple):
    """Each leaf's place, and for each length of block the height of its stack."""

    places: list[Place]
    heights: dict[int, int]


def of(params: Tree, mask: Mask, leaves: Corrections, limits: Limits) -> Placement:
    heights = collections.Counter[int]()

    def blocks(length: int, layers: int) -> Blocks:
        size = int(min(length, limits.block))
        numbers = heights[size] + np.arange(layers * -(-length // size))
        heights[size] += len(numbers)
        return Blocks(size, numbers)

    def place(leaf: LeafDescription, own: Correction, wanted: bool) -> Place:
        shape = leaf.matrices
        is_narrow = min(shape.rows, shape.columns) < limits.narrow
        long_side = limits.long_side if is_narrow else limits.short_side
        longest = limits.short_side, long_side
        if shape.rows > shape.columns:
            longest = long_side, limits.short_side
        sides = [
            blocks(length, shape.layers) if wanted and length <= limit else None
            for length, limit in zip(shape[1:], longest, strict=True)
        ]
        is_hidden = own["role"] == "hidden" if "role" in own else has_a_hidden_shape(shape)
        return Place(shape, tuple(sides), wanted, is_hidden)

    described = description.describe(params, leaves).leaves
    declared = description.declared(params, leaves)
    wanted = description.taken_as_matrices(params, leaves, mask)
    return Placement(list(map(place, described, declared, wanted)), heights)


def together(places: Sequence[Place]) -> Place:
    """The place of a stack of leaves."""

    def joined(*own: Blocks) -> Blocks | None:
        return own[0] and Blocks(own[0].size, np.stack([blocks.numbers for blocks in own]))

    return places[0]._replace(sides=tuple(map(joined, *(place.sides for place in places))))
