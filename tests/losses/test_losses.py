import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from polyax import losses

ENTRYWISE = {
    "squared": (losses.squared(), lambda z, y: (z - y) ** 2),
    "huber": (losses.huber(0.7), lambda z, y: scipy.special.huber(0.7, z - y) / 0.7),
    "pseudo_huber": (losses.pseudo_huber(0.7), lambda z, y: np.hypot(0.7, z - y) - 0.7),
    "student_t": (losses.student_t(0.5), lambda z, y: np.log(1 + (z - y) ** 2 / 0.5)),
    "logistic": (losses.logistic(), lambda z, y: -scipy.special.log_expit(y * z)),
    "squared_hinge": (losses.squared_hinge(), lambda z, y: np.maximum(0, 1 - y * z) ** 2),
}
each = pytest.mark.parametrize(("loss", "formula"), ENTRYWISE.values(), ids=ENTRYWISE)
OUTPUTS = np.linspace(-6, 6, 2400)


@each
@pytest.mark.usefixtures("x64")
def test_values_derivatives_and_constants(loss, formula):
    targets = -np.ones_like(OUTPUTS)
    for library in (np, jnp):
        assert_close(loss.value(library.asarray(OUTPUTS), targets), formula(OUTPUTS, -1), 1e-12)
    slopes = loss.derivative(OUTPUTS, targets)
    assert_close(slopes, (formula(OUTPUTS + 1e-6, -1) - formula(OUTPUTS - 1e-6, -1)) / 2e-6)
    assert_close(jax.grad(lambda z: loss.value(z, targets).sum())(OUTPUTS), slopes, 1e-12)
    curvature = np.diff(slopes) / np.diff(OUTPUTS)
    assert_close(curvature.max(), loss.smoothness, 1e-3)
    assert_close(max(0, -curvature.min()), loss.weak_convexity, 1e-3)


@each
@given(z=st.floats(-8, 8), y=st.sampled_from([-1.0, 1.0]))
def test_fenchel_young_is_an_equality_at_the_derivative(loss, formula, z, y):
    gamma = loss.weak_convexity
    dual = loss.derivative(np.float64(z), y) + gamma * z
    assert_close(loss.conjugate(dual, y), dual * z - formula(z, y) - gamma / 2 * z**2, 1e-8)


@each
@given(z=st.floats(-8, 8), step=st.floats(1e-3, 1.9))
def test_the_prox_is_the_minimizer(loss, formula, z, step):
    def objective(u):
        return formula(u, 1.0) + (u - z) ** 2 / (2 * step)

    found = scipy.optimize.minimize_scalar(objective, (z - 1, z + 1), tol=1e-12)
    assert_close(loss.prox(np.float64(z), 1.0, step), found.x, 1e-5)


def test_cross_entropy():
    loss, labels = losses.cross_entropy(4), np.array([0, 3, 1])
    scores = 3 * np.random.default_rng(0).standard_normal((3, 4))
    values, duals = loss.value(scores, labels), loss.derivative(scores, labels)
    assert_close(values, -scipy.special.log_softmax(scores, axis=1)[range(3), labels], 1e-12)
    assert_close(duals, scipy.special.softmax(scores, axis=1) - np.eye(4)[labels], 1e-12)
    assert_close(loss.conjugate(duals, labels), (duals * scores).sum(axis=1) - values, 1e-10)
    assert np.isposinf(loss.conjugate(duals + 0.1, labels)).all()


def test_huge_scores_do_not_overflow():
    scores = jnp.array([1e4, -1e4])
    assert_close(losses.logistic().value(scores, jnp.ones(2)), np.array([0, 1e4]))
    assert_close(losses.logistic().derivative(scores, jnp.ones(2)), np.array([0, -1]))
    assert_close(losses.cross_entropy(2).value(scores, 1), 2e4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: losses.huber(0), "mu"),
        (lambda: losses.student_t(-1), "nu"),
        (lambda: losses.cross_entropy(1), "num_classes"),
        (lambda: losses.logistic().value([0.0], [2]), "got 2"),
        (lambda: losses.cross_entropy(2).value([[0.0, 0.0]], [2]), "from 0 to 1"),
        (lambda: losses.squared().value(np.ones((3, 1)), np.ones(3)), "same shape"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
