"""`solve` against CVXPY and scikit-learn, and on problems that other solvers get wrong."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from convex import LOSSES, targets_for
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model
from sums import soft
from support import assert_close, sample

import polyax
from polyax import linear_problem, losses, solve
from polyax import regularizers as r

FEATURES, SCORES = sample()
LABELS = np.sign(SCORES)
PENALTIES = {
    "l1": (r.l1(0.05), lambda x: 0.05 * cp.sum(cp.abs(x))),
    "elastic_net": (r.elastic_net(0.05, 0.1), lambda x: 0.05 * cp.sum(cp.abs(x) + x**2)),
    "group_lasso": (
        r.group_lasso(0.1, np.arange(8) // 2),
        lambda x: 0.1 * sum(cp.norm(cp.vec(x[i : i + 2], order="C")) for i in range(0, 8, 2)),
    ),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", LOSSES)
def test_the_optimum_is_cvxpys(name, penalty):
    (loss, convex), (regularizer, term) = LOSSES[name], PENALTIES[penalty]
    targets, outputs = targets_for(name, SCORES), (3,) * (name == "cross_entropy")
    x, b = cp.Variable((8, *outputs)), cp.Variable((1, *outputs))
    objective = cp.mean(convex(FEATURES @ x + np.ones((61, 1)) @ b, targets)) + term(x)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    problem = linear_problem(FEATURES, targets, loss, regularizer, intercept=True)
    for method, size in [("auto", None), ("snspp", 20), ("saga", None)]:
        solution = solve(problem, method, batch_size=size, tol=1e-7, max_epochs=5000)
        x.value, b.value = solution.params, np.array([solution.intercept])
        assert_close([objective.value / best, solution.objective / best], [1.0, 1.0])


@pytest.mark.parametrize("method", ["auto", "snspp", "svrg"])
def test_student_t_ends_at_a_stationary_point(method):
    x = solve(linear_problem(FEATURES, SCORES, losses.student_t(1.0), r.l1(0.05)), method).params
    residuals = FEATURES @ x - SCORES
    assert x.any()
    assert_close(soft(x - 2 * residuals / (1 + residuals**2) @ FEATURES / 61, 0.05), x)


def test_float64_needs_no_global_flag():
    solution = solve(linear_problem(FEATURES, SCORES, losses.squared()), "saga", tol=1e-13)
    assert_close(solution.params, np.linalg.lstsq(FEATURES, SCORES)[0], 1e-11)
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize("method", ["auto", "snspp", "saga", "svrg"])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_weights_are_repeated_rows(method, layout):
    weights = np.r_[0, 1000, np.arange(59) % 4]
    model = losses.logistic(), r.elastic_net(0.001, 0.01)
    repeated = linear_problem(
        FEATURES.repeat(weights, 0), LABELS.repeat(weights), *model, intercept=True
    )
    weighted = linear_problem(
        layout(FEATURES), LABELS, *model, intercept=True, sample_weight=weights
    )
    a, b = solve(repeated), solve(weighted, method, max_epochs=10_000)
    assert_close([a.params, a.intercept, a.objective], [b.params, b.intercept, b.objective], 1e-5)


@pytest.mark.parametrize("method", ["auto", "snspp", "saga", "svrg"])
def test_three_rows_do_not_converge_at_zero(method):
    problem = linear_problem([[-1], [0], [1]], [-1, 0, 1], losses.squared(), r.l1(1.0))
    for seed in range(10):
        assert_close(solve(problem, method, seed=seed).params, np.array([0.25]))


@given(seed=st.integers(0, 10**6), sparse=st.booleans())
def test_auto_minds_neither_the_scale_of_a_column_nor_its_rarity(seed, sparse):
    rng = np.random.default_rng(seed)
    plain = np.c_[rng.standard_normal((300, 5)) + 2, np.eye(300)[:, :4]]
    targets, scales = plain @ rng.standard_normal(9) + rng.random(300), 10 ** rng.uniform(-6, 6, 9)
    features = scipy.sparse.csr_array(plain * scales) if sparse else plain * scales
    solution = solve(linear_problem(features, targets, losses.squared(), intercept=True), tol=1e-10)
    expected = np.linalg.lstsq(np.c_[plain, np.ones(300)], targets)[0]
    assert_close(np.r_[solution.params * scales, solution.intercept], expected)


@pytest.mark.parametrize("shape", [(40, 3000), (20_000, 600)], ids=["wide", "tall"])
@pytest.mark.parametrize("method", ["auto", "snspp"])
def test_working_sets_and_batches_reach_scikit_learns_lasso(shape, method):
    rng = np.random.default_rng(0)
    features = rng.standard_normal(shape)
    targets = features[:, :10] @ rng.standard_normal(10) + rng.standard_normal(shape[0])
    peer = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(
        features, targets
    )
    solution = solve(linear_problem(features, targets, losses.squared(), r.l1(0.2)), method)
    assert_close(solution.params, peer.coef_, 1e-5)
    np.testing.assert_array_equal(solution.params == 0, peer.coef_ == 0)


RIDGE = linear_problem(FEATURES, LABELS, losses.logistic(), r.squared_l2(0.05))
EXACT = "saga svrg g_tm tm nag bs_svrg bs_saga bs_point_saga acc_svrg_g ss_acc_svrg as_acc_svrg"
NOISY = (
    "prox_linear prox_sgd prox_adagrad sps prox_sps momo momo_adam momo_adabelief taps motaps "
    "ogm_g m_ogm_g r_acc_svrg_g am1_sgd am2_sgd ingd"
)


def ridge_solution():
    peer = linear_model.LogisticRegression(
        C=20 / 61, fit_intercept=False, solver="newton-cg", tol=1e-12
    )
    return peer.fit(FEATURES, LABELS).coef_[0]


@pytest.mark.parametrize("method", EXACT.split())
def test_a_named_method_converges_untuned(method):
    assert_close(solve(RIDGE, method, tol=1e-6, max_epochs=5000).params, ridge_solution(), 1e-4)


@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
@pytest.mark.parametrize("method", [*NOISY.split(), "sp", optax.adam(0.01), polyax.saga(0.1, 7)])
@pytest.mark.slow
def test_every_other_method_closes_most_of_the_gap(method):
    best, solution = solve(RIDGE).objective, solve(RIDGE, method, max_epochs=500)
    assert solution.objective - best < (0.5 if method == "sp" else 0.03) * (np.log(2) - best)


def test_optax_lbfgs_gets_what_its_line_search_needs():
    assert_close(
        solve(RIDGE, optax.lbfgs(), batch_size=61, tol=1e-6).params, ridge_solution(), 1e-4
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("regularizer", [r.l1(0.05), r.squared_l2(1e-3)], ids=["l1", "ridge"])
@pytest.mark.slow
def test_a_finite_sum_of_a_tree_agrees_with_the_linear_problem(dtype, regularizer):
    def loss(params, batch):
        return jax.nn.softplus(-batch["y"] * (batch["x"] @ params["w"])).mean()

    data = {"x": FEATURES.astype(dtype), "y": LABELS.astype(dtype)}
    solution = solve(polyax.finite_sum(loss, {"w": np.zeros(8, dtype)}, data, regularizer))
    expected = solve(linear_problem(FEATURES, LABELS, losses.logistic(), regularizer))
    assert solution.params["w"].dtype == dtype
    assert_close(solution.objective, expected.objective, 1e-5 if dtype == np.float32 else 1e-12)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1000), (30, 0)])
def test_student_t_minds_neither_the_size_nor_the_offset_of_the_targets(scale, offset):
    targets = scale * SCORES + offset
    found = solve(linear_problem(FEATURES, targets, losses.student_t(4.0), intercept=True))
    residuals = FEATURES @ found.params + found.intercept - targets
    assert_close(residuals / (4 + residuals**2) @ np.c_[FEATURES, np.ones(61)], np.zeros(9))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_timestamps_and_nearly_collinear_columns(layout):
    years = np.linspace(2000, 2020, 300)
    wave = np.sin(years / 4) + 0.01 * np.random.default_rng(0).standard_normal(300)
    for powers, shift, level in [([1, 2, 3], 0, 0), ([1], 1.7e9, 0), ([1], 0, 1.7e9)]:
        features = layout((years[:, None] + shift) ** powers)
        found = solve(linear_problem(features, wave + level, losses.squared(), intercept=True))
        best = np.polynomial.Polynomial.fit(years, wave, len(powers))(years)
        assert_close(found.objective / np.mean((best - wave) ** 2), 1.0)
        assert_close(features @ found.params + found.intercept - level, best, 1e-4)


def test_a_finite_sum_on_uneven_scales_does_not_claim_to_have_converged():
    data = np.float32(FEATURES * np.r_[1e5, np.ones(7)]), np.float32(SCORES)
    problem = polyax.finite_sum(lambda x, b: jnp.mean((b[0] @ x - b[1]) ** 2), jnp.zeros(8), data)
    with pytest.warns(polyax.ConvergenceWarning, match="scale"):
        assert solve(problem, max_epochs=100).residual > 0.1


@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
def test_an_answer_apart_from_the_parameters_is_projected_too():
    problem = linear_problem(FEATURES, SCORES, losses.squared(), r.box(-0.3, 0.3))
    found = solve(problem, polyax.am1_sgd(0.01), max_epochs=200)
    assert found.epochs == 200
    assert_close(found.objective, solve(problem).objective, 0.02)
    with pytest.raises(ValueError, match="no constraint"):
        solve(problem, "ingd")
