"""A linear problem as the kernels read it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from polyax._problems.batches import copies_for
from polyax._problems.linear import LinearObjective
from polyax._problems.matrices import unsigned
from polyax.losses import _classification, _regression

LOGISTIC, SQUARED, SQUARED_HINGE, HUBER, PSEUDO_HUBER, STUDENT_T, CROSS_ENTROPY = range(7)
_KINDS = {
    _classification.Logistic: LOGISTIC,
    _regression.Squared: SQUARED,
    _classification.SquaredHinge: SQUARED_HINGE,
    _regression.Huber: HUBER,
    _regression.PseudoHuber: PSEUDO_HUBER,
    _regression.StudentT: STUDENT_T,
    _classification.CrossEntropy: CROSS_ENTROPY,
}


def by_output(array: np.ndarray) -> np.ndarray:
    """An array with a second axis, also where there is one output."""
    return np.ascontiguousarray(array.reshape(len(array), -1))


class KernelRows(NamedTuple):
    """What a kernel takes first.

    Attributes:
        starts: Where each row of the CSR matrix starts.
        columns: The column of each stored entry.
        values: The stored entries.
        targets: With one column an output.
        factors: What a row counts each time that it is drawn.
        weights: Each row's share of the mean.
        kind: The number of the loss.
        setting: Its μ or ν.
        width: One entry an output, which makes that number a constant of the compiled code.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    factors: np.ndarray
    weights: np.ndarray
    kind: int
    setting: float
    width: tuple[int, ...]


class FrequentColumns(NamedTuple):
    """The columns whose writes a thread holds back.

    Attributes:
        columns: Their numbers.
        slots: For each stored entry, its column's place among them counted from 1, or else 0.
        period: The steps between two exchanges.
        share: How much of what it has held back a thread hands in.
    """

    columns: np.ndarray
    slots: np.ndarray
    period: int
    share: float


class Rows:
    """The rows as terms of a sum, where a heavy row is drawn more often and counts less each time.

    Attributes:
        arguments: What a kernel takes first.
        count: n, the number of terms.
        smoothness: The largest L of a term.
        reach: D for each column, as a column vector. It is 0 where no term has an entry.
    """

    def __init__(self, problem: LinearObjective) -> None:
        matrix = scipy.sparse.csr_array(problem.data.matrix)
        weights = problem.weights
        loss = problem.losses.loss
        demand = weights * problem.row_smoothness()
        copies = copies_for(demand, weights)
        self._terms = np.repeat(np.arange(weights.size, dtype=np.uint32), copies)
        self.count = self._terms.size
        self._plain = bool((copies == 1).all())
        factors = self.count * weights / np.maximum(copies, 1)
        self.smoothness = self.count * float(np.max(demand / np.maximum(copies, 1))) or 1.0
        pattern = (np.ones(matrix.nnz, np.int32), matrix.indices, matrix.indptr)
        meetings = copies.astype(np.int32) @ scipy.sparse.csr_array(pattern, matrix.shape)
        self.reach = np.where(meetings, self.count / np.maximum(meetings, 1), 0)[:, None]
        self.arguments = KernelRows(
            starts=unsigned(matrix.indptr),
            columns=unsigned(matrix.indices),
            values=matrix.data,
            targets=by_output(problem.losses.targets),
            factors=factors,
            weights=weights,
            kind=_KINDS[type(loss)],
            setting=float(getattr(loss, "mu", getattr(loss, "nu", 0.0))),
            width=(0,) * by_output(problem.origin).shape[1],
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        terms = rng.integers(self.count, size=count, dtype=np.uint32)
        return terms if self._plain else self._terms[terms]
