"""G-TM and the OGM-G family against their theorems (Zhou, 2022, chapters 2 and 3)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sums import Ridge, descend
from support import assert_close, assert_same_bits

import polyax
from polyax._base import versions

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("kappa", [1.0, 4.0, 1e3])
def test_proposition_1_1_is_an_equality(kappa):
    curvatures, start = np.array([2 * kappa, 2.0]), np.array([3.0, -4.0])
    _, answers = descend(polyax.g_tm(2 * kappa, 2.0), lambda x: curvatures * x, start, 21)
    assert_close((answers**2).sum(axis=1), 25 * (1 - kappa**-0.5) ** (2 * np.arange(21)), 1e-11)


def test_nag_and_tm_are_the_classical_methods():
    problem = Ridge(mu=0.02)
    bound, root = problem.smoothness, (problem.smoothness / problem.mu) ** 0.5
    x = y = problem.start
    expected = []
    for _ in range(20):
        x, old = y - problem.full_gradient(y) / bound, x
        expected.append(y := x + (root - 1) / (root + 1) * (x - old))
    points, _ = descend(polyax.nag(bound, 0.02), problem.full_gradient, problem.start, 20)
    assert_close(points, np.array(expected), 1e-10)

    # Van Scoy, Freeman and Lynch's recursion, with their ξ eliminated.
    rho, (y, _) = 1 - 1 / root, descend(polyax.tm(bound, 0.02), problem.full_gradient, x, 20)
    beta, gamma, g = rho**2 / (2 - rho), rho**2 / ((1 + rho) * (2 - rho)), problem.full_gradient(y)
    pull = (1 + rho) / bound * ((1 + gamma) * g[1:-1] - gamma * g[:-2])
    assert_close(y[2:], (1 + beta) * y[1:-1] - beta * y[:-2] - pull, 1e-10)


def test_ogm_g_follows_algorithm_4():
    problem, bound, thetas = Ridge(), 1.5, [1.0]
    for _ in range(9):
        thetas.insert(0, (1 + (1 + 4 * thetas[0] ** 2) ** 0.5) / 2)
    x, v, expected = problem.start, 0, []
    for theta, following in itertools.pairwise(thetas):
        step = problem.full_gradient(x) / bound
        v = v + step / (theta * following**2)
        expected.append(x := x - step - (2 * following**3 - following**2) * v)
    points, _ = descend(polyax.ogm_g(bound, 9), problem.full_gradient, problem.start, 9)
    assert_close(points, np.array(expected), 1e-12)


@pytest.mark.parametrize("first", [0, 4])
def test_m_ogm_g_follows_nesterovs_method_and_then_algorithm_5(first):
    problem, bound, expected = Ridge(), 1.5, []
    x = y = problem.start
    for k in range(first):
        x, old = y - problem.full_gradient(y) / bound, x
        expected.append(y := x + (k < first - 1) * k / (k + 3) * (x - old))
    v = 0
    for left in range(9 - first, 0, -1):
        step = problem.full_gradient(x) / bound
        v = v + 12 / ((left + 1) * (left + 2) * (left + 3)) * step
        expected.append(x := x - step - left * (left + 1) * (left + 2) / 6 * v)
    tx = polyax.m_ogm_g(bound, 9, nag_steps=first)
    assert_close(descend(tx, problem.full_gradient, problem.start, 9)[0], np.array(expected), 1e-12)


def huber(matrix, width):
    """A convex function whose L is at most 1 and whose least value is 0."""

    def value(x):
        size = jnp.abs(matrix @ x)
        return jnp.where(size < width, size**2 / 2, width * (size - width / 2)).sum()

    return value


@jax.jit
def _norms(matrix, start, width):
    value = huber(matrix, width)

    def squares(tx):
        def step(carry, _):
            updates, state = tx.update(jax.grad(value)(carry[0]), carry[1], carry[0])
            return (carry[0] + updates, state), jnp.sum(jax.grad(value)(carry[0]) ** 2)

        return jax.lax.scan(step, (start, tx.init(start)), length=13)[1]

    methods = polyax.ogm_g(1.0, 12), polyax.m_ogm_g(1.0, 12), polyax.m_ogm_g(1.0, 12, nag_steps=6)
    return value(start), [*map(squares, methods)]


def shares_of_the_bounds(matrix, start, width):
    with versions.enable_x64():
        gap, (optimal, saving, combined) = jax.device_get(_norms(matrix, start, width))
    left = np.arange(12, -1, -1)
    weights = 6 / ((left + 1) * (left + 2) * (left + 3))
    return (
        optimal[-1] / (8 * gap / 14**2),
        weights @ saving / (12 * gap / (14 * 15)),
        combined[-1] / (12 / (8 * 9) * 2 * start @ start / 7**2),  # NAG's gap, then Theorem 5
    )


@given(seed=st.integers(0, 10**6), width=st.floats(1e-3, 10))
def test_theorems_4_and_5_hold_on_random_convex_functions(seed, width):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((8, 5)) * np.logspace(0, -2, 5)
    shares = shares_of_the_bounds(matrix / np.linalg.norm(matrix, 2), rng.standard_normal(5), width)
    assert max(shares) <= 1 + 1e-9


def test_the_bounds_hold_and_are_about_half_met_on_huber_functions():
    shares = [shares_of_the_bounds(np.eye(1), np.ones(1), w) for w in np.logspace(-3, 0, 200)]
    assert np.max(shares) <= 1 + 1e-9
    assert (np.max(shares, axis=0)[:2] > [0.42, 0.5]).all()


@pytest.mark.parametrize("make", [polyax.ogm_g, polyax.m_ogm_g])
def test_steps_past_the_last_change_nothing(make):
    problem = Ridge()
    points, _ = descend(make(2.0, 4), problem.full_gradient, problem.start, 8)
    assert (points[3] != points[2]).all()
    assert_same_bits(points[7], points[3])


@pytest.mark.parametrize(
    ("make", "instead"),
    [
        (polyax.g_tm, "m_ogm_g"),
        (lambda *constants: polyax.bs_svrg(*constants, 4), "acc_svrg_g"),
        (lambda *constants: polyax.bs_saga(*constants, 4), "acc_svrg_g"),
        (lambda *constants: polyax.bs_point_saga(*constants, 4), "acc_svrg_g"),
    ],
)
@pytest.mark.parametrize("mu", [0.0, 2.0])
def test_impossible_constants_name_a_method_that_fits(make, instead, mu):
    with pytest.raises(ValueError, match=instead):
        make(1.0, mu)
