"""Means over tokens, micro-batches, modes and logs."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.test_fit import BEST, PAIRS, X, Y, adam, fit, squared
from support import assert_close

import polyax

MASK = np.random.default_rng(1).random(203) < np.linspace(0.05, 1, 203)
CUTS = [slice(0, 7), slice(7, 60), slice(60, 203)]
MASKED = [(X[cut], Y[cut], MASK[cut]) for cut in CUTS]
EMPTY = X[:7], Y[:7], np.zeros(7, bool)


def over_tokens(x, batch, key=None):
    return polyax.Mean(jnp.sum((batch[0] @ x - batch[1]) ** 2, where=batch[2]), batch[2].sum())


def sgd(num_steps, **_):
    return optax.sgd(0.05, momentum=0.5)


@pytest.mark.parametrize("parts", [1, 3])
def test_the_score_is_the_mean_over_all_tokens(parts):
    options = {"validation": [*MASKED, EMPTY], "micro_batches": parts, "num_steps": 9}
    result = fit(over_tokens, data=MASKED[2:], **options)
    assert_close(result.score, np.mean((X @ result.params - Y)[MASK] ** 2), 1e-5)


@pytest.mark.parametrize("loss", [over_tokens, squared])
@pytest.mark.parametrize("parts", [2, 11, 500])
def test_micro_batches_take_the_steps_of_the_whole_batch(loss, parts):
    result = fit(loss, data=MASKED[2:], num_steps=5, optimizer=sgd, micro_batches=parts)
    chosen = MASK[60:] if loss is over_tokens else slice(None)
    rows, targets, x, velocity, losses = X[60:][chosen], Y[60:][chosen], np.zeros(4), 0, []
    for _ in range(5):
        losses.append(np.mean((rows @ x - targets) ** 2))
        velocity = velocity / 2 + 2 * rows.T @ (rows @ x - targets) / len(rows)
        x -= 0.05 * velocity
    assert_close([result.params, np.array(result.runs[0].losses)], [x, np.array(losses)], 1e-5)


def test_micro_batches_are_seen_one_by_one_and_hand_on_the_state():
    sizes = set()

    def loss(x, batch, key, state):
        sizes.add(len(batch[0]))
        return squared(x, batch), {
            "calls": state["calls"] + 1,
            "examples": state["examples"] + len(batch[1]),
            "rows": state["rows"] + (batch[1] < 1e9).sum(),
        }

    start = {"calls": 0, "examples": 0, "rows": 0}
    result = fit(loss, model_state=start, micro_batches=4, num_steps=10)
    assert (sizes, result.model_state) == ({5}, {"calls": 40, "examples": 200, "rows": 200})
    with pytest.raises(ValueError, match="must have one length"):
        fit(data=[(X, Y, np.ones(3))], micro_batches=2)


def test_a_batch_with_no_token_is_no_step():
    options = {"optimizer": sgd, "validation": MASKED}
    found = fit(over_tokens, data=[MASKED[2], EMPTY], num_steps=9, **options)
    assert_close(
        found.params, fit(over_tokens, data=MASKED[2:], num_steps=5, **options).params, 1e-6
    )


@pytest.mark.parametrize("parts", [1, 2])
def test_what_is_made_of_no_token_spoils_nothing(parts):
    def loss(x, batch, key, level):
        count, errors = batch[2].sum(), (batch[0] @ x - batch[1]) ** 2
        mean = jnp.sum(errors * batch[2]) / count
        return polyax.Mean(mean * count, count), 0.5 * (level + jnp.mean(batch[1], where=batch[2]))

    data = [(X[:200], Y[:200], np.arange(200) % 2 == 0), EMPTY]  # its second part is empty too
    result = fit(loss, data=data, validation=data, model_state=0.0, micro_batches=parts)
    assert_close(result.params, np.linalg.lstsq(X[:200:2], Y[:200:2])[0], 1e-3)
    assert_close(result.model_state, Y[:200:2].mean(), 1e-4)


def test_dropout_is_off_in_a_score():
    def loss(x, batch, key, *, train):
        return squared(x, batch) + 100 * train

    result = fit(loss, validation=(X, Y))
    assert_close(result.score, squared(result.params, (X, Y)), 1e-4)
    assert min(result.runs[0].losses) > 100
    jitted = jax.jit(lambda x, batch, key, train=True: loss(x, batch, key, train=bool(train)))
    assert fit(jitted).score < 1
    assert min(fit(functools.partial(loss, train=False)).runs[0].losses) < 1


@pytest.mark.parametrize("data", [(X, Y), PAIRS], ids=["arrays", "batches"])
def test_the_log_has_the_means_of_every_entry(data):
    def loss(x, batch, key, step):
        return {
            "loss": squared(x, batch),
            "at": step,
            "each": polyax.Mean(step * step, step),
        }, step + 1

    def metric(x, batch):
        return {"loss": squared(x, batch), "rows": len(batch[0])}

    records, options = [], {"validate_every": 8, "log_every": 4, "num_steps": 20, "runs": 2}
    result = fit(
        loss,
        data=data,
        model_state=0,
        log=records.append,
        metric=metric,
        validation=PAIRS,
        **options,
    )
    first, steps = [x for x in records if x["run"] == 1], np.arange(20).reshape(5, 4)
    assert {type(value) for record in records for value in record.values()} == {int, float}
    assert [(x["step"], x["at"]) for x in first] == [(s[-1] + 1, s.mean()) for s in steps]
    assert_close([x["each"] for x in first], [s @ s / s.sum() for s in steps], 1e-6)
    run, scored = result.runs[0], [x for x in first if "score" in x]
    assert (run.at, run.scores) == ((8, 16, 20), tuple(x["score"] for x in scored))
    assert_close((first[0]["loss"] + first[1]["loss"]) / 2, run.losses[0], 1e-5)
    assert (scored[0]["validation/rows"], records[-1]["total_steps"]) == (25, result.steps)


def test_a_late_nan_keeps_the_best_parameters():
    data = [*PAIRS * 45, (X[:25] * np.nan, Y[:25]), *PAIRS * 5]
    with pytest.warns(UserWarning, match="diverged at step 361 of 400"):
        result = fit(data=data, validation=(X, Y))
    assert_close(result.params, BEST, 0.01)
    assert result.runs[0].end == "diverged"


def test_a_corrupt_batch_stays_out_of_the_sample():
    data = itertools.chain(PAIRS * 40, itertools.repeat((X[:25] * np.nan, Y[:25])))

    def skipping(*steps, **settings):
        return polyax.skip_nonfinite(adam(*steps, **settings))

    assert_close(fit(data=data, optimizer=skipping).params, BEST, 0.02)


def test_any_exception_carries_the_best_parameters():
    def batches():
        yield from PAIRS * 45
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="disk is gone") as caught:
        fit(data=batches(), validation=(X, Y))
    assert_close(caught.value.fit.params, BEST, 0.01)
    with pytest.raises(TypeError) as caught:
        fit(data=[*PAIRS * 45, (X[:, :3], Y)] + PAIRS * 50, validation=(X, Y))
    assert_close(caught.value.fit.params, BEST, 0.01)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda loss: {"error": loss}, '"loss" must be one'),
        (lambda loss: {"loss": {"inner": loss}}, "flat dict"),
        (lambda loss: polyax.Mean(loss, jnp.ones(2)), "each half of a `Mean`"),
        (lambda loss: {"loss": loss, "step": 1}, "Rename"),
    ],
)
def test_a_wrong_return_value_is_named(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(lambda *inputs: returned(squared(*inputs)), log=print)
