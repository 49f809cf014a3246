"""Inputs on which a solver can be wrong and look right."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets, linear_model
from support import assert_close, sample

import polyax
from polyax import argmin, linear_problem, losses, solve, solve_path
from polyax import regularizers as r
from polyax._base import versions
from polyax.estimators import ClassifierCV, RegressorCV
from polyax.losses._bound import RowLosses

_RNG = np.random.default_rng(0)
X = _RNG.standard_normal((200, 3))
LABELS = X[:, 0] + _RNG.logistic(size=200) > 0
Y = X @ [1.0, -2.0, 0.0] + _RNG.standard_normal(200)
EXPOSURE = _RNG.uniform(0.5, 20, 200)
COUNTS = _RNG.poisson(EXPOSURE * np.exp(0.5 * X[:, 0] - 1))


def with_cell(value, rows=slice(1)):
    features = X.copy()
    features[np.flatnonzero(~LABELS)[rows], 0] = value
    return features


@pytest.mark.parametrize(
    "loss", [losses.squared_hinge(), losses.logistic(), losses.hinge()], ids=repr
)
@pytest.mark.parametrize("penalty", [None, r.l1(0.01)], ids=repr)
@pytest.mark.parametrize("intercept", [False, True])
def test_a_wild_cell_on_the_right_side_changes_nothing(loss, penalty, intercept):
    def fit(features):
        return solve(linear_problem(features, LABELS, loss, penalty, intercept=intercept))

    for rows in (slice(1), slice(8)):
        expected = fit(with_cell(-999.0, rows))
        assert expected.params[0] > 0.3
        for features in (
            with_cell(-1e7, rows),
            with_cell(-1e10, rows),
            scipy.sparse.csr_array(with_cell(-1e30, rows)),
        ):
            found = fit(features)
            assert_close(
                (found.objective, found.intercept), (expected.objective, expected.intercept), 1e-4
            )
            assert_close(found.params, expected.params, 1e-3)


@pytest.mark.parametrize("loss", [losses.squared_hinge(), losses.logistic()], ids=repr)
def test_a_wild_cell_on_the_wrong_side_holds_its_coefficient_at_zero(loss):
    features = with_cell(1e10)
    found = solve(linear_problem(features, LABELS, loss))
    others = features[:, 0] < 1e9
    expected = solve(linear_problem(X[others, 1:], LABELS[others], loss))
    assert_close(
        (found.params[1:], found.objective), (expected.params, 0.995 * expected.objective), 1e-5
    )


def test_converged_is_earned_even_where_no_row_is_set_aside(monkeypatch):
    monkeypatch.setattr("polyax._solvers.wild_rows._WILD", np.inf)
    with pytest.warns(polyax.ConvergenceWarning, match="did not converge"):
        solve(linear_problem(with_cell(-1e10), LABELS, losses.squared_hinge()), max_epochs=20)


@pytest.mark.slow
def test_a_wild_cell_spoils_neither_a_gradient_nor_a_grid_of_strengths():
    def gradient(features):
        def first(s):
            return argmin(features, LABELS, losses.logistic(), r.squared_l2(s), intercept=True)[0][
                0
            ]

        return jax.grad(first)(0.1)

    assert_close(gradient(with_cell(-1e10)), gradient(with_cell(-999.0)), 1e-3)
    model = ClassifierCV(regularizer=r.l1(1.0), strengths=5, cv=2, scoring="neg_log_loss")
    assert model.fit(with_cell(-1e10), LABELS).coef_[0, 0] > 0.3
    assert_close(
        RegressorCV(strengths=20).fit(X * [1, 1, 1e5], Y).coef_[:2], [np.array([1, -2])], 0.15
    )


def test_a_frame_must_keep_its_columns():
    frame = pd.DataFrame(X, columns=list("abc"))
    found = solve(linear_problem(frame, Y, losses.squared()))
    assert_close(found.predict(frame), found.predict(X))
    with pytest.raises(ValueError, match=r"\['a', 'b', 'c'\], but these are \['c', 'b', 'a'\]"):
        found.predict(frame[["c", "b", "a"]])
    with pytest.raises(ValueError, match="same order"):
        solve(linear_problem(frame[["c", "b", "a"]], Y, losses.squared()), init=found)


def test_a_vector_of_strengths_is_one_a_feature_or_is_refused():
    lasso = r.l1([100.0, 0, 0])
    alone = np.r_[0, np.linalg.lstsq(X[:, 1:], Y)[0]]
    assert_close(
        solve(linear_problem(X, np.c_[Y, -Y], losses.squared(), lasso)).params, np.c_[alone, -alone]
    )
    assert_close(argmin(X, np.c_[Y, -Y], losses.squared(), lasso)[0], np.c_[alone, -alone])
    assert (
        not solve(linear_problem(X, np.c_[Y, -Y], losses.squared(), r.l1([100.0, 0])))
        .params[:, 0]
        .any()
    )
    for penalty in (lasso, r.box([0.0, -1, -1], 1.0)):
        with pytest.raises(ValueError, match=r"ambiguous.*\(3, 1\)"):
            linear_problem(X, np.c_[Y, Y, Y], losses.squared(), penalty)


def test_argmin_keeps_the_digits_of_float64_data():
    times, targets = 1.7e9 + np.arange(100.0)[:, None], 3 * np.arange(100.0)

    def slope(strength):
        return argmin(times, targets, losses.squared(), r.squared_l2(strength), intercept=True)[0][
            0
        ]

    assert_close(
        argmin(times, 5 + 3 * times[:, 0], losses.squared(), intercept=True), ([3], 5), 1e-3
    )
    variance = times.var()
    expected = 3 * variance / (variance + 50), -1.5 * variance / (variance + 50) ** 2
    assert_close(np.divide(jax.jit(jax.value_and_grad(slope))(100.0), expected), [np.ones(2)], 1e-4)


@pytest.mark.slow
def test_an_ill_conditioned_gradient_in_float32_is_that_of_float64():
    features, labels = datasets.load_breast_cancer(return_X_y=True)

    def first(s):
        return argmin(
            features, labels, losses.logistic(), r.squared_l2(jnp.exp(s)), intercept=True
        )[0][0]

    with versions.enable_x64():
        expected = float(first(-8.999) - first(-9.001)) / 0.002
    assert_close(jax.grad(first)(-9.0), expected, 2e-3)


@pytest.mark.parametrize("factor", [1e-30, 1e-8, 1e12])
def test_the_scale_of_counts_moves_only_the_intercept(factor):
    expected = solve(linear_problem(X, COUNTS, losses.poisson(), intercept=True))
    found = solve(linear_problem(X, factor * COUNTS, losses.poisson(), intercept=True))
    assert_close(
        (found.params, found.intercept), (expected.params, expected.intercept + np.log(factor))
    )


@pytest.mark.slow
def test_an_offset_is_that_of_statsmodels():
    offset = np.log(EXPOSURE)
    for loss, targets, family in [
        (losses.poisson(), COUNTS, sm.families.Poisson()),
        (losses.logistic(), LABELS, sm.families.Binomial()),
        (losses.squared(), Y, sm.families.Gaussian()),
    ]:
        peer = sm.GLM(1.0 * targets, sm.add_constant(X), family, offset=offset).fit(tol=1e-12)
        problem = linear_problem(X, targets, loss, intercept=True, offset=offset)
        for method in ["auto", "snspp"] + ["saga"] * (loss.smoothness < np.inf):
            found = solve(problem, method)
            assert_close(np.r_[found.intercept, found.params], peer.params, 1e-5)
        if targets is not LABELS:
            assert_close(found.predict(X, offset=offset), peer.fittedvalues, 1e-5)

    def level(shift):
        return argmin(
            X, COUNTS, losses.poisson(), r.l1(0.1), intercept=True, offset=offset[:, None] + shift
        )[1]

    assert_close(jax.grad(level)(0.0), -1.0, 1e-4)
    with pytest.raises(ValueError, match="`offset` has 3"):
        linear_problem(X, COUNTS, losses.poisson(), offset=[1, 2, 3])


@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_gap_counts_the_offset(sign, intercept):
    model = X, COUNTS, losses.poisson(), r.squared_l2(0.5)
    problem = linear_problem(*model, intercept=intercept, offset=sign * np.log(EXPOSURE))
    best = solve(problem)
    assert best.gap < 1e-8
    for epochs in range(3):
        early = solve(problem, max_epochs=epochs)
        assert 0 < early.objective - best.objective <= early.gap


@pytest.mark.parametrize("strengths", [None, [10.0, 0.1]])
def test_a_path_stays_in_a_box_without_zero(strengths):
    box = r.box(0.5, 2.0)
    for found in solve_path(
        linear_problem(X, Y, losses.squared(), r.l1(1.0) + box), strengths, count=5
    ):
        expected = solve(linear_problem(X, Y, losses.squared(), r.l1(found.strength) + box))
        assert found.params.min() >= 0.5
        assert_close(found.params, expected.params, 1e-5)


@pytest.mark.parametrize("rows", [8, 200])
def test_thousands_of_targets(rows):
    targets = _RNG.standard_normal((rows, 2501))
    found = solve(
        linear_problem(X[:rows], targets, losses.squared(), r.squared_l2(2 / rows), intercept=True)
    )
    assert_close(found.params.T, linear_model.Ridge().fit(X[:rows], targets).coef_)
    assert found.gap < 1e-9 * found.objective


@given(
    st.integers(0, 999), st.booleans(), st.sampled_from([np.float32, np.float64]), st.integers(0, 6)
)
def test_reduced_rows_give_the_objective_and_the_bound_of_all(seed, intercept, dtype, power):
    rng = np.random.default_rng(seed)
    features = dtype(
        np.c_[X, X[:, seed % 3]] * 10.0 ** rng.integers(-2, 3, 4) + 10**power * intercept
    )
    weights, targets = rng.integers(0, 3, 200), np.c_[Y, Y**2] + 10**power * intercept
    model = features, targets, losses.squared(), r.elastic_net(0.1, 0.5)
    problem = linear_problem(*model, intercept=intercept, sample_weight=weights)
    found, strict = solve(problem), solve(problem, tol=1e-10)
    errors = np.sum((found.predict(features) - targets) ** 2, axis=1)
    cost = np.sum(0.1 * abs(found.params) + 0.25 * found.params**2)
    assert_close(found.objective, np.average(errors, weights=weights) + cost, 1e-8)
    assert found.objective - strict.objective <= found.gap


def test_a_row_that_a_step_threw_far_keeps_some_curvature():
    rows = RowLosses(losses.logistic(), np.ones(2), np.ones(2))
    sure = np.full(2, 30.0)
    still, thrown = rows.blurred_curvature(sure, np.array([0.0, 2000.0])).own
    assert still == rows.curvature(sure).own[0] < 1e-12 < 0.01 < thrown


@pytest.mark.parametrize("strength", [1.0, 1e-4])
def test_a_tall_lasso_of_many_columns_is_scikit_learns_at_any_strength(strength):
    features, targets = sample(1500, 300)
    found = solve(
        linear_problem(features, targets, losses.squared(), r.l1(strength), intercept=True)
    )
    peer = linear_model.Lasso(strength / 2, precompute=True, tol=1e-12).fit(features, targets)
    assert found.converged
    assert_close([found.params, found.intercept], [peer.coef_, peer.intercept_], 1e-4)
