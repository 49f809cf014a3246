"""Data as people hold it, checked and converted. The caller's arrays are never written to."""

import reprlib
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from polyax._base import frames
from polyax._problems import sparse_inputs
from polyax._problems.matrices import Matrix
from polyax._problems.processes import Processes
from polyax.losses import Loss
from polyax.losses._base import is_binary
from polyax.losses._bound import kind_of, outputs_of
from polyax.losses._classification import CrossEntropy


def _array(name: str, values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or drop their rows.")
    try:
        return np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of `{name}` differ in length.") from None


def _place(name: str, index: Iterable[int]) -> str:
    return f"`{name}[{', '.join(map(str, index))}]`"


def real_array(name: str, values: ArrayLike, *, single: bool = False) -> np.ndarray:
    """Finite float64 numbers, or float32 if they may stay `single`. It copies only to convert."""
    array = _array(name, values)
    if array.dtype.kind in "cmM":
        raise TypeError(f"`{name}` must hold real numbers, but has dtype {array.dtype}.")
    stays_single = single and array.dtype == np.float32
    try:
        if not stays_single:
            array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        for index, entry in np.ndenumerate(array):
            try:
                float(entry)
            except (TypeError, ValueError):
                raise ValueError(f"{_place(name, index)} is {entry!r}, not a number.") from None
        raise
    _check_finite(name, array)
    return array


def _check_finite(name: str, array: np.ndarray) -> None:
    # A product finds such entries without a temporary array.
    with np.errstate(all="ignore"):
        sums = array @ np.ones(array.shape[-1], array.dtype) if array.ndim else array
    if np.isfinite(sums).all():
        return
    places = np.argwhere(~np.isfinite(array))
    if len(places):  # there are none if a sum has merely overflowed
        first = places[0]
        raise ValueError(f"{_place(name, first)} is {array[tuple(first)]}, which is not finite.")


def one_per_row(name: str, array: np.ndarray, rows: int, *, wide: bool = False) -> np.ndarray:
    """A vector from a vector or a column, and a matrix as it is if that may be `wide`."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 and not (wide and array.ndim == 2 and array.shape[1]):
        raise ValueError(f"`{name}` must have one entry a row, but has shape {array.shape}.")
    if len(array) != rows:
        raise ValueError(f"`features` has {rows} rows, but `{name}` has {len(array)}.")
    return array


def matrix_of(features: Any) -> Matrix:
    if sparse_inputs.is_sparse(features):
        matrix = sparse_inputs.canonical(features)
    else:
        matrix = real_array("features", features, single=True)
    if not matrix.shape or not matrix.shape[0]:
        raise ValueError("`features` has no rows.")
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(
            "`features` must have one row a sample and at least one column, but has shape "
            f"{matrix.shape}. For a single feature, use `features.reshape(-1, 1)`."
        )
    return matrix


class Sample(NamedTuple):
    """This process's rows that have a weight, checked but otherwise as the user gave them.

    Attributes:
        matrix: A NumPy array of float32 or float64, or SciPy CSR.
        targets: Labels as the loss takes them, or numbers. Residuals have the offset taken off.
        weights: The share of the mean that each row has.
        offset: What is added to the outputs, or None.
        processes: Those that hold rows.
        kind: "labels", "counts", or "residuals" if the loss sees only output less target.
        rows: The number of rows in all the processes.
        classes: A classifier's labels.
        names: Those of a frame's columns.
    """

    matrix: Matrix
    targets: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None
    processes: Processes
    kind: str
    rows: int
    classes: np.ndarray | None
    names: tuple[Hashable, ...] | None

    def of_rows(self, marks: np.ndarray) -> "Sample":
        keeps_all = marks.all()

        def take(array: Matrix) -> Matrix:
            return array if keeps_all else array[marks]

        weights = take(self.weights)
        total, rows = self.processes.total(np.array([weights.sum(), marks.sum()]))
        return self._replace(
            matrix=take(self.matrix),
            targets=take(self.targets),
            weights=weights / total,
            offset=None if self.offset is None else take(self.offset),
            rows=int(rows),
        )


def read(
    features: Any,
    targets: Any,
    sample_weight: ArrayLike | None,
    offset: ArrayLike | None,
    loss: Loss,
) -> Sample:
    processes = Processes(features, targets, sample_weight, offset)
    kind = kind_of(loss)
    with processes.failing_together():
        columns = {"`targets`": targets, "`sample_weight`": sample_weight, "`offset`": offset}
        frames.check_aligned({"`features`": features} | columns)
        matrix = matrix_of(processes.own("features", features))
        weights = weights_of(processes.own("sample_weight", sample_weight), matrix.shape[0])
        targets = processes.own("targets", targets)
        targets = targets.toarray() if scipy.sparse.issparse(targets) else targets
        if kind == "labels":
            values = _labels(targets, weights.size)
        else:
            values = one_per_row("targets", real_array("targets", targets), weights.size, wide=True)
        offsets = None
        if offset is not None:
            shape = (weights.size, *outputs_of(loss, values))
            offsets = offset_of(processes.own("offset", offset), shape)
        if not weights.any():
            where = " of this process" * (processes.count > 1)
            raise ValueError(
                f"`sample_weight` is zero in every row{where}, which leaves nothing to fit."
            )
    weights = weights / processes.each(weights.max()).max()
    classes = None
    if kind == "labels":
        values, classes = _numbered(
            loss, values, weights > 0, getattr(targets, "dtype", None), processes
        )
    elif kind == "residuals" and offsets is not None:
        values = values - offsets
        offsets = None
    sample = Sample(
        matrix, values, weights, offsets, processes, kind, 0, classes, names_of(features)
    )
    return sample.of_rows(weights > 0)


def offset_of(offset: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """An offset with the shape of the outputs, from one number a row or one an output."""
    array = one_per_row("offset", real_array("offset", offset), shape[0], wide=True)
    if array.shape[1:] not in ((), shape[1:]):
        raise ValueError(f"`offset` has shape {array.shape}, but the outputs have shape {shape}.")
    return np.broadcast_to(array.T, shape[::-1]).T


def names_of(features: Any) -> tuple[Hashable, ...] | None:
    return tuple(features.columns) if hasattr(features, "columns") else None


def check_names(names: tuple[Hashable, ...] | None, fitted: tuple[Hashable, ...] | None) -> None:
    if names is not None and fitted is not None and names != fitted:
        raise ValueError(
            f"The model was fitted on the columns {reprlib.repr(list(fitted))}, but these are "
            f"{reprlib.repr(list(names))}. Select the same columns, in the same order."
        )


def _labels(targets: ArrayLike, rows: int) -> np.ndarray:
    labels = one_per_row("targets", _array("targets", targets), rows)
    if labels.dtype.kind in "OUS":  # NumPy turns a NaN in a list of strings into "nan"
        for row, label in enumerate(np.asarray(targets, object).ravel()):
            if not isinstance(label, str | bytes):
                _check_label(row, label)
    else:
        real_array("targets", labels)
    return labels


def _numbered(
    loss: Loss, labels: np.ndarray, used: np.ndarray, dtype: Any, processes: Processes
) -> tuple[np.ndarray, np.ndarray]:
    """The labels as the loss wants them, and the classes in sorted order.

    A label that only rows out of use have is a class only if the loss lacks one without it.
    """
    try:
        classes = processes.union(labels)
    except TypeError:
        raise ValueError("`targets` mixes labels that have no order, such as 1 and 'a'.") from None
    numbers = np.searchsorted(classes, labels)
    rows = used.size
    wanted = loss.num_classes if isinstance(loss, CrossEntropy) else 2
    if getattr(dtype, "ordered", False):  # a categorical of pandas
        order = np.argsort(dtype.categories.get_indexer(classes))
        classes = classes[order]
        numbers = np.argsort(order)[numbers]
    present = processes.union(numbers[used])
    if present.size == wanted:
        classes = classes[present]
        numbers = np.searchsorted(present[:-1], numbers)
    if classes.size != wanted:
        shown = ", ".join(map(repr, classes[:6].tolist())) + ", ..." * (classes.size > 6)
        advice = f" Use `cross_entropy({classes.size})`." * (2 < classes.size <= rows // 2)
        raise ValueError(
            f"The loss is for {wanted} classes, but `targets` has {classes.size}: {shown}.{advice}"
        )
    return (2.0 * numbers - 1 if is_binary(loss) else numbers.astype(np.float64)), classes


def _check_label(row: int, label: Any) -> None:
    try:
        present = np.isfinite(float(label))
    except (TypeError, ValueError):
        present = False
    if not present:
        raise ValueError(f"`targets[{row}]` is {label!r}, which is no label.")


def weights_of(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = one_per_row("sample_weight", real_array("sample_weight", sample_weight), rows)
    if weights.min() < 0:
        raise ValueError(f"`sample_weight[{weights.argmin()}]` is {weights.min()}, below zero.")
    return weights
