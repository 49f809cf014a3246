"""A few numbers that tell arrays apart, but not the same arrays from other kernels.

Shapes and integers are hashed. Floating-point entries are dealt into piles, and each pile is summed
with random weights. One changed entry moves those sums by its own size, and rounding all of them by
a small share of the pile's norm.
"""

import functools
import hashlib
import math
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import Array, is_spread, on_host

DATA_ROUNDING = 2e-6  # the relative error by which the same data may differ

_CHUNK = 2**13  # entries
_PILES = 256
_SUMS = 4


class Fingerprint(NamedTuple):
    """The hash, and for each pile its norm and its sums."""

    digest: str
    norms: list[float]
    sums: list[list[float]]

    def matches(self, other: "Fingerprint", rounding: float) -> bool:
        """Whether the entries are the same, up to this relative error."""
        if self.digest != other.digest or len(self.sums) != len(other.sums):
            return False
        distances = map(math.dist, self.sums, other.sums)
        allowed = (rounding * norm * math.sqrt(_SUMS) for norm in self.norms)
        return all(map(operator.le, distances, allowed))


@functools.cache
def _weights() -> np.ndarray:
    """NumPy promises never to change the stream of a `RandomState`."""
    return np.random.RandomState(0).standard_normal((_CHUNK, _SUMS))


def _chunks(array: np.ndarray) -> Iterator[np.ndarray]:
    """The entries in order. A memory map is never read whole."""
    rows = np.atleast_1d(array)
    at_a_time = max(_CHUNK * len(rows) // max(rows.size, 1), 1)
    for first in range(0, len(rows), at_a_time):
        entries = rows[first : first + at_a_time].reshape(-1)
        yield from (entries[i : i + _CHUNK] for i in range(0, entries.size, _CHUNK))


def own_parts(array: Array) -> list[Array]:
    """What this process holds of an array."""
    if isinstance(array, jax.Array) and is_spread(array):
        return [shard.data for shard in array.addressable_shards]
    return [array]


def of(pieces: Iterable[Tree]) -> Fingerprint:
    """That of all the leaves of some trees. For arrays that are spread, every process must call."""
    hasher = hashlib.sha256()
    squares = np.zeros(_PILES)
    sums = np.zeros((_PILES, _SUMS))
    generator = np.random.RandomState(1)
    dealt = 0
    for array in (on_host(leaf) for piece in pieces for leaf in jax.tree.leaves(piece)):
        hasher.update(str(array.shape).encode())
        for chunk in _chunks(array):
            if not jnp.issubdtype(chunk.dtype, jnp.inexact):
                hasher.update(chunk.astype(np.int64).tobytes())
                continue
            entries = np.nan_to_num(chunk.real.astype(np.float64), nan=3, posinf=1e99, neginf=-1e99)
            # Under arcsinh, a column of large numbers does not hide the others. A relative error
            # then moves an entry by at most that error times min{|x|, 1}.
            weighted = np.arcsinh(entries) @ _weights()[: len(entries)]
            sums[dealt % _PILES] += generator.uniform(0.5, 1.5, _SUMS) * weighted
            squares[dealt % _PILES] += np.sum(np.minimum(np.abs(entries), 1) ** 2)
            dealt += 1
    norms = np.sqrt(squares[:dealt])
    return Fingerprint(hasher.hexdigest()[:16], norms.tolist(), sums[:dealt].tolist())
