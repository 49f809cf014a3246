"""SNSPP on a linear problem, which takes any regularizer.

An epoch takes a few implicit steps from a snapshot. With a given `learning_rate` that is the
published method. Without one, it tunes itself:

* Steps are measured in the problem's metric, so the columns' units do not matter.
* An epoch that goes uphill is undone. That, or a slow one, enlarges the batch, up to all the rows,
  where the method is the deterministic proximal point method and cannot fail.
* Rows are drawn by their importance, or a few long ones would force large batches.
* The step size grows for as long as Newton's method finds the steps easy.
* Under an ℓ1 penalty, an epoch moves only a working set of columns.
* Student's loss is replaced by a weighted square above it. The published term that makes it convex
  would hold a step to the size of ν, however far the targets are.
"""

import math
from typing import NamedTuple

import numpy as np

from polyax._implicit import semismooth_newton
from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.penalty import General, PerEntry
from polyax._problems.problem import Evaluation
from polyax._problems.products import Products
from polyax._solvers.linear.matrix_step import MatrixStep, Restriction
from polyax._solvers.options import Epochs, Options

_EPS = float(np.finfo(np.float64).eps)
_NEWTON_ITERATIONS = 40
_LARGEST_RATE = 1e12
_PATIENCE = 10
_NOTICEABLE = 1e-8
_FEWEST_COLUMNS = 256


class Schedule(NamedTuple):
    """The steps in an epoch, and the first batch size and step size."""

    period: int
    batch_size: int
    rate: float


AUTO = Schedule(1, 4000, 30.0)
SNSPP = Schedule(5, 1500, 5.0)
_PUBLISHED_PERIOD = 10
_PUBLISHED_BATCH_SIZE = 500


def run(
    schedule: Schedule, problem: LinearObjective, start: Evaluation, options: Options
) -> Epochs:
    if options.learning_rate is None:
        return _self_tuning(schedule, problem, start, options)
    return _published(options.learning_rate, problem, start, options)


def _epoch(
    problem: LinearObjective,
    snapshot: Evaluation,
    columns: np.ndarray | slice,
    steps: PerEntry,
    tolerance: float,
    batches: list[tuple[np.ndarray | slice, np.ndarray]],
    *,
    majorize: bool = True,
) -> tuple[Evaluation, int]:
    """One step a batch. Returns the last point, and the most Newton iterations in a step."""
    regularizer = Restriction(problem, columns, steps)
    point = snapshot.point[columns]
    effort = 0
    for rows, weights in batches:
        if isinstance(rows, slice):
            products = problem.data.products.of_columns(columns)
            losses = problem.losses
        else:
            products = Products(
                matrices.take(problem.data.matrix, rows, columns), problem.processes
            )
            losses = problem.losses.of_rows(rows, weights)
        outputs = snapshot.outputs[rows]
        gradient = snapshot.gradient[columns]
        moved = point - snapshot.point[columns]
        if moved.any():
            outputs = outputs + products.forward(moved)
            change = losses.slopes(outputs) - snapshot.slopes[rows]
            gradient = gradient + products.backward(losses.weights * change)
        losses = losses.majorant(outputs) if majorize else losses
        step = MatrixStep(
            products, regularizer, losses.loss, point, outputs, losses.targets, losses.weights
        )
        with np.errstate(all="ignore"):
            point, iterations, _ = semismooth_newton.solve(
                step, gradient, tolerance, _NEWTON_ITERATIONS
            )
        effort = max(effort, int(iterations))
    whole = snapshot.point.copy()
    whole[columns] = point
    return problem.evaluate(whole), effort


def _draw(
    problem: LinearObjective, size: int, count: int, options: Options, at: Evaluation | None = None
) -> list[tuple[np.ndarray | slice, np.ndarray]]:
    """Batches of rows, drawn by their weight, or by their importance `at` a point.

    On all the rows, steps that are chosen at a point need no repeating.
    """
    if size >= problem.rows:
        return [(slice(None), problem.weights)] * (count if at is None else 1)
    share = problem.weights.sum()  # of this process
    own = max(round(size * share), 1)
    chances = problem.weights * (1.0 if at is None else _importance(problem, at))
    chances /= chances.sum()
    draws = options.rng.choice(chances.size, (count, own), p=chances)
    batches = (np.unique(rows, return_counts=True) for rows in draws)
    return [
        (rows, problem.weights[rows] / chances[rows] * repeats / own) for rows, repeats in batches
    ]


def _importance(problem: LinearObjective, now: Evaluation) -> np.ndarray:
    """A row adds noise by its length and its curvature, which a step may change."""
    curvature = problem.losses.majorant(now.outputs).curvature(now.outputs).by_row / problem.weights
    demand = problem.data.row_sizes * (curvature + 0.3 * curvature.mean())
    return 0.1 + demand / demand.mean() if 0 < demand.mean() < np.inf else np.ones(demand.size)


def _published(rate: float, problem: LinearObjective, now: Evaluation, options: Options) -> Epochs:
    size = options.batch_size or _PUBLISHED_BATCH_SIZE
    while True:
        tolerance = 1e-3 * now.residual * math.sqrt(rate / np.max(problem.steps))
        batches = _draw(problem, size, _PUBLISHED_PERIOD, options)
        now, _ = _epoch(problem, now, slice(None), rate, tolerance, batches, majorize=False)
        yield now


def _working_set(problem: LinearObjective, now: Evaluation) -> np.ndarray | slice:
    """The columns in use, and up to as many again of those that the gradient pulls at most."""
    if problem.entrywise is None or not np.any(problem.entrywise.l1):
        return slice(None)
    pull = (np.abs(now.gradient) - problem.entrywise.l1) * np.sqrt(problem.steps)
    pull = np.where((now.point != 0) | (problem.entrywise.l1 == 0), np.inf, pull)
    pull = pull.reshape(len(pull), -1).max(axis=1)
    used = int(np.sum(pull == np.inf))
    wanted = int(np.sum(pull > 0))
    size = max(min(2 * used, wanted + used // 10), _FEWEST_COLUMNS)
    return np.sort(np.argpartition(-pull, size)[:size]) if size < 0.9 * pull.size else slice(None)


def _largest_rate(problem: LinearObjective, now: Evaluation) -> float:
    """A step is the difference of two numbers of the size of the rate times the gradient."""
    pull = math.sqrt(np.sum(problem.steps * now.gradient**2))
    return min(_LARGEST_RATE, max(1.0, 1e-2 * now.residual / (_EPS * pull + 1e-300)))


def _after_long_steps(problem: LinearObjective, now: Evaluation, options: Options) -> Evaluation:
    """The point, or if its residual would end the run, the best that a few longest steps reach.

    Between nearly collinear columns lies a valley in which the residual is tiny far from the
    solution. A duality gap sees that, but a user's own regularizer has none.
    """
    if now.residual > options.accuracy or not (
        isinstance(problem.penalty, General) and problem.penalty.separable
    ):
        return now
    for _ in range(_PATIENCE):
        columns = _working_set(problem, now)
        rate = _largest_rate(problem, now)
        batches = _draw(problem, options.batch_size or AUTO.batch_size, 1, options)
        tolerance = 1e-3 * now.residual * math.sqrt(rate)
        trial, _ = _epoch(problem, now, columns, rate * problem.steps, tolerance, batches)
        if not trial.objective < (1 - _NOTICEABLE) * now.objective:
            break
        now = trial
    return now


def _self_tuning(
    schedule: Schedule, problem: LinearObjective, now: Evaluation, options: Options
) -> Epochs:
    total = problem.rows
    rate = schedule.rate
    idle = 0
    size = options.batch_size or schedule.batch_size
    while idle < _PATIENCE:
        columns = _working_set(problem, now)
        width = len(now.point[columns])
        if options.batch_size is None and (4 * size > total or 4 * width > total):
            size = total
        rate = min(rate, _largest_rate(problem, now))
        batches = _draw(problem, size, schedule.period, options, now)
        tolerance = 0.1 * now.residual * math.sqrt(rate)
        trial, effort = _epoch(problem, now, columns, rate * problem.steps, tolerance, batches)

        gained = trial.beats(now, problem.dtype)
        slow = not gained or trial.residual > now.residual / 2
        if size < total and options.batch_size is not None:
            rate *= 1.5 if gained else 0.25
        elif size < total and slow:
            size *= 2 if gained else 4
        elif effort >= _NEWTON_ITERATIONS or not gained:
            rate /= 4
        elif effort > 25:
            rate *= 0.7
        elif effort <= 15:
            rate *= 2 if size < total else 10
        if gained:
            now = trial
            idle = 0
        elif size >= total:
            idle += 1
        now = _after_long_steps(problem, now, options)
        yield now
    return "No step lowers the objective or the residual: `tol` is too small for float64."
