"""A leaf as matrices."""

import math
from typing import NamedTuple


class MatrixShape(NamedTuple):
    layers: int
    rows: int
    columns: int

    @property
    def is_matrix(self) -> bool:
        return self.layers > 0 and min(self.rows, self.columns) > 1


def matrix_shape(shape: tuple[int, ...], stack_axes: int = 0) -> MatrixShape:
    """The axes after the first `stack_axes` are cut where that gives the most nearly square matrix.

    So a convolution's window joins its input channels, and the heads of an attention kernel join
    their features. Of two such cuts the first is taken, as (inputs, 3, heads, features) needs.
    """
    own = shape[stack_axes:]
    cuts = [(math.prod(own[:i]), math.prod(own[i:])) for i in range(len(own) + 1)]
    rows, columns = min(cuts[1:] or cuts, key=max)
    return MatrixShape(math.prod(shape[:stack_axes]), rows, columns)
