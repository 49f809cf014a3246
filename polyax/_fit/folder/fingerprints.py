"""A few numbers that tell arrays apart, but not the same arrays from other kernels.

Shapes and integers are hashed. Floating-point entries are summed with random weights, so that one
changed entry moves the sums by its own size, and rounding by a small share of the norm.
"""

import functools
import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import Array, is_spread, on_host

_CHUNK = 2**16  # entries
_SUMS = 4


class Fingerprint(NamedTuple):
    digest: str
    norm: float
    sums: list[float]

    def matches(self, other: "Fingerprint", rounding: float) -> bool:
        """Whether the entries are the same, up to this relative error."""
        distance = math.dist(self.sums, other.sums) / math.sqrt(_SUMS)
        return self.digest == other.digest and distance <= rounding * self.norm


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
    squares = 0.0
    sums = np.zeros(_SUMS)
    generator = np.random.RandomState(1)
    for array in (on_host(leaf) for piece in pieces for leaf in jax.tree.leaves(piece)):
        hasher.update(str(array.shape).encode())
        for chunk in _chunks(array):
            if not jnp.issubdtype(chunk.dtype, jnp.inexact):
                hasher.update(chunk.astype(np.int64).tobytes())
                continue
            # Under arcsinh, a column of large numbers does not hide the others.
            entries = np.arcsinh(chunk.real.astype(np.float32)).astype(np.float64)
            entries = np.nan_to_num(entries, copy=False, nan=3.0, posinf=99.0, neginf=-99.0)
            squares += float(entries @ entries)
            sums += generator.standard_normal(_SUMS) * (entries @ _weights()[: len(entries)])
    return Fingerprint(hasher.hexdigest()[:16], math.sqrt(squares), sums.tolist())
