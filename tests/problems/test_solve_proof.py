"""The duality gap is a bound, and `converged` is never a wrong answer."""

import dataclasses
import pickle
import sys
import tracemalloc

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from convex import LOSSES, targets_for
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import datasets
from support import assert_close, sample

import polyax
from polyax import ConvergenceWarning, linear_problem, losses, solve
from polyax import regularizers as r

ALL_LOSSES = LOSSES | {
    "hinge": (losses.hinge(), lambda z, y: cp.pos(1 - cp.multiply(y, z))),
    "quantile": (losses.quantile(0.3), lambda z, y: cp.maximum(0.3 * (y - z), 0.7 * (z - y))),
    "poisson": (
        losses.poisson(),
        lambda z, y: cp.exp(z) - cp.multiply(y, z) + y * np.log(y + (y == 0)) - y,
    ),
}


def _groups(x):
    return sum(cp.norm(cp.vec(x[i : i + 2], order="C")) for i in range(0, 8, 2))


def _size(x):
    return cp.sum(cp.abs(x))


PENALTIES = {
    "l1": (r.l1, lambda s, x: (s * _size(x), [])),
    "ridge": (r.squared_l2, lambda s, x: (s / 2 * cp.sum_squares(x), [])),
    "elastic_net": (
        lambda s: r.elastic_net(s, s),
        lambda s, x: (s * (_size(x) + cp.sum_squares(x) / 2), []),
    ),
    "box": (lambda s: r.box(-0.2, 0.5), lambda s, x: (0, [x >= -0.2, x <= 0.5])),
    "nonnegative": (lambda s: r.nonnegative(), lambda s, x: (0, [x >= 0])),
    "nonnegative lasso": (
        lambda s: r.l1(s) + r.nonnegative(),
        lambda s, x: (s * cp.sum(x), [x >= 0]),
    ),
    "group": (lambda s: r.group_lasso(s, np.arange(8) // 2), lambda s, x: (s * _groups(x), [])),
    "sparse group": (
        lambda s: r.sparse_group_lasso(s, s, np.arange(8) // 2),
        lambda s, x: (s * (_size(x) + _groups(x)), []),
    ),
    "l2": (r.l2, lambda s, x: (s * cp.norm(cp.vec(x, order="C")), [])),
    "variation": (r.total_variation, lambda s, x: (s * _size(cp.diff(x)), [])),
    "fused": (lambda s: r.fused_lasso(s, s), lambda s, x: (s * (_size(x) + _size(cp.diff(x))), [])),
    "ball": (lambda s: r.l2_ball(0.7), lambda s, x: (0, [cp.norm(cp.vec(x, order="C")) <= 0.7])),
    "simplex": (lambda s: r.simplex(), lambda s, x: (0, [x >= 0, cp.sum(x) == 1])),
}


def check_against_cvxpy(name, penalty, seed, intercept, strength, sparse):
    (features, scores), weights = sample(seed=seed), 1 + np.arange(61) % 3
    targets = {"hinge": np.sign(scores), "poisson": np.round(np.exp(scores / 3))}.get(
        name, targets_for(name, scores)
    )
    (loss, convex), (make, form) = ALL_LOSSES[name], PENALTIES[penalty]
    outputs = (3,) * (name == "cross_entropy")
    x, b = cp.Variable((8, *outputs)), cp.Variable((1, *outputs))
    term, constraints = form(strength, x)
    mean = (
        weights / weights.sum() @ convex(features @ x + intercept * np.ones((61, 1)) @ b, targets)
    )
    best = cp.Problem(cp.Minimize(mean + term), constraints).solve(cp.CLARABEL)
    matrix = scipy.sparse.csr_array(features) if sparse else features
    problem = linear_problem(
        matrix, targets, loss, make(strength), intercept=intercept, sample_weight=weights
    )
    for epochs in (0, 1, 2):
        with pytest.warns(ConvergenceWarning):
            early = solve(problem, max_epochs=epochs, tol=0.0)
        assert early.objective - best <= early.gap + 1e-7
    found = solve(problem)
    assert found.gap <= 1e-6 * found.objective
    assert_close(found.objective / best, 1.0)


@settings(max_examples=40)
@given(
    name=st.sampled_from(sorted(ALL_LOSSES)),
    penalty=st.sampled_from(sorted(PENALTIES)),
    seed=st.integers(0, 999),
    intercept=st.booleans(),
    strength=st.sampled_from([0.003, 0.03, 0.3]),
    sparse=st.booleans(),
)
@pytest.mark.slow
def test_the_gap_bounds_the_distance_to_cvxpys_optimum(
    name, penalty, seed, intercept, strength, sparse
):
    check_against_cvxpy(name, penalty, seed, intercept, strength, sparse)


def test_the_gap_is_tight_and_absent_where_nothing_proves_it():
    features, targets = sample()
    ridge = linear_problem(features, targets, losses.squared(), r.squared_l2(50.0))
    with pytest.warns(ConvergenceWarning):
        start = solve(ridge, max_epochs=0)
    assert 1 <= start.gap / (start.objective - solve(ridge).objective) < 1.05
    assert solve(linear_problem(features, targets, losses.squared())).gap is None
    assert solve(linear_problem(features, targets, losses.student_t(1.0), r.l1(0.1))).gap is None


@pytest.fixture(params=["auto", "without Numba", "snspp"])
def method(request, monkeypatch):
    if request.param == "without Numba":
        monkeypatch.setitem(sys.modules, "numba", None)
    return "snspp" if request.param == "snspp" else "auto"


def test_huge_coefficients_under_a_small_penalty(method):
    features, truth = np.random.default_rng(0).standard_normal((60, 150)), np.zeros((150, 2))
    truth[:5] = 1e6
    found = solve(linear_problem(features, features @ truth, losses.squared(), r.l1(1e-3)), method)
    assert found.objective <= 1e4
    assert np.count_nonzero(abs(found.params) > 1e-2) == 10


def test_tiny_penalties_on_wide_data(method):
    rng = np.random.default_rng(0)
    features, truth = rng.standard_normal((80, 300)), np.r_[rng.standard_normal(6), np.zeros(294)]
    found = solve(linear_problem(features, features @ truth, losses.squared(), r.l1(1e-8)), method)
    assert_close(found.params, truth)
    targets = rng.standard_normal((80, 2))
    found = solve(linear_problem(features, targets, losses.squared(), r.squared_l2(1e-8)), method)
    assert_close(
        found.params,
        features.T @ np.linalg.solve(features @ features.T + 40e-8 * np.eye(80), targets),
        1e-4,
    )


@pytest.mark.parametrize("rows", [100, 101, 102, 150])
@pytest.mark.parametrize("degree", [4, 5])
def test_powers_of_years(degree, rows):
    years = np.linspace(1990, 2020, rows)
    features, wave = years[:, None] ** np.arange(1, degree + 1), np.sin(years / 5)
    found = solve(linear_problem(features, wave, losses.squared(), intercept=True))
    best = np.mean((np.polynomial.Polynomial.fit(years, wave, degree)(years) - wave) ** 2)
    assert_close(
        [found.objective / best, np.mean((found.predict(features) - wave) ** 2) / best],
        [1, 1],
        1e-2,
    )


def test_a_point_in_the_valley_has_a_small_residual_and_has_not_converged():
    years = np.linspace(1990, 2020, 100)
    features, wave = years[:, None] ** np.arange(1, 5), np.sin(years / 5)
    cubic = solve(linear_problem(features[:, :3], wave, losses.squared(), intercept=True))
    start = dataclasses.replace(cubic, params=np.r_[cubic.params, 0])
    with pytest.warns(ConvergenceWarning, match="above the optimum"):
        found = solve(
            linear_problem(features, wave, losses.squared(), intercept=True),
            init=start,
            tol=1e-6,
            max_epochs=0,
        )
    assert found.residual < 1e-6


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_column_that_varies_by_rounding_is_constant(layout):
    features, targets = sample()
    column = np.where(np.random.default_rng(0).random(61) < 0.5, 0.3, 0.1 + 0.2)
    found, plain = (
        solve(linear_problem(layout(x), targets, losses.squared(), intercept=True))
        for x in (np.c_[features, column], features)
    )
    assert found.params[-1] == 0
    assert_close([found.params[:-1], found.intercept], [plain.params, plain.intercept])


@pytest.mark.parametrize("name", ["auto", "snspp", "saga", "svrg"])
def test_rows_of_weight_zero_may_hold_anything(name):
    features, targets = sample()
    padded = (
        scipy.sparse.csr_array(np.r_[features, np.full((600, 8), 1e9)]),
        np.r_[targets, np.zeros(600)],
    )
    model = losses.squared(), r.l1(0.01)
    found = solve(
        linear_problem(*padded, *model, intercept=True, sample_weight=np.arange(661) < 61), name
    )
    assert_close(
        found.params, solve(linear_problem(features, targets, *model, intercept=True)).params
    )


def test_large_integers_do_not_wrap():
    data = np.array([3 * 10**9, 3 * 10**9 + 200, 4 * 10**9])
    problem = polyax.finite_sum(lambda x, y: jnp.mean((x - y) ** 2), jnp.zeros(1), data)
    assert_close(solve(problem).params / data.mean(), np.ones(1))


@pytest.mark.parametrize("kind", ["complete", "partial", "three classes", "zero counts"])
def test_separable_classes_are_named(kind):
    features, scores = sample()
    marker = np.arange(61) < 5
    model = {
        "complete": (features, features[:, 0] + features[:, 1] > 0.1, losses.logistic()),
        "partial": (np.c_[features[:, :2], marker], (scores > 0) | marker, losses.logistic()),
        "three classes": (
            features,
            np.digitize(features[:, 0], [-0.5, 0.5]),
            losses.cross_entropy(3),
        ),
        "zero counts": (
            np.c_[features[:, :2], marker],
            np.round(abs(scores)) * ~marker,
            losses.poisson(),
        ),
    }[kind]
    with pytest.warns(ConvergenceWarning, match="separable.*Add a penalty"):
        assert not solve(linear_problem(*model, intercept=True)).converged
    assert solve(linear_problem(*model, r.squared_l2(1e-4), intercept=True)).converged


def test_a_frame_of_sparse_columns_stays_sparse():
    matrix = scipy.sparse.random_array((20_000, 300), density=1e-3, rng=0, format="csc")
    frame = pd.DataFrame(
        {j: pd.arrays.SparseArray(matrix[:, [j]].toarray()[:, 0], fill_value=0) for j in range(300)}
    )
    frame[0] = frame[0].sparse.to_dense()
    model = matrix @ np.ones(300), losses.squared(), r.squared_l2(1e-4)
    tracemalloc.start()
    problem = linear_problem(frame, *model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 300 / 10
    assert_close(solve(problem).params, solve(linear_problem(matrix, *model)).params)


@pytest.mark.parametrize("name", ["squared", "logistic", "cross_entropy"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("shape", ["tall", "wide", "sparse"])
@pytest.mark.slow
def test_every_form_of_the_hessian_reaches_a_proven_answer(name, grouped, shape, monkeypatch):
    """Sampled, exact and by sparse columns, on threads, and the same without Numba."""
    rng, (rows, columns) = (
        np.random.default_rng(0),
        {"tall": (40_000, 60), "wide": (60, 400)}.get(shape, (3000, 600)),
    )
    monkeypatch.setattr("polyax._solvers.linear.working_set._LARGE", 10**6)
    monkeypatch.setattr("polyax._problems.products._WORTH_A_THREAD", 0)
    features = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    features = (
        scipy.sparse.csr_array(features * (rng.random(features.shape) < 0.01))
        if shape == "sparse"
        else features
    )
    targets = targets_for(
        name, features @ rng.laplace(size=columns) ** 3 / 9 + rng.standard_normal(rows)
    )
    strength = {"tall": 1e-2, "wide": 2e-2, "sparse": 5e-4}[shape]
    penalty = r.group_lasso(strength, np.arange(columns) // 4) if grouped else r.l1(strength)
    problem = linear_problem(features, targets, LOSSES[name][0], penalty, intercept=True)
    found = solve(problem, threads=2, max_epochs=40)
    assert found.params.any()
    assert found.gap < 1e-6 * found.objective
    if not grouped and name != "cross_entropy":
        monkeypatch.setitem(sys.modules, "numba", None)
        assert_close(solve(problem, max_epochs=40).params, found.params, 1e-5)


def test_problems_and_solutions_print_as_one_line_and_pickle():
    problem = linear_problem(*sample(), losses.squared(), r.l1(0.5), intercept=True)
    assert repr(problem) == "Problem(61 × 8 dense, Squared(), L1(strength=0.5), intercept)"
    solution = pickle.loads(pickle.dumps(solve(problem)))
    assert repr(solution).startswith('Solution("auto" converged in')
    assert f"{np.count_nonzero(solution.params)} of 8 parameters" in repr(solution)


YEARS = np.linspace(1990, 2020, 100)


@pytest.mark.parametrize("mu", [0.01, 0.1])
def test_the_straight_parts_of_hubers_loss_hide_no_valley(mu):
    raw, centred = (
        solve(
            linear_problem(
                t[:, None] ** np.arange(1, 5), np.sin(YEARS / 5), losses.huber(mu), intercept=True
            )
        )
        for t in (YEARS, YEARS - 2005)
    )
    assert_close(raw.objective / centred.objective, 1.0, 1e-4)


@pytest.mark.parametrize("regularizer", [r.total_variation(0.0), r.l2(0.0), r.group_lasso(0.0)])
def test_a_strength_of_zero_is_no_penalty(regularizer):
    model = YEARS[:, None] ** np.arange(1, 5), np.sin(YEARS / 5), losses.squared()
    assert_close(
        solve(linear_problem(*model, regularizer, intercept=True)).objective / 0.000786, 1.0, 1e-3
    )


def test_an_optimum_of_zero_under_a_penalty_converges():
    features, _ = sample()
    assert solve(
        linear_problem(
            features, np.full(61, 3.0), losses.poisson(), r.squared_l2(1e-4), intercept=True
        )
    ).converged
    ridge = r.squared_l2(np.r_[0.0, np.ones(7)])
    assert_close(
        solve(linear_problem(features, 3 * features[:, 0], losses.squared(), ridge)).params,
        3 * np.eye(8)[0],
    )


@pytest.mark.parametrize("regularizer", [r.l1(1e-9), r.squared_l2(1e-12)])
def test_separable_classes_under_a_weak_penalty_have_an_optimum(regularizer):
    features, labels = datasets.load_iris(return_X_y=True)
    found = solve(
        linear_problem(features, labels == 0, losses.logistic(), regularizer, intercept=True)
    )
    assert found.gap < 1e-6 * found.objective


def test_a_support_vector_machine_on_unscaled_columns():
    problem = linear_problem(
        *datasets.load_breast_cancer(return_X_y=True), losses.hinge(), r.l1(1e-4), intercept=True
    )
    assert solve(problem).converged
