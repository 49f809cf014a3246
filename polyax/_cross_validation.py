"""The scores of a linear model along a path of strengths, fold by fold. It needs scikit-learn."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import base, metrics, model_selection
from sklearn.utils import parallel

from polyax._base import checks
from polyax._problems import inputs
from polyax._problems.linear import LinearObjective
from polyax._problems.matrices import Matrix
from polyax._problems.problem import Problem
from polyax._solvers import regularization_path, wild_rows
from polyax._solvers.linear import gram_path
from polyax._solvers.record import GAP_OVER_TOL
from polyax._solvers.solve import arithmetic
from polyax.losses import Loss
from polyax.losses._classification import CrossEntropy

_STRETCH = 1e3
_MOST_STRETCHES = 4
# A share of the explained loss has no meaning on one class, though scikit-learn gives a number.
_NEED_TWO_CLASSES = ("d2_brier_score", "d2_log_loss_score")
# On one class this raises no error, but may take that class for the other one.
_GUESSES_THE_CLASSES = "neg_brier_score"


class Coefficients(NamedTuple):
    """The solution of one linear problem."""

    params: np.ndarray
    intercept: float | np.ndarray


class _Fold(NamedTuple):
    """The numbers of the rows to train on, and of those to score."""

    train: np.ndarray
    test: np.ndarray


class Task(NamedTuple):
    """An estimator's checked data.

    Attributes:
        features: X.
        y: The targets or labels, as a scorer takes them.
        targets: Those of each linear problem. There are several for one class against the rest.
        loss: That of the problems.
        weights: Those of the fit, or None.
        offset: As in `linear_problem`.
        sample_weight: The weights of a score, or None.
    """

    features: Matrix
    y: Any
    targets: list[np.ndarray]
    loss: Loss
    weights: Any
    offset: ArrayLike | None
    sample_weight: ArrayLike | None

    def of_rows(self, rows: np.ndarray) -> "Task":
        def take(array: ArrayLike | None) -> np.ndarray | None:
            return None if array is None else np.asarray(array)[rows]

        return Task(
            self.features[rows],
            self.y[rows],
            [y[rows] for y in self.targets],
            self.loss,
            take(self.weights),
            take(self.offset),
            take(self.sample_weight),
        )


def _spread(features: Matrix) -> float:
    """The ratio of the widest column's range to the narrowest's, where that hints at units."""
    high = features.max(0)
    low = features.min(0)
    if sparse.issparse(high):
        high = high.toarray()
        low = low.toarray()
    ranges = np.ravel(high - low)
    ranges = np.sort(ranges[ranges > 1e-7 * np.ravel(np.abs(high))]).astype(float)
    jumps = ranges[1:] / ranges[:-1]
    if sparse.issparse(features) and features.shape[0] < features.shape[1]:
        # Counts of words differ by small steps, and their weakest strengths are slow and overfit.
        jumps = jumps[len(jumps) // 2 :]
        jumps = jumps[jumps > 10]
    ratio = np.prod(jumps)
    return float(min(ratio, 1e15)) if ratio > 3 else 1.0


def _strengths(
    wanted: int | ArrayLike, problems: list[LinearObjective], features: Matrix
) -> np.ndarray:
    """The strengths to try, from the largest down to one that hardly shrinks any coefficient."""
    if np.ndim(wanted):
        found = checks.array_in("strengths", wanted, checks.POSITIVE)
        if found.ndim != 1 or not found.size:
            raise ValueError("`strengths` must be a non-empty list, or their number.")
        return np.sort(found)[::-1]
    count = checks.whole_number("strengths", wanted)
    if wild_rows.is_likely(problems[0]):
        wild = wild_rows.find(problems[0])
        if wild.any():
            problems = [wild_rows.without(problem, wild) for problem in problems]
    first = problems[0]
    if first.entrywise and np.any(first.entrywise.l2) and not np.any(first.entrywise.l1):
        curvatures = 1 / (first.steps * np.max(first.entrywise.l2))
        return np.geomspace(10 * curvatures.max(), 1e-6 * curvatures.min(), count)
    with arithmetic(first, "auto"):
        largest = max(regularization_path.zeroing_strength(problem)[0] for problem in problems)
    fall = regularization_path.falling_from(largest, first, 2)[1] / largest
    spread = _spread(features)
    least = largest * fall / spread
    if first.entrywise and np.any(first.entrywise.l2):  # whose pull ignores the targets' units
        curvature = np.max(1 / first.steps) / np.max(first.entrywise.l2)
        least = min(least, fall * curvature / spread**2)
    return np.geomspace(largest, least, count)


def _path(
    model: base.BaseEstimator, problem: LinearObjective, strengths: np.ndarray
) -> list[Coefficients]:
    """The parameters and the intercept at each strength."""
    found: dict[int, Coefficients] = {}
    if model.method == "auto" and (model.tol is None or model.tol >= 1e-8):
        # One compiled loop on the Gram matrix serves the strengths at which it proves its answer.
        problem = regularization_path.for_any_strength(problem)
        quick = gram_path.points(problem, strengths, GAP_OVER_TOL * (model.tol or 1e-8))
        if quick is not None:
            for index, (point, proven) in enumerate(zip(*quick, strict=True)):
                if proven:
                    found[index] = Coefficients(*problem.unpack(point))
    missing = [index for index in range(strengths.size) if index not in found]
    if missing:
        solutions = regularization_path.solve_path(
            Problem(problem, ""),
            strengths[missing],
            method=model.method,
            tol=model.tol,
            max_epochs=model.max_epochs,
        )
        for index, solution in zip(missing, solutions, strict=True):
            found[index] = Coefficients(solution.params, solution.intercept)
    return [found[index] for index in range(strengths.size)]


def _mean_losses(path: list[Coefficients], y: np.ndarray, held: Task) -> np.ndarray:
    """All the strengths at once, with the strengths along the last axis."""
    params = np.stack([fit.params for fit in path], axis=-1)
    intercepts = np.stack([fit.intercept for fit in path], axis=-1)
    products = held.features @ params.reshape(len(params), -1)
    outputs = products.reshape(-1, *params.shape[1:]) + intercepts
    if held.offset is not None:
        outputs += inputs.offset_of(held.offset, outputs.shape[:-1])[..., None]
    if isinstance(held.loss, CrossEntropy):
        outputs = outputs.swapaxes(1, 2)
    shape = outputs.shape[:2] if isinstance(held.loss, CrossEntropy) else outputs.shape
    targets = np.broadcast_to(np.reshape(y, (*shape[:-1], 1)), shape)
    losses = held.loss.value(outputs, targets).reshape(len(outputs), -1, len(path)).mean(axis=1)
    return np.average(losses, axis=0, weights=held.weights)


def _suits_accuracy(model: base.BaseEstimator, task: Task) -> bool:
    """A margin's loss is no likelihood. But with a rare class, the empty model is as accurate."""
    if base.is_regressor(model) or hasattr(model, "predict_proba") or model.class_weight:
        return False
    totals = np.bincount(np.unique(task.y, return_inverse=True)[1], task.weights)
    return bool(totals.min() >= totals.mean() / 2)


def _absent_classes(model: base.BaseEstimator, task: Task, rows: np.ndarray) -> np.ndarray:
    """A classifier's classes that have no weight in these rows."""
    if not base.is_classifier(model):
        return np.empty(0)
    weighted_rows = rows[task.weights[rows] > 0]
    return np.setdiff1d(model.classes_, task.y[weighted_rows])


def _score(scorer: Callable[..., float], trial: base.BaseEstimator, held: Task) -> float:
    options = {} if held.sample_weight is None else {"sample_weight": held.sample_weight}
    return scorer(trial, held.features, held.y, **options)


def _with_weightless_rows(held: Task, classes: np.ndarray) -> Task:
    """The rows to score, and one without weight for each of these classes.

    A scorer such as the log loss learns the classes from the labels that it is given. These rows
    name the classes to it, and add nothing to its mean.
    """
    count = len(held.y)
    weights = np.ones(count) if held.sample_weight is None else held.sample_weight
    rows = np.pad(np.arange(count), (0, len(classes)))  # the new ones copy the first row
    return held.of_rows(rows)._replace(
        y=np.concatenate([held.y, classes]),
        sample_weight=np.pad(weights, (0, len(classes))),
    )


def _score_without_classes(
    scorer: Callable[..., float], trial: base.BaseEstimator, held: Task, absent: np.ndarray
) -> float:
    """The score of rows that lack some classes, or NaN if it is not defined on them."""
    if trial.scoring in _NEED_TWO_CLASSES and len(trial.classes_) - len(absent) < 2:
        return math.nan
    if trial.scoring != _GUESSES_THE_CLASSES:
        # The rows as they are come first, since more classes would change a mean over classes.
        with contextlib.suppress(ValueError):
            return _score(scorer, trial, held)
    try:
        return _score(scorer, trial, _with_weightless_rows(held, absent))
    except (TypeError, ValueError):  # the scorer takes no weights
        return math.nan


def _fold(
    model: base.BaseEstimator, task: Task, strengths: np.ndarray, fold: _Fold
) -> ArrayLike | None:
    """The score of each strength, or None if the fold has none for want of a class."""
    train, test = fold
    if _absent_classes(model, task, train).size:  # whose intercept would have no optimum
        return None
    if base.is_classifier(model):
        test = test[np.isin(task.y[test], model.classes_)]  # a class without weight is not fitted
    part = task.of_rows(train)
    held = task.of_rows(test)
    paths = [_path(model, model._problem(part, y), strengths) for y in part.targets]
    if model.scoring is None and not _suits_accuracy(model, task):
        return -sum(
            _mean_losses(path, y, held) for path, y in zip(paths, held.targets, strict=True)
        )
    scorer = metrics.check_scoring(model, model.scoring)
    trial = copy.copy(model)
    vars(trial).pop("feature_names_in_", None)  # the folds are plain arrays

    def predict(features: Matrix, offset: ArrayLike | None = None) -> np.ndarray:
        return type(model).predict(trial, features, held.offset if offset is None else offset)

    if held.offset is not None:  # which a scorer does not know to pass
        trial.predict = predict
    absent = _absent_classes(model, task, test)
    scores = []
    for fits in zip(*paths, strict=True):
        trial._adopt(task, list(fits))
        if absent.size:
            scores.append(_score_without_classes(scorer, trial, held, absent))
        else:
            scores.append(_score(scorer, trial, held))
    if absent.size and np.isnan(scores).all():
        return None
    return scores


def _scores(
    model: base.BaseEstimator, task: Task, strengths: np.ndarray, folds: list[_Fold]
) -> np.ndarray:
    """One row for each fold that has scores.

    The folds run on threads, which share the data and what has been compiled.
    """
    jobs = (parallel.delayed(_fold)(model, task, strengths, fold) for fold in folds)
    rows = parallel.Parallel(model.n_jobs, prefer="threads")(jobs)
    found = np.array([row for row in rows if row is not None], float)
    if folds and not len(found):
        raise ValueError(
            f"No fold can be scored: {_lack(model, task, folds)}. Merge or drop classes that are "
            "so rare, or change `cv` or `scoring`."
        )
    if np.isnan(found).any(axis=0).all():
        raise ValueError("Every strength has a fold whose score is NaN. Check `scoring` and `cv`.")
    return np.where(np.isnan(found), -math.inf, found)


def _lack(model: base.BaseEstimator, task: Task, folds: list[_Fold]) -> str:
    """Why folds have no score, in words."""
    absent = [_absent_classes(model, task, rows) for fold in folds for rows in fold]
    classes = np.unique(np.concatenate(absent)).tolist()
    return f"some of the classes {classes} are missing from the rows to train on or to score"


def _ends_too_early(strengths: np.ndarray, means: np.ndarray) -> bool:
    """Whether the weakest strength is the best, and its decade brought 1% of all the gain."""
    earlier = means[strengths >= 10 * strengths[-1]]
    best = len(earlier) > 1 and means.argmax() == len(means) - 1
    return bool(best and means[-1] - earlier[-1] > 0.01 * (means[-1] - means[0]))


def search(
    model: base.BaseEstimator, task: Task, groups: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The strengths and their scores. A default grid that ends too early is stretched."""
    splitter = model_selection.check_cv(model.cv, task.y, classifier=base.is_classifier(model))
    splits = splitter.split(task.features, task.y, groups)
    folds = [_Fold(np.asarray(train), np.asarray(test)) for train, test in splits]
    if task.weights is not None:
        folds = [fold for fold in folds if np.asarray(task.weights)[fold.test].any()]
    strengths = _strengths(model.strengths, model._problems(task), task.features)
    scores = _scores(model, task, strengths, folds)
    if len(scores) < len(folds):
        warnings.warn(
            f"The strength is chosen on {len(scores)} of {len(folds)} folds. In the others, "
            f"{_lack(model, task, folds)}.",
            stacklevel=5,
        )
    for _ in range(0 if np.ndim(model.strengths) else _MOST_STRETCHES):
        if not _ends_too_early(strengths, scores.mean(axis=0)):
            break
        longer = np.geomspace(strengths[0], strengths[-1] / _STRETCH, len(strengths))
        longer_scores = _scores(model, task, longer, folds)
        if longer_scores.mean(0).max() <= scores.mean(0).max():
            break
        strengths = longer
        scores = longer_scores
    return strengths, scores
