"""The estimators in scikit-learn's own checks and tools, and the table of equivalent calls."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import linear_model, model_selection, pipeline, preprocessing, svm
from sklearn.utils import estimator_checks
from support import ROOT, assert_close, sample

import polyax
from polyax import losses, regularizers
from polyax.estimators import Classifier, Regressor

FEATURES, SCORES = sample()
CLASSES = np.array(["low", "middle", "high"])[np.digitize(SCORES, [-1, 2])]


@pytest.mark.parametrize("estimator", [Regressor(), Classifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert len(results) > 40


def test_a_grid_search_over_the_strength_in_a_pipeline():
    frame = pd.DataFrame(FEATURES, columns=list("abcdefgh"))
    scaler = preprocessing.StandardScaler().set_output(transform="pandas")
    model = pipeline.make_pipeline(scaler, Classifier(regularizer=regularizers.l1(1.0)))
    search = model_selection.GridSearchCV(model, {"classifier__strength": [0.02, 9.0]}, cv=3)
    best = pickle.loads(pickle.dumps(search.fit(frame, CLASSES).best_estimator_))
    assert search.best_params_ == {"classifier__strength": 0.02}
    assert best[-1].feature_names_in_.tolist() == list("abcdefgh")
    assert (best.classes_[best.predict_proba(frame).argmax(axis=1)] == best.predict(frame)).all()


def test_a_loss_for_two_classes_fits_each_against_the_rest():
    model = Classifier(losses.hinge(), strength=0.05).fit(FEATURES, CLASSES)
    alone = Classifier(losses.hinge(), strength=0.05).fit(FEATURES, CLASSES == "low")
    assert_close(model.coef_[1], alone.coef_[0])
    assert not hasattr(model, "predict_proba")
    with pytest.raises(ValueError, match="Use `Classifier`"):
        Regressor(losses.hinge()).fit(FEATURES, SCORES)
    with pytest.raises(ValueError, match="Use `Regressor`"):
        Classifier(losses.squared()).fit(FEATURES, CLASSES)


def _table():
    text = (ROOT / "docs" / "scikit-learn.md").read_text()
    return re.findall(r"^\| `(\w+\(.*?\))`[^|]*\| `(.*?)` \| `(.*?)` \|$", text, re.MULTILINE)


@pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize(("theirs", "loss", "penalty"), _table())
def test_the_manuals_equivalent_calls(theirs, loss, penalty):
    if "Logistic" in theirs and tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8):
        theirs = theirs.replace("l1_ratio=1", "penalty='l1'")
    names = vars(linear_model) | vars(svm) | vars(losses) | vars(regularizers)
    names |= {"a": 0.05, "rho": 0.3, "C": 0.4, "q": 0.3, "n": 61, "k": 3}
    peer = eval(theirs, names)
    strict = {"tol": 1e-12, "max_iter": 10**5} | (
        {"solver": "saga"} if "Logistic" in theirs else {}
    )
    peer.set_params(**{name: value for name, value in strict.items() if name in peer.get_params()})
    targets = np.round(np.exp(SCORES / 3)) if "Poisson" in theirs else SCORES
    targets = np.c_[targets, targets**2] if "MultiTask" in theirs else targets
    if classifies := sklearn.base.is_classifier(peer):
        targets = CLASSES if "cross_entropy" in loss else SCORES > 0
    ours = (Classifier if classifies else Regressor)(eval(loss, names), eval(penalty, names))
    assert isinstance(ours.fit(FEATURES, targets).regularizer, polyax.regularizers.Regularizer)
    assert_close(ours.coef_, peer.fit(FEATURES, targets).coef_, 1e-4)
