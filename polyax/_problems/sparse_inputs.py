"""Sparse matrices of any format as canonical CSR.

SciPy's conversions and the kernels trust the indices, so those are checked first, as stored.
"""

import numbers
import sys
from typing import Any

import numpy as np
import scipy.sparse


def is_sparse(features: object) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    of_jax = module is not None and isinstance(features, module.JAXSparse)
    return scipy.sparse.issparse(features) or of_jax or _is_sparse_frame(features)


def _has_implicit_zeros(dtype: object) -> bool:
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, numbers.Number | np.bool_) and fill == 0


def _is_sparse_frame(features: Any) -> bool:
    module = sys.modules.get("pandas")
    is_frame = module is not None and isinstance(features, module.DataFrame)
    return is_frame and any(map(_has_implicit_zeros, features.dtypes))


def _from_frame(frame: Any) -> scipy.sparse.csc_array:
    """A frame of pandas, of whose columns at least one is sparse."""
    values = []
    rows = []
    for name, column in frame.items():
        stored = _has_implicit_zeros(column.dtype)
        entries = np.asarray(column.array.sp_values if stored else column)
        if entries.dtype.kind not in "biuf":
            raise TypeError(f"`features[{name!r}]` must hold real numbers, but is {column.dtype}.")
        rows.append(column.array.sp_index.indices if stored else np.flatnonzero(entries))
        values.append(entries if stored else entries[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows), starts), frame.shape
    )


def canonical(features: Any) -> scipy.sparse.csr_array:
    """Float64 CSR with sorted, distinct indices, on the caller's arrays if it is that already."""
    features = _from_frame(features) if _is_sparse_frame(features) else features
    if len(features.shape) != 2:
        raise ValueError(f"`features` must be a matrix, but has shape {features.shape}.")
    if features.dtype.kind == "c":
        raise TypeError(f"`features` must hold real numbers, but has dtype {features.dtype}.")
    if not scipy.sparse.issparse(features):
        matrix = _from_jax(features)
    elif features.format in ("csr", "csc"):
        matrix = _from_compressed(features)
    else:
        if features.format == "bsr":
            _check_compressed(features, *np.floor_divide(features.shape, features.blocksize))
        entries = features.tocoo()
        matrix = _from_coordinates(entries.data, entries.row, entries.col, entries.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if features.dtype == bool:
        matrix.data = np.minimum(matrix.data, 1)
    finite = np.isfinite(matrix.data)
    if not finite.all():
        entry = finite.argmin()
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise ValueError(
            f"`features[{row}, {matrix.indices[entry]}]` is {matrix.data[entry]}, "
            "which is not finite."
        )
    return matrix


def _check_indices(indices: np.ndarray, count: int, size: int, axis: str) -> None:
    if indices.shape != (count,) or indices.dtype.kind not in "iu":
        raise ValueError(
            f"`features` is malformed: its {count} entries need as many integer {axis} indices, "
            f"but those have shape {indices.shape} and dtype {indices.dtype}."
        )
    if count and (indices.min() < 0 or indices.max() >= size):
        entry = np.argmax((indices < 0) | (indices >= size))
        raise ValueError(
            f"`features` is malformed: stored entry {entry} has the {axis} index "
            f"{indices[entry]}, which is out of range for {size} {axis}s."
        )


def _check_compressed(
    features: scipy.sparse.sparray, major: int, minor: int, axis: str = "column"
) -> None:
    starts = features.indptr
    stored = len(features.data)
    well_formed = starts.shape == (major + 1,) and starts.dtype.kind in "iu"
    if not well_formed or starts[0] or starts[-1] > stored or (starts[1:] < starts[:-1]).any():
        raise ValueError(
            f"`features` is malformed: `indptr` must be {major + 1} integers that rise from 0 to "
            f"the number of entries, {stored}."
        )
    _check_indices(features.indices[: starts[-1]], starts[-1], minor, axis)


def _from_compressed(features: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    rows, columns = features.shape
    by_rows = features.format == "csr"
    if by_rows:
        _check_compressed(features, rows, columns)
    else:
        _check_compressed(features, columns, rows, "row")
    used = slice(features.indptr[-1])
    arrays = np.asarray(features.data[used], np.float64), features.indices[used], features.indptr
    layout = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    return layout(tuple(map(np.ascontiguousarray, arrays)), features.shape).tocsr()


def _from_coordinates(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    _check_indices(rows, len(values), shape[0], "row")
    _check_indices(columns, len(values), shape[1], "column")
    return scipy.sparse.csr_array((np.asarray(values, np.float64), (rows, columns)), shape)


def _from_jax(features: Any) -> scipy.sparse.csr_array:
    features = features.to_bcoo() if hasattr(features, "to_bcoo") else features
    if not hasattr(features, "update_layout"):
        raise TypeError(f"Of JAX's sparse formats, pass BCOO or BCSR, not {type(features)}.")
    features = features.update_layout(n_batch=0, n_dense=0)
    values = np.asarray(features.data)
    indices = np.asarray(features.indices)
    real = (values != 0) | (indices < features.shape).all(axis=1)  # BCOO pads with zeros outside
    return _from_coordinates(values[real], indices[real, 0], indices[real, 1], features.shape)
