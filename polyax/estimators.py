"""`solve` behind scikit-learn's interface. It needs the extra `polyax[estimators]`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from polyax import losses, regularizers
from polyax._base import checks, extras
from polyax._problems import inputs, linear
from polyax._problems.linear import LinearObjective
from polyax._problems.penalty import makes_zeros
from polyax._problems.problem import Problem
from polyax._solvers.solution import Solution
from polyax._solvers.solve import solve
from polyax.losses import Loss
from polyax.losses._bound import kind_of
from polyax.losses._classification import CrossEntropy, Logistic
from polyax.regularizers import Regularizer

with extras.needs_extra("estimators"):
    from sklearn import base, metrics
    from sklearn.utils import Tags, metaestimators, multiclass, validation
    from sklearn.utils.class_weight import compute_class_weight

    from polyax import _cross_validation
    from polyax._cross_validation import Coefficients, Task

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]

_INPUT = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}


def _kind(loss: object) -> str | None:
    return kind_of(loss) if isinstance(loss, Loss) else None


class _LinearModel(base.BaseEstimator):
    def __init__(
        self,
        loss: Loss | None = None,
        regularizer: Regularizer | None = None,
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
        return "l1" if makes_zeros(self.regularizer) else None

    def _problem(self, task: Task, targets: np.ndarray, strength: float = 1.0) -> LinearObjective:
        """The objective for one of the task's targets, in the form that suits this strength."""
        regularizer = self.regularizer or regularizers.squared_l2(1.0)
        statement = linear.stated(
            task.features,
            targets,
            task.loss,
            regularizer,
            self.fit_intercept,
            task.weights,
            task.offset,
        )
        return statement._replace(factor=strength).prepared()

    def _strength(self, task: Task, groups: ArrayLike | None) -> float:
        default = 1e-4 if self.regularizer is None else 1.0
        strength = default if self.strength is None else self.strength
        return float(checks.scalar_in("strength", strength, checks.NONNEGATIVE))

    def _problems(self, task: Task, strength: float = 1.0) -> list[LinearObjective]:
        return [self._problem(task, targets, strength) for targets in task.targets]

    def _solve(self, task: Task, groups: ArrayLike | None = None) -> list[Solution]:
        strength = self._strength(task, groups)
        solutions = [
            solve(Problem(problem, ""), self.method, tol=self.tol, max_epochs=self.max_epochs)
            for problem in self._problems(task, strength)
        ]
        self.n_iter_ = max(1, *(solution.epochs for solution in solutions))
        self._adopt(task, [Coefficients(found.params, found.intercept) for found in solutions])
        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        return [dataclasses.replace(solution, feature_names=names) for solution in solutions]

    def _adopt(self, task: Task, found: list[Coefficients]) -> None:
        """Sets `coef_` and `intercept_` from the parameters and the intercept of each problem."""
        raise NotImplementedError

    def _outputs(self, features: Any, offset: ArrayLike | None = None) -> np.ndarray:
        validation.check_is_fitted(self)
        features = validation.validate_data(self, features, reset=False, **_INPUT)
        outputs = features @ self.coef_.T + self.intercept_
        return outputs if offset is None else outputs + inputs.offset_of(offset, outputs.shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(base.RegressorMixin, _LinearModel):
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

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fits the model to dense or sparse features `X` and the targets `y`.

        `offset` is a known term of each row's output, such as the logarithm of an exposure.
        """
        (self.solution_,) = self._solve(self._task(X, y, sample_weight, offset))
        return self

    def _task(
        self, X: Any, y: ArrayLike, weights: ArrayLike | None, offset: ArrayLike | None
    ) -> Task:
        features, targets = validation.validate_data(
            self, X, y, multi_output=True, y_numeric=True, **_INPUT
        )
        loss = losses.squared() if self.loss is None else self.loss
        if _kind(loss) == "labels":
            raise ValueError(f"{loss} is a loss for labels. Use `Classifier`.")
        return Task(features, targets, [targets], loss, weights, offset, sample_weight=weights)

    def _adopt(self, task: Task, found: list[Coefficients]) -> None:
        ((params, self.intercept_),) = found
        self.coef_ = params.T
        if task.y.ndim == 2:
            self.coef_ = np.atleast_2d(params.T)
            self.intercept_ = np.atleast_1d(self.intercept_)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """The outputs, or under the Poisson loss the mean counts."""
        outputs = self._outputs(X, offset)
        return np.exp(outputs) if _kind(self.loss) == "counts" else outputs

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R² of `predict(X, offset)`."""
        return float(metrics.r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(base.ClassifierMixin, _LinearModel):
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

    class_weight: dict[Any, float] | str | None = None  # for a pickle that lacks it

    def __init__(
        self,
        loss: Loss | None = None,
        regularizer: Regularizer | None = None,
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

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the model to dense or sparse features `X` and the labels `y`."""
        self.solutions_ = self._solve(self._task(X, y, sample_weight))
        return self

    def _task(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Task:
        features, y = validation.validate_data(self, X, y, **_INPUT)
        multiclass.check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        row_weights = inputs.weights_of(sample_weight, len(labels))
        weights = self._with_class_weight(row_weights, y, labels)
        present = np.unique(labels[weights > 0])
        if present.size:
            # A class without weight would drive its intercept to −∞.
            labels = np.searchsorted(present[:-1], labels)
            self.classes_ = self.classes_[present]
        count = self.classes_.size
        if count < 2:
            raise ValueError("A classifier needs two classes or more, but the data have one class.")
        loss = self.loss
        if loss is None:
            loss = losses.logistic() if count == 2 else losses.cross_entropy(count)
        if _kind(loss) not in ("labels", None):
            raise ValueError(f"{loss} is a loss for numbers. Use `Regressor`.")
        joint = count == 2 or isinstance(loss, CrossEntropy)
        targets = [labels] if joint else [labels == k for k in range(count)]
        score_weights = None if sample_weight is None else row_weights
        return Task(features, y, targets, loss, weights, offset=None, sample_weight=score_weights)

    def _with_class_weight(
        self, weights: np.ndarray, y: ArrayLike, labels: np.ndarray
    ) -> np.ndarray:
        """The rows' weights times those of their classes. `labels` number the classes of `y`."""
        if self.class_weight is None:
            return weights
        if isinstance(self.class_weight, str):
            checks.choice("class_weight", self.class_weight, "balanced")
            totals = np.bincount(labels, weights)
            return weights / np.where(totals > 0, totals, 1)[labels]
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        factors = checks.array_in("class_weight", factors, checks.NONNEGATIVE)
        return weights * factors[labels]

    def _adopt(self, task: Task, found: list[Coefficients]) -> None:
        self.coef_ = np.vstack([params.T for params, _ in found])
        self.intercept_ = np.hstack([intercept for _, intercept in found])
        if len(self.classes_) == len(self.coef_) == 2:
            # Of the cross entropy's two scores, only the difference counts.
            self.coef_ = np.diff(self.coef_, axis=0)
            self.intercept_ = np.diff(self.intercept_)

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of the second of two classes, or one score for each of several."""
        outputs = self._outputs(X)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else 1 * (scores > 0)]

    @metaestimators.available_if(lambda self: isinstance(self.loss, Logistic | CrossEntropy | None))
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability. Only the logistic loss and the cross entropy have one."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return special.expit(np.c_[-scores, scores])
        if isinstance(self.loss, Logistic):  # each class was fitted against the rest
            scores = special.log_expit(scores)
        return special.softmax(scores, axis=1)


class _Searching:
    """Chooses the strength by cross-validation, with one warm-started path for each fold."""

    strengths: int | ArrayLike

    def _strength(self, task: Task, groups: ArrayLike | None) -> float:
        self.strengths_, self.scores_ = _cross_validation.search(self, task, groups)
        self.strength_ = float(self.strengths_[np.argmax(self.scores_.mean(axis=0))])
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
        loss: Loss | None = None,
        regularizer: Regularizer | None = None,
        *,
        strengths: int | ArrayLike = 100,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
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
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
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
        loss: Loss | None = None,
        regularizer: Regularizer | None = None,
        *,
        strengths: int | ArrayLike = 100,
        cv: Any = None,
        scoring: str | Callable[..., float] | None = None,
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

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """As in `Classifier`. The weights count in the scores too, and `groups` go to `cv`."""
        self.solutions_ = self._solve(self._task(X, y, sample_weight), groups)
        return self
