"""`solve` behind scikit-learn's interface. It needs the extra `polyax[estimators]`."""

from __future__ import annotations as _annotations

import typing as _typing

import numpy as _np
import scipy.special as _special

import polyax as _polyax
from polyax._base import checks as _checks
from polyax._base import extras as _extras
from polyax._problems.linear import with_strength as _with_strength
from polyax.losses._base import is_binary as _is_binary
from polyax.losses._classification import CrossEntropy as _CrossEntropy
from polyax.losses._classification import Logistic as _Logistic

with _extras.needs_extra("estimators"):
    from sklearn import base as _base
    from sklearn.utils import metaestimators as _metaestimators
    from sklearn.utils import multiclass as _multiclass
    from sklearn.utils import validation as _validation

if _typing.TYPE_CHECKING:
    from typing import Any, Self

__all__ = ["Classifier", "Regressor"]

_INPUT = {"accept_sparse": ("csr", "csc"), "dtype": _np.float64}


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
        self.loss, self.regularizer, self.strength = loss, regularizer, strength
        self.fit_intercept, self.method = fit_intercept, method
        self.tol, self.max_epochs = tol, max_epochs

    def _solve(
        self, features: Any, targets: Any, loss: Any, sample_weight: Any
    ) -> _polyax.Solution:
        regularizer, strength = self.regularizer, self.strength
        if regularizer is None:
            regularizer, strength = (
                _polyax.regularizers.squared_l2(1.0),
                1e-4 if strength is None else strength,
            )
        factor = _checks.scalar_in(
            "strength", 1.0 if strength is None else strength, _checks.NONNEGATIVE
        )
        problem = _polyax.linear_problem(
            features,
            targets,
            loss,
            regularizer,
            intercept=self.fit_intercept,
            sample_weight=sample_weight,
        )
        problem = _with_strength(problem, float(factor))
        return _polyax.solve(problem, self.method, tol=self.tol, max_epochs=self.max_epochs)

    def _outputs(self, features: Any) -> _np.ndarray:
        _validation.check_is_fitted(self)
        features = _validation.validate_data(self, features, reset=False, **_INPUT)
        return features @ self.coef_.T + self.intercept_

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to dense or sparse features `X` and the targets `y`."""
        X, y = _validation.validate_data(self, X, y, multi_output=True, y_numeric=True, **_INPUT)
        loss = _polyax.losses.squared() if self.loss is None else self.loss
        if isinstance(loss, _polyax.losses.Loss) and (
            _is_binary(loss) or isinstance(loss, _CrossEntropy)
        ):
            raise ValueError(f"{loss} is a loss for labels. Use `Classifier`.")
        self.solution_ = found = self._solve(X, y, loss, sample_weight)
        self.coef_, self.intercept_, self.n_iter_ = (
            found.params.T,
            found.intercept,
            max(found.epochs, 1),
        )
        if y.ndim == 2:
            self.coef_, self.intercept_ = (
                _np.atleast_2d(self.coef_),
                _np.atleast_1d(self.intercept_),
            )
        return self

    def predict(self, X: Any) -> _np.ndarray:
        """The outputs, or under the Poisson loss the mean counts."""
        outputs = self._outputs(X)
        return (
            _np.exp(outputs) if isinstance(self.loss, type(_polyax.losses.poisson())) else outputs
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(_base.ClassifierMixin, _LinearModel):
    """A linear classifier with any loss and regularizer.

    The arguments are those of `Regressor`. The default loss is `logistic()` for two classes and
    `cross_entropy` for more. A loss for two classes fits each of several against the rest.

    Attributes:
        classes_: The labels, sorted.
        coef_: The coefficients, with one row for two classes and else one for each.
        intercept_: One intercept for each row of `coef_`.
        n_iter_: The most epochs that were run.
        solutions_: The `polyax.Solution`, or one for each class against the rest.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to dense or sparse features `X` and the labels `y`."""
        X, y = _validation.validate_data(self, X, y, **_INPUT)
        _multiclass.check_classification_targets(y)
        self.classes_, labels = _np.unique(y, return_inverse=True)
        if sample_weight is not None and _np.asarray(sample_weight).shape == y.shape:
            present = _np.unique(labels[_np.asarray(sample_weight) > 0])
            if present.size:  # a class without weight would drive its intercept to −∞
                labels = _np.searchsorted(present[:-1], labels)
                self.classes_ = self.classes_[present]
        if (count := self.classes_.size) < 2:
            raise ValueError("A classifier needs two classes or more, but the data have one class.")
        loss = self.loss
        if loss is None:
            loss = _polyax.losses.logistic() if count == 2 else _polyax.losses.cross_entropy(count)
        if isinstance(loss, _polyax.losses.Loss) and not (
            _is_binary(loss) or isinstance(loss, _CrossEntropy)
        ):
            raise ValueError(f"{loss} is a loss for numbers. Use `Regressor`.")
        joint = count == 2 or isinstance(loss, _CrossEntropy)
        tasks = [labels] if joint else [labels == k for k in range(count)]
        self.solutions_ = found = [self._solve(X, task, loss, sample_weight) for task in tasks]
        self.coef_ = _np.vstack([solution.params.T for solution in found])
        self.intercept_ = _np.hstack([solution.intercept for solution in found])
        if count == len(self.coef_) == 2:
            self.coef_, self.intercept_ = _np.diff(self.coef_, axis=0), _np.diff(self.intercept_)
        self.n_iter_ = max(1, *(solution.epochs for solution in found))
        return self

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
            scores if len(self.solutions_) == 1 else _special.log_expit(scores), axis=1
        )
