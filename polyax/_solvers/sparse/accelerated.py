"""SS-Acc-SVRG and its lock-free form (Zhou, 2022, Algorithms 8 and 9, Theorem 11 and §4.3).

With the sparsified penalty `μ/2 ‖x‖²_D` in each term, a step on the row's columns is

    y = ϑz + (1 − ϑ) x̃ − φ D∇f(x̃),    z ← z − η ((ℓ′(y) − ℓ′(x̃)) a + μD (y − x̃) + D∇f(x̃))

The last term of y is the sparse variance correction. Within an epoch y − ϑz is constant, so the
kernels step on y itself. With threads, the step size is still that of one: Theorem 12's factor for
the delay is left out, as it is in the paper's experiments.
"""

import functools
import math

import numpy as np

from polyax._base import extras
from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.problem import Evaluation, Objective
from polyax._problems.workers import Workers, split
from polyax._solvers.options import (
    Epochs,
    Options,
    need_bounded_curvature,
    need_linear,
    need_strongly_convex,
)
from polyax._solvers.sparse.rows import FrequentColumns, Rows, by_output

_OMEGA = 50.0  # the paper's: a restart every 2ω√(κ/m) epochs
_FREQUENT = 128  # a column is frequent if one in so many rows has it
_HELD_STEPS = 256  # its writes are then held back for so many steps


def accelerated(
    problem: Objective,
    start: Evaluation,
    options: Options,
    *,
    correction: bool = True,
    omega: float = _OMEGA,
) -> Epochs:
    problem = need_linear(problem, options.name)
    need_bounded_curvature(problem, options.name)
    strengths = need_strongly_convex(problem, options.name, "saga")
    if (options.batch_size or 1) > 1:
        raise ValueError(f'"{options.name}" takes one row a step. With batches, use "bs_svrg".')
    if problem.data.offset is not None:
        raise ValueError(f'"{options.name}" takes no `offset` with this loss. Use "bs_svrg".')
    with extras.needs_extra("sparse"):
        import numba  # noqa: F401
    return _epochs(problem, start, options, strengths, correction, omega)


def _frequent_columns(rows: Rows, threads: int) -> FrequentColumns | None:
    """Those whose writes are held back, or None if that would not pay."""
    reach = rows.reach[:, 0]
    frequent = np.flatnonzero((reach > 0) & (reach <= _FREQUENT))[: 2**16 - 1]
    if threads == 1 or not frequent.size or rows.count < 100 * _HELD_STEPS:
        return None
    slots = np.zeros(reach.size, np.uint16)
    slots[frequent] = np.arange(1, frequent.size + 1)
    return FrequentColumns(frequent, slots[rows.arguments.columns], _HELD_STEPS, 1 / threads)


def _epochs(
    problem: LinearObjective,
    now: Evaluation,
    options: Options,
    strengths: np.ndarray,
    correction: bool,
    omega: float,
) -> Epochs:
    from polyax._solvers.sparse import kernels

    rows = Rows(problem)
    shape = now.point.shape
    mu = by_output(np.broadcast_to(strengths, shape))
    smoothness = rows.smoothness + float(np.max(mu * rows.reach))
    smoothness = 1 / options.learning_rate if options.learning_rate else smoothness
    period = 2 * rows.count
    kappa = smoothness / float(mu.min())
    share = 1 / (1 + math.sqrt(kappa / period))
    rate = (1 - share) / smoothness
    descent = correction * (1 - share) / smoothness
    length = math.ceil(2 * omega * math.sqrt(kappa / period))

    # No step meets a column without entries, so its parameter starts where it belongs.
    point = np.where(rows.reach > 0, by_output(now.point), 0).reshape(shape)
    if (point != now.point).any():
        now = problem.evaluate(point)
    records = matrices.aligned((*mu.shape, kernels.FIELDS))
    frequent = _frequent_columns(rows, options.threads)
    cuts = matrices.row_slices(mu, options.threads)

    with Workers(options.threads) as workers:

        def couple(restart: bool) -> None:
            anchor = by_output(now.point)
            gradient = by_output(now.gradient)
            rates = share, rate, descent

            def couple_columns(cut: slice) -> None:
                kernels.couple(
                    records[cut],
                    anchor[cut],
                    gradient[cut],
                    mu[cut],
                    rows.reach[cut],
                    rates,
                    restart,
                )

            workers.map(couple_columns, cuts)

        def advance(table: np.ndarray, count: int) -> None:
            def work(order: np.ndarray) -> None:
                arguments = rows.arguments, order, records, table, rate
                if frequent is None:
                    kernels.accelerated_steps(*arguments, workers.count > 1, workers.stop)
                else:
                    kernels.held_back_steps(*arguments, frequent, workers.stop)

            workers.map(work, split(rows.draw(count, options.rng), workers.count))

        def evaluate(point: np.ndarray) -> Evaluation:
            by_row = [np.empty(now.outputs.shape) for _ in range(2)]

            def visit(cut: slice) -> np.ndarray:
                arrays = by_output(point), np.zeros(mu.shape), *map(by_output, by_row)
                kernels.full_pass(rows.arguments, cut.start, cut.stop, *arrays)
                return arrays[1].reshape(shape)

            parts = workers.map(visit, matrices.row_slices(problem.data.matrix, workers.count))
            return problem.assess(point, functools.reduce(np.add, parts), *by_row)

        while True:
            total = np.zeros(shape)
            for epoch in range(1, length + 1):
                couple(restart=epoch == 1)
                table = by_output(now.slopes)
                chosen = int(options.rng.integers(period))
                advance(table, chosen)
                point = records[..., kernels.Y].copy().reshape(shape)
                advance(table, period - chosen)
                total += point
                point = total / length if epoch == length else point
                now = evaluate(point)
                yield now
