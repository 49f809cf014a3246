"""Data as people hold it gives the same answer, and bad data an error that names the place."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from jax.experimental.sparse import BCOO
from support import assert_close, sample

from polyax import finite_sum, linear_problem, losses, regularizers, solve

FEATURES, POSITIVE = 1.0 * (sample()[0] > 0), sample()[1] > 0
FEATURES[:, 2] = FEATURES[5] = 0
MODEL = losses.logistic(), regularizers.elastic_net(0.01, 0.01)


def fit(features, targets, method="auto", **options):
    solution = solve(linear_problem(features, targets, *MODEL, intercept=True), method, **options)
    return np.r_[solution.params, solution.intercept]


def untidy(matrix):
    """CSR with every entry in two halves, the columns backwards, and 64-bit indices."""
    rows, columns = np.nonzero(np.tile(matrix[:, ::-1], 2))
    result = sparse.csr_array(matrix.shape)
    result.data, result.indices = np.full(rows.size, 0.5), 7 - columns % 8
    result.indptr = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return result


FORMS = {
    "list": np.ndarray.tolist,
    "pandas": lambda x: pd.DataFrame(x).astype({0: bool, 1: "Int64"}),
    **{kind: lambda x, kind=kind: x.astype(kind) for kind in ("int8", "bool", "float32")},
    "fortran": np.asfortranarray,
    "strided": lambda x: x.repeat(2, axis=1)[:, ::2],
    "csr_matrix": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": lambda x: sparse.coo_array(x.astype(bool)),
    "untidy": untidy,
    "bcoo": lambda x: BCOO.fromdense(x, nse=400),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_features_in_any_form(form):
    assert_close(fit(form(FEATURES), POSITIVE), fit(FEATURES, POSITIVE))


def test_the_callers_matrix_is_left_as_it_was():
    matrix = untidy(FEATURES)
    fit(matrix, POSITIVE)
    np.testing.assert_array_equal(matrix.indices, untidy(FEATURES).indices)


@pytest.mark.parametrize("classes", [(-1, 1), (0, 1), (1, 2), ("no", "yes")])
def test_the_larger_label_is_positive(classes):
    labels = np.array(classes)[1 * POSITIVE]
    for targets in (labels.tolist(), labels[:, None], pd.Series(labels, dtype="category")):
        assert_close(fit(FEATURES, targets), fit(FEATURES, POSITIVE))
    assert solve(linear_problem(FEATURES, labels, *MODEL)).classes.tolist() == list(classes)


def test_constant_and_duplicate_columns():
    features, targets = sample()
    padded = np.c_[features, features[:, 0], np.full(61, 0.1)]
    a, b = (
        solve(linear_problem(x, targets, losses.squared(), intercept=True))
        for x in (features, padded)
    )
    assert_close(padded @ b.params + b.intercept, features @ a.params + a.intercept)


@pytest.mark.parametrize("method", ["snspp", "saga", "svrg"])
@pytest.mark.parametrize("size", [7, 1000])
def test_any_batch_size(method, size):
    found = fit(FEATURES, POSITIVE, method, batch_size=size, max_epochs=20_000)
    assert_close(found, fit(FEATURES, POSITIVE), 1e-5)


def spoiled(array, place, value):
    array = np.array(array, float)
    array[place] = value
    return array


def broken(layout, name, place, value):
    matrix = layout(FEATURES)
    getattr(matrix, name)[place] = value
    return matrix


@pytest.mark.parametrize(
    ("features", "targets", "cause"),
    [
        (spoiled(FEATURES, (3, 4), np.nan), POSITIVE, r"features\[3, 4\]. is nan"),
        (
            sparse.csc_array(spoiled(FEATURES, (3, 4), np.inf)),
            POSITIVE,
            r"features\[3, 4\]. is inf",
        ),
        (FEATURES, spoiled(POSITIVE, 9, np.inf), r"targets\[9\]"),
        (FEATURES[:3], ["a", None, "b"], r"targets\[1\]"),
        ([[1, "x"], [2, 3]], [0, 1], r"features\[0, 1\]"),
        (FEATURES, POSITIVE[1:], "61 rows, but `targets` has 60"),
        (FEATURES[:0], POSITIVE[:0], "no rows"),
        (FEATURES[:, 0], POSITIVE, "reshape"),
        (FEATURES, np.arange(61) % 3, r"2 classes, but `targets` has 3.*cross_entropy\(3\)"),
        (FEATURES, np.ones(61), "2 classes, but `targets` has 1"),
        (broken(sparse.csr_array, "indices", 5, 8), POSITIVE, "entry 5 has the column index 8"),
        (broken(sparse.csc_array, "indices", 5, -1), POSITIVE, "entry 5 has the row index -1"),
        (broken(sparse.coo_array, "row", 2, 61), POSITIVE, "entry 2 has the row index 61"),
        (broken(sparse.csr_array, "indptr", 3, 10**6), POSITIVE, "indptr"),
        (BCOO((np.ones(1), np.array([[0, 9]])), shape=(61, 8)), POSITIVE, "column index 9"),
    ],
)
def test_bad_data_names_the_place(features, targets, cause):
    with pytest.raises(ValueError, match=cause):
        linear_problem(features, targets, *MODEL)


@pytest.mark.parametrize("weights", [spoiled(np.ones(61), 4, -1), np.zeros(61), np.ones(60)])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        linear_problem(FEATURES, POSITIVE, *MODEL, sample_weight=weights)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"x": spoiled(FEATURES, (1, 2), np.nan)}, r"data\['x'\]\[1, 2\]"),
        ((FEATURES, POSITIVE[1:]), "as many rows"),
        (FEATURES[:0], "no rows"),
    ],
)
def test_bad_data_of_a_finite_sum(data, cause):
    with pytest.raises(ValueError, match=cause):
        finite_sum(lambda x, batch: x.sum(), np.ones(2), data)


def test_ordered_categories_keep_their_order():
    labels = pd.Categorical(np.where(POSITIVE, "high", "low"), ["low", "high"], ordered=True)
    assert_close(fit(FEATURES, pd.Series(labels)), fit(FEATURES, POSITIVE))


def test_a_row_of_weight_zero_adds_no_class():
    weights = np.arange(61) > 0
    problem = linear_problem(
        FEATURES, np.where(weights, POSITIVE, -1), *MODEL, sample_weight=weights
    )
    dropped = linear_problem(FEATURES[1:], POSITIVE[1:], *MODEL)
    assert_close(solve(problem).params, solve(dropped).params)
