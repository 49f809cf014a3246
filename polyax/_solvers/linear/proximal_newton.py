"""Proximal Newton steps on a working set, for ℓ1, box and group penalties.

An epoch makes one pass over all the columns, and picks the entries in use and those that most want
to move. It then takes Newton steps on a copy of their columns, until what is left out matters more
than what is left to do. Two things adapt it to the shape of the data:

* With many rows, the Hessian comes from a sample of them, and BFGS refines it. The gradient is
  always exact. Copying columns would take longer than a pass, so it waits until they are settled.
* With few rows, a weak penalty leaves the models nearly singular. The strength then comes down in
  stages, from where zero is the solution.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.penalty import Entrywise, Penalty, RowGroups
from polyax._problems.problem import Evaluation
from polyax._problems.products import Products
from polyax._solvers.linear import quadratic, working_set
from polyax._solvers.linear.hessians import DenseHessian, Hessian, SparseHessian, WideHessian
from polyax._solvers.linear.sampling import Sampler
from polyax._solvers.linear.working_set import WorkingSet
from polyax._solvers.options import Options

_FEWEST_ENTRIES = 100
_LARGEST_GRAM = 8000
# From one strength to the next. Least squares fills the support up to the number of rows, where an
# entry can come in only for another, so there it pays to stay near the path.
_STAGE, _STAGE_OF_LEAST_SQUARES = 0.4, 0.65
_ROWS_AN_ENTRY, _FEWEST_ROWS = 12, 3000  # in a sample
_LARGE = 2**23  # entries, above which a pass over a dense matrix is what an epoch costs
_STEPS = 30
_PATIENCE = 4


def suits(problem: LinearObjective) -> bool:
    return isinstance(problem.penalty, Entrywise | RowGroups)


def run(
    problem: LinearObjective, now: Evaluation, options: Options
) -> Generator[Evaluation, None, Evaluation]:
    """Yields the best point after each epoch, and returns it once epochs stop gaining."""
    method, best, idle = _Method(problem, options), now, 0
    factor = (
        max(problem.penalty.gauge(-now.gradient), 1.0)
        if problem.rows < now.point.size and not problem.sparse
        else 1.0
    )
    stage = _STAGE_OF_LEAST_SQUARES if problem.losses.is_quadratic else _STAGE
    while idle < _PATIENCE:
        factor = max(stage * factor, 1.0) if factor < np.inf else 1.0
        with np.errstate(all="ignore"):
            now = method.epoch(now, factor)
        gained = now.beats(best, problem.dtype)
        slight = now.objective > best.objective * (1 - 1e-12) and now.residual > best.residual / 2
        idle = idle + 1 if factor == 1 and (slight or not gained) else 0
        yield (best := now if gained else best)
        if problem.entrywise and problem.entrywise.smooth and best.residual <= options.accuracy:
            break  # what is left to gain lies between collinear columns
    return best


class _Method:
    def __init__(self, problem: LinearObjective, options: Options) -> None:
        self._problem, self._options = problem, options
        self._outputs = problem.origin[0].size
        width = problem.matrix.shape[1]
        self._tall = (
            not problem.sparse and problem.rows * width > _LARGE and problem.rows > 4 * width
        )
        self._rows_an_entry: float = _ROWS_AN_ENTRY
        self._units = np.zeros(0, bool)
        self._columns = np.zeros(0, int)
        self._part = problem.products
        self._hessian: Hessian | None = None
        self._exact, self._crawled = False, False
        self._swings: Any = 0.0  # the square of how far recent steps tried to move each row
        self._sampler: Sampler | None = None

    def epoch(self, now: Evaluation, factor: float) -> Evaluation:
        problem = self._problem
        penalty = problem.penalty.times(factor)
        used, scores = working_set.violations(penalty, now, problem.steps)
        units, outside = self._choose(used, scores, now)
        if not units.any():
            return now
        if not np.array_equal(units, self._units) or factor != 1:
            self._units, self._hessian = units, None
        runs = working_set.gather(penalty, units, now.point.shape)
        columns, self._classes = np.divmod(runs.places, self._outputs)
        self._take(np.unique(columns), now)
        self._slots = np.searchsorted(self._columns, columns)
        copied = self._part is not problem.products

        point, outputs, gradient = (
            now.point.ravel()[runs.places],
            now.outputs,
            now.gradient.ravel()[runs.places],
        )
        residual = first = self._residual(penalty, runs, point, gradient)
        goal = max(0.1 * min(outside, first), min(0.4 * self._options.accuracy, 0.05 * first))
        goal = max(goal, 0.05 * first) if factor > 1 else goal
        for _ in range(_STEPS):
            ahead, outputs = self._step(runs, point, outputs, gradient, goal / residual)
            if self._tall and not copied:
                trial = problem.evaluate(self._whole(runs, ahead), outputs)
                slope = trial.gradient.ravel()[runs.places]
            else:
                duals = problem.losses.weights * problem.losses.slopes(outputs)
                slope = self._part.backward(duals).reshape(-1, self._outputs)[
                    self._slots, self._classes
                ]
            last, residual = residual, self._residual(penalty, runs, ahead, slope)
            self._review(ahead - point, slope - gradient, residual / last, outputs)
            if self._tall and not copied:
                return trial
            stuck, point, gradient = np.array_equal(point, ahead), ahead, slope
            if residual <= goal or stuck or (residual > last and residual < self._options.accuracy):
                break
        return problem.evaluate(self._whole(runs, point), self._forward(point))

    def _choose(
        self, used: np.ndarray, scores: np.ndarray, now: Evaluation
    ) -> tuple[np.ndarray, float]:
        """The working set, and the size of the violations that it leaves out or newly takes in."""
        scores = np.where(used, np.inf, scores)
        wanted, count = scores > 0, int(used.sum())
        if (
            self._units.size
            and not (wanted & ~self._units).any()
            and self._units.sum() < 1.5 * count + 20
        ):
            return self._units, 0.0
        fewest = max(_FEWEST_ENTRIES * scores.size // now.point.size, 10) * (1 + 2 * self._tall)
        fewest = fewest * (4 if self._problem.sparse else 1)
        most = (
            max(2 * count, fewest)
            if self._problem.rows > 3 * count
            else count + max(count // 2, fewest)
        )
        size = min(int(1.1 * wanted.sum()) + 10, most, scores.size)
        units = np.zeros(scores.size, bool)
        units[np.argpartition(-scores, size - 1)[:size]] = True
        if not (self._tall or self._units.size) and wanted.sum() < min(size, 1.1 * count):
            return units, 0.0  # so few come in that they seldom draw others after them
        return units, float(np.linalg.norm(scores[wanted & ~used]))

    def _take(self, columns: np.ndarray, now: Evaluation) -> None:
        """Copies the columns, unless those at hand will do."""
        products = self._problem.products
        if (
            self._part is not products
            and np.isin(columns, self._columns).all()
            and (self._tall or columns.size == self._columns.size)
        ):
            return
        early = self._tall and now.residual > 3e5 * self._options.accuracy
        if early or (3 if self._tall else 1) * columns.size >= products.width:
            self._columns, self._part = np.arange(products.width), products
        else:
            self._columns, self._part = columns, products.of_columns(columns)

    def _whole(self, runs: WorkingSet, entries: np.ndarray) -> np.ndarray:
        point = np.zeros(self._problem.origin.shape)
        point.ravel()[runs.places] = entries
        return point

    def _forward(self, entries: np.ndarray) -> np.ndarray:
        point = np.zeros((self._columns.size, self._outputs))
        point[self._slots, self._classes] = entries
        return self._part.forward(point.reshape(-1, *self._problem.origin.shape[1:]))

    def _residual(
        self, penalty: Penalty, runs: WorkingSet, point: np.ndarray, gradient: np.ndarray
    ) -> float:
        steps = self._problem.steps.ravel()[runs.places]
        if isinstance(penalty, RowGroups):
            penalty = RowGroups(runs.entrywise.l1, runs.strengths, runs.labels)
        else:
            penalty = runs.entrywise
        move = point - penalty.prox(point - steps * gradient, steps)
        return max(float(np.sqrt(matrices.dot(move, move / steps))), 1e-300)

    def _step(
        self,
        runs: WorkingSet,
        point: np.ndarray,
        outputs: np.ndarray,
        gradient: np.ndarray,
        wanted: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step with Armijo's search. Returns the entries and the outputs."""
        losses, total = self._problem.losses, self._problem.processes.total
        if self._hessian is None:
            self._hessian, self._built_at = self._build(runs, outputs), outputs
        dense = isinstance(self._hessian, DenseHessian)
        forcing = (
            wanted / 2
            if losses.is_quadratic and self._exact
            else (0.003 if self._exact else 0.02)
            if dense
            else 0.1
        )
        ahead = quadratic.minimize(self._hessian, runs, point, gradient, max(forcing, 1e-6))
        self._crawled |= self._hessian.crawled
        move = ahead - point
        change, value = self._forward(move), total(losses.value(outputs))
        promised = matrices.dot(gradient, move) + runs.change(point, ahead)
        for length in 0.5 ** np.arange(60):
            trial = ahead if length == 1 else point + length * move
            gained = (
                total(losses.value(outputs + length * change)) - value + runs.change(point, trial)
            )
            if gained <= 0.01 * length * promised + 1e-14 * value or (
                losses.is_quadratic and self._exact
            ):
                swings = (change**2).max(axis=1, keepdims=True) if losses.coupled else change**2
                self._swings = np.clip(swings, 0.1 * self._swings, 1e4)
                return trial, outputs + length * change
        return point, outputs

    def _review(
        self, move: np.ndarray, change: np.ndarray, ratio: float, outputs: np.ndarray
    ) -> None:
        """Keeps the Hessian for as long as it serves, and enlarges a sample that did not."""
        if self._problem.losses.is_quadratic and self._exact:
            return
        drift = 0.0
        if not self._problem.losses.is_quadratic:
            drift = (
                self._problem.products.row_dot(*[outputs - self._built_at] * 2) / self._problem.rows
            )
        if not isinstance(self._hessian, DenseHessian):
            self._hessian = None if drift > 1e-4 or ratio > 0.45 else self._hessian
        elif drift > 0.05 or ratio > 0.45:
            self._rows_an_entry *= 2 if drift <= 0.05 and not self._exact else 1
            self._hessian = None
        else:
            self._hessian.learn(move, change)

    def _build(self, runs: WorkingSet, outputs: np.ndarray) -> Hessian:
        problem, size = self._problem, runs.places.size
        curvature = problem.losses.majorant(outputs).blurred_curvature(outputs, self._swings)
        floor = (1e-14 if problem.losses.is_quadratic else 1e-10) / problem.steps.ravel()[
            runs.places
        ]
        part, (columns, slots) = self._part, np.unique(self._slots, return_inverse=True)
        count = self._rows_an_entry * max(size / self._outputs**0.5, _FEWEST_ROWS / _ROWS_AN_ENTRY)
        self._exact = (
            not self._tall
            or size > _LARGEST_GRAM
            or count * (3 if self._outputs == 1 else 0.1) > problem.rows
            or (part is not problem.products and problem.losses.is_quadratic)
        )
        if not self._exact:
            self._sampler = self._sampler or Sampler(problem, self._options.rng)
            gram = self._sampler.hessian(part.matrix, curvature, self._slots, self._classes, count)
            return DenseHessian(gram, runs, 1e6 * floor)
        matrix = matrices.take(
            part.matrix, slice(None), slice(None) if columns.size == part.width else columns
        )
        narrow = not problem.sparse and problem.processes.count == 1 and self._outputs == 1
        if narrow and runs.grouped and 1.5 * len(matrix) < size and len(matrix) <= _LARGEST_GRAM:
            return WideHessian(matrix.T[slots], curvature, runs, floor)
        affordable = 1000 * max(matrices.stored(matrix), 1e5) if self._crawled else 1e6
        dense = size <= _LARGEST_GRAM and (
            not problem.sparse or problem.rows * size**2 <= affordable
        )
        if problem.processes.count > 1 and size > 2 * _LARGEST_GRAM:
            raise MemoryError(
                f"The working set has {size:,} entries, whose Hessian is too large to send between "
                'processes. Use the method "snspp", or a stronger penalty.'
            )
        if dense or problem.processes.count > 1:
            gram = Products(matrix, problem.processes).hessian(curvature, slots, self._classes)
            return DenseHessian(gram, runs, floor)
        return SparseHessian(matrix, slots, self._classes, curvature, runs, floor)
