"""The floor, the cap and the outlier rule of `auto`, each on the runs that need it."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets
from support import assert_close

import polyax
from polyax import regularizers

each_metric = pytest.mark.parametrize("metric", ["adam", "soap"])


def run(tx, start, loss, steps):
    """The last parameters and all the diagnostics, for a loss of the parameters and the step."""

    def step(carry, count):
        value, gradient = jax.value_and_grad(loss)(carry[0], count)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), polyax.diagnostics(state)

    (params, state), seen = jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))
    return polyax.eval_params(state, params), seen


@functools.partial(jax.jit, static_argnums=0)
def two_tasks(steps, period, phase, first=1.0):
    def loss(p, t):
        return jnp.where(t % period == phase, (p[1] - 30) ** 2, (p[0] - first) ** 2)

    return run(polyax.auto(steps), jnp.zeros(2), loss, steps)[0]


@pytest.mark.parametrize("period", [2, 4, 10])
def test_a_task_that_comes_in_turn_is_trained(period):
    for phase in (0, 1, period - 1):
        assert_close(two_tasks(1000, period, phase), np.array([1, 30]), 0.02)
    assert_close(two_tasks(1000, period, 1, first=0.0), np.array([0, 30]), 0.02)


def test_a_very_rare_task_is_trained():
    assert_close(two_tasks(100_000, 400, 399), np.array([1, 30]), 0.1)


@pytest.mark.slow
def test_a_task_with_a_far_larger_loss_does_not_ruin_a_shared_network():
    images, labels = datasets.load_digits(return_X_y=True)
    images, labels = jnp.float32(images / 16), jnp.asarray(labels)
    network = nn.Sequential([nn.Dense(48), nn.relu, nn.Dense(32), nn.relu, nn.Dense(11)])

    def losses(params, rows):
        outputs = network.apply(params, images[rows])
        first = optax.softmax_cross_entropy_with_integer_labels(outputs[:, :10], labels[rows])
        return first.mean(), jnp.mean((outputs[:, 10] - 10 * images[rows].max(axis=1)) ** 2)

    def final(key):
        def loss(params, t):
            own, task = jax.random.split(jax.random.fold_in(key, t))
            rows = jax.random.randint(own, (32,), 0, len(images))
            return jnp.where(jax.random.bernoulli(task, 0.8), *losses(params, rows))

        tx = polyax.auto(1000, preconditioner="adam")
        return losses(run(tx, network.init(key, images[:1]), loss, 1000)[0], slice(None))[0]

    assert jax.lax.map(final, jax.random.split(jax.random.key(0), 12)).max() < 0.5  # chance is 2.3


_RNG = np.random.default_rng(0)
ROWS, NOISE = np.float32(_RNG.standard_normal((600, 16, 8))), _RNG.standard_normal((600, 16))
SOLUTION = np.float32(_RNG.standard_normal(8))


def misfit(x, t, solution=SOLUTION, noise=0.1):
    return jnp.mean((jnp.asarray(ROWS)[t] @ (x - solution) + noise * jnp.float32(NOISE)[t]) ** 2)


@jax.jit
def regression(factors, solution=SOLUTION, noise=0.1):
    def loss(x, t):
        return factors[t] * misfit(x, t, solution, noise)

    return run(polyax.auto(600), jnp.zeros(8), loss, 600)


@given(st.sets(st.integers(20, 290), min_size=1, max_size=3), st.floats(6, 12))
def test_several_corrupt_batches_are_all_skipped(places, power):
    places = 2 * np.array(sorted(places))
    found, seen = regression(np.where(np.isin(np.arange(600), places), 10**power, 1.0))
    assert seen["outlier"][places].all()
    assert np.abs(found - SOLUTION).max() < 0.02


@pytest.mark.parametrize("power", [3, 9, 12])
def test_a_corrupt_first_batch_is_forgotten_and_hides_no_later_one(power):
    def error(*places):
        found, _ = regression(10.0 ** (power * np.isin(np.arange(600), places)))
        return np.abs(found - SOLUTION).max()

    assert error(0) < 1.1 * error() < 0.01
    assert error(0, 300) < 1.1 * error(300)  # at 1e3, the later one is too mild to be skipped


def test_a_gradient_that_a_constraint_holds_back_does_not_chill_the_rest():
    tx, goal = polyax.auto(600, regularizer=regularizers.nonnegative()), 5 * abs(SOLUTION)
    start = jnp.zeros(8), jnp.zeros(20)
    found, _ = run(tx, start, lambda x, t: misfit(x[0], t, goal) + 1e4 * x[1].sum(), 600)
    assert np.abs(found[0] - goal).max() < 0.02


def test_large_parameters_train_under_a_constraint():
    tx = polyax.auto(600, regularizer=regularizers.nonnegative())
    found, _ = run(tx, jnp.full(8, 1e4), lambda x, t: misfit(x, t, 2e4 + SOLUTION), 600)
    assert np.abs(found - 2e4 - SOLUTION).max() < 0.1


def test_a_weak_penalty_does_not_erase_an_entry_that_waits_for_its_gradient():
    tx = polyax.auto(600, regularizer=regularizers.l1(1e-6))
    found, _ = run(tx, (jnp.zeros(8), jnp.ones(2)), lambda x, t: misfit(x[0], t), 600)
    assert found[1].min() > 0.5


def test_a_distant_solution_is_found_without_momentum():
    tx = optax.chain(polyax.precondition_by_adam(), polyax.progress_step(200))
    assert np.abs(run(tx, jnp.array([3e4, -4e4]), lambda x, _: x @ x, 200)[0]).max() < 100


@pytest.mark.parametrize("distance", [1e2, 1e4, 1e6, 1e9])
def test_the_cap_lets_a_distant_solution_be_found(distance):
    found, seen = regression(np.ones(600), distance * SOLUTION, 0.0)
    assert seen["capped"].any()
    assert_close(found / distance, SOLUTION, 1e-3)


@pytest.mark.parametrize("start", [jnp.zeros(3), jnp.zeros((2, 3))], ids=["vector", "matrix"])
def test_a_short_run_reaches_a_distant_solution(start):
    found, _ = run(polyax.auto(100), start, lambda x, _: jnp.sum((x - 1e4) ** 2), 100)
    # The matrix's gradient has rank one, so rounding picks the rest of SOAP's basis. Over 200
    # distances near this one, its worst error is 2.4%, and the vector's 0.04%.
    assert_close(found, start + 1e4, 4e-2 if start.ndim == 2 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("packed", [False, True], ids=["two leaves", "one vector"])
@pytest.mark.parametrize("groups", [1, 20])
def test_a_distant_mean_does_not_throw_a_log_scale_away(packed, groups):
    readings = np.float32(1000 + 5 * np.random.default_rng(0).standard_normal((50, groups)))

    def fit(key):
        def negative_elbo(params, t):
            mean, log_spread = jnp.split(params, 2) if packed else params
            draw = jax.random.normal(jax.random.fold_in(key, t), (groups,))
            errors = (readings - mean - jnp.exp(log_spread) * draw) / 5
            return jnp.sum(errors**2) / 2 - log_spread.sum()

        start = jnp.zeros(2 * groups) if packed else (jnp.zeros(groups), jnp.zeros(groups))
        found = run(polyax.auto(2000), start, negative_elbo, 2000)[0]
        return jnp.split(found, 2) if packed else found

    means, log_spreads = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 48))
    right = np.abs(means - readings.mean(axis=0)) < 0.5
    right &= np.abs(log_spreads - np.log(5 / 50**0.5)) < 0.3
    assert right.all()


@pytest.mark.parametrize("shape", [(6,), (3, 2)])
@pytest.mark.slow
def test_the_cap_keeps_constraints_and_zeros(shape):
    goal = np.float32([900, -900, 0.2, 500, -0.3, 700]).reshape(shape)

    def fit(regularizer):
        tx, start = polyax.auto(400, regularizer=regularizer), jnp.zeros(shape)
        found, seen = run(tx, start, lambda x, _: jnp.sum((x - goal) ** 2) / 2, 400)
        assert seen["capped"].any()
        return found

    sparse = fit(regularizers.l1(1.0))
    assert ((sparse == 0) == (abs(goal) < 1)).all()
    assert_close(sparse, (abs(goal) > 1) * (goal - np.sign(goal)), 1e-3)
    assert_close(fit(regularizers.box(100.0, 600.0)), np.clip(goal, 100, 600), 1e-3)
    assert_close(fit(regularizers.l2_ball(500.0)), 500 * goal / np.linalg.norm(goal), 2e-2)


@each_metric
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
def test_half_precision_parameters_train(metric, dtype):
    inputs = jax.random.normal(jax.random.key(0), (128, 4))
    model = nn.Sequential(
        [nn.Dense(32, param_dtype=dtype), jnp.tanh, nn.Dense(1, param_dtype=dtype)]
    )

    def loss(params, _):
        return jnp.mean((model.apply(params, inputs)[:, 0] - jnp.sin(inputs.sum(axis=1))) ** 2)

    start = model.init(jax.random.key(1), inputs)
    found, seen = run(polyax.auto(500, preconditioner=metric), start, loss, 500)
    assert loss(found, 0) < 0.006
    assert seen["at_floor"][:50].any()


@pytest.mark.slow
def test_updates_that_rounding_swallows_are_reported():
    def share(dtype):
        start = jnp.full(4, 300.0, dtype)  # where bfloat16 has steps of 2
        tx = polyax.auto(20, scale=1e-3)
        return run(tx, start, lambda x, _: jnp.sum(jnp.float32(x) ** 2), 20)[1]["rounded_away"][-2]

    assert (share(jnp.bfloat16), share(jnp.float32)) == (1, 0)


def test_the_floor_lifts_a_rate_that_noise_in_the_loss_keeps_low():
    """Most of the gradient's norm is noise, as in a pretrained network with batch norm."""

    def loss(x, t):
        noise = 30 * jax.random.normal(jax.random.fold_in(jax.random.key(0), t), x.shape)
        return jnp.mean((x - 0.5) ** 2 + noise * (x - jax.lax.stop_gradient(x)) / 10)

    found, seen = run(polyax.auto(300, preconditioner="adam"), jnp.ones((100, 100)), loss, 300)
    assert np.abs(found.mean() - 0.5) < 0.02
    labels = [text.get_text() for text in polyax.plot.step_sizes(seen).get_legend().get_texts()]
    assert "rate at its floor" in labels
