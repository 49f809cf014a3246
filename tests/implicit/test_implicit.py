"""`prox_linear` and `snspp`, whose steps are convex problems of their own."""

import cvxpy as cp
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from convex import CASES, LOSSES, SHAPES, draw, minimize, targets_for
from sums import Ridge
from support import assert_close, first_step, flat

import polyax
from polyax import losses, regularizers
from polyax._base import versions

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", LOSSES)
def test_a_step_is_exact_for_every_loss(name):
    (loss, convex), rng = LOSSES[name], np.random.default_rng(1)
    features, targets = rng.standard_normal((6, 9)), targets_for(name, rng.standard_normal(6))
    start = rng.standard_normal((9, 3) if name == "cross_entropy" else 9)
    y = cp.Variable(start.shape)
    minimize(
        cp.sum(convex(features @ y, targets)) / 6
        + 0.1 * cp.sum(cp.abs(y))
        + cp.sum_squares(y - start) / 20
    )
    tx = polyax.prox_linear(10.0, loss, regularizers.l1(0.1), tolerance=0.0)
    model = jnp.asarray(features).__matmul__
    point, state = first_step(tx, jnp.asarray(start), None, model_fn=model, targets=targets)
    assert_close(point, y.value)
    assert polyax.diagnostics(state)["newton_failures"] == 0
    assert 0 < polyax.diagnostics(state)["newton_iterations"] < 50


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_step_is_exact_for_every_regularizer_and_a_nonlinear_model(name):
    (regularizer, convex), start, rng = CASES[name], draw(1), np.random.default_rng(2)
    features, targets = rng.standard_normal((5, 32)) / 6, rng.standard_normal(5)
    outputs = np.tanh(features @ np.asarray(flat(start)))
    ys = [cp.Variable(shape) for shape in SHAPES]
    move = cp.hstack([cp.vec(y - x, order="C") for y, x in zip(ys, start, strict=True)])
    linearized, (penalty, constraints) = (
        outputs + (1 - outputs**2)[:, None] * features @ move,
        convex(ys),
    )
    minimize(
        20 * cp.sum_squares(linearized - targets) / 5 + penalty + cp.sum_squares(move), constraints
    )

    tx = polyax.prox_linear(0.5, losses.squared(), regularizer, tolerance=0.0)
    batch = {"model_fn": lambda x: jnp.tanh(features @ flat(x)), "targets": targets}
    point, _ = jax.jit(lambda x: first_step(tx, x, None, sample_weight=np.full(5, 20), **batch))(
        start
    )
    assert_close(point, [y.value for y in ys])


def test_a_weakly_convex_step_is_stationary_for_its_convexified_model():
    loss, features, targets = (
        losses.student_t(0.5),
        np.random.default_rng(0).standard_normal((6, 4)),
        3 * np.random.default_rng(0).random(6),
    )
    tx, model = polyax.prox_linear(5.0, loss, tolerance=0.0), jnp.asarray(features).__matmul__
    point, _ = first_step(tx, jnp.zeros(4), None, model_fn=model, targets=targets)
    outputs = features @ np.asarray(point)
    slopes = 2 * (outputs - targets) / (0.5 + (outputs - targets) ** 2) + outputs / 2
    assert_close(slopes @ features / 6, -point / 5, 1e-10)


def follow(tx, problem, batches):
    rows, targets = jnp.asarray(problem.rows), jnp.asarray(problem.targets)

    def step(carry, batch):
        updates, state = tx.update(
            None,
            carry[1],
            carry[0],
            model_fn=rows[batch].__matmul__,
            targets=targets[batch],
            full_grad_fn=lambda x: 2 * problem.full_gradient(x),
        )
        return (carry[0] + updates, state), carry[0] + updates

    start = jnp.asarray(problem.start)
    return jax.lax.scan(step, (start, tx.init(start)), batches)[1]


@pytest.mark.parametrize(("snapshot", "reduced"), [("last", 1), ("average", 1), ("last", 0)])
def test_snspp_follows_algorithm_7(snapshot, reduced):
    problem = Ridge(20, mu=0.0)
    x, batches, expected = problem.start, problem.order((12, 6)), []
    for period in batches.reshape(-1, 3, 6):
        anchor = x
        for batch in period:
            rows, targets = problem.rows[batch], problem.targets[batch]
            shift = 2 * problem.full_gradient(anchor) - (rows @ anchor - targets) @ rows / 3
            system, side = rows.T @ rows / 3 + np.eye(5) / 2, targets @ rows / 3 + x / 2
            expected.append(x := np.linalg.solve(system, side - reduced * shift))
        if snapshot == "average":
            x = expected[-1] = np.mean(expected[-3:], axis=0)
    options = {"snapshot": snapshot, "variance_reduction": bool(reduced), "tolerance": 0.0}
    tx = polyax.snspp(2.0, losses.squared(), period=3, **options)
    assert_close(follow(tx, problem, batches), np.array(expected), 1e-9)


@pytest.mark.parametrize(("adaptive", "tolerance"), [(True, 1e-2), (False, 1e-10)])
def test_snspp_converges_at_a_constant_step_far_above_one_over_l(adaptive, tolerance):
    problem = Ridge(100, mu=0.0)
    tx = polyax.snspp(20.0, losses.squared(), tolerance=tolerance, adaptive_tolerance=adaptive)
    assert_close(follow(tx, problem, problem.order((400, 30)))[-1], problem.solution, 1e-8)


def test_a_step_is_exact_for_a_gradient_within_the_tolerance():
    rows = 3 * np.random.default_rng(0).standard_normal((9, 4))
    batch = {"model_fn": jnp.asarray(rows).__matmul__, "targets": np.ones(9)}

    def point(rate, tolerance):
        tx = polyax.prox_linear(rate, losses.logistic(), tolerance=tolerance)
        return first_step(tx, jnp.zeros(4), None, **batch)[0]

    rates, tolerances = np.repeat([0.01, 1.0, 100.0], 50), np.tile(np.logspace(-8, -1, 50), 3)
    x = np.asarray(jax.jit(jax.vmap(point))(rates, tolerances))
    errors = np.linalg.norm(x / rates[:, None] - 1 / (1 + np.exp(x @ rows.T)) @ rows / 9, axis=1)
    assert (errors <= tolerances * np.linalg.norm(rows.mean(axis=0) / 2)).all()


def test_a_failure_is_counted_and_goes_downhill():
    loss, features, labels = (
        losses.logistic(),
        jnp.asarray(np.random.default_rng(0).standard_normal((9, 4))),
        np.ones(9),
    )
    tx = polyax.prox_linear(1e3, loss, tolerance=0.0, max_iterations=1)
    point, state = first_step(tx, jnp.zeros(4), None, model_fn=features.__matmul__, targets=labels)
    assert polyax.diagnostics(state)["newton_failures"] == 1
    assert loss.value(features @ point, labels).mean() < np.log(2)


@pytest.mark.slow
def test_prox_linear_trains_a_flax_model_in_float32():
    with versions.enable_x64(False):
        model = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(3)])
        inputs = jax.random.normal(jax.random.key(0), (200, 2))
        labels = (inputs**2).sum(axis=1).clip(0, 2.5).astype(int)
        tx, params = (
            polyax.prox_linear(10.0, losses.cross_entropy(3)),
            model.init(jax.random.key(1), inputs),
        )

        def step(_, carry):
            batch = {"model_fn": lambda x: model.apply(x, inputs), "targets": labels}
            updates, state = tx.update(None, carry[1], carry[0], **batch)
            return optax.apply_updates(carry[0], updates), state

        params, state = jax.lax.fori_loop(0, 60, step, (params, tx.init(params)))
        assert (model.apply(params, inputs).argmax(axis=1) == labels).mean() > 0.95
        assert polyax.diagnostics(state)["newton_failures"] == 0


def test_what_is_missing_is_named():
    tx, x = polyax.snspp(1.0, losses.squared()), jnp.ones(2)
    arguments = {"model_fn": jnp.cumsum, "targets": x, "full_grad_fn": jnp.negative}
    for missing in arguments:
        with pytest.raises((TypeError, ValueError), match=missing):
            first_step(tx, x, x, **{k: v for k, v in arguments.items() if k != missing})
