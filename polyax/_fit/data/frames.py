"""Data frames as matrices, whose columns are matched by name."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np


class _Header(NamedTuple):
    """The columns of a frame, in the order that they first had, and the place of that frame."""

    columns: list[Hashable]
    path: str


class Frames:
    """Gives every frame with the same column names one order of columns."""

    def __init__(self) -> None:
        self._headers: list[_Header] = []

    def first_columns(self) -> list[str]:
        return [str(header.columns) for header in self._headers]

    def matrix(self, frame: Any, place: str, path: str, held_out: bool) -> np.ndarray:
        """The numbers of a frame. Boolean and nullable columns take the dtype of the others."""
        if not len(frame):  # whose columns have no dtypes to speak of
            return np.zeros((0, len(frame.columns)))
        order = self._order(list(frame.columns), place, path, held_out)
        if order != list(frame.columns):
            frame = frame[order]
        dtypes = list(getattr(frame, "dtypes", ()))
        is_plain = len(set(map(str, dtypes))) == 1 and str(dtypes[0]) in np.sctypeDict
        if not dtypes or (is_plain and str(dtypes[0]) != "object"):
            return np.asarray(frame)
        if hasattr(frame, "iloc"):
            columns = [numbers(frame.iloc[:, i], place) for i in range(len(order))]
        else:
            columns = [np.asarray(frame[name]) for name in order]
        for name, column in zip(order, columns, strict=True):
            if column.dtype.kind not in "biuf":
                raise TypeError(f"{place} must hold numbers, but its column {name!r} does not.")
        matrix = np.stack(columns, axis=1)
        for name, column in zip(order, columns, strict=True):
            _check_exact(f"The column {name!r} of {place}", column, matrix.dtype)
        return matrix

    def _order(
        self, columns: list[Hashable], place: str, path: str, held_out: bool
    ) -> list[Hashable]:
        """That of the earlier frames at this place. Validation data may be laid out otherwise."""
        earlier = [header for header in self._headers if header.path == path]
        exact = held_out and bool(earlier)
        if held_out and not earlier:
            earlier = self._headers
        for header in earlier:
            repeats = len(set(columns)) < len(columns)
            if header.columns == columns or (set(header.columns) == set(columns) and not repeats):
                return header.columns
        for header in earlier:
            if exact or len(header.columns) == len(columns):
                raise ValueError(_mismatch(place, columns, header.columns))
        self._headers.append(_Header(columns, path))
        return columns


def _check_exact(place: str, column: np.ndarray, dtype: np.dtype) -> None:
    """Refuses integers that become one number in the floats of the matrix, as JAX holds those."""
    held_as = jax.dtypes.canonicalize_dtype(dtype)
    if column.dtype.kind not in "iu" or held_as.kind != "f":
        return
    large = np.unique(column[np.abs(column) > 2 ** (np.finfo(held_as).nmant + 1)])
    if len(np.unique(large.astype(held_as))) < len(large):
        raise ValueError(
            f"{place} holds integers such as {large[-1]}, which {held_as} cannot tell apart. "
            "Subtract an offset, or pass it as an array of its own. If it may be rounded, convert "
            "it to floats."
        )


def numbers(column: Any, place: str) -> np.ndarray:
    """A column of pandas in one of NumPy's dtypes, with NaN for a missing value."""
    array = np.asarray(column)
    if array.dtype != object:
        return array
    if not array.size:
        return array.astype(float)
    check_no_none(place, array)
    typed = column.astype(object).convert_dtypes()
    if typed.dtype.kind not in "biuf":
        return array
    if typed.hasnans:
        return typed.to_numpy(np.float64, na_value=np.nan)
    return typed.to_numpy(typed.dtype.numpy_dtype)


def check_no_none(place: str, objects: np.ndarray) -> None:
    for index, entry in np.ndenumerate(objects):
        if entry is None:
            raise ValueError(f"{place} has None at {list(index)}. Fill it in, or drop that row.")


def _mismatch(place: str, columns: list[Hashable], known: list[Hashable]) -> str:
    new = [name for name in columns if name not in known]
    missing = [name for name in known if name not in columns]
    return (
        f"{place} has other columns than an earlier frame had: {new} are new, and {missing} are "
        "missing. The loss knows a column by its position alone. Give all frames the same names, "
        "as `frame.reindex(columns=training.columns, fill_value=0)` does after `get_dummies`."
    )
