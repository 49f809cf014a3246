import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from sums import Ridge, descend
from support import assert_close, assert_same_bits

import polyax
from polyax._base import random_keys

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_the_step_and_the_distribution_of_the_perturbation():
    gradient, start = jnp.array([3.0, 0.0, 4.0, 0.0]), jnp.ones(4)

    def first(key):
        tx = polyax.ingd(0.5, 0.25, 0.9, 0.1, 10, seed=key)
        updates, state = tx.update(gradient, tx.init(start), start)
        return updates, state.iterate - start

    updates, steps = jax.device_get(jax.vmap(first)(jax.random.split(jax.random.key(0), 4000)))
    assert_close(steps[0], -gradient / (4 * 5 + 2), 1e-12)
    # Only if the perturbation is orthogonal to the step is this the uniform place on the segment.
    place = updates @ steps[0] / (steps[0] @ steps[0])
    assert 0 <= place.min() <= place.max() <= 1
    assert scipy.stats.kstest(place, "uniform").pvalue > 0.01
    # Three of the five coordinates of a uniform point on the sphere are left.
    sideways = (updates / place[:, None] - steps) / 0.1
    assert scipy.stats.kstest((sideways**2).sum(axis=1), scipy.stats.beta(1.5, 1).cdf).pvalue > 0.01
    assert_close(np.cov(sideways.T), (np.eye(4) - np.outer(gradient, gradient) / 25) / 5, 0.015)


@pytest.mark.parametrize(
    ("eps", "delta", "bound", "gap"), [(0.5, 0.3, 1.5, 2.0), (1.9, 3.0, 2.0, 0.1)]
)
def test_the_settings_are_those_of_algorithm_14(eps, delta, bound, gap):
    beta, log = 1 - eps**2 / (64 * bound**2), np.log(16 * bound / eps)
    omega = (1 / (1 - beta) - 1 / np.log(1 / beta)) * log
    p, q = 64 * bound**2 / (delta * eps**2) * log, 256 * bound**3 / (delta * eps**2) * log
    steps = 2**16 * bound**3 * gap * log / (eps**4 * delta) * max(1, bound * delta / (8 * gap))
    expected = {
        "learning_rate": 1 / q,
        "max_step": 1 / p,
        "momentum": beta,
        "perturbation": min(omega / p, eps**2 / (510 * q * (bound + bound))),  # L₀ = G
        "num_steps": np.ceil(steps),
        "lag": np.ceil(log / np.log(1 / beta)),
    }
    assert polyax.ingd_settings(eps, delta, bound, gap) == pytest.approx(expected, 1e-10, abs=0)


def draws(data):
    """The normal vector in d + 1 dimensions and the uniform number of the step from a key."""
    data, key = random_keys.split(data)
    first, last = jax.random.split(key)
    normal = jnp.append(jax.random.normal(first, (5,)), jax.random.normal(last))
    return normal, random_keys.uniform(data, (), float)[1]


def test_it_follows_algorithm_14():
    problem, p, q, beta, zeta = Ridge(), 4.0, 2.0, 0.7, 0.05
    tx, order = polyax.ingd(1 / q, 1 / p, beta, zeta, 30), problem.order(31)
    points, states, _ = jax.device_get(problem.run(tx, order[:-1]))
    keys = np.vstack([tx.init(problem.start).key, states.key[:-1]])
    normals, places = jax.device_get(jax.jit(jax.vmap(draws))(keys))
    x, m = problem.start, problem.gradient(problem.start, order[0])
    for t in range(30):
        following = x - m / (p * np.linalg.norm(m) + q)
        v, step = normals[t, :-1] / np.linalg.norm(normals[t]), x - following
        b = v - v @ step / (step @ step) * step
        y = x + places[t] * (following + zeta * b - x)
        x, m = following, beta * m + (1 - beta) * problem.gradient(y, order[t + 1])
        assert_close((points[t], states.iterate[t]), (y, x), 1e-12)


def test_the_answer_lags_behind_a_uniform_step():
    """Under a gradient of −1 every step is 1 long, so that x_t = t."""

    def answer(key):
        tx = polyax.ingd(2.0, 2.0, 0.5, 0.0, 8, lag=3, seed=key)

        def step(_, carry):
            updates, state = tx.update(-jnp.ones(()), carry[1], carry[0])
            return carry[0] + updates, state

        point, state = jax.lax.fori_loop(0, 12, step, (jnp.ones(()), tx.init(jnp.ones(()))))
        return polyax.eval_params(state, point)

    answers = jax.jit(jax.vmap(answer))(jax.random.split(jax.random.key(0), 4000))
    found = np.bincount(np.rint(answers).astype(int)) / 4000
    assert_close(found, np.bincount([max(1, i - 3) for i in range(1, 9)]) / 8, 0.02)


def kinked(x):
    """Nonsmooth and not convex, and no gradient is shorter than 0.35."""
    return (jnp.abs(x[0] - 1) / 2 + jnp.abs(x[1] - 2 * jnp.abs(x[0]) + 1)) / 3


def goldstein_distance(point, radius):
    """From above: the shortest convex combination of the gradients at some points nearby."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (2000, 2)) * radius / 2**0.5
    gradients = np.unique(jax.vmap(jax.grad(kinked))(point + offsets), axis=0)
    system = np.vstack([gradients.T, np.full(len(gradients), 1e4)])
    return scipy.optimize.nnls(system, [0, 0, 1e4])[1]


def test_it_reaches_a_goldstein_stationary_point_with_the_users_constants():
    start, tx = np.array([2.0, -1.0]), polyax.ingd(0.005, 0.01, 0.9, 1e-4, 2**30)
    answer = descend(tx, jax.grad(kinked), start, 30_000)[1][-1]
    assert goldstein_distance(start, 0.05) > 0.3
    assert goldstein_distance(answer, 0.05) < 0.01


def test_it_reaches_one_with_the_theorems_constants():
    start, settings = jnp.array([1.5, 1.0]), polyax.ingd_settings(0.85, 0.2, 0.9, 0.42)
    tx = polyax.ingd(**settings)

    def step(_, carry):
        updates, state = tx.update(jax.grad(kinked)(carry[0]), carry[1], carry[0])
        return carry[0] + updates, state

    point, state = jax.lax.fori_loop(0, settings["num_steps"], step, (start, tx.init(start)))
    assert goldstein_distance(start, 0.2) > 0.85
    assert goldstein_distance(polyax.eval_params(state, point), 0.2) <= 0.85


def test_steps_past_the_last_leave_the_answer_alone():
    points, answers = descend(polyax.ingd(0.1, 0.1, 0.5, 0.01, 5), jax.grad(kinked), [3.0, 0.0], 12)
    assert_same_bits(answers[4], answers[-1])
    assert (points[-1] != points[4]).all()
