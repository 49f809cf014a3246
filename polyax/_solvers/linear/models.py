"""The quadratic model of the losses on a working set: its form, and how long it serves."""

from typing import Any, NamedTuple

import numpy as np

from polyax._problems import matrices
from polyax._problems.data import Data
from polyax._problems.products import Products
from polyax._solvers.linear import sampling
from polyax._solvers.linear.hessians import DenseHessian, Hessian, SparseHessian, WideHessian
from polyax._solvers.linear.working_set import View, is_tall
from polyax.losses._bound import RowLosses

_LARGEST_GRAM = 8000
_ROWS_AN_ENTRY = 12  # in a sample
_FEWEST_ROWS = 3000  # in a sample
_SLOW = 0.45  # a step that leaves more of the residual had a poor model


class Model(NamedTuple):
    """A Hessian, and what the run has learned about building one.

    Attributes:
        hessian: None if it has to be built.
        exact: Whether it comes from all the rows.
        built_at: The outputs at which it was built.
        rows_an_entry: The size of a sample.
        crawled: Whether sweeps have been too slow, which a dense matrix mends.
        swings: The square of how far recent steps tried to move each row.
    """

    hessian: Hessian | None = None
    exact: bool = False
    built_at: Any = None
    rows_an_entry: float = _ROWS_AN_ENTRY
    crawled: bool = False
    swings: float | np.ndarray = 0.0

    @property
    def forcing(self) -> float:
        """How far it pays to minimize the model."""
        if not isinstance(self.hessian, DenseHessian):
            return 0.1
        return 0.003 if self.exact else 0.02


def built(
    model: Model,
    data: Data,
    losses: RowLosses,
    view: View,
    outputs: np.ndarray,
    rng: np.random.Generator,
) -> Model:
    if model.hessian is not None:
        return model
    runs = view.runs
    part = view.part.products
    size = view.slots.size
    width = outputs[0].size
    curvature = losses.majorant(outputs).blurred_curvature(outputs, model.swings)
    floor = (1e-14 if losses.is_quadratic else 1e-10) / view.steps
    count = model.rows_an_entry * max(size / width**0.5, _FEWEST_ROWS / _ROWS_AN_ENTRY)
    if (
        is_tall(data)
        and size <= _LARGEST_GRAM
        and count * (3 if width == 1 else 0.1) <= part.rows
        and (part is data.products or not losses.is_quadratic)
    ):
        gram = sampling.hessian(
            part, data.row_sizes, curvature, view.slots, view.classes, count, rng
        )
        return model._replace(
            hessian=DenseHessian(gram, runs, 1e6 * floor), exact=False, built_at=outputs
        )

    columns, slots = np.unique(view.slots, return_inverse=True)
    processes = part.processes
    matrix = matrices.take(part.matrix, slice(None), columns)
    narrow = not part.sparse and processes.count == 1 and width == 1
    affordable = 1000 * max(matrices.stored(matrix), 1e5) if model.crawled else 1e6
    dense = size <= _LARGEST_GRAM and (not part.sparse or part.rows * size**2 <= affordable)
    hessian: Hessian
    if narrow and runs.grouped and 1.5 * part.rows < size and part.rows <= _LARGEST_GRAM:
        hessian = WideHessian(matrix.T[slots], curvature, runs, floor)
    elif processes.count > 1 and size > 2 * _LARGEST_GRAM:
        raise MemoryError(
            f"The working set has {size:,} entries, whose Hessian is too large to send between "
            'processes. Use the method "snspp", or a stronger penalty.'
        )
    elif dense or processes.count > 1:
        gram = Products(matrix, processes).hessian(curvature, slots, view.classes)
        hessian = DenseHessian(gram, runs, floor)
    else:
        hessian = SparseHessian(matrix, slots, view.classes, curvature, runs, floor)
    return model._replace(hessian=hessian, exact=True, built_at=outputs)


def reviewed(
    model: Model, data: Data, losses: RowLosses, outputs: np.ndarray, secant: Any, ratio: float
) -> Model:
    """Keeps the Hessian for as long as it serves, and enlarges a sample that did not.

    `secant` is the last move with the change of the gradient, and `ratio` what it left of the
    residual.
    """
    if losses.is_quadratic and model.exact:
        return model
    moved = 0.0 if losses.is_quadratic else data.products.row_dot(*[outputs - model.built_at] * 2)
    drift = moved / data.products.rows
    if not isinstance(model.hessian, DenseHessian):
        return model._replace(hessian=None) if drift > 1e-4 or ratio > _SLOW else model
    if drift <= 0.05 and ratio <= _SLOW:
        model.hessian.learn(*secant)
        return model
    growth = 2 if drift <= 0.05 and not model.exact else 1
    return model._replace(hessian=None, rows_an_entry=growth * model.rows_an_entry)
