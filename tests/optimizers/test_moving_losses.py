"""`auto` where the loss moves for other reasons than progress, and its limits on the rate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers.test_auto_bounds import run
from support import regression, squared_error, train

import polyax

STEPS = 1600


def noise(t, shape):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), t), shape)


@jax.jit
def rates(offsets, max_norm=jnp.inf, factors=1.0):
    """On gradients that are pure noise, of parameters that a spring holds near an rms of 1."""

    def loss(x, t):
        pull = noise(t, x.shape) * jnp.broadcast_to(factors, STEPS)[t]
        return offsets[t] + jnp.sum(pull * (x - jax.lax.stop_gradient(x))) + jnp.mean((x - 1) ** 2)

    tx = polyax.auto(STEPS, max_norm=jnp.minimum(max_norm, 1e30), weight_decay=0.1)
    return run(tx, jnp.ones(50), loss, STEPS)[1]["adaptive_step_size"]


@given(st.floats(0, 15), st.integers(20, 1000), st.integers(1, 600))
def test_a_loss_that_falls_by_itself_does_not_lift_the_rate(power, start, length):
    falling = -(10.0**power) * np.clip((np.arange(STEPS) - start) / length, 0, 1)
    assert rates(np.float32(falling)).max() < 0.5


@pytest.mark.parametrize("max_norm", [0.01, 7.0, 50.0])
def test_clipping_makes_it_no_bolder_where_gradients_spike(max_norm):
    offsets, spikes = np.float32(noise(0, (STEPS,))), np.arange(STEPS) % 20 == 19
    plain, clipped = (rates(offsets, x, np.float32(1 + 99 * spikes)) for x in (np.inf, max_norm))
    assert np.mean(clipped[spikes]) < 1.1 * np.mean(plain[spikes])


def test_a_leaf_with_a_steady_gradient_does_not_heat_one_whose_gradient_is_noise():
    tx, params = polyax.auto(STEPS), {"critic": jnp.full(20, 0.1), "policy": jnp.full(20, 0.1)}

    def step(carry, t):
        params, state = carry
        grads = {"critic": jnp.ones(20), "policy": 1e-2 * noise(t, (20,))}
        updates, state = tx.update(grads, state, params, value=-100.0 * t)
        return (optax.apply_updates(params, updates), state), updates

    updates = jax.lax.scan(step, (params, tx.init(params)), jnp.arange(100))[1]
    critic, policy = (np.median(np.abs(updates[name][50:])) for name in params)
    assert critic > 0.1
    assert policy < 0.01


def test_a_few_large_entries_do_not_set_the_rate_of_the_rest():
    def highest(start):
        def loss(x, t):
            return -1e3 * t + jnp.sum(noise(t, x.shape) * (x - jax.lax.stop_gradient(x)))

        return run(polyax.auto(STEPS), start, loss, 50)[1]["adaptive_step_size"].max()

    even = 0.1 * noise(99, (2000,))
    assert highest(even.at[:20].set(3)) < 1.5 * highest(even) < 0.6 * highest(3 * even)


@functools.partial(jax.jit, static_argnums=0)
def limited(steps, max_rate, scale):
    tx = polyax.auto(steps, max_rate=max_rate, scale=scale)
    return run(tx, jnp.zeros(3), lambda x, _: jnp.sum((x - 1e3) ** 2), 200)[1]["step_size"]


@given(st.sampled_from([200, None]), st.floats(-7, -2), st.sampled_from([0.3, 1.0, 30.0]))
def test_the_rate_reaches_max_rate_and_never_exceeds_it(steps, power, scale):
    assert 0.8 < limited(steps, 10.0**power, scale).max() / 10.0**power < 1 + 1e-6


def test_a_surrogate_that_is_always_zero_trains():
    start, batches = regression(steps=600, rows=4)

    def loss(x, batch):
        return squared_error(x, batch) - jax.lax.stop_gradient(squared_error(x, batch))

    points, seen = train(polyax.auto(600), np.float32(start), batches, loss)
    assert seen["step_size"].max() < 0.2
    assert squared_error(points[-1], (batches[0].reshape(-1, 5), batches[1].ravel())) < 0.1


def test_the_rate_doubles_until_the_loss_shows_a_change():
    start, batches = regression(steps=1)
    tx = optax.chain(polyax.precondition_by_adam(), polyax.progress_step(300))
    whole = [np.repeat(np.float32(x), 300, axis=0) for x in batches]
    points = train(tx, np.float32(start), whole, lambda x, b: 1e5 + squared_error(x, b))[0]
    assert squared_error(points[-1], [x[0] for x in whole]) < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"block_size": 4}, {"preconditioner": "muon", "matrices": True}], ids=str
)
def test_pruned_weights_stay_as_they_are(options):
    keep, rows = np.arange(144).reshape(12, 12) % 5 > 1, noise(0, (64, 12))

    def loss(w, _):
        return jnp.mean((rows @ (w * keep) - rows[:, ::-1]) ** 2)

    start = jnp.tril(jnp.full((12, 12), 1.5))  # no entry of which is the optimum's 1
    found = run(polyax.auto(100, **options), start, loss, 100)[0]
    assert ((found == start) == ~keep).all()
    assert loss(found, 0) < 1.01 * loss(
        run(optax.with_extra_args_support(optax.adam(0.03)), start, loss, 500)[0], 0
    )
