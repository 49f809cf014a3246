"""Data as people hold it, checked and converted. The caller's arrays are never written to."""

from typing import Any

import numpy as np
import scipy.sparse

from polyax.losses import Loss
from polyax.losses._classification import CrossEntropy


def _array(name: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or drop their rows.")
    try:
        return np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of `{name}` differ in length.") from None


def _place(name: str, index: Any) -> str:
    return f"`{name}[{', '.join(map(str, index))}]`"


def real_array(name: str, values: Any) -> np.ndarray:
    """Finite float64 numbers, without a copy if they are that already."""
    array = _array(name, values)
    if array.dtype.kind in "cmM":
        raise TypeError(f"`{name}` must hold real numbers, but has dtype {array.dtype}.")
    try:
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        for index, entry in np.ndenumerate(array):
            try:
                float(entry)
            except (TypeError, ValueError):
                raise ValueError(f"{_place(name, index)} is {entry!r}, not a number.") from None
        raise
    with np.errstate(all="ignore"):  # a product finds them without a temporary array
        suspect = not np.isfinite(array @ np.ones(array.shape[-1]) if array.ndim else array).all()
    if suspect and (bad := np.argwhere(~np.isfinite(array))).shape[0]:
        raise ValueError(f"{_place(name, bad[0])} is {array[tuple(bad[0])]}, which is not finite.")
    return array


def one_per_row(name: str, array: np.ndarray, rows: int, *, wide: bool = False) -> np.ndarray:
    """A vector from a vector or a column, and a matrix as it is if that may be `wide`."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 and not (wide and array.ndim == 2 and array.shape[1]):
        raise ValueError(f"`{name}` must have one entry a row, but has shape {array.shape}.")
    if len(array) != rows:
        raise ValueError(f"`features` has {rows} rows, but `{name}` has {len(array)}.")
    return array


def targets_for(loss: Loss, targets: Any, used: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The targets as the loss wants them, and for a classifier its classes in sorted order.

    A label that only rows out of use have is a class only if the loss lacks one without it.
    """
    rows = used.size
    if scipy.sparse.issparse(targets):
        targets = targets.toarray()
    if not loss._binary and not isinstance(loss, CrossEntropy):
        return one_per_row("targets", real_array("targets", targets), rows, wide=True), None
    labels = one_per_row("targets", _array("targets", targets), rows)
    if labels.dtype.kind in "OUS":  # NumPy turns a NaN in a list of strings into "nan"
        for row, label in enumerate(np.asarray(targets, object).ravel()):
            if not isinstance(label, str | bytes):
                _check_label(row, label)
    else:
        real_array("targets", labels)
    try:
        classes, numbers = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError("`targets` mixes labels that have no order, such as 1 and 'a'.") from None
    wanted = loss.num_classes if isinstance(loss, CrossEntropy) else 2
    if getattr(getattr(targets, "dtype", None), "ordered", False):  # a categorical of pandas
        order = np.argsort(targets.dtype.categories.get_indexer(classes))
        classes, numbers = classes[order], np.argsort(order)[numbers]
    if (present := np.unique(numbers[used])).size == wanted:
        classes, numbers = classes[present], np.searchsorted(present[:-1], numbers)
    if classes.size != wanted:
        shown = ", ".join(map(repr, classes[:6].tolist())) + ", ..." * (classes.size > 6)
        advice = f" Use `cross_entropy({classes.size})`." * (2 < classes.size <= rows // 2)
        raise ValueError(
            f"The loss is for {wanted} classes, but `targets` has {classes.size}: {shown}.{advice}"
        )
    return (2.0 * numbers - 1 if loss._binary else numbers.astype(np.float64)), classes


def _check_label(row: int, label: Any) -> None:
    try:
        present = np.isfinite(float(label))
    except (TypeError, ValueError):
        present = False
    if not present:
        raise ValueError(f"`targets[{row}]` is {label!r}, which is no label.")


def shares(sample_weight: Any, rows: int) -> np.ndarray:
    """Each row's share of the mean."""
    if sample_weight is None:
        return np.full(rows, 1 / rows)
    weights = one_per_row("sample_weight", real_array("sample_weight", sample_weight), rows)
    if weights.min() < 0:
        raise ValueError(f"`sample_weight[{weights.argmin()}]` is {weights.min()}, below zero.")
    if not weights.any():
        raise ValueError("`sample_weight` is zero in every row, which leaves nothing to fit.")
    weights = weights / weights.max()
    return weights / weights.sum()
