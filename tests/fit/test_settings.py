"""What the user sets is used, and what `fit` reports is true."""

import functools
import re
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.test_fit import Normalized, X, Y, adam, fit, network, squared
from fit.test_means import EMPTY, MASKED, over_tokens, sgd
from flax import nnx
from support import ROOT, assert_close

import polyax


def test_the_search_starts_from_the_users_scale_and_decay():
    def by_default(num_steps, scale=0.1, weight_decay=0.02):
        return adam(num_steps, scale, weight_decay)

    def fixed(num_steps, **_):
        return adam(num_steps, 0.1, 0.02)

    expected = fit(optimizer=fixed).params
    for optimizer in (by_default, functools.partial(adam, scale=0.1, weight_decay=0.02)):
        assert_close(fit(optimizer=optimizer).params, expected, 1e-5)
    runs = fit(optimizer=by_default, runs=2).runs
    assert_close([(run.scale, run.weight_decay) for run in runs], [(0.1, 0.02), (0.3, 0.02 / 3)])
    with pytest.raises(ValueError, match="`scale` must be positive"):
        fit(optimizer=functools.partial(adam, scale=-1.0))


def test_a_users_schedules_stay_in_force():
    schedules = {"scale": optax.linear_schedule(1, 0.1, 50), "weight_decay": lambda t: 0.01 * t}
    optimizer = functools.partial(polyax.auto, preconditioner="adam", **schedules)
    expected = fit(optimizer=lambda num_steps, **_: optimizer(num_steps), num_steps=50)
    assert_close(fit(optimizer=optimizer, num_steps=50).params, expected.params, 1e-4)


def recipe(title, **names):
    page = (ROOT / "docs" / "data.md").read_text()
    (code,) = re.findall(rf"```py\n(# {title}.*?)```", page, re.DOTALL)
    names |= {"jnp": jnp, "nnx": nnx}
    exec(code, names)
    return names["loss_fn"]


@pytest.mark.slow
def test_the_manuals_nnx_recipe_scores_the_model_as_it_will_be_used():
    graph, params, state = nnx.split(network(), nnx.Param, ...)
    data = X, Y[:, None]
    result = fit(recipe("Flax NNX", graph=graph), params, data, model_state=state, validation=data)
    model = nnx.merge(graph, result.params, result.model_state)
    model.eval()
    assert_close(result.score, np.mean((model(X) - data[1]) ** 2), 1e-3)


@pytest.mark.slow
def test_the_manuals_linen_recipe_does_too_and_one_without_modes_is_warned_about():
    model = Normalized()
    variables = model.init(jax.random.key(0), X, False)
    loss_fn = recipe("Flax Linen", model=model)
    options = {"params": variables.pop("params"), "model_state": variables, "validation": (X, Y)}
    result = fit(loss_fn, **options)
    outputs = model.apply({"params": result.params, **result.model_state}, X, False)
    assert_close(result.score, np.mean((outputs - Y) ** 2), 1e-3)
    with pytest.warns(UserWarning, match="no keyword `train`"):
        fit(lambda *arguments: loss_fn(*arguments, train=True), num_steps=9, **options)


def test_statistics_that_are_made_anew_never_worsen_the_result():
    """The batches come in order of their level, and the first ones alone give a wrong mean."""
    levels = np.float32(np.linspace(-1, 1, 100))
    noise = np.random.default_rng(0).standard_normal(100, np.float32)

    def loss(x, batch, key, mean):
        return (x - 1 - batch[1]) ** 2, 0.999 * mean + 0.001 * (batch[0] + 0 * x)

    def score(x, mean):
        return (x - 1) ** 2 + (100 * mean) ** 2

    batches = list(zip(levels, noise, strict=True))
    options = {"model_state": 0.0, "validation": score, "num_steps": 200, "validate_every": 100}
    result = fit(loss, 0.0, batches, optimizer=lambda *_, **__: optax.sgd(0.4), **options)
    (run,) = result.runs
    assert run.averaged
    assert result.score == min(run.average_scores)
    assert_close(result.score, score(result.params, result.model_state), 1e-5)


def test_each_micro_batch_draws_from_the_next_place_of_a_random_stream():
    def loss(x, batch, key, state):
        draw = jax.random.uniform(jax.random.fold_in(jax.random.key(0), state["count"]))
        return squared(x, batch), {"count": state["count"] + 1, "sum": state["sum"] + draw}

    start = {"count": np.uint32(0), "sum": 0.0}
    result = fit(loss, model_state=start, micro_batches=4, num_steps=3)
    draws = [jax.random.uniform(jax.random.fold_in(jax.random.key(0), i)) for i in range(12)]
    assert_close(result.model_state["sum"], sum(draws))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float32], ids=["parameters", "arithmetic"])
@pytest.mark.parametrize("size", [1 / 3000, 30.0], ids=["underflow", "overflow"])
def test_a_gradient_in_float16_trains_at_any_size(dtype, size):
    inputs = np.tile(X, (2, 1))[:256]
    targets = size * inputs @ np.random.default_rng(1).standard_normal((4, 512), np.float32)

    def loss(w, batch, key):
        outputs = batch[0].astype(jnp.float16) @ w.astype(jnp.float16)
        errors = (outputs.astype(jnp.float32) - batch[1]) ** 2
        return jnp.mean(errors) if size < 1 else jnp.sum(errors) / 100

    def optimizer(num_steps, **_):
        return optax.adam(optax.linear_schedule(0.1 * size, 0.0, num_steps), eps=1e-30)

    start = jnp.zeros((4, 512), dtype)
    result = fit(loss, start, [(inputs, targets)], num_steps=200, optimizer=optimizer)
    assert result.score < 1e-4 * result.initial_score


def test_a_nan_in_a_float16_gradient_is_still_a_divergence():
    def loss(x, batch, key):
        return jnp.sqrt(jnp.sum(x.astype(jnp.float16) ** 2))

    with pytest.raises(RuntimeError, match="Every run diverged"):
        fit(loss)


def contrastive(w, batch, key):
    scores = (batch[0] * w) @ batch[0].T
    return -jnp.mean(jnp.diagonal(nn.log_softmax(scores)))


def with_dropout(dtype):
    def loss(x, batch, key):
        kept = batch[0] * jax.random.bernoulli(key, 0.5, batch[0].shape)
        return jnp.mean((kept @ x - batch[1]).astype(dtype) ** 2)

    return loss


def over_its_own_tokens(x, batch, key):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2, where=batch[0][:, 0] > -0.5)


@pytest.mark.parametrize(
    ("loss", "interacts"),
    [
        (contrastive, True),
        (over_its_own_tokens, True),
        (with_dropout(jnp.float32), False),
        (with_dropout(jnp.bfloat16), False),
    ],
)
def test_micro_batches_of_a_loss_whose_rows_interact_are_warned_about(loss, interacts):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(loss, batch_size=100, micro_batches=4, num_steps=2)
    assert any("rows of a batch interact" in str(x.message) for x in caught) == interacts


def test_a_score_that_barely_moves_gets_a_higher_rate_or_a_warning():
    def timid(num_steps, scale, weight_decay):
        return optax.sgd(2e-7 * scale)

    with warnings.catch_warnings(action="error", category=UserWarning):
        result = fit(optimizer=timid, runs=4, validation=(X, Y))
    assert [run.scale for run in result.runs] == [1, 10, 100, 300]
    with pytest.warns(UserWarning, match="barely moved.*up to 10"):
        fit(optimizer=timid, runs=2, validation=(X, Y))


def test_batches_with_no_token_are_left_out_of_the_losses():
    options = {"optimizer": sgd, "validation": MASKED}
    with_gaps = fit(over_tokens, data=[MASKED[2], EMPTY], num_steps=20, **options)
    without = fit(over_tokens, data=MASKED[2:], num_steps=10, **options)
    assert_close(with_gaps.runs[0].losses, without.runs[0].losses, 1e-5)
