"""`fit` on what users bring: data of each kind, models of each library, and mistakes."""

import collections
import functools
import itertools

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK_TO_COMPILE, assert_close, assert_same_bits, python

import polyax
from polyax._fit.data.feed import Position
from polyax._fit.data.rows import Rows

_RNG = np.random.default_rng(0)
X = np.float32(_RNG.standard_normal((203, 4)))
Y = np.float32(X @ [1.0, -2.0, 30.0, 0.0] + 0.1 * _RNG.standard_normal(203))
BEST = np.linalg.lstsq(X, Y)[0]
PAIRS = [(X[i : i + 25], Y[i : i + 25]) for i in range(0, 200, 25)]


def squared(params, batch, key=None):
    return jnp.mean((batch[0] @ params - batch[1]) ** 2)


def adam(num_steps, scale, weight_decay):
    rate = optax.linear_schedule(0.5, 0.0, num_steps)
    return optax.adamw(lambda step: scale * rate(step), weight_decay=weight_decay)


def fit(loss_fn=squared, params=None, data=(X, Y), **options):
    """One run of an optimizer that compiles quickly, unless told otherwise."""
    defaults = {"num_steps": 400, "runs": 1, "optimizer": adam}
    defaults |= {"batch_size": 20} if isinstance(data, tuple | dict) else {}
    params = jnp.zeros(4) if params is None else params
    return polyax.fit(loss_fn, params, data, **(defaults | options))


def test_a_search_compiles_once_and_leaves_the_users_arrays_alone():
    traces, start, data = [], jnp.zeros(4), jax.device_put((X, Y))

    def loss(params, batch, key):
        traces.append(len(batch[0]))
        return squared(params, batch)

    result = fit(loss, start, data, optimizer=None, runs=5)
    assert_close(result.params, BEST, 0.02)
    assert len(result.runs) > 2
    assert traces == [20] * 4  # the survey, the score, the step and the check for a surrogate
    assert result.steps == sum(run.steps for run in result.runs)
    assert result.score == min(run.score for run in result.runs)
    assert_same_bits((start, data), (np.zeros(4, np.float32), (X, Y)))
    lines = str(result).splitlines()
    assert (len(lines), sum("kept" in line for line in lines)) == (len(result.runs) + 2, 1)
    assert len(polyax.plot.fit(result).get_legend().get_texts()) == len(result.runs)


def test_a_run_is_the_plain_loop_and_its_average():
    result = fit(data=PAIRS, num_steps=30, validation=lambda params: squared(params, (X, Y)))
    tx, x, average, curves = adam(30, 1.0, 0.0), jnp.zeros(4), np.zeros(4), []
    state = tx.init(x)
    for t, batch in zip(range(30), itertools.cycle(PAIRS)):
        updates, state = tx.update(jax.grad(squared)(x, batch), state, x)
        x += updates
        average += 12 / (t + 12) * (np.asarray(x) - average)
        curves.append([squared(x, (X, Y)), squared(average, (X, Y))])
    (run,) = result.runs
    assert_close(np.c_[run.scores, run.average_scores], np.array(curves[2::3]), 1e-4)
    assert_close(result.params, x, 1e-4)


def test_the_key_decides_the_result():
    first, again, other = (fit(key=key).params for key in (1, 1, jax.random.key(2)))
    assert_same_bits(first, again)
    assert (first != other).any()


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 9), st.integers(0, 20))
def test_every_row_comes_once_an_epoch_wherever_a_run_resumes(size, more, most, start):
    rows = Rows("data", np.arange(size + more), size, [0])

    def numbers(start):
        feeds = rows.feeds(Position(start), [3, 3 * (size + more) - 3 - min(start, 3)], most)
        return np.concatenate([feed.rows[: feed.count] for feed in feeds])

    epochs = numbers(0).reshape(-1, size + more)
    assert (np.sort(epochs) == np.arange(size + more)).all()
    resumed = numbers(start)[: max(len(numbers(0)) - start, 0)]
    assert (resumed == numbers(0)[start : start + len(resumed)]).all()


def test_data_that_are_sorted_by_label_train_as_well():
    labels = np.repeat(np.arange(20), 50)
    inputs = np.float32(np.eye(20)[labels] + 0.1 * _RNG.standard_normal((1000, 20)))

    def loss(w, batch, key):
        return optax.softmax_cross_entropy_with_integer_labels(batch["x"] @ w, batch["y"]).mean()

    data = {"x": inputs, "y": labels}
    result = fit(loss, jnp.zeros((20, 20)), data, num_steps=None, epochs=0.5)
    assert result.steps == 25
    assert np.mean((inputs @ result.params).argmax(axis=1) == labels) > 0.99


def test_memory_maps_and_frames_give_what_arrays_give(tmp_path):
    np.save(tmp_path / "x.npy", X)
    expected = fit().params
    assert_close(fit(data=(np.load(tmp_path / "x.npy", mmap_mode="r"), Y)).params, expected, 1e-5)
    assert_same_bits(fit(data=(pd.DataFrame(X), pd.Series(Y))).params, expected)


def test_a_generator_serves_one_run_and_says_so():
    expected = fit(data=PAIRS).params
    with pytest.warns(UserWarning, match="cannot start again"):
        result = fit(data=itertools.cycle(PAIRS), runs=3, validation=iter(PAIRS))
    assert len(result.runs) == 1
    assert_close(result.params, expected, 1e-2)
    with pytest.warns(UserWarning, match="ran out after 8 of 400 steps"):
        assert fit(data=iter(PAIRS)).score < squared(np.zeros(4), (X, Y))


@pytest.mark.program
def test_a_grain_loader():
    grain = pytest.importorskip("grain")
    loader = grain.MapDataset.source(list(zip(X, Y, strict=True))).shuffle(0).batch(20)
    for data in (loader, loader.to_iter_dataset()):
        result = fit(data=data, num_steps=None, epochs=30, validation=data, runs=2)
        assert result.runs[0].steps == 330
        assert_close(result.params, BEST, 0.05)


@pytest.mark.parametrize("kind", ["arrays", "batches"])
def test_the_score_is_a_mean_over_examples(kind):
    held = X[:47], Y[:47] + np.float32(np.arange(47) > 44) * 9
    parts = [tuple(part[cut] for part in held) for cut in (slice(45), slice(45, None))]

    def error(params, batch):
        return jnp.abs(batch[0] @ params - batch[1]).mean()

    result = fit(validation=held if kind == "arrays" else parts, metric=error)
    assert_close(result.score, error(result.params, held), 1e-5)


def test_a_loss_without_data_and_plain_numbers_as_parameters():
    def negative_elbo(params, batch, key):
        assert batch is None
        draw = params["mean"] + jnp.exp(params["log_sd"]) * jax.random.normal(key)
        return (draw - 1000) ** 2 - params["log_sd"]

    result = fit(
        negative_elbo, {"mean": 0.0, "log_sd": 0.0}, None, num_steps=2000, optimizer=None, runs=5
    )
    assert abs(result.params["mean"] - 1000) < 0.15
    assert abs(result.params["log_sd"] - np.log(0.5) / 2) < 0.15


def test_overfitting_is_met_by_the_best_checkpoint_and_by_weight_decay():
    inputs = np.float32(_RNG.standard_normal((600, 60)))
    targets = np.float32(inputs @ _RNG.standard_normal(60) / 8 + _RNG.standard_normal(600))
    data, held = (inputs[:64], targets[:64]), (inputs[64:], targets[64:])
    result = fit(squared, jnp.zeros(60), data, validation=held, optimizer=None, runs=5)
    first, second, *_ = result.runs
    assert first.scores[-1] > 1.5 * result.score
    assert_close(second.weight_decay * first.total_rate, 2.0)
    assert_close(squared(result.params, held), result.score, 1e-5)


class Normalized(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, momentum=0.9)(nn.Dense(8, name="first")(x))
        return nn.Dense(1)(nn.Dropout(0.1, deterministic=not train)(x))[:, 0]


@pytest.mark.slow
def test_linen_gets_the_statistics_of_the_averaged_parameters():
    model, shifted = Normalized(), X + 3
    variables = model.init(jax.random.key(0), X, False)

    def loss(params, batch, key, state):
        options = {"mutable": ["batch_stats"], "rngs": {"dropout": key}}
        outputs, state = model.apply({"params": params, **state}, batch[0], True, **options)
        return jnp.mean((outputs - batch[1]) ** 2), state

    def metric(params, batch, state):
        return jnp.mean((model.apply({"params": params, **state}, batch[0], False) - batch[1]) ** 2)

    result = fit(
        loss,
        variables.pop("params"),
        (shifted, Y),
        batch_size=100,
        model_state=variables,
        metric=metric,
        validation=(shifted, Y),
        optimizer=lambda num_steps, **_: optax.adam(1.0),  # so noisy that the average wins
    )
    assert result.runs[0].averaged
    hidden = shifted @ result.params["first"]["kernel"] + result.params["first"]["bias"]
    found = result.model_state["batch_stats"]["BatchNorm_0"]
    assert np.abs((found["mean"] - hidden.mean(axis=0)) / hidden.std(axis=0)).max() < 0.02
    assert_close(result.score, metric(result.params, (shifted, Y), result.model_state), 1e-4)


def network():
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(4, 8, rngs=rngs), nnx.BatchNorm(8, momentum=0.9, rngs=rngs)
    return nnx.Sequential(*layers, nnx.Dropout(0.05, rngs=rngs), nnx.Linear(8, 1, rngs=rngs))


@pytest.mark.slow
def test_nnx_with_batch_norm_and_dropout(tmp_path):
    graph, params, state = nnx.split(network(), nnx.Param, ...)

    def loss(params, batch, key, state):
        model = nnx.merge(graph, params, state, copy=True)
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2), nnx.state(
            model, nnx.Not(nnx.Param)
        )

    train = functools.partial(fit, loss, params, model_state=state, batch_size=100, num_steps=100)
    result = train(checkpoint_dir=tmp_path)
    model = nnx.merge(graph, result.params, result.model_state)
    model.eval()
    assert np.mean((model(X)[:, 0] - Y) ** 2) < 0.02 * Y.var()
    assert_same_bits(train(checkpoint_dir=tmp_path).model_state, result.model_state)
    with pytest.raises(ValueError, match="changes `params` in place"):
        fit(lambda model, batch, key: model(batch[0]).mean(), network())


@pytest.mark.slow
def test_equinox_keeps_its_functions_and_settings():
    keys = jax.random.split(jax.random.key(0))
    model = eqx.nn.MLP(4, "scalar", 8, 1, key=keys[0]), eqx.nn.Dropout(0.01)

    def loss(model, batch, key):
        return jnp.mean((jax.vmap(model[0])(model[1](batch[0], key=key)) - batch[1]) ** 2)

    result = fit(loss, model, optimizer=None)
    assert (result.params[0].activation, result.params[1].p) == (model[0].activation, 0.01)
    assert np.mean((jax.vmap(result.params[0])(X) - Y) ** 2) < 0.02 * Y.var()


def test_frozen_leaves_keep_their_bits_under_weight_decay():
    start = {"w": jnp.zeros(4), "marked": jnp.ones(4), "stopped": jnp.ones(4), "n": jnp.arange(4)}

    def loss(p, batch, key):
        return squared(p["w"] + p["marked"] + jax.lax.stop_gradient(p["stopped"]) + p["n"], batch)

    result = fit(
        loss,
        start,
        frozen={name: name == "marked" for name in start},
        optimizer=lambda num_steps, scale, **_: adam(num_steps, scale, 1e-4),
    )
    assert_close(result.params["w"], BEST - 2 - np.arange(4), 0.03)
    assert_same_bits(result.params | {"w": start["w"]}, start)


def test_a_regularizers_zeros_are_not_averaged_away():
    sparse = functools.partial(polyax.auto, regularizer=polyax.regularizers.l1(0.5))
    result = fit(params=jnp.ones(4), optimizer=sparse, num_steps=200)
    assert (result.params == 0).tolist() == [False, False, False, True]


def test_batches_of_several_structures_train_all_their_leaves():
    def loss(params, batch, key):
        return sum((params[name] - target) ** 2 for name, target in batch.items())

    assert_close(fit(loss, {"a": 0.0, "b": 0.0}, [{"a": 2.0}, {"b": 3.0}]).params, [2, 3], 1e-2)


def test_a_list_of_inputs_and_targets_is_not_taken_for_batches_in_silence():
    data = X[:, 0], 3 * X[:, 0]

    def loss(slope, batch, key):
        return jnp.mean((slope * batch[0] - batch[1]) ** 2)

    assert_close(fit(loss, 0.0, data, validation=list(data)).params, 3.0, 1e-3)
    with pytest.warns(UserWarning, match="read as 2 batches"):
        fit(loss, 0.0, list(data))


def test_a_batch_that_the_optimizer_skips_is_no_divergence():
    def skipping(*steps, **settings):
        return polyax.skip_nonfinite(adam(*steps, **settings))

    data = [PAIRS[0], (X[:25] * np.nan, Y[:25]), *PAIRS * 99]
    assert_close(fit(data=data, optimizer=skipping, validation=PAIRS).params, BEST, 0.05)


def test_an_optional_argument_of_the_metric_does_not_get_the_model_state():
    def metric(params, batch, weight=2.0):
        return weight * squared(params, batch)

    result = fit(
        lambda *x: (squared(*x[:3]), x[3]), model_state=0.0, metric=metric, validation=(X, Y)
    )
    assert_close(result.score, 2 * squared(result.params, (X, Y)), 1e-4)


def test_half_precision_takes_steps_that_it_would_round_away():
    def slow(num_steps, **_):
        return optax.sgd(0.01)

    result = fit(lambda x, *_: jnp.float32(x - 110) ** 2, jnp.bfloat16(100), None, optimizer=slow)
    assert (result.params.dtype, result.params) == (jnp.bfloat16, 110)


def check_sharded(kind):
    mesh = jax.make_mesh((4,), ("x",), (kind,))
    options = {"out_sharding": jax.P()} if kind == jax.sharding.AxisType.Explicit else {}
    start, traces = {"w": np.zeros((4, 8), np.float32), "b": np.zeros(8, np.float32)}, []

    def loss(params, batch, key, **options):
        traces.append(None)
        outputs = jnp.dot(batch[0], params["w"], **options) + params["b"]
        return (
            jnp.mean((outputs - batch[0][:, :1]) ** 2)
            if not options
            else jnp.mean((outputs - jax.sharding.reshard(batch[0], jax.P())[:, :1]) ** 2)
        )

    expected = fit(loss, start, (X[:200],), optimizer=None, runs=2)
    traces.clear()
    with jax.set_mesh(mesh):
        sharded = start | {"w": jax.device_put(start["w"], jax.P(None, "x"))}
        data = (jax.device_put(X[:200], jax.P("x")),)
        result = fit(functools.partial(loss, **options), sharded, data, optimizer=None, runs=2)
    assert len(traces) == 4
    assert result.params["w"].sharding.is_equivalent_to(sharded["w"].sharding, 2)
    assert_close(result.params, expected.params, 1e-3)


@pytest.mark.slow
def test_sharded_parameters_and_batches_stay_sharded():
    program = (
        "from fit.test_fit import *; from jax.sharding import AxisType as A\n"
        "check_sharded(A.Auto); check_sharded(A.Explicit)"
    )
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)


def test_a_run_that_diverges_is_tried_cooler():
    def sgd(num_steps, scale, weight_decay):
        return optax.sgd(5 * scale)

    result = fit(optimizer=sgd, runs=3)
    assert [(run.end, run.scale) for run in result.runs[:2]] == [("diverged", 1), ("finished", 0.1)]
    assert_close(result.params, BEST, 0.05)
    with pytest.raises(RuntimeError, match="Every run diverged"):
        fit(optimizer=sgd)
    with pytest.raises(RuntimeError, match=r"at step 2, 2.*same step"):
        fit(
            data=[PAIRS[0], (X[:25] * np.nan, Y[:25]), *PAIRS * 9],
            runs=2,
            num_steps=20,
            validation=PAIRS,
        )


def test_a_metric_of_the_wrong_sign_is_pointed_out():
    with pytest.warns(UserWarning, match="lower as better|No run improved") as caught:
        result = fit(metric=lambda params, batch: -squared(params, batch))
    assert [str(warning.message)[:14] for warning in caught] == ["The score rose", "No run improve"]
    assert not result.params.any()


def test_ctrl_c_keeps_the_best_parameters(capsys):
    calls = collections.Counter()

    def score(params):
        calls["made"] += 1
        if calls["made"] == 12:
            raise KeyboardInterrupt
        return squared(params, (X, Y))

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(validation=score, progress=True)
    so_far = caught.value.fit
    assert (so_far.runs[0].end, so_far.steps) == ("interrupted", 200)
    assert squared(so_far.params, (X, Y)) == so_far.score < 0.1
    assert all(word in capsys.readouterr().err for word in ["best score"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss_fn": lambda p, b, k: b[0] @ p}, r"scalar, but returns shape \(20,\)"),
        ({"loss_fn": lambda p, b, k: (p.sum(), 0)}, "returns a tuple"),
        ({"loss_fn": lambda p, b: p.sum()}, r"must take `\(params, batch, key\)`"),
        ({"loss_fn": lambda p, b, k: jnp.log(p.sum() - 1)}, "NaN or infinite at the start"),
        ({"loss_fn": lambda p, b, k: b[1].sum()}, "nothing to train"),
        ({"loss_fn": lambda p, b, k, s: p.sum(), "model_state": 0.0}, "must return `.loss, model"),
        ({"data": (X, Y[1:])}, r"`data\[0\]` has 203, `data\[1\]` has 202"),
        ({"data": (X[:0], Y[:0])}, "`data` is empty"),
        ({"data": []}, "`data` is empty"),
        ({"data": (X, Y.astype(str))}, "must hold numbers"),
        ({"data": iter(PAIRS), "batch_size": 5}, "leave `batch_size` out"),
        ({"data": iter(PAIRS), "epochs": 1, "num_steps": None}, "length of a generator"),
        ({"data": None, "epochs": 1, "num_steps": None}, "no epochs"),
        ({"validation": (X[:0], Y[:0])}, "`validation` is empty"),
        ({"validation": np.sum, "metric": squared}, "no batch to score"),
        ({"metric": lambda p, b: b[1]}, "`metric` must return a scalar"),
        ({"batch_size": None}, "Pass `batch_size`"),
        ({"batch_size": 204}, "only 203 rows"),
        ({"epochs": 1}, "has both"),
        ({"num_steps": None}, "has neither"),
        ({"runs": 0}, "`runs` must be"),
        ({"optimizer": optax.adam(1.0)}, "must be a function that builds"),
    ],
)
def test_wrong_input_is_refused_with_its_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
