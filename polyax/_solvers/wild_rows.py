"""Rows with a cell that is far out of its column's range, such as a code for "missing".

Such a cell sets the scale of its column, by which every method sizes its steps. Yet a classifier
mostly ends up so sure of that row that its loss is zero. So the rows are set aside, and those whose
loss is not zero at the solution come back. No loss is negative, so what is proven of the smaller
problem holds for the whole, up to the loss of the rows that stay out.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse

from polyax._problems.linear import LinearObjective
from polyax._solvers.solution import Solution
from polyax.losses._bound import RowLosses

_WILD = 1e4  # times the median distance from the column's median
_ROUNDS = 5
ADVICE = (
    "{} rows of `features` have a cell over 10,000 times as far from its column's median as most "
    'are, such as a code for "missing". Clip those cells or drop their rows, and add a penalty if '
    "the classes are separable."
)


def is_likely(problem: LinearObjective) -> bool:
    """Whether some entry may be far larger than most, which is known without a pass."""
    matrix = problem.statement.sample.matrix
    squares = problem.data.squares
    some = (
        matrix.data[:4096] if scipy.sparse.issparse(matrix) else np.diff(matrix[:9, :512], axis=0)
    )
    typical = np.median(abs(some[some != 0])) if some.any() else np.inf
    return bool(problem.rows * squares.max() > (100 * _WILD * typical) ** 2)


def find(problem: LinearObjective) -> np.ndarray:
    """Marks the wild rows, where the loss can vanish and one process has them all."""
    sample = problem.statement.sample
    wild = np.zeros(sample.weights.size, bool)
    if sample.kind == "residuals" or sample.processes.count > 1:
        return wild
    sparse = scipy.sparse.issparse(sample.matrix)
    columns = sample.matrix.tocsc() if sparse else sample.matrix
    suspects = np.arange(columns.shape[1])
    if sparse and columns.nnz:  # most of whose columns are soon cleared
        suspects = np.flatnonzero(np.diff(columns.indptr))
        sizes = abs(columns.data)
        least = np.minimum.reduceat(sizes, columns.indptr[suspects])
        most = np.maximum.reduceat(sizes, columns.indptr[suspects])
        suspects = suspects[most > _WILD / 100 * least]
    for j in suspects:
        stored = slice(*columns.indptr[j : j + 2]) if sparse else slice(None)
        cells = columns.data[stored] if sparse else columns[:, j]
        if cells.size <= 2:
            continue
        distances = abs(cells - np.median(cells))
        if distances.any():
            far = distances > _WILD * np.quantile(distances[distances > 0], 0.5, method="lower")
            wild[columns.indices[stored][far] if sparse else far] = True
    return wild


def without(problem: LinearObjective, wild: np.ndarray) -> LinearObjective:
    """The problem on the other rows, over their share of the weight."""
    statement = problem.statement
    sample = problem.statement.sample
    factor = statement.factor / sample.weights[~wild].sum()
    return statement._replace(sample=sample.of_rows(~wild), factor=factor).whole()


def solve_without(
    problem: LinearObjective,
    wild: np.ndarray,
    tol: float,
    solve: Callable[[LinearObjective], Solution],
) -> Solution | None:
    """A converged solution of the whole problem, if setting rows aside leads to one."""
    statement = problem.statement
    sample = problem.statement.sample
    for _ in range(_ROUNDS):
        if not wild.any() or wild.all():
            break
        share = sample.weights[~wild].sum()
        aside = sample.of_rows(wild)
        found = solve(without(problem, wild))
        with np.errstate(all="ignore"):
            outputs = (
                aside.matrix @ found.params
                + found.intercept
                + (0 if aside.offset is None else aside.offset)
            )
            losses = (1 - share) * RowLosses(statement.loss, aside.targets, aside.weights).by_row(
                outputs
            )
        if not found.converged:
            break
        rest = float(losses.sum())
        if rest <= tol * share * found.objective:
            history = found.history | {"objective": share * found.history["objective"] + rest}
            gap = None if found.gap is None else share * found.gap + rest
            return dataclasses.replace(
                found, objective=share * found.objective + rest, gap=gap, history=history
            )
        wild = wild.copy()
        wild[np.flatnonzero(wild)[~(losses < losses.max() / 2)]] = False
    return None
