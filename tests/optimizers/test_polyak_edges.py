"""Extreme scales, degenerate steps and bad input."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, first_step, regression, squared_error, train

import polyax

START, BATCHES = regression(steps=20)
X = jnp.array([1.0, -2.0, 3.0])
FAMILY = {
    "sps": polyax.sps,
    "prox_sps": polyax.prox_sps,
    "momo": polyax.momo,
    "momo_online": functools.partial(polyax.momo, adapt_lower_bound=True),
    "momo_adam": polyax.momo_adam,
    "momo_adabelief": polyax.momo_adabelief,
}
each_method = pytest.mark.parametrize("make", FAMILY.values(), ids=FAMILY)


@pytest.mark.parametrize("make", [polyax.sps, polyax.momo])
@pytest.mark.parametrize("rate", [0.05, 10.0])
def test_the_scale_of_the_loss_does_not_matter(make, rate):
    def run(c):
        return train(make(rate / c), START, BATCHES, lambda x, b: c * squared_error(x, b))[0]

    paths = jax.vmap(run)(10.0 ** jnp.arange(-10.0, 11.0))
    assert paths.dtype == jnp.float32
    assert_close(paths, jnp.broadcast_to(paths[10], paths.shape), 2e-5)


@each_method
@pytest.mark.parametrize(
    ("rate", "gradient", "value"),
    [(1.0, 0 * X, 1.0), (np.inf, 0 * X, 1.0), (np.inf, 0 * X, 0.0), (0.0, X, 1.0), (1.0, X, -1.0)],
)
def test_degenerate_steps_stay_put(make, rate, gradient, value):
    after, state = first_step(make(rate), X, gradient, value=value)
    np.testing.assert_array_equal(after, X)
    assert polyax.diagnostics(state)["step_size"] == 0


@each_method
def test_an_infinite_learning_rate_lands_on_the_bound(make):
    after, _ = first_step(make(np.inf), X, X, value=2.0)
    assert_close(2.0 + X @ (after - X), 0.0)


@each_method
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_broken_loss_or_gradient_never_looks_like_a_step(make, bad, rate):
    assert np.isnan(first_step(make(rate), X, X, value=bad)[0]).all()
    assert np.isnan(first_step(make(rate), X, X.at[0].set(bad), value=1.0)[0]).all()


@functools.cache
def compiled_step(name):
    return jax.jit(lambda rate, x, g, f: first_step(FAMILY[name](rate), x, g, value=f)[0])


entries = st.floats(-100, 100).map(lambda x: round(x, 3))
vectors = st.lists(entries, min_size=3, max_size=3).map(np.float32)


@pytest.mark.parametrize("name", FAMILY)
@given(rate=st.sampled_from([0.0, 1e-3, 1.0, 1e6, np.inf]), gradient=vectors, value=entries)
def test_a_step_is_never_uphill_and_never_passes_the_bound(name, rate, gradient, value):
    move = compiled_step(name)(rate, np.zeros(3, np.float32), gradient, value)
    assert -max(value, 0) * (1 + 1e-5) <= gradient @ np.asarray(move) <= 0


def test_a_batch_may_bring_its_own_bound():
    after, state = first_step(polyax.sps(np.inf, -5.0), X, X, value=2.0, lower_bound=1.5)
    assert_close(X @ (after - X), -0.5)
    assert polyax.diagnostics(state)["lower_bound"] == 1.5


def test_a_bound_of_minus_infinity_gives_sgd():
    for online in (False, True):
        ours = polyax.momo(0.05, 0.0, -np.inf, adapt_lower_bound=online)
        assert_close(
            train(ours, START, BATCHES)[0][0], train(optax.sgd(0.05), START, BATCHES)[0][0]
        )


def test_a_warm_up_from_zero_trains():
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, 5, 20)
    points, seen = train(polyax.momo_adam(schedule, weight_decay=1e-3), START, BATCHES)
    assert seen["step_size"][0] == 0
    everything = (BATCHES[0].reshape(-1, 5), BATCHES[1].ravel())
    assert squared_error(points[-1], everything) < 0.5 * squared_error(START, everything)


def test_traced_hyperparameters_match_concrete_ones():
    settings = np.array([[0.1, 0.5, -1.0, 0.0], [5.0, 0.9, 0.0, 0.1]], np.float32)

    def run(row):
        return train(polyax.momo(row[0], row[1], row[2], row[3]), START, BATCHES)[0]

    assert_close(jax.vmap(run)(settings), np.stack([run(row) for row in settings]), 1e-5)


def test_a_traced_hyperparameter_out_of_range_gives_nan():
    after = jax.jit(lambda beta: first_step(polyax.momo(1.0, beta), X, X, value=1.0)[0])(1.5)
    assert np.isnan(after).all()


@each_method
def test_missing_and_misshapen_arguments_are_named(make):
    tx = make(1.0)
    state = tx.init(X)
    with pytest.raises(ValueError, match=r"needs `value`.*value=loss"):
        tx.update(X, state, X)
    with pytest.raises(ValueError, match="needs `params`"):
        tx.update(X, state, value=1.0)
    with pytest.raises(ValueError, match=r"`value` must be a scalar.*\(3,\)"):
        tx.update(X, state, X, value=X)
    with pytest.raises(TypeError, match="has_aux"):
        tx.update(X, state, X, value=(1.0, {}))
    with pytest.raises(ValueError, match=r"its gradient has shape \(1,\)"):
        tx.update(X[:1], state, X, value=1.0)


@pytest.mark.parametrize(
    ("make", "name", "bad"),
    [
        (polyax.sps, "learning_rate", -1.0),
        (polyax.sps, "learning_rate", np.nan),
        (polyax.sps, "learning_rate", np.ones(2)),
        (polyax.sps, "learning_rate", "1e-3"),
        (polyax.sps, "lower_bound", np.inf),
        (polyax.sps, "c", 0.0),
        (polyax.momo, "beta", 1.0),
        (polyax.momo, "weight_decay", -0.1),
        (polyax.momo, "adapt_lower_bound", 0.5),
        (polyax.momo, "regularizer", 0.1),
        (polyax.momo_adam, "b1", -0.1),
        (polyax.momo_adam, "b2", 1.0),
        (polyax.momo_adam, "eps", 0.0),
        (polyax.linear_step, "learning_rate", np.inf),
    ],
)
def test_a_hyperparameter_out_of_range_is_named(make, name, bad):
    with pytest.raises((ValueError, TypeError), match=f"`{name}` must be"):
        make(**{name: bad})


def test_an_infinite_learning_rate_with_decay_is_refused():
    with pytest.raises(ValueError, match="infinite `learning_rate`"):
        first_step(polyax.momo(np.inf, weight_decay=0.1), X, X, value=1.0)


AVERAGE, ADAM, STEP = polyax.average_model(), polyax.precondition_by_adam(), polyax.sps()


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ([AVERAGE], "closing stage"),
        ([AVERAGE, optax.clip(1.0), STEP], "never between stages"),
        ([AVERAGE, optax.clip_by_global_norm(1.0), STEP], "never between stages"),
        ([AVERAGE, optax.add_decayed_weights(0.1), STEP], "never between stages"),
        ([AVERAGE, optax.adam(1.0)], "closing stage"),
        ([STEP, AVERAGE], "closing stage"),
        ([AVERAGE, AVERAGE, STEP], "twice"),
        ([polyax.precondition_by_adabelief(), AVERAGE, STEP], "Put `average_model` before"),
    ],
)
@pytest.mark.parametrize("params", [X, {"w": X}], ids=["array", "dict"])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_chain_in_the_wrong_order_says_so(chain, message, params, wrap):
    with pytest.raises((ValueError, TypeError), match=message):
        wrap(lambda x: first_step(optax.chain(*chain), x, x, value=1.0))(params)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda stages: optax.named_chain(*zip("abc", stages, strict=True)),
        lambda stages: optax.apply_if_finite(optax.chain(*stages), 3),
        lambda stages: optax.MultiSteps(optax.chain(*stages), 1),
    ],
)
def test_stages_work_inside_optax_wrappers(wrap):
    expected, state = first_step(optax.chain(AVERAGE, ADAM, STEP), X, X, value=1.0)
    after, wrapped = jax.jit(lambda x: first_step(wrap([AVERAGE, ADAM, STEP]), x, x, value=1.0))(X)
    assert_close(after, expected)
    assert_close(polyax.diagnostics(wrapped), polyax.diagnostics(state))


def test_diagnostics_refuse_to_choose_between_two_optimizers():
    tx = optax.partition({"a": polyax.sps(), "b": polyax.sps()}, {"a": "a", "b": "b"})
    with pytest.raises(ValueError, match="Call `diagnostics` on the one"):
        polyax.diagnostics(tx.init({"a": X, "b": X}))
    assert polyax.diagnostics(optax.adam(1.0).init(X)) == {}


@pytest.mark.parametrize(
    "make",
    [
        functools.partial(polyax.momo, math.inf),
        functools.partial(polyax.momo_adam, math.inf),
        functools.partial(polyax.momo_adabelief, math.inf),
        functools.partial(polyax.truncate, optax.sgd(1e3)),
    ],
)
def test_a_step_closes_the_scheduled_share_of_the_gap(make):
    tx, x = make(lower_bound=1.0, gap_share=lambda step: 0.25 * step), jnp.array([1.0, 2.0])
    state = tx.init(x)
    for share in (0.0, 0.25, 0.5):
        updates, state = tx.update(2 * x, state, x, value=5.0)
        assert_close(2 * x @ updates, -share * 4)
    with pytest.raises(ValueError, match="gap_share"):
        make(gap_share=-0.1)


@pytest.mark.parametrize(("options", "share"), [({"c": 4}, 0.25), ({"c": 4, "gap_share": 2}, 0.5)])
def test_c_divides_the_gap_of_a_truncated_step(options, share):
    point, _ = first_step(polyax.truncated_step(math.inf, 1.0, **options), X, X, value=5.0)
    assert_close(X @ (point - X), -share * 4)


def test_no_share_of_an_infinite_gap_is_no_step():
    point, _ = first_step(polyax.momo(lower_bound=-math.inf, gap_share=0.0), X, X, value=1.0)
    assert_close(point, X, 0)


@pytest.mark.parametrize("name", ["learning_rate", "weight_decay", "gap_share"])
def test_a_traced_negative_setting_gives_nan(name):
    step = jax.jit(lambda setting: first_step(polyax.momo(**{name: setting}), X, X, value=1.0)[0])
    assert jnp.isnan(step(-0.1)).all()


def test_a_frozen_leafs_gradient_does_not_reach_the_state():
    tx = optax.chain(polyax.precondition_by_group([1.0, 0.0]), polyax.momo_adam())
    spoiled, clean = (first_step(tx, [X, X], [X, g * X], value=1.0) for g in (np.nan, 0.0))
    assert_close(spoiled, clean, 0)


def test_a_traced_freeze_under_a_joint_constraint_is_no_plausible_step():
    def step(scale):
        ball = polyax.prox_sgd(1.0, polyax.regularizers.l2_ball(1.0))
        tx = optax.chain(polyax.precondition_by_group([1.0, scale]), ball)
        return first_step(tx, [X / 10, X], [0 * X, 0 * X])[0][0]

    assert_close(step(0.0), X / 10)
    assert jnp.isnan(jax.jit(step)(0.0)).all()


def test_a_traced_weight_decay_is_the_same_for_all_leaves():
    class Halving(polyax.regularizers.Regularizer):
        def value(self, params):
            return optax.tree.norm(params, squared=True) / 2

        def prox(self, params, step=1.0):
            return optax.tree.scale(1 / (1 + step), params)

    def step(decay):
        tx = polyax.prox_sps(1.0, decay, regularizer=Halving())
        return first_step(tx, [X, X], [0 * X, 0 * X], value=1.0)[0]

    assert_close(jax.jit(step)(2.0), [X / 4, X / 4])
