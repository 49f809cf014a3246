"""What goes wrong in people's loops: wrong bounds, freezing, clipping, resets, lost losses."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import OPTIMIZERS, advance, start
from support import assert_close, assert_same_bits, first_step, regression, train

import polyax

X = jnp.array([1.0, -2.0, 3.0])
START, BATCHES = regression(steps=20)
ONLINE = {
    "momo": polyax.momo,
    "momo_adam": polyax.momo_adam,
    "truncate": lambda rate, **bound: polyax.truncate(optax.adam(rate), **bound),
}


@pytest.mark.parametrize("make", ONLINE.values(), ids=ONLINE)
def test_the_online_bound_reaches_a_negative_optimum(make):
    @jax.jit
    def end(rate, floor):
        tx = make(rate, lower_bound=floor, adapt_lower_bound=True)
        return train(tx, jnp.zeros(3), np.arange(1000), lambda x, _: jnp.sum((x - 1) ** 2) - 5)[0][
            -1
        ]

    for rate in (1e-2, 1.0, 10.0, 1e3):
        for floor in (-6.0, -1e4):
            assert np.abs(end(rate, floor) - 1).max() < 1e-2, (rate, floor)


@pytest.mark.parametrize("make", ONLINE.values(), ids=ONLINE)
def test_a_loss_below_the_bound_is_reported_and_warns_once(make):
    tx, seen = make(0.1), []
    state = tx.init(X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for value in (1.0, -1.0, -2.0, 9.0):
            _, state = tx.update(X, state, X, value=value)
            seen.append(polyax.diagnostics(state))
    assert [int(entry["below_bound"]) for entry in seen] == [0, 1, 1, 1]
    _, lowered = make(0.1, lower_bound=-5.0).update(X, state, X, value=-1.0)
    assert not polyax.diagnostics(lowered)["below_bound"]
    assert [int(entry["steps"]) for entry in seen] == [1, 2, 3, 4]
    assert not any(np.signbit(entry["adaptive_step_size"]) for entry in seen)
    assert ["polyax.auto" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize(
    "inner", [polyax.momo(10.0), polyax.momo_adam(10.0), polyax.momo_soap(10.0)]
)
def test_freezing_and_thawing_give_the_steps_of_a_traced_zero(inner):
    def step(scale, carry):
        tx = optax.chain(polyax.precondition_by_group([scale, 1.0]), inner)
        value, gradient = jax.value_and_grad(lambda x: jnp.sum((x[0] - 9) ** 2 + x[1] ** 2))(
            carry[0]
        )
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    params = [10 + jnp.eye(2), 5 + jnp.eye(2)]
    fixed = traced = params, (optax.EmptyState(), inner.init(params))
    steps = jax.jit(step, static_argnums=0), jax.jit(step)
    for scale in (1.0, 0.0, 0.0, 1.0, 1.0):
        fixed, traced = steps[0](scale, fixed), steps[1](scale, traced)
        assert_close(fixed[0], traced[0], 1e-4)


@pytest.mark.parametrize(
    "inner", [polyax.momo_adam(1e3), polyax.sps(1e3), polyax.truncate(optax.sgd(1e3))]
)
def test_clipping_the_model_leaves_a_polyak_step_as_it_was(inner):
    assert_close(
        first_step(optax.chain(polyax.clip_model(1.0), inner), 10.0, 20.0, value=100.0)[0], 5.0
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("debias", [False, True])
def test_clipped_momo_is_momo_on_the_scaled_batches(debias):
    """Each batch's loss is `f* + s (f − f*)`, for a bound other than zero."""
    x, points, models = START, [], []
    for rows, targets in zip(*BATCHES, strict=True):
        f, g = np.mean((rows @ x - targets) ** 2), 2 * rows.T @ (rows @ x - targets) / len(rows)
        models.append(min(1, 2 / np.linalg.norm(g)) * np.r_[f + 0.5 - g @ x, g])
        weights = 0.1 * 0.9 ** np.arange(len(models))[::-1]
        weights[0] *= 1 if debias else 10
        offset, *d = np.average(models, axis=0, weights=weights)
        points.append(x := x - min(1.5, max(offset + x @ d, 0) / np.dot(d, d)) * np.array(d))
    tx = optax.chain(polyax.clip_model(2.0), polyax.momo(1.5, lower_bound=-0.5, debias=debias))
    assert_close(train(tx, START, BATCHES)[0], np.array(points), 1e-9)


def test_a_capped_step_is_clipped_as_optax_clips_it():
    ours = optax.chain(polyax.clip_model(1.0), polyax.momo_adam(1e-3))
    theirs = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1e-3))
    assert_close(train(ours, START, BATCHES)[0], train(theirs, START, BATCHES)[0])
    with pytest.raises(ValueError, match="before the average"):
        first_step(optax.chain(polyax.average_model(), ours), X, X, value=1.0)


@pytest.mark.parametrize("name", ["momo_adam", "momo_adabelief", "prox_adagrad", "soap", "auto"])
def test_zeros_reset_the_moments_and_training_goes_on(name):
    tx = OPTIMIZERS[name].build()
    step = jax.jit(functools.partial(advance, tx))
    params, state = step(step((start(), tx.init(start())), 0), 1)
    after, _ = step((params, optax.tree_map_params(tx, jnp.zeros_like, state)), 2)
    assert all(0 < np.abs(after[key] - params[key]).max() < 3 for key in params)


def test_a_reset_second_moment_is_a_fresh_one():
    tx = polyax.prox_adagrad(0.1)
    state = optax.tree_map_params(tx, jnp.zeros_like, first_step(tx, X, 5 * X)[1])
    assert_close(tx.update(X, state, X)[0], tx.update(X, tx.init(X), X)[0])


def test_a_state_with_masks_and_scales_can_be_mapped_to_shardings():
    marks, lasso = {"w": True, "b": False}, polyax.regularizers.l1(0.1)
    groups = polyax.precondition_by_group({"w": 1.0, "b": 0.5})
    for inner in (
        polyax.momo_adam(weight_decay=0.1, mask=marks, regularizer=lasso),
        polyax.auto(weight_decay=0.1, mask=marks, matrices={"w": True, "b": False}),
        polyax.auto(
            9, regularizer=lasso, mask=lambda params: {"w": params["w"].ndim < 2, "b": True}
        ),
    ):
        tx = optax.chain(groups, inner)
        specs = optax.tree_map_params(
            tx,
            lambda _, name: name,
            tx.init(start()),
            {"w": "w", "b": "b"},
            transform_non_params=lambda _: "whole",
        )
        assert set(jax.tree.leaves(specs)) == {"w", "b", "whole"}


def test_the_bound_can_be_set_in_a_state_with_injected_hyperparameters():
    tx = optax.inject_hyperparams(polyax.sps)(np.inf)
    state = optax.tree_utils.tree_set(tx.init(X), lower_bound=jnp.float32(1.5))
    assert_close(X @ tx.update(X, state, X, value=2.0)[0], -0.5)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def descend(tx, params, steps, point=lambda params: params, **extra_args):
    def step(carry, _):
        extra = {name: function(carry[0]) for name, function in extra_args.items()}
        updates, state = tx.update(jax.grad(bowl)(point(carry[0])), carry[1], carry[0], **extra)
        return (optax.apply_updates(carry[0], updates), state), None

    return point(jax.lax.scan(step, (params, tx.init(params)), length=steps)[0][0])


@pytest.mark.parametrize(
    "tx",
    [
        polyax.auto(200, matrices=True),
        polyax.auto(200, preconditioner="adam"),
        polyax.soap(optax.linear_schedule(0.5, 0, 200)),
    ],
    ids=["auto", "adam", "soap"],
)
def test_a_state_keeps_its_types_under_the_arithmetic_of_sam(tx):
    sam = optax.contrib.sam(polyax.with_loss(tx, bowl), optax.sgd(0.01))
    assert bowl(descend(sam, jnp.outer(X, X), 400)) < 1e-2


def test_with_loss_serves_the_wrappers_that_pass_no_value():
    inner = polyax.with_loss(polyax.momo(), bowl)
    assert_same_bits(descend(inner, X, 5), descend(polyax.momo(), X, 5, value=bowl))
    params = optax.LookaheadParams.init_synced(X)
    assert bowl(descend(optax.lookahead(inner, 3, 0.5), params, 200, lambda p: p.fast)) < 1e-4
    assert bowl(descend(optax.contrib.sam(inner, optax.sgd(0.01)), X, 400)) < 1e-4
    with pytest.raises(ValueError, match="with_loss"):
        descend(optax.lookahead(polyax.momo(), 3, 0.5), params, 1, lambda p: p.fast)


def test_truncate_takes_sam():
    sam = optax.contrib.sam(optax.sgd(100.0), optax.sgd(0.01))
    assert bowl(descend(polyax.truncate(sam), X, 400, value=bowl)) < 1e-3


@pytest.mark.parametrize(
    "tx", [polyax.momo_adam(), polyax.auto(9), polyax.truncate(optax.sgd(1.0))]
)
def test_an_unfiltered_equinox_model_is_named(tx):
    model = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    arrays = eqx.filter(model, eqx.is_inexact_array)
    with pytest.raises((TypeError, ValueError), match=r"equinox\.filter"):
        tx.update(arrays, tx.init(arrays), model, value=1.0)


@pytest.mark.parametrize("inner", [polyax.momo_adam(1.0), polyax.auto()])
def test_frozen_leaves_need_no_state_and_may_be_integers(inner):
    params = {"base": jnp.ones((40, 3), jnp.int8), "wide": jnp.ones(999), "head": X}
    labels = {"base": "frozen", "wide": "frozen", "head": "trained"}
    tx = polyax.skip_nonfinite(
        optax.partition({"trained": inner, "frozen": optax.set_to_zero()}, labels)
    )
    gradient = jax.tree.map(jnp.zeros_like, params) | {"head": X}
    after, state = first_step(tx, params, gradient, value=2.0)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 3
    assert_close(
        polyax.eval_params(state, after), params | {"head": first_step(inner, X, X, value=2.0)[0]}
    )
    with pytest.raises(TypeError, match="set_to_zero"):
        inner.init(params)


@pytest.mark.parametrize(
    "name", ["prox_sps", "momo", "momo_adam", "auto", "auto_anytime", "stages"]
)
@pytest.mark.slow
def test_clean_input_is_silent_under_debug_nans(name):
    tx = (
        polyax.momo(regularizer=polyax.regularizers.l1(0.1))
        if name == "momo"
        else OPTIMIZERS[name].build()
    )
    with jax.debug_nans():
        after, _ = advance(tx, advance(tx, (start(), tx.init(start())), 0), 1)
    assert np.abs(after["w"] - start()["w"]).max() > 0
