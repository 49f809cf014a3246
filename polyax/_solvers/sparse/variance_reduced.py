"""Sparse proximal SAGA and SVRG (Pedregosa, Leblond and Lacoste-Julien, NeurIPS, 2017)."""

import numpy as np

from polyax._base import extras
from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation
from polyax._problems.workers import split
from polyax._solvers.options import Epochs, Options
from polyax._solvers.sparse.rows import Rows, by_output


def has_kernel(problem: LinearObjective, options: Options) -> bool:
    """Where there is none, these methods run in JAX, and a step writes every parameter."""
    fits = (
        problem.data.products.sparse
        and problem.entrywise is not None
        and (options.batch_size or 1) == 1
    )
    return (
        fits
        and problem.data.offset is None
        and options.name in ("saga", "svrg")
        and extras.has_numba()
    )


def variance_reduced(problem: LinearObjective, now: Evaluation, options: Options) -> Epochs:
    from polyax._solvers.sparse import kernels

    rows = Rows(problem)
    shape = now.point.shape
    saga = options.name == "saga"
    rate = options.learning_rate or 0.5 / rows.smoothness
    assert problem.entrywise is not None
    terms = [by_output(np.broadcast_to(term, shape)) for term in problem.entrywise.fields]
    # No step meets a column without entries, so its parameter starts where it belongs.
    start = np.where(rows.reach > 0, by_output(now.point), np.clip(0, *terms[2:]))
    records = matrices.aligned((*start.shape, kernels.LINE))
    for field, entries in enumerate([start, 0.0, rate * rows.reach, *terms]):
        records[..., field] = entries
    table = np.zeros(by_output(now.outputs).shape)
    while True:
        if not saga:
            records[..., kernels.MEAN] = by_output(now.gradient)
            table = by_output(now.slopes)
        for part in split(rows.draw(rows.count, options.rng)):
            kernels.proximal_steps(rows.arguments, part, records, table, rate, saga)
        now = problem.evaluate(records[..., kernels.POINT].copy().reshape(shape))
        yield now
