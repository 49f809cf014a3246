"""The accelerated methods for finite sums against their theorems (Zhou, 2022)."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from sums import Ridge
from support import assert_close, assert_same_bits

import polyax
from polyax._accelerated import rates
from polyax._base import random_keys

pytestmark = pytest.mark.usefixtures("x64")


def square(x):
    return (x**2).sum(axis=-1)


def assert_contracts(lyapunov, factor):
    """The mean over seeds falls by `factor` from each entry to the next, within its own error."""
    excess = lyapunov[:, 1:] - factor * lyapunov[:, :-1]
    assert (excess.mean(axis=0) <= 3 * excess.std(axis=0) / len(excess) ** 0.5).all()
    assert lyapunov[:, -1].mean() <= factor ** (lyapunov.shape[1] - 1) * lyapunov[:, 0].mean()


def positive_root(*coefficients):
    return np.roots(coefficients).real.max()


@pytest.mark.parametrize(
    ("setting", "mu"),
    [("numerical", 1e-3), ("numerical", 0.1), ("analytic", 1e-3), ("well_conditioned", 0.1)],
)
def test_bs_svrg_meets_theorem_2(setting, mu):
    problem, m = Ridge(mu=mu), 16
    bound, kappa, c = problem.smoothness, problem.smoothness / mu, 2 + 3**0.5
    if setting == "analytic":
        alpha, root = (c * m * mu * bound) ** 0.5 - mu, (c * m * kappa) ** 0.5
        share = (1 - 1 / (c * kappa)) * root / (root + kappa - 1)
    elif setting == "well_conditioned":
        alpha, share = 1.5 * bound - mu, (1 - 1 / (6 * m)) * 3 * kappa / (5 * kappa - 2)
    else:
        alpha = scipy.optimize.brentq(
            lambda a: (1 + mu / a) ** (2 * m) * (bound - mu) / (a + bound) - 1, mu, 100, xtol=1e-15
        )
        share = (alpha + mu) / (alpha + bound)
    descent = share / mu - alpha * (1 - share) / (mu * (bound - mu))
    assert_close([*rates.bs_svrg(bound, mu, m, setting)], [alpha, mu, share, descent], 1e-9)

    def make(key):
        return polyax.bs_svrg(bound, mu, m, setting=setting, output="iterate", seed=key)

    _, states, leaders = problem.runs(make, 1 + 10 * m, 300)
    growth, anchors = (1 + mu / alpha) ** 2, states.anchor.point[:, ::m]
    weight = alpha**2 * (1 - share) * growth**m / (growth ** np.arange(m)).sum() / (bound - mu)
    shifted = problem.gap(anchors) - mu / 2 * square(anchors - problem.solution)
    factor = 0.5 if setting == "well_conditioned" else growth**-m  # as Proposition 2.2 has it
    assert_contracts(shifted + weight / 2 * square(leaders[:, ::m] - problem.solution), factor)


def test_bs_svrg_follows_algorithm_2():
    problem, m = Ridge(mu=0.1), 4
    alpha, mu, tau_x, tau_z = rates.bs_svrg(problem.smoothness, 0.1, m, "numerical")
    order = problem.order(1 + 6 * m)
    points, states, _ = problem.run(polyax.bs_svrg(problem.smoothness, mu, m), order)
    z = anchor = problem.start
    expected = []
    for epoch, chosen in zip(order[1:].reshape(-1, m), states.chosen[:-1:m].tolist(), strict=True):
        full = problem.full_gradient(anchor)
        for i in epoch:
            y = tau_x * z + (1 - tau_x) * anchor + tau_z * (mu * (anchor - z) - full)
            estimate = problem.gradient(y, i) - problem.gradient(anchor, i) + full
            z = (alpha * z + mu * y - estimate) / (alpha + mu)
            expected.append(y)
        anchor = expected[chosen - m]
    assert_close(points[:-1], np.array(expected), 1e-10)


def test_bs_svrg_draws_its_anchor_with_the_theorems_weights():
    problem = Ridge(mu=1.0)
    points, states, answers = problem.runs(
        lambda key: polyax.bs_svrg(2.0, 1.0, 3, seed=key), 4, 4000
    )
    chosen = square(points[:, :3] - answers[:, 3:]) < 1e-24
    weights = (1 + 1 / rates.bs_svrg(2.0, 1.0, 3, "numerical").stiffness) ** (2 * np.arange(3))
    assert_close(chosen.mean(axis=0), weights / weights.sum(), 0.02)
    assert_same_bits(answers, states.anchor.point)


@pytest.mark.parametrize("mu", [1e-3, 0.1])
def test_bs_saga_meets_theorem_a_3_1(mu):
    problem = Ridge(mu=mu)
    bound, n, kappa = problem.smoothness, problem.count, problem.smoothness / mu
    alpha = mu * positive_root(1, 3 - 2 * n, 3 - n - 2 * n * kappa, 1 - n * kappa)
    assert_close(rates.balanced(bound, mu, 1.0, 1 / n).stiffness, alpha, 1e-9)
    points, states, _ = problem.runs(lambda _: polyax.bs_saga(bound, mu, n), 200, 300)
    shifted = (((states.table - problem.solution) * problem.rows).sum(axis=-1) ** 2).mean(-1) / 2
    weight = (alpha + mu) ** 2 / ((alpha + bound) * n)
    lyapunov = shifted + weight / 2 * square(points - problem.solution)
    assert_contracts(lyapunov[:, ::10], (1 + mu / alpha) ** -20)


@pytest.mark.parametrize("mu", [1e-3, 0.1])
def test_bs_point_saga_meets_theorem_3(mu):
    problem = Ridge(mu=mu)
    bound, n, kappa = problem.smoothness, problem.count, problem.smoothness / mu
    alpha = mu * positive_root(2, 6 - 4 * n, 6 - 4 * n - 2 * n * kappa, 2 - n - n * kappa)
    assert_close(rates.bs_point_saga(bound, mu, n), alpha, 1e-9)
    points, states, _ = problem.runs(lambda _: polyax.bs_point_saga(bound, mu, n), 200, 300)
    final = (problem.rows @ problem.solution - problem.targets)[:, None] * problem.rows
    weight = n / alpha**2 + 2 * (alpha + mu) * (n - 1) / (alpha**2 * (bound - mu))
    lyapunov = weight * square(states.table - final).mean(-1) + square(points - problem.solution)
    assert_contracts(lyapunov[:, ::10], (1 + mu / alpha) ** -20)


def test_bs_saga_follows_algorithm_15():
    problem, expected = Ridge(mu=0.1), []
    bound, n, order = problem.smoothness, problem.count, problem.order(40)
    alpha, mu, tau_x, _ = rates.balanced(bound, 0.1, 1.0, 1 / n)
    tau_z = tau_x / mu - alpha * (1 - tau_x) / (mu * (bound - mu))
    z, table = problem.start, np.tile(problem.start, (n, 1))
    for i in order:
        gradients = np.array([problem.gradient(point, j) for j, point in enumerate(table)])
        centre, mean = table.mean(axis=0), gradients.mean(axis=0)
        new = tau_x * z + (1 - tau_x) * table[i] + tau_z * (mu * (centre - z) - mean)
        estimate = problem.gradient(new, i) - gradients[i] + mean - mu * (centre - table[i])
        table[i] = new
        expected.append(z := (alpha * z + mu * new - estimate) / (alpha + mu))
    assert_close(problem.run(polyax.bs_saga(bound, mu, n), order)[0], np.array(expected), 1e-10)


def test_bs_point_saga_follows_algorithm_3():
    problem, mu, expected = Ridge(mu=0.1), 0.1, []
    bound, n, order = problem.smoothness, problem.count, problem.order(40)
    alpha = rates.bs_point_saga(bound, mu, n)
    x, table, gradients = problem.start, np.zeros((n, 5)), np.zeros((n, 5))
    for i in order:
        shift = gradients[i] - gradients.mean(axis=0) + mu * (table.mean(axis=0) - table[i])
        expected.append(x := problem.prox(x + shift / alpha, 1 / alpha, i))
        table[i], gradients[i] = x, problem.gradient(x, i)
    tx = polyax.bs_point_saga(bound, mu, n)
    assert_close(problem.run(tx, order)[0], np.array(expected), 1e-10)


FLAT = Ridge(30, mu=0.0)
RADIUS = square(FLAT.start - FLAT.solution)


@pytest.mark.parametrize("setting", ["single_stage", "two_stage"])
def test_acc_svrg_g_follows_algorithm_6_at_the_rates_of_theorems_6_and_7(setting):
    def make(key):
        return polyax.acc_svrg_g(1.0, 30, setting=setting, output="sampled", seed=key)

    points, states, samples = FLAT.runs(make, 3001, 40)
    k, anchors = np.arange(3000), states.anchor.point
    chances = np.maximum(6 / (k + 8), 1 / 30) if setting == "two_stage" else np.full(3000, 1 / 30)
    taus = 3 / (chances * (k + 8)) if setting == "two_stage" else 3 / (k / 30 + 6)
    leader, order = FLAT.start, FLAT.order((40, 3001))[0, 1:]
    for tau, i, anchor, point in zip(taus[:200], order, anchors[0], points[0], strict=False):
        y = tau * leader + (1 - tau) * (anchor - FLAT.full_gradient(anchor))
        assert_close(point, y, 1e-9)
        estimate = FLAT.gradient(y, i) - FLAT.gradient(anchor, i) + FLAT.full_gradient(anchor)
        leader = leader - (1 - tau) / tau * estimate
    moved = (anchors[:, 1:] != anchors[:, :-1]).any(axis=-1)
    assert_close(moved.sum() / 40 / chances.sum(), 1, 0.03)

    scale = 30 * RADIUS + (setting == "single_stage") * 30**2 * FLAT.gap(FLAT.start)
    for steps in (300, 1000, 3000):
        assert FLAT.gap(anchors[:, steps]).mean() <= 24 * scale / (steps + 7) ** 2
        assert square(FLAT.full_gradient(samples[:, steps])).mean() <= 200 * 30 * scale / steps**3


def test_acc_svrg_g_samples_its_anchors_with_the_theorems_weights():
    def make(key):
        return polyax.acc_svrg_g(9.0, 1, setting="single_stage", output="sampled", seed=key)

    _, states, samples = Ridge(1, mu=0.1).runs(make, 7, 4000)  # with one term, each anchor is new
    chosen = (states.anchor.point[:, :-1] == samples[:, -1:]).all(axis=-1)
    weights = (3 / (np.arange(6) + 6)) ** -2
    assert_close(chosen.mean(axis=0), weights / weights.sum(), 0.015)


def test_acc_svrg_g_meets_theorem_8_and_stops():
    _, states, answers = FLAT.runs(
        lambda key: polyax.acc_svrg_g(1.0, 30, setting="low_accuracy", seed=key), 500, 300
    )
    assert states.finished[:, 400].all()
    assert_same_bits(answers[:, 400], answers[:, -1])
    assert FLAT.gap(answers[:, -1]).mean() <= min(RADIUS / (31**0.5 + 1), FLAT.gap(FLAT.start) / 2)
    assert square(FLAT.full_gradient(answers[:, -1])).mean() <= 1.6 * RADIUS / (31**0.5 + 1)


def algorithm_7(problem, bound, beta, condition, samples):
    """y, x̃ and δ at every inner step, for pairs of an index and a uniform number."""
    delta, p, origin = bound, 1 / problem.count, problem.start
    while True:
        a = np.polynomial.Polynomial([0, 1])
        cubic = a**2 * (a + bound + delta) - (bound + (1 - p) * (a + delta)) * (a + delta) ** 2
        alpha = cubic.roots().real.max()
        tau_x = (alpha + delta) / (alpha + bound + delta)
        tau_z = tau_x / delta - alpha * (1 - tau_x) / (delta * bound)
        shared = bound * alpha**2 * p / (bound + (1 - p) * (alpha + delta))
        c_idc, c_ifc = bound**2 + shared, 2 * bound + 2 * shared / delta
        enough = c_idc**0.5 / delta if condition == "distance" else (c_ifc / (2 * delta)) ** 0.5
        z = anchor = origin
        for k in itertools.count():
            full = problem.full_gradient(anchor) + delta * (anchor - origin)
            y = tau_x * z + (1 - tau_x) * anchor + tau_z * (delta * (anchor - z) - full)
            yield y, anchor, delta
            i, coin = next(samples)
            change = problem.gradient(y, i) - problem.gradient(anchor, i) + delta * (y - anchor)
            z = (alpha * z + delta * y - change - full) / (alpha + delta)
            anchor = y if coin < p else anchor
            if (1 + delta / alpha) ** k >= enough:
                break
        delta /= beta


@pytest.mark.parametrize("condition", ["distance", "value"])
def test_r_acc_svrg_g_follows_algorithm_7(condition):
    problem = Ridge(mu=0.0)
    tx, order = polyax.r_acc_svrg_g(1.5, 8, 1e-9, condition=condition, factor=3), problem.order(400)
    points, states, answers = problem.run(tx, order)
    coins = jax.jit(jax.vmap(lambda key: random_keys.uniform(key, (), float)[1]))(states.key)
    # The first update only takes the full gradient at the start.
    steps = algorithm_7(problem, 1.5, 3, condition, zip(order[1:], np.asarray(coins), strict=False))
    expected = [np.array(column) for column in zip(*itertools.islice(steps, 400), strict=True)]
    assert len(set(expected[2])) >= 4
    assert_close([points, answers, states.round.strength], expected, 1e-9)


@pytest.mark.parametrize("condition", ["distance", "value"])
def test_r_acc_svrg_g_stops_at_a_small_gradient(condition):
    tx = polyax.r_acc_svrg_g(1.0, 30, 1e-3, condition=condition)
    points, states, answers = FLAT.run(tx, FLAT.order(60_000))
    norms = square(FLAT.full_gradient(np.asarray(answers))) ** 0.5
    end = np.argmax(polyax.diagnostics(states)["finished"])
    assert norms[end] <= 1e-3 < norms[:end].min()
    assert_close(points[-1], answers[end], 1e-15)


def test_bs_saga_converges_from_other_parameters_than_init_saw():
    problem = Ridge(mu=0.01)
    tx = polyax.bs_saga(problem.smoothness, 0.01, problem.count)
    points, *_ = problem.run(tx._replace(init=lambda x: tx.init(0 * x)), problem.order(3000))
    assert_close(points[-1], problem.solution, 1e-9)


def test_the_well_conditioned_setting_is_refused_elsewhere():
    with pytest.raises(ValueError, match="numerical"):
        polyax.bs_svrg(1.0, 1e-5, 100, setting="well_conditioned")
