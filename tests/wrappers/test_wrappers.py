import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_same_bits, first_step, regression, squared_error, train

import polyax

START, BATCHES = regression(steps=24)
X = jnp.array([1.0, -0.0, 3.0])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("rate", [1e-3, 0.3, 1e3])
@pytest.mark.parametrize("options", [{}, {"lower_bound": -1.0, "adapt_lower_bound": True}])
def test_truncated_adam_is_momo_adam(rate, options):
    ours, seen = train(polyax.truncate(optax.adam(rate), **options), START, BATCHES)
    expected, expected_seen = train(polyax.momo_adam(rate, **options), START, BATCHES)
    assert_close(ours, expected, 1e-9)
    assert_close(rate * seen["step_size"], expected_seen["step_size"], 1e-9)
    assert_close(seen["lower_bound"], expected_seen["lower_bound"], 1e-9)


@pytest.mark.parametrize("make", [optax.lion, optax.rmsprop, optax.adamw, optax.adafactor])
def test_at_a_small_learning_rate_truncation_changes_nothing(make):
    ours, seen = train(polyax.truncate(make(1e-3)), START, BATCHES)
    assert np.all(seen["step_size"] == 1)
    assert_close(ours, train(make(1e-3), START, BATCHES)[0])


def test_truncation_counts_an_uphill_coordinate_as_a_risk():
    proposal = optax.stateless(lambda *_: jnp.array([-4.0, 2.0, 0.0]))
    after, _ = first_step(polyax.truncate(proposal), X, jnp.ones(3), value=3.0)
    assert_close(after - X, np.array([-2.0, 1.0, 0.0]))


def test_truncation_leaves_the_update_alone_where_the_model_is_flat():
    tx = polyax.truncate(optax.adamw(0.5, weight_decay=1.0))
    assert_close(first_step(tx, X, 0 * X, value=0.0)[0], X / 2)
    assert np.isnan(first_step(tx, X, 0 * X, value=np.nan)[0]).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "inner",
    [polyax.momo(10.0), polyax.momo_adam(optax.linear_schedule(1.0, 0.1, 8)), optax.adam(0.1)],
)
def test_accumulation_equals_the_joined_batch(inner):
    joined = [part.reshape(8, 12, *part.shape[2:]) for part in BATCHES]
    tx = optax.chain(optax.identity(), polyax.accumulate(inner, 3))
    points, _ = train(tx, START, BATCHES)
    assert_close(points[2::3], train(inner, START, joined)[0], 1e-10)
    assert_same_bits(points[3::3], points[2:-1:3])


def test_accumulation_weighs_unequal_and_empty_micro_batches():
    (features, targets), x = (part[0] for part in BATCHES), jnp.asarray(START)
    tx = polyax.accumulate(polyax.sps(10.0), 3)
    state = tx.init(x)
    for rows, bound in [(slice(0, 1), -2.0), (slice(0, 0), 5.0), (slice(1, 4), 0.0)]:
        value, gradient = jax.value_and_grad(squared_error)(x, (features[rows], targets[rows]))
        weight = len(targets[rows])
        updates, state = tx.update(
            gradient, state, x, value=value, lower_bound=bound, batch_weight=weight
        )
    value, gradient = jax.value_and_grad(squared_error)(x, (features, targets))
    assert_close(x + updates, first_step(polyax.sps(10.0, -0.5), x, gradient, value=value)[0])


def test_accumulation_takes_a_bound_of_minus_infinity():
    tx = polyax.accumulate(polyax.sps(0.5), 2)
    _, state = tx.update(X, tx.init(X), X, value=0.0, lower_bound=-np.inf)
    assert_close(tx.update(X, state, X, value=0.0, lower_bound=-np.inf)[0], -X / 2)


@pytest.mark.parametrize(
    ("inner", "value", "gradient"),
    [
        (polyax.momo_adam(), np.nan, X),
        (polyax.momo(), np.inf, X),
        (optax.adam(0.1), -np.inf, X),
        (polyax.momo_adam(), 1.0, X.at[0].set(np.inf)),
        (optax.chain(optax.clip(1.0), polyax.momo()), 1.0, X.at[0].set(np.inf)),
        (optax.sgd(1e10), 1.0, 1e30 * X),  # only the update overflows
        (optax.adam(0.1), 1.0, 1e30 * X),  # only the state overflows
    ],
)
def test_a_skipped_step_changes_no_bit(inner, value, gradient):
    tx = polyax.skip_nonfinite(inner)
    update = jax.jit(tx.update)
    _, before = update(X, tx.init(X), X, value=1.0)
    updates, after = update(gradient, before, X, value=value)
    assert_same_bits((optax.apply_updates(X, updates), after.inner), (X, before.inner))
    counts = polyax.diagnostics(after)
    assert counts["skipped_steps"] == counts["consecutive_skipped_steps"] == 1
    counts = polyax.diagnostics(update(X, after, X, value=1.0)[1])
    assert (counts["skipped_steps"], counts["consecutive_skipped_steps"]) == (1, 0)


def test_skipping_around_accumulation_drops_one_micro_batch():
    tx = polyax.skip_nonfinite(polyax.accumulate(polyax.momo(), 2))
    spoiled = BATCHES[0].copy(), BATCHES[1].copy()
    spoiled[1][4] = np.nan
    clean = [np.delete(part, 4, axis=0) for part in BATCHES]
    assert_close(train(tx, START, spoiled)[0][-1], train(tx, START, clean)[0][-1])


@pytest.mark.parametrize("wrapper", [polyax.truncate, polyax.skip_nonfinite])
def test_what_is_no_optimizer_is_refused(wrapper):
    with pytest.raises(TypeError, match="must be an optimizer"):
        wrapper(optax.adam)
    with pytest.raises(TypeError, match=r"Use `polyax\.accumulate`"):
        wrapper(optax.MultiSteps(optax.adam(1.0), 2))


def test_the_wrapper_that_loses_the_loss_is_named():
    tx = optax.chain(optax.MultiSteps(polyax.momo(), 2).gradient_transformation())
    with pytest.raises(ValueError, match=r"in place of `optax\.MultiSteps`"):
        first_step(tx, X, X, value=1.0)


def test_a_finite_spike_among_the_micro_batches_costs_one_step():
    tx, x = polyax.skip_nonfinite(polyax.accumulate(polyax.momo_adam(), 2)), jnp.ones(2)
    state, update = tx.init(x), jax.jit(tx.update)
    for size in (1e21, 2.0, 2.0, 2.0):
        updates, state = update(size * x, state, x, value=2.0)
    assert polyax.diagnostics(state)["skipped_steps"] == 1
    assert_close(updates, -0.01 * x)
