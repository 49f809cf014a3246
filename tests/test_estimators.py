"""The estimators in scikit-learn's own checks and tools, and the table of equivalent calls."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn import (
    feature_selection,
    linear_model,
    model_selection,
    pipeline,
    preprocessing,
    svm,
    utils,
)
from sklearn.utils import estimator_checks
from support import ROOT, assert_close, sample

import polyax
from polyax import losses, regularizers
from polyax.estimators import Classifier, ClassifierCV, Regressor, RegressorCV

FEATURES, SCORES = sample()
CLASSES = np.array(["low", "middle", "high"])[np.digitize(SCORES, [-1, 2])]


@pytest.mark.parametrize(
    "estimator",
    [
        Regressor(),
        Classifier(),
        RegressorCV(),
        ClassifierCV(strengths=[0.1, 1e-3], cv=3),
    ],
    ids=repr,
)
@pytest.mark.slow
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


@pytest.mark.parametrize("class_weight", ["balanced", {"low": 5.0, "high": 0.5}])
def test_class_weights_are_scikit_learns(class_weight):
    peer = linear_model.LogisticRegression(class_weight=class_weight, tol=1e-10, max_iter=10**4)
    total = utils.compute_sample_weight(class_weight, CLASSES).sum()
    ours = Classifier(strength=1 / total, class_weight=class_weight).fit(FEATURES, CLASSES)
    assert_close(ours.coef_, peer.fit(FEATURES, CLASSES).coef_, 1e-4)


def test_select_from_model_keeps_every_coefficient_of_a_lasso_that_is_not_zero():
    lasso = Regressor(regularizer=regularizers.l1(0.05))
    targets = FEATURES[:, :6] @ [10.0, 1, 1, 0, 0, 0]
    kept = feature_selection.SelectFromModel(lasso).fit(FEATURES[:, :6], targets).get_support()
    assert kept.tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("shape", [(300, 30), (40, 60)])
def test_the_cross_validated_lasso_is_scikit_learns(shape):
    features, targets = sample(*shape)
    weights = 1.0 + np.arange(len(targets)) % 3
    ours = RegressorCV(regularizer=regularizers.l1(2.0), strengths=20, n_jobs=2)
    ours.fit(features, targets, weights)
    peer = linear_model.LassoCV(alphas=ours.strengths_, tol=1e-12, max_iter=10**6)
    peer.fit(features, targets, weights)
    assert_close(
        (-ours.scores_.T, ours.strength_, ours.coef_),
        (peer.mse_path_, peer.alpha_, peer.coef_),
        2e-3,
    )


@pytest.mark.parametrize(
    ("loss", "scoring"), [(None, "neg_log_loss"), (losses.squared_hinge(), None)]
)
def test_the_cross_validated_classifier_is_a_grid_search(loss, scoring):
    model, strengths = (loss, regularizers.elastic_net(1.0, 1.0)), [0.3, 0.03, 0.003]
    frame, options = pd.DataFrame(FEATURES, columns=list("abcdefgh")), {"cv": 3, "scoring": scoring}
    ours = ClassifierCV(*model, strengths=strengths, **options).fit(frame, CLASSES)
    peer = model_selection.GridSearchCV(Classifier(*model), {"strength": strengths}, **options)
    peer.fit(frame, CLASSES)
    assert_close(ours.scores_.mean(axis=0), peer.cv_results_["mean_test_score"], 1e-4)
    assert_close(ours.coef_, peer.best_estimator_.coef_)


def test_exposures_reach_the_folds_and_their_scores():
    exposure = np.linspace(1, 1000, len(SCORES))
    counts = np.random.default_rng(0).poisson(exposure * np.exp(FEATURES[:, 0] / 2))
    fits = [
        RegressorCV(losses.poisson(), strengths=8, scoring=scoring).fit(
            FEATURES, counts, offset=np.log(exposure)
        )
        for scoring in (None, "neg_mean_poisson_deviance")
    ]
    assert_close(2 * fits[0].scores_, fits[1].scores_)
    assert_close(
        fits[0].predict(FEATURES, np.log(exposure)) / exposure, np.exp(FEATURES[:, 0] / 2), 0.05
    )


def held_out(model, features, y, scoring):
    folds = model_selection.KFold(3, shuffle=True, random_state=0)
    return model_selection.cross_val_score(model, features, y, scoring=scoring, cv=folds).mean()


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, losses.squared_hinge()])
def test_a_rare_class_does_not_make_the_empty_model_win(loss):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((900, 5))
    labels = features[:, 0] + rng.logistic(size=900) > 3.5
    model = ClassifierCV(loss, regularizers.l1(1.0), strengths=10, cv=3)
    assert held_out(model, features, labels, "roc_auc") > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "spread"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 6), (1e3, -6)])
@pytest.mark.parametrize("regularizer", [regularizers.l1(1.0), regularizers.elastic_net(0.5, 0.5)])
def test_the_strengths_reach_a_good_fit_in_any_units(regularizer, unit, spread):
    features, targets = sample(300, 4)
    features, targets = features * np.logspace(0, spread, 4), unit * targets
    expected = held_out(linear_model.LinearRegression(), features / features.std(0), targets, "r2")
    assert held_out(RegressorCV(regularizer=regularizer), features, targets, "r2") > expected - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [None, regularizers.elastic_net(0.5, 0.5)])
def test_a_grid_that_ends_too_early_is_stretched(regularizer):
    features, targets = sample(300, 4)
    expected = linear_model.LinearRegression().fit(features, targets).score(features, targets)
    model = RegressorCV(polyax.losses.huber(1.0), regularizer, strengths=15, cv=3)
    assert model.fit(features, 1e6 * targets).score(features, 1e6 * targets) > expected - 0.02
    assert model.scores_.shape == (3, 15)


def test_a_column_in_other_units_is_noticed_in_wide_sparse_data():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((100, 150)) * (rng.random((100, 150)) < 0.05)
    features[:, :2] = rng.standard_normal((100, 2)) * [1, 1e4]
    model = RegressorCV(regularizer=regularizers.l1(1.0), strengths=10, cv=3)
    model.fit(sparse.csr_array(features), features[:, 0] + 0.1 * rng.standard_normal(100))
    assert abs(model.coef_[0] - 1) < 0.1


def test_folds_may_be_lists_and_a_scorer_may_call_score():
    rows, offset = list(range(len(SCORES))), 10.0 * np.arange(len(SCORES))
    folds = [(rows[::2], rows[1::2])]
    assert ClassifierCV(strengths=[1.0], cv=folds).fit(FEATURES, CLASSES).scores_.shape == (1, 1)
    found = [
        RegressorCV(strengths=[1.0], cv=folds, scoring=x).fit(
            FEATURES, SCORES + offset, None, offset
        )
        for x in ("r2", lambda model, *data: model.score(*data))
    ]
    assert_close(found[0].scores_, found[1].scores_)


def test_the_default_score_of_probabilities_is_their_log_loss():
    for labels in (CLASSES, CLASSES == "low"):
        found = [
            ClassifierCV(strengths=[1, 0.1, 0.01], cv=2, scoring=x).fit(FEATURES, labels)
            for x in (None, "neg_log_loss")
        ]
        assert_close(found[0].scores_, found[1].scores_)


def test_a_score_takes_the_offset():
    offset = 10 * np.arange(len(SCORES))
    model = Regressor().fit(FEATURES, SCORES + offset, offset=offset)
    errors = SCORES - model.predict(FEATURES)
    expected = 1 - np.mean(errors**2) / np.var(SCORES + offset)
    assert_close(model.score(FEATURES, SCORES + offset, offset=offset), expected)
