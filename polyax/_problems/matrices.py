"""What `@` does not cover, for a matrix that is a NumPy array or SciPy CSR."""

import functools
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

Matrix = Any  # SciPy has no types for its sparse arrays
_Array = TypeVar("_Array", np.ndarray, jax.Array)

_BLOCK_ENTRIES = 2**19  # 4 MiB, which a cache holds
_ALIGNMENT = 64


def stored(matrix: Matrix) -> int:
    return matrix.nnz if scipy.sparse.issparse(matrix) else matrix.size


def along_rows(vector: _Array, like: np.ndarray | jax.Array) -> _Array:
    """A vector with one entry a row, ready to broadcast against `like`."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def dot(left: np.ndarray, right: np.ndarray) -> float:
    return np.einsum("i,i", left.ravel(), right.ravel())  # too short to wake BLAS's threads


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float64 array that JAX's CPU backend can use without a copy."""
    raw = np.empty(int(np.prod(shape)) + _ALIGNMENT // 8)
    start = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[start : start + int(np.prod(shape))].reshape(shape)


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Numba tests a signed index for being negative at every use."""
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices


def row_slices(matrix: Matrix, count: int) -> list[slice]:
    """At most `count` runs of rows with about as many entries each."""
    rows = matrix.shape[0]
    cuts = np.linspace(0, rows, count + 1).astype(int)
    if scipy.sparse.issparse(matrix):
        cuts[1:-1] = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, count + 1)[1:-1])
    cuts = np.unique(cuts)
    return list(map(slice, cuts[:-1].tolist(), cuts[1:].tolist()))


def view(matrix: Matrix, rows: slice) -> Matrix:
    """A run of rows that shares the entries, which SciPy's own slice would copy."""
    if not scipy.sparse.issparse(matrix):
        return matrix[rows]
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    part = scipy.sparse.csr_array((len(starts) - 1, matrix.shape[1]))
    part.data = matrix.data[entries]
    part.indices = matrix.indices[entries]
    part.indptr = starts - starts[0]
    return part


def take(matrix: Matrix, rows: np.ndarray | slice, columns: np.ndarray | slice) -> Matrix:
    """Some rows and columns, where a slice stands for all. Columns are distinct and in order."""
    if isinstance(columns, slice) or columns.size == matrix.shape[1]:
        return matrix if isinstance(rows, slice) else matrix[rows]
    if isinstance(rows, slice):
        contiguous = isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous
        return matrix.take(columns, axis=1) if contiguous else matrix[:, columns]
    if isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous:
        return matrix.ravel().take(rows[:, None] * matrix.shape[1] + columns)
    return matrix[np.ix_(rows, columns)]


def dense_blocks(matrix: Matrix, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of rows that a cache holds at this `width`, yet long enough to keep BLAS busy."""
    sparse = scipy.sparse.issparse(matrix)
    length = max(_BLOCK_ENTRIES // width, min(2 * width, 2048))
    matrix = matrix.tocsr() if sparse else matrix
    for start in range(0, matrix.shape[0], length):
        rows = slice(start, min(start + length, matrix.shape[0]))
        yield rows, view(matrix, rows).toarray() if sparse else matrix[rows]


def squared(matrix: Matrix) -> Matrix:
    return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def column_squares(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """`Σᵢ weightsᵢ Aᵢⱼ²` for each column j, and each column of `weights` if it has several."""
    if scipy.sparse.issparse(matrix):
        return squared(matrix).T @ weights
    if weights.ndim == 1 and (weights == weights[0]).all():
        return weights[0] * np.einsum("ij,ij->j", matrix, matrix)
    blocks = dense_blocks(matrix, matrix.shape[1])
    return functools.reduce(np.add, ((block**2).T @ weights[rows] for rows, block in blocks))


def row_squares(matrix: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """`Σⱼ weightsⱼ Aᵢⱼ²` for each row."""
    if scipy.sparse.issparse(matrix):
        return squared(matrix) @ (np.ones(matrix.shape[1]) if weights is None else weights)
    if weights is None:
        return np.einsum("ij,ij->i", matrix, matrix)
    return np.einsum("ij,ij,j->i", matrix, matrix, weights)


def gram(matrix: Matrix, factors: np.ndarray) -> np.ndarray:
    """`BᵀB` for `B = diag(factors) A`, of which one block at a time is dense."""
    if isinstance(matrix, np.ndarray) and (factors == factors[0]).all():
        return factors[0] ** 2 * (matrix.T @ matrix)
    total = np.zeros((matrix.shape[1],) * 2)
    for rows, block in dense_blocks(matrix, matrix.shape[1]):
        block = factors[rows, None] * block
        total += block.T @ block
    return total


def largest_eigenvalue(matrix: Matrix, weights: np.ndarray) -> float:
    """That of `Aᵀ diag(weights) A`, from above by at most a thousandth."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    width = matrix.shape[1]
    trace = float(weights @ row_squares(matrix))
    if width == 1 or trace == 0:
        return trace
    operator = LinearOperator((width, width), lambda x: weights * (matrix @ x) @ matrix / trace)
    start = np.random.default_rng(0).standard_normal(width)
    found = eigsh(operator, 1, v0=start, ncv=min(width, 8), tol=5e-4, return_eigenvectors=False)
    return min(1.0, 1.0005 * float(found[0])) * trace
