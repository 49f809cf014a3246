"""`ClassifierCV` where a class is missing from a part of a fold."""

import functools

import numpy as np
import pytest
from scipy import sparse
from sklearn import metrics, model_selection
from support import assert_close

from polyax.estimators import Classifier, ClassifierCV

STRENGTHS = [1.0, 0.1, 0.01]
THREE_CLASSES = (44, 44, 2)
TWO_CLASSES = (88, 2)

pytestmark = pytest.mark.filterwarnings(
    "ignore:The least populated class", "ignore::sklearn.exceptions.UndefinedMetricWarning"
)


def data(counts):
    """The labels start at 1, which a scorer takes for the positive class if it sees no other."""
    labels = np.repeat(1 + np.arange(len(counts)), counts)
    features = np.random.default_rng(0).standard_normal((len(labels), 3))
    features[:, 0] += 2 * labels
    return features, labels


def folds_of(labels):
    return list(model_selection.StratifiedKFold(5).split(labels, labels))


def scores_by_hand(score, features, labels, folds, weights=None):
    """`score(probabilities, columns)` is each row's, given the column of its own class."""
    weights = np.ones(len(labels)) if weights is None else weights
    scores = np.empty((len(folds), len(STRENGTHS)))
    for row, (train, test) in enumerate(folds):
        for column, strength in enumerate(STRENGTHS):
            model = Classifier(strength=strength)
            model.fit(features[train], labels[train], weights[train])
            by_row = score(model.predict_proba(features[test]), labels[test] - 1)
            scores[row, column] = np.average(by_row, weights=weights[test])
    return scores


def own_probability(probabilities, columns):
    return probabilities[np.arange(len(columns)), columns]


def log_likelihood(probabilities, columns):
    return np.log(own_probability(probabilities, columns))


def binary_brier(probabilities, columns):
    return -((1 - own_probability(probabilities, columns)) ** 2)


def in_top_two(probabilities, columns):
    return probabilities.argmin(axis=1) != columns


OWN_LOG_LOSS = metrics.make_scorer(
    metrics.log_loss, greater_is_better=False, response_method="predict_proba"
)


@pytest.mark.parametrize(
    ("counts", "scoring", "score"),
    [
        (THREE_CLASSES, "neg_log_loss", log_likelihood),
        (THREE_CLASSES, OWN_LOG_LOSS, log_likelihood),
        (THREE_CLASSES, "top_k_accuracy", in_top_two),
        (TWO_CLASSES, "neg_log_loss", log_likelihood),
        (TWO_CLASSES, "neg_brier_score", binary_brier),
    ],
)
def test_held_out_rows_that_lack_a_class_get_their_true_score(counts, scoring, score):
    features, labels = data(counts)
    model = ClassifierCV(strengths=STRENGTHS, scoring=scoring).fit(features, labels)
    assert_close(model.scores_, scores_by_hand(score, features, labels, folds_of(labels)), 1e-3)


def test_they_do_so_with_weights_sparse_features_and_names():
    features, labels = data(THREE_CLASSES)
    weights = np.linspace(1, 3, len(labels))
    names = np.array(["ant", "bee", "cricket"])[labels - 1]
    model = ClassifierCV(strengths=STRENGTHS, scoring="neg_log_loss")
    model.fit(sparse.csr_array(features), names, weights)
    expected = scores_by_hand(log_likelihood, features, labels, folds_of(labels), weights)
    assert_close(model.scores_, expected, 1e-3)


def grid_search_scores(scoring, features, labels, folds):
    validate = functools.partial(model_selection.cross_val_score, scoring=scoring, cv=folds)
    return np.transpose([validate(Classifier(strength=x), features, labels) for x in STRENGTHS])


def test_a_mean_over_classes_takes_no_absent_class_in():
    features, labels = data(THREE_CLASSES)
    model = ClassifierCV(strengths=STRENGTHS, scoring="f1_macro").fit(features, labels)
    assert_close(model.scores_, grid_search_scores("f1_macro", features, labels, folds_of(labels)))


@pytest.mark.parametrize(
    ("counts", "scoring"),
    [(TWO_CLASSES, "roc_auc"), (THREE_CLASSES, "roc_auc_ovr"), (THREE_CLASSES, "roc_auc_ovo")],
)
def test_a_fold_whose_score_is_not_defined_is_left_out(counts, scoring):
    features, labels = data(counts)
    with pytest.warns(UserWarning, match=rf"on 2 of 5 folds.*classes \[{len(counts)}\]"):
        model = ClassifierCV(strengths=STRENGTHS, scoring=scoring).fit(features, labels)
    whole = [fold for fold in folds_of(labels) if len(counts) in labels[fold[1]]]
    assert_close(model.scores_, grid_search_scores(scoring, features, labels, whole))


@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
@pytest.mark.parametrize("weightless", [0, 1], ids=["one row", "one row with weight"])
def test_a_fold_that_cannot_train_on_a_class_is_left_out(scoring, weightless):
    features, labels = data((44, 44, 1 + weightless))
    weights = np.pad(np.ones(89), (0, weightless))
    with pytest.warns(UserWarning, match=r"on 4 of 5 folds.*classes \[3\]") as caught:
        model = ClassifierCV(strengths=STRENGTHS, scoring=scoring).fit(features, labels, weights)
    assert caught[-1].filename == __file__
    trainable = [fold for fold in folds_of(labels) if 88 in fold[0]]
    expected = scores_by_hand(log_likelihood, features, labels, trainable, weights)
    assert_close(model.scores_, expected, 1e-3)
    assert model.classes_.tolist() == [1, 2, 3]


def test_the_classes_are_named_if_no_fold_is_left():
    features, labels = data((30, 30, 30))
    with pytest.raises(ValueError, match=r"No fold can be scored.*\[1, 2, 3\]"):
        ClassifierCV(strengths=STRENGTHS, cv=model_selection.KFold(3)).fit(features, labels)


def test_a_scorer_that_does_not_suit_the_task_still_raises():
    with pytest.raises(ValueError, match="multiclass"):
        ClassifierCV(strengths=STRENGTHS, scoring="f1").fit(*data(THREE_CLASSES))
