"""The Polyak family against the paper's algorithms, written out in NumPy, and against Optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, first_step, flat, regression, squared_error, train

import polyax

pytestmark = pytest.mark.usefixtures("x64")

START, BATCHES = regression()


def oracle(x, batch):
    residual = batch[0] @ x - batch[1]
    return np.mean(residual**2), 2 * batch[0].T @ residual / len(residual)


def at(setting, k):
    return float(setting(k - 1)) if callable(setting) else setting


def paper_momo(rate, beta=0.9, bound=0.0, decay=0.0, online=False, debias=False, metric=None):
    """Schaipp's Algorithms 12 to 17, with their biased sums. β = 0 gives Algorithm 11."""
    x, v, star, path = START, 0.0, at(bound, 1), []
    mean, d, gamma = 0.0, 0.0, 0.0
    for k, batch in enumerate(zip(*BATCHES, strict=True), start=1):
        f, g = oracle(x, batch)
        alpha, lam, floor = at(rate, k), at(decay, k), at(bound, k)
        if k == 1 and not debias:
            mean, d, gamma = f, g, g @ x
        mean = (1 - beta) * f + beta * mean
        gamma = (1 - beta) * g @ x + beta * gamma
        d = (1 - beta) * g + beta * d
        rho = 1 - beta**k if debias else 1.0
        v = 0.999 * v + 0.001 * ((g - d) ** 2 if metric == "adabelief" else g**2)
        v = v + 1e-8 * (metric == "adabelief")
        diagonal = 1e-8 + np.sqrt(v / (1 - 0.999**k)) if metric else 1.0
        h_lam = (1 + alpha * lam) * (mean - gamma) + d @ x
        norm, h = d @ (d / diagonal), h_lam / ((1 + alpha * lam) * rho)
        if not online:
            star = floor
        elif k > 1 and floor < 0 and h <= -1e-3 * floor:  # where the paper's halving would stall
            last = path[-1][-3] * norm / rho**2
            depth = (2 if f <= star else 1) * last if star >= h else min(h - star, 2 * last)
            star = max(h - depth, floor)
        elif (1 + alpha * lam) * rho * star >= h_lam:
            star = max(h_lam / (2 * (1 + alpha * lam) * rho), floor)
        zeta = max(h_lam - (1 + alpha * lam) * rho * star, 0) / norm
        tau = min(alpha / rho, zeta)
        if online:
            star = max((mean + d @ x - gamma - tau * norm / 2) / rho, floor)
        x = (x - tau * d / diagonal) / (1 + alpha * lam)
        path.append([*x, rho * tau, rho * zeta, star])
    return np.array(path)


def table(tx, params=START):
    points, seen = train(tx, params, BATCHES)
    columns = [seen[name] for name in ("step_size", "adaptive_step_size", "lower_bound")]
    return np.column_stack([jax.vmap(flat)(points), *columns])


def falling(first):
    return lambda count: first / (1.0 + jnp.asarray(count, float))


SETTINGS = [
    (0.02, 0.0, 0.0, False),
    (10.0, 0.0, 0.0, False),
    (1.0, -0.5, 0.1, False),
    (1.0, -3.0, 0.0, True),
    (0.3, 0.0, 0.2, True),
    (falling(2.0), falling(-1.0), falling(0.5), False),
]


@pytest.mark.parametrize(("rate", "bound", "decay", "online"), SETTINGS)
@pytest.mark.parametrize("kind", ["plain", "debiased", "adam", "adabelief"])
def test_momo_follows_the_paper(kind, rate, bound, decay, online):
    shared = {"lower_bound": bound, "weight_decay": decay, "adapt_lower_bound": online}
    if kind in ("plain", "debiased"):
        tx, metric = polyax.momo(rate, debias=kind == "debiased", **shared), None
    else:
        tx, metric = getattr(polyax, f"momo_{kind}")(rate, **shared), kind
    expected = paper_momo(rate, 0.9, bound, decay, online, kind != "plain", metric)
    assert_close(table(tx, {"a": START[:2], "b": START[2:]}), expected, 1e-9)


@pytest.mark.parametrize(("rate", "bound", "decay"), [s[:3] for s in SETTINGS])
def test_prox_sps_follows_the_paper(rate, bound, decay):
    assert_close(
        table(polyax.prox_sps(rate, decay, bound)), paper_momo(rate, 0, bound, decay), 1e-9
    )


@pytest.mark.parametrize(("rate", "c"), [(0.05, 1.0), (np.inf, 1.0), (1.0, 0.5)])
def test_sps_follows_the_paper(rate, c):
    x, path = START, []
    for batch in zip(*BATCHES, strict=True):
        f, g = oracle(x, batch)
        path.append(x := x - min(rate, f / (c * g @ g)) * g)
    assert_close(train(polyax.sps(rate, c=c), START, BATCHES)[0], np.array(path), 1e-9)


def test_prox_adagrad_follows_the_paper():
    x, squares, path = START, 0.0, []
    for batch in zip(*BATCHES, strict=True):
        g = oracle(x, batch)[1]
        squares = squares + g**2
        steps = 0.5 / (1e-10 + np.sqrt(squares))
        x = x - steps * g
        path.append(x := np.sign(x) * np.maximum(np.abs(x) - steps, 0))
    tx = polyax.prox_adagrad(0.5, polyax.regularizers.l1(1.0))
    assert np.any(np.array(path) == 0)
    assert_close(train(tx, START, BATCHES)[0], np.array(path), 1e-9)


@pytest.mark.parametrize(
    ("stages", "peer"),
    [
        ([], optax.sgd(0.05)),
        ([polyax.average_model(debias=True), polyax.precondition_by_adam()], optax.adam(0.05)),
        ([polyax.precondition_by_adam(), polyax.average_model(debias=True)], optax.adam(0.05)),
        (
            [polyax.average_model(debias=True), polyax.precondition_by_adabelief()],
            optax.adabelief(0.05, eps=1e-8, eps_root=1e-8),
        ),
        ([polyax.precondition_by_adagrad(1e-30)], optax.adagrad(0.05, 0.0, 0.0)),
    ],
)
def test_linear_step_gives_the_classical_optimizers(stages, peer):
    ours = optax.chain(*stages, polyax.linear_step(0.05))
    assert_close(train(ours, START, BATCHES)[0], train(peer, START, BATCHES)[0], 1e-9)


@pytest.mark.parametrize("name", ["momo", "momo_adam"])
@pytest.mark.parametrize("rate", [0.01, 10.0])
def test_without_decay_optax_agrees(name, rate):
    ours, theirs = getattr(polyax, name)(rate), getattr(optax.contrib, name)(rate)
    assert_close(train(ours, START, BATCHES)[0], train(theirs, START, BATCHES)[0], 1e-6)


def test_weight_decay_divides_the_gradient_term_too():
    x = jnp.array([1.0, 2.0, 3.0])
    after, _ = first_step(polyax.momo(1.0, weight_decay=0.1), x, 2 * x, value=x @ x)
    assert_close(after, np.array([0.5, 1.0, 1.5]), 1e-12)


def test_weight_decay_reaches_the_ridge_solution():
    features, targets = BATCHES[0].reshape(-1, 5), BATCHES[1].ravel()
    n, decay = len(targets), 2.0
    ridge = np.linalg.solve(
        2 * features.T @ features / n + decay * np.eye(5), 2 * features.T @ targets / n
    )
    points, _ = train(
        polyax.momo(0.1, weight_decay=decay),
        START,
        np.zeros(600),
        lambda x, _: squared_error(x, (features, targets)),
    )
    assert_close(points[-1], ridge, 1e-9)


def test_the_model_stays_right_when_a_later_transformation_changes_the_update():
    points, seen = train(optax.chain(polyax.momo(np.inf), optax.scale(0.3)), START, BATCHES)
    visited = np.vstack([START, points[:-1]])
    values, gradients = zip(*map(oracle, visited, zip(*BATCHES, strict=True)), strict=True)
    weights = 0.1 * 0.9 ** np.arange(len(visited))[::-1]
    weights[0] *= 10
    height = weights @ (values + np.sum(np.array(gradients) * (visited[-1] - visited), axis=1))
    slope = weights @ np.array(gradients)
    assert height > 0
    assert_close(seen["step_size"][-1], height / (slope @ slope), 1e-9)
