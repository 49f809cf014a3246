"""`argmin` under JAX's transformations, and its derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import assert_close, sample

import polyax
from polyax import argmin, losses
from polyax import regularizers as r

FEATURES, SCORES = sample(40, 6)
FEATURES = FEATURES * np.logspace(-1, 1, 6) + 1
MODELS = {
    "lasso": (lambda s: losses.squared(), lambda s: r.l1(s * jnp.arange(1.0, 7)), SCORES),
    "huber, box": (losses.huber, lambda s: r.squared_l2(s) + r.box(-s, 5.0), SCORES),
    "poisson": (lambda s: losses.poisson(), lambda s: None, np.exp(SCORES / 3)),
    "logistic, groups": (
        lambda s: losses.logistic(),
        lambda s: r.group_lasso(s / 5, [0, 0, 1, 1, 2, 2]),
        1 + (SCORES > 0),
    ),
    "classes": (
        lambda s: losses.cross_entropy(3),
        lambda s: r.elastic_net(s / 9, s),
        np.digitize(SCORES, [-1, 1]),
    ),
    "variation": (lambda s: losses.squared(), r.total_variation, np.c_[SCORES, SCORES**2]),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_gradient_matches_finite_differences(name):
    loss, regularizer, targets = MODELS[name]
    columns = sample(40, 6)[0] if name == "variation" else FEATURES  # it has no metric
    numbers = [np.float64(0.2), columns, 1.0 + np.arange(40) % 3] + [targets] * (
        targets.dtype == float
    )

    def outcome(numbers):
        strength, features, weights, *own = numbers
        model = loss(strength), regularizer(strength)
        params, offset = argmin(
            features, own[0] if own else targets, *model, intercept=True, sample_weight=weights
        )
        return jnp.sum(jnp.sin(params)) + jnp.ravel(offset)[0]

    value, gradient = jax.jit(jax.value_and_grad(outcome))(numbers)
    assert_close(value, outcome(numbers))
    size = 1e-4
    for i, part in enumerate(gradient):
        change = size * np.random.default_rng(i).standard_normal(part.shape)
        ends = [
            outcome([x + sign * change if j == i else x for j, x in enumerate(numbers)])
            for sign in (1, -1)
        ]
        assert_close(np.sum(part * change) / size, (ends[0] - ends[1]) / 2 / size, 2e-3)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_vmap_and_grad_in_float32(layout):
    def total(strength):
        return argmin(layout(FEATURES), SCORES, losses.squared(), r.squared_l2(strength))[0].sum()

    strengths = np.float32([0.1, 1.0, 10.0])
    inverses = np.linalg.inv(FEATURES.T @ FEATURES + 20 * strengths[:, None, None] * np.eye(6))
    solutions = inverses @ (FEATURES.T @ SCORES)
    expected = solutions.sum(axis=1), -20 * np.einsum("sij,sj->s", inverses, solutions)
    assert_close(jax.jit(jax.vmap(jax.value_and_grad(total)))(strengths), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::polyax.ConvergenceWarning")
def test_a_failed_solve_gives_no_plausible_gradient():
    def separable(weights):
        return argmin(
            FEATURES, FEATURES[:, 5] > 1, losses.logistic(), intercept=True, sample_weight=weights
        )[0][0]

    def not_unique(strengths):
        return argmin(FEATURES[:, [4, 4]], SCORES, losses.squared(), r.squared_l2(strengths))[0][0]

    for function, point in [(separable, jnp.ones(40)), (not_unique, jnp.zeros(2))]:
        assert np.isnan(jax.jit(jax.grad(function))(point)).all()
    with pytest.raises(TypeError, match="kink"):
        jax.grad(lambda s: argmin(FEATURES, SCORES, losses.quantile(0.5), r.l1(s))[0][0])(0.1)
    with pytest.raises(Exception, match="out of its range"):
        jax.block_until_ready(
            jax.jit(lambda s: argmin(FEATURES, SCORES, losses.squared(), r.l1(s)))(-1.0)
        )


def test_it_is_solve():
    model = FEATURES, SCORES, losses.quantile(0.5), r.l1(0.01)
    expected = polyax.solve(polyax.linear_problem(*model, intercept=True))
    assert_close(argmin(*model, intercept=True), (expected.params, expected.intercept), 1e-4)
