"""`solve` behind scikit-learn's interface. It needs the extra `polyax[estimators]`."""

from __future__ import annotations as _annotations

import dataclasses as _dataclasses
import typing as _typing

import numpy as _np
import scipy.special as _special

import polyax as _polyax
from polyax._base import checks as _checks
from polyax._base import extras as _extras
from polyax._problems import inputs as _inputs
from polyax._problems import linear as _linear
from polyax._problems import penalty as _penalty
from polyax.losses._bound import kind_of as _kind_of
from polyax.losses._classification import CrossEntropy as _CrossEntropy
from polyax.losses._classification import Logistic as _Logistic

with _extras.needs_extra("estimators"):
    from sklearn import base as _base
    from sklearn import metrics as _metrics
    from sklearn.utils import class_weight as _class_weight
    from sklearn.utils import metaestimators as _metaestimators
    from sklearn.utils import multiclass as _multiclass
    from sklearn.utils import validation as _validation

    from polyax import _cross_validation

if _typing.TYPE_CHECKING:
    from typing import Any, Self

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]

_INPUT = {"accept_sparse": ("csr", "csc"), "dtype": [_np.float64, _np.float32]}


def _kind(loss: Any) -> str | None:
    return _kind_of(loss) if isinstance(loss, _polyax.losses.Loss) else None


class _LinearModel(_base.BaseEstimator):
    def __init__(
        self,
        loss: _polyax.losses.Loss | None = None,
        regularizer: _polyax.regularizers.Regularizer | None = None,
        *,
        strength: float | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float | None = None,
        max_epochs: int = 1000,
    ) -> None:
        self.loss = loss
        self.regularizer = regularizer
        self.strength = strength
        self.fit_intercept = fit_intercept
        self.method = method
        self.tol = tol
        self.max_epochs = max_epochs

    @property
    def penalty(self) -> str | None:
        """This is "l1" if the regularizer makes zeros, which `SelectFromModel` looks for."""
        return "l1" if _penalty.makes_zeros(self.regularizer) else None

    def _problem(
        self, features: Any, targets: Any, loss: Any, *rows: Any, strength: float = 1.0
    ) -> Any:
        """The objective, in the form that suits this strength. `rows` are weights and offset."""
        regularizer = self.regularizer or _polyax.regularizers.squared_l2(1.0)
        stated = _linear.stated(features, targets, loss, regularizer, self.fit_intercept, *rows)
        return stated._replace(factor=strength).prepared()

    def _strength(self, *_: Any) -> float:
        default = 1e-4 if self.regularizer is None else 1.0
        strength = default if self.strength is None else self.strength
        return float(_checks.scalar_in("strength", strength, _checks.NONNEGATIVE))

    def _problems(self, task: _cross_validation.Task, strength: float = 1.0) -> list[Any]:
        rest = task.loss, task.weights, task.offset
        return [self._problem(task.features, y, *rest, strength=strength) for y in task.targets]

    def _solve(self, task: _cross_validation.Task, groups: Any = None) -> list[_polyax.Solution]:
        names = getattr(self, "feature_names_in_", None)
        options: dict[str, Any] = {"tol": self.tol, "max_epochs": self.max_epochs}
        found = [
            _polyax.solve(_polyax.Problem(problem, ""), self.method, **options)
            for problem in self._problems(task, self._strength(task, groups))
        ]
        self.n_iter_ = max(1, *(solution.epochs for solution in found))
        self._adopt(task, [(solution.params, solution.intercept) for solution in found])
        return [
            _dataclasses.replace(x, feature_names=None if names is None else tuple(names))
            for x in found
        ]

    def _adopt(self, task: _cross_validation.Task, found: list[Any]) -> None:
        """Sets `coef_` and `intercept_` from the parameters and the intercept of each problem."""
        raise NotImplementedError

    def _outputs(self, features: Any, offset: Any = None) -> _np.ndarray:
        _validation.check_is_fitted(self)
        features = _validation.validate_data(self, features, reset=False, **_INPUT)
        outputs = features @ self.coef_.T + self.intercept_
        return outputs if offset is None else outputs + _inputs.offset_of(offset, outputs.shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(_base.RegressorMixin, _LinearModel):
    """A linear regression with any loss and regularizer.

    It minimizes the weighted mean of the losses plus `strength` times the regularizer.

    Args:
        loss: From `polyax.losses`; by default `squared()`.
        regularizer: From `polyax.regularizers`; by default `squared_l2(1.0)`.
        strength: The factor on the regularizer, and the parameter to search over. By default 1, or
            1e-4 for the default regularizer. 0 leaves only its constraints.
        fit_intercept: Whether to fit one. It is never regularized.
        method: As in `polyax.solve`.
        tol: As in `polyax.solve`.
        max_epochs: As in `polyax.solve`.

    Attributes:
        coef_: The coefficients, with one row for each target if there are several.
        intercept_: The intercept.
        n_iter_: The epochs that were run.
        solution_: The `polyax.Solution`, with its `gap`.

    Example:
        >>> import polyax.estimators
        >>> lasso = polyax.estimators.Regressor(regularizer=polyax.regularizers.l1(1.0), strength=2)
        >>> print(lasso.fit([[-1], [1]], [0, 6]).predict([[0], [1]]).round(6))
        [3. 5.]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fits the model to dense or sparse features `X` and the targets `y`.

        `offset` is a known term of each row's output, such as the logarithm of an exposure.
        """
        (self.solution_,) = self._solve(self._task(X, y, sample_weight, offset))
        return self

    def _task(self, X: Any, y: Any, weights: Any, offset: Any) -> _cross_validation.Task:
        X, y = _validation.validate_data(self, X, y, multi_output=True, y_numeric=True, **_INPUT)
        loss = _polyax.losses.squared() if self.loss is None else self.loss
        if _kind(loss) == "labels":
            raise ValueError(f"{loss} is a loss for labels. Use `Classifier`.")
        return _cross_validation.Task(X, y, [y], loss, weights, offset, weights)

    def _adopt(self, task: _cross_validation.Task, found: list[Any]) -> None:
        ((params, self.intercept_),) = found
        self.coef_ = params.T
        if task.y.ndim == 2:
            self.coef_, self.intercept_ = _np.atleast_2d(params.T), _np.atleast_1d(self.intercept_)

    def predict(self, X: Any, offset: Any = None) -> _np.ndarray:
        """The outputs, or under the Poisson loss the mean counts."""
        outputs = self._outputs(X, offset)
        return _np.exp(outputs) if _kind(self.loss) == "counts" else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R² of `predict(X, offset)`."""
        return float(_metrics.r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(_base.ClassifierMixin, _LinearModel):
    """A linear classifier with any loss and regularizer.

    The arguments are those of `Regressor`. The default loss is `logistic()` for two classes and
    `cross_entropy` for more. A loss for two classes fits each of several against the rest.

    `class_weight` multiplies the sample weights, as in scikit-learn: a dictionary by label, or
    "balanced", which gives all the classes the same total weight.

    Attributes:
        classes_: The labels, sorted.
        coef_: The coefficients, with one row for two classes and else one for each.
        intercept_: One intercept for each row of `coef_`.
        n_iter_: The most epochs that were run.
        solutions_: The `polyax.Solution`, or one for each class against the rest.
    """

    class_weight: Any = None  # for a pickle that lacks it

    def __init__(
        self,
        loss: _polyax.losses.Loss | None = None,
        regularizer: _polyax.regularizers.Regularizer | None = None,
        *,
        strength: float | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float | None = None,
        max_epochs: int = 1000,
        class_weight: dict[Any, float] | str | None = None,
    ) -> None:
        super().__init__(loss, regularizer, strength=strength, fit_intercept=fit_intercept)
        self.method = method
        self.tol = tol
        self.max_epochs = max_epochs
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to dense or sparse features `X` and the labels `y`."""
        self.solutions_ = self._solve(self._task(X, y, sample_weight))
        return self

    def _task(self, X: Any, y: Any, sample_weight: Any) -> _cross_validation.Task:
        X, y = _validation.validate_data(self, X, y, **_INPUT)
        _multiclass.check_classification_targets(y)
        self.classes_, labels = _np.unique(y, return_inverse=True)
        weights = own = _inputs.weights_of(sample_weight, len(y))
        if isinstance(self.class_weight, str):
            _checks.choice("class_weight", self.class_weight, "balanced")
            totals = _np.bincount(labels, weights)
            weights = weights / _np.where(totals > 0, totals, 1)[labels]
        elif self.class_weight is not None:
            factors = _class_weight.compute_class_weight(
                self.class_weight, classes=self.classes_, y=y
            )
            weights = (
                weights * _checks.array_in("class_weight", factors, _checks.NONNEGATIVE)[labels]
            )
        if (present := _np.unique(labels[weights > 0])).size:
            # A class without weight would drive its intercept to −∞.
            labels = _np.searchsorted(present[:-1], labels)
            self.classes_ = self.classes_[present]
        if (count := self.classes_.size) < 2:
            raise ValueError("A classifier needs two classes or more, but the data have one class.")
        loss = self.loss
        if loss is None:
            loss = _polyax.losses.logistic() if count == 2 else _polyax.losses.cross_entropy(count)
        if _kind(loss) not in ("labels", None):
            raise ValueError(f"{loss} is a loss for numbers. Use `Regressor`.")
        joint = count == 2 or isinstance(loss, _CrossEntropy)
        targets = [labels] if joint else [labels == k for k in range(count)]
        return _cross_validation.Task(
            X, y, targets, loss, weights, None, None if sample_weight is None else own
        )

    def _adopt(self, task: _cross_validation.Task, found: list[Any]) -> None:
        self.coef_ = _np.vstack([params.T for params, _ in found])
        self.intercept_ = _np.hstack([intercept for _, intercept in found])
        if len(self.classes_) == len(self.coef_) == 2:
            self.coef_, self.intercept_ = _np.diff(self.coef_, axis=0), _np.diff(self.intercept_)

    def decision_function(self, X: Any) -> _np.ndarray:
        """The score of the second of two classes, or one score for each of several."""
        outputs = self._outputs(X)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> _np.ndarray:
        """The label with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else 1 * (scores > 0)]

    @_metaestimators.available_if(
        lambda self: isinstance(self.loss, _Logistic | _CrossEntropy | None)
    )
    def predict_proba(self, X: Any) -> _np.ndarray:
        """Each class's probability. Only the logistic loss and the cross entropy have one."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return _special.expit(_np.c_[-scores, scores])
        return _special.softmax(
            _special.log_expit(scores) if isinstance(self.loss, _Logistic) else scores, axis=1
        )


class _Searching:
    """Chooses the strength by cross-validation, with one warm-started path for each fold."""

    strengths: Any

    def _strength(self, task: _cross_validation.Task, groups: Any) -> float:
        self.strengths_, self.scores_ = _cross_validation.search(self, task, groups)
        self.strength_ = float(self.strengths_[_np.argmax(self.scores_.mean(axis=0))])
        return self.strength_


class RegressorCV(_Searching, Regressor):
    """A `Regressor` whose strength is chosen by cross-validation, and then fitted to all the rows.

    Args:
        loss: As in `Regressor`, like `regularizer`, `fit_intercept`, `method`, `tol` and
            `max_epochs`.
        strengths: Those to try, or their number. They then fall from the least that zeroes every
            coefficient, to one that hardly shrinks any, whatever the units of columns and targets.
            If the weakest is still clearly the best, they are stretched.
        cv: As in scikit-learn; by default five folds.
        scoring: As in scikit-learn, where higher is better. By default the negative mean loss.
        n_jobs: How many folds are solved at once.

    Attributes:
        strength_: The best strength. Of equal ones it is the largest.
        strengths_: Those that were tried, from the largest down.
        scores_: The scores, with one row a fold and one column a strength.

    Example:
        >>> import numpy as np, polyax.estimators
        >>> noise, *columns = np.random.default_rng(0).standard_normal((4, 100))
        >>> model = polyax.estimators.RegressorCV(regularizer=polyax.regularizers.l1(1.0))
        >>> print(model.fit(np.transpose(columns), 5 * columns[0] + noise).coef_.round() + 0)
        [5. 0. 0.]
    """

    def __init__(
        self,
        loss: _polyax.losses.Loss | None = None,
        regularizer: _polyax.regularizers.Regularizer | None = None,
        *,
        strengths: Any = 100,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float | None = None,
        max_epochs: int = 1000,
    ) -> None:
        self.loss = loss
        self.regularizer = regularizer
        self.strengths = strengths
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.method = method
        self.tol = tol
        self.max_epochs = max_epochs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """As in `Regressor`. The weights count in the scores too, and `groups` go to `cv`."""
        (self.solution_,) = self._solve(self._task(X, y, sample_weight, offset), groups)
        return self


class ClassifierCV(_Searching, Classifier):
    """A `Classifier` whose strength is chosen by cross-validation, and then fitted to all the rows.

    The arguments and attributes are those of `RegressorCV` and `Classifier`. By default the folds
    are stratified, and the score is the negative mean loss. Under a loss that gives no
    probabilities it is the accuracy, unless a class is rare or `class_weight` is set. Under
    `hinge()` a rare class needs `class_weight="balanced"`, or the optimum may be the empty model.

    A fold is left out, with a warning, if it has no row of some class to train on, or if its score
    is not defined without a class that its held-out rows lack, as the ROC AUC is not.
    """

    def __init__(
        self,
        loss: _polyax.losses.Loss | None = None,
        regularizer: _polyax.regularizers.Regularizer | None = None,
        *,
        strengths: Any = 100,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        method: str = "auto",
        tol: float | None = None,
        max_epochs: int = 1000,
        class_weight: dict[Any, float] | str | None = None,
    ) -> None:
        self.class_weight = class_weight
        self.loss = loss
        self.regularizer = regularizer
        self.strengths = strengths
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.method = method
        self.tol = tol
        self.max_epochs = max_epochs

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """As in `Classifier`. The weights count in the scores too, and `groups` go to `cv`."""
        self.solutions_ = self._solve(self._task(X, y, sample_weight), groups)
        return self
