"""Paths over the strength, predictions, and the models that statistics packages have."""

import numpy as np
import optax
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn import linear_model
from support import assert_close, first_step, sample

import polyax
from polyax import linear_problem, losses, solve, solve_path
from polyax import regularizers as r

FEATURES, SCORES = sample()


@pytest.mark.parametrize("shape", [(200, 12), (30, 90)], ids=["tall", "wide"])
def test_the_lasso_path_is_scikit_learns(shape, capsys):
    features, targets = sample(*shape)
    problem = linear_problem(features, targets, losses.squared(), r.l1(2.0))
    path = solve_path(problem, count=20, progress=True)
    strengths = [solution.strength for solution in path]
    largest = abs(targets @ features).max() / len(targets)
    alphas, expected, _ = linear_model.lasso_path(
        features,
        targets,
        alphas=largest * np.geomspace(1, 1e-3 if shape[0] > shape[1] else 1e-2, 20),
        tol=1e-13,
        max_iter=10**5,
    )
    assert_close(np.array(strengths), alphas)
    assert_close(np.array([solution.params for solution in path]), expected.T, 1e-5)
    last = path[-1].params
    assert_close(
        path[-1].objective,
        np.mean((features @ last - targets) ** 2) + 2 * strengths[-1] * abs(last).sum(),
    )
    assert "20/20" in capsys.readouterr().err
    assert len(polyax.plot.path(path).lines) == expected.any(axis=1).sum()


@pytest.mark.parametrize(
    "make",
    [
        r.l1,
        lambda s: r.group_lasso(s, np.arange(8) // 2),
        lambda s: r.elastic_net(s, s),
        lambda s: r.l1(s) + r.nonnegative(),
        r.l2,
    ],
)
def test_a_path_starts_at_the_least_strength_that_zeroes_everything(make):
    def problem(strength):
        return linear_problem(
            scipy.sparse.csr_array(FEATURES),
            SCORES > 1,
            losses.logistic(),
            make(strength),
            intercept=True,
        )

    first, second, _ = solve_path(problem(1.0), count=3)
    assert not first.params.any()
    assert solve(problem(0.999 * first.strength)).params.any()
    assert_close(second.params, solve(problem(second.strength)).params, 1e-5)


def test_given_strengths_keep_their_order_and_failures_warn_once():
    ridge = linear_problem(FEATURES, SCORES, losses.squared(), r.squared_l2(1.0))
    for method in ("auto", "saga"):
        for strength, found in zip(
            [0.1, 5.0, 1.0], solve_path(ridge, [0.1, 5.0, 1.0], method=method), strict=True
        ):
            system = FEATURES.T @ FEATURES + 61 / 2 * strength * np.eye(8)
            assert_close(found.params, np.linalg.solve(system, FEATURES.T @ SCORES))
    with pytest.warns(polyax.ConvergenceWarning, match="at 2 strengths") as caught:
        solve_path(ridge, [1.0, 2.0], max_epochs=0)
    assert len(caught) == 1
    for strengths, cause in [
        (None, "Pass `strengths`"),
        ([1.0, -1.0], "positive"),
        (10, "`count`"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve_path(ridge, strengths)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", ["auto", "snspp"])
def test_poisson_regression_on_unscaled_columns_is_statsmodels(layout, method):
    rng = np.random.default_rng(0)
    features = np.c_[rng.uniform(18, 80, 400), rng.lognormal(10, 1, 400), rng.random(400) < 0.3]
    counts = rng.poisson(np.exp(3 + features @ [0.03, 2e-6, -0.5]))
    peer = sm.GLM(counts, sm.add_constant(features), sm.families.Poisson()).fit(tol=1e-13)
    found = solve(
        linear_problem(layout(features), counts, losses.poisson(), intercept=True), method
    )
    assert_close(np.r_[found.intercept, found.params] / peer.params, np.ones(4))
    assert_close(
        [found.predict(features), found.objective], [peer.fittedvalues, peer.deviance / 800]
    )


def test_unpenalized_quantile_regression_is_a_linear_programs():
    peer = linear_model.QuantileRegressor(quantile=0.8, alpha=0).fit(FEATURES, 1e3 * SCORES)
    found = solve(linear_problem(FEATURES, 1e3 * SCORES, losses.quantile(0.8), intercept=True))
    assert_close(found.predict(FEATURES) / 1e3, peer.predict(FEATURES) / 1e3, 1e-5)


@pytest.mark.parametrize("method", ["saga", "svrg", "bs_svrg", "ss_acc_svrg", "prox_linear"])
@pytest.mark.parametrize("loss", [losses.hinge(), losses.poisson()])
def test_a_method_that_needs_smoothness_says_so(method, loss):
    with pytest.raises(ValueError, match=r'needs a smooth loss.*"auto"'):
        solve(linear_problem(FEATURES, SCORES > 0, loss, r.squared_l2(0.1)), method)


def test_bad_models_are_named():
    with pytest.raises(ValueError, match="smooth loss"):
        polyax.snspp(1.0, losses.hinge())
    with pytest.raises(ValueError, match="at least 0"):
        linear_problem(FEATURES, SCORES, losses.poisson())
    with pytest.raises(ValueError, match="between 0 and 1"):
        losses.quantile(1.0)
    with pytest.raises(ValueError, match="entrywise penalty"):
        r.l2(1.0) + r.nonnegative()


def test_two_stages_make_a_penalty_with_a_box():
    stages = polyax.regularize(r.l1(1.0)), polyax.regularize(r.box(0.0, 2.0), [True, False])
    x = [np.array([-3.0, 0.5, 2.0, 5.0])] * 2
    after, _ = first_step(optax.chain(*stages, polyax.linear_step(1.0)), x, [np.zeros(4)] * 2)
    assert_close(after, [np.array([0, 0, 1, 2]), np.array([-2, 0, 1, 4])])


def test_a_classifier_predicts_its_labels():
    for labels, loss in [
        (np.where(SCORES > 0, "yes", "no"), losses.hinge()),
        (np.digitize(SCORES, [-1, 2]) + 5, losses.cross_entropy(3)),
    ]:
        found = solve(linear_problem(FEATURES, labels, loss, r.squared_l2(1e-2), intercept=True))
        assert np.mean(found.predict(scipy.sparse.csr_array(FEATURES)) == labels) > 0.75
    with pytest.raises(ValueError, match="7 columns"):
        found.predict(FEATURES[:, 1:])
