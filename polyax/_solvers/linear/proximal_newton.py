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
from typing import NamedTuple

import numpy as np

from polyax._problems import matrices
from polyax._problems.linear import LinearObjective
from polyax._problems.penalty import Entrywise, Penalty, RowGroups
from polyax._problems.problem import Evaluation
from polyax._solvers.linear import models, quadratic, working_set
from polyax._solvers.linear.models import Model
from polyax._solvers.linear.working_set import Part, View
from polyax._solvers.options import Options

# From one strength to the next. Least squares fills the support up to the number of rows, where an
# entry can come in only for another, so there it pays to stay near the path.
_STAGE = 0.4
_STAGE_OF_LEAST_SQUARES = 0.65
_STEPS = 30
_PATIENCE = 4


class _State(NamedTuple):
    """What an epoch hands to the next: the working set, its columns, and the model on it."""

    units: np.ndarray
    part: Part
    model: Model


def suits(problem: LinearObjective) -> bool:
    return isinstance(problem.penalty, Entrywise | RowGroups)


def run(
    problem: LinearObjective, now: Evaluation, options: Options
) -> Generator[Evaluation, None, Evaluation]:
    """Yields the best point after each epoch, and returns it once epochs stop gaining."""
    state = _State(np.zeros(0, bool), Part.of_all(problem.data), Model())
    best = now
    idle = 0
    staged = problem.rows < now.point.size and not problem.data.products.sparse
    factor = max(problem.penalty.gauge(-now.gradient), 1.0) if staged else 1.0
    stage = _STAGE_OF_LEAST_SQUARES if problem.losses.is_quadratic else _STAGE
    while idle < _PATIENCE:
        factor = max(stage * factor, 1.0) if factor < np.inf else 1.0
        with np.errstate(all="ignore"):
            now, state = _epoch(problem, now, state, factor, options)
        gained = now.beats(best, problem.dtype)
        slight = now.objective > best.objective * (1 - 1e-12) and now.residual > best.residual / 2
        idle = idle + 1 if factor == 1 and (slight or not gained) else 0
        if gained:
            best = now
        yield best
        if problem.entrywise and problem.entrywise.smooth and best.residual <= options.accuracy:
            break  # what is left to gain lies between collinear columns
    return best


def _epoch(
    problem: LinearObjective, now: Evaluation, state: _State, factor: float, options: Options
) -> tuple[Evaluation, _State]:
    data = problem.data
    losses = problem.losses
    penalty = problem.penalty.times(factor)
    units, outside = working_set.choose(data, penalty, now, problem.steps, state.units)
    if not units.any():
        return now, state
    kept = np.array_equal(units, state.units) and factor == 1
    model = state.model if kept else state.model._replace(hessian=None)
    early = now.residual > 3e5 * options.accuracy
    view = View.of(data, penalty, units, problem.steps, state.part, early)

    point = view.entries(now.point)
    gradient = view.entries(now.gradient)
    outputs = now.outputs
    residual = first = _residual(penalty, view, point, gradient)
    goal = max(0.1 * min(outside, first), min(0.4 * options.accuracy, 0.05 * first))
    goal = max(goal, 0.05 * first) if factor > 1 else goal
    single = working_set.is_tall(data) and view.part.products is data.products
    for _ in range(_STEPS):
        model = models.built(model, data, losses, view, outputs, options.rng)
        ahead, outputs, model = _step(
            problem, view, model, point, outputs, gradient, goal / residual
        )
        if single:  # the pass that gives the gradient is as dear as an epoch
            now = problem.evaluate(view.whole(ahead), outputs)
        slope = (
            view.entries(now.gradient)
            if single
            else view.backward(losses.weights * losses.slopes(outputs))
        )
        last = residual
        residual = _residual(penalty, view, ahead, slope)
        model = models.reviewed(
            model, data, losses, outputs, (ahead - point, slope - gradient), residual / last
        )
        stuck = np.array_equal(point, ahead)
        point = ahead
        gradient = slope
        if single or stuck or residual <= goal or last < residual < options.accuracy:
            break
    if not single:
        now = problem.evaluate(view.whole(point), data.shifted(view.forward(point)))
    return now, _State(units, view.part, model)


def _residual(penalty: Penalty, view: View, point: np.ndarray, gradient: np.ndarray) -> float:
    runs = view.runs
    steps = view.steps
    grouped = isinstance(penalty, RowGroups)
    own = RowGroups(runs.entrywise.l1, runs.strengths, runs.labels) if grouped else runs.entrywise
    move = point - own.prox(point - steps * gradient, steps)
    return max(float(np.sqrt(matrices.dot(move, move / steps))), 1e-300)


def _step(
    problem: LinearObjective,
    view: View,
    model: Model,
    point: np.ndarray,
    outputs: np.ndarray,
    gradient: np.ndarray,
    wanted: float,
) -> tuple[np.ndarray, np.ndarray, Model]:
    """One Newton step with Armijo's search. Returns the entries, the outputs and the model."""
    losses = problem.losses
    total = problem.processes.total
    runs = view.runs
    assert model.hessian is not None
    perfect = losses.is_quadratic and model.exact
    forcing = max(wanted / 2, 1e-6) if perfect else model.forcing
    ahead = quadratic.minimize(model.hessian, runs, point, gradient, forcing)
    model = model._replace(crawled=model.crawled or model.hessian.crawled)
    move = ahead - point
    change = view.forward(move)
    value = total(losses.value(outputs))
    promised = matrices.dot(gradient, move) + runs.change(point, ahead)
    for length in 0.5 ** np.arange(60):
        trial = ahead if length == 1 else point + length * move
        gained = total(losses.value(outputs + length * change)) - value + runs.change(point, trial)
        if perfect or gained <= 0.01 * length * promised + 1e-14 * value:
            swings = (change**2).max(axis=1, keepdims=True) if losses.coupled else change**2
            model = model._replace(swings=np.clip(swings, 0.1 * model.swings, 1e4))
            return trial, outputs + length * change, model
    return point, outputs, model
