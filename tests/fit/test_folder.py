"""Whose a `checkpoint_dir` is, and what stops a call that uses one."""

import functools
import json
import os
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.test_fit import PAIRS, X, Y, adam, fit, squared
from fit.test_resuming import stop_at
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import polyax
from polyax._fit.folder import fingerprints

pytestmark = pytest.mark.slow


def interrupted(folder, **options):
    """A run of 30 steps, whose last checkpoint is from step 20. Returns the call that goes on."""
    usual = {"num_steps": 30, "validate_every": 10, "log_every": 1, "checkpoint_dir": folder}
    call = functools.partial(fit, **usual | options)
    with pytest.raises(KeyboardInterrupt):
        call(log=stop_at(25))
    return call


def first_step_of(call, **options):
    records = []
    with warnings.catch_warnings(action="error", category=UserWarning):
        call(log=records.append, **options)
    return records[0]["step"]


def penalized(regularizer):
    return functools.partial(polyax.auto, preconditioner="adam", regularizer=regularizer)


def clipped(limit):
    def optimizer(num_steps, **settings):
        return optax.chain(optax.clip_by_global_norm(limit), adam(num_steps, **settings))

    return optimizer


def with_ridge(strength):
    return lambda x, batch, key: squared(x, batch) + strength * x @ x


def mixed(first, second):
    return lambda x, batch, key: first * squared(x, batch) + second * jnp.abs(x).sum()


def on_column(column):
    return lambda x, batch, key: squared(x, (batch[0], batch[0][:, column]))


def decaying(mask):
    return lambda num_steps, **_: optax.adamw(0.1, mask=mask)


def mended(count):
    targets = Y.copy()
    targets[101 : 101 + count] += 0.5
    return X, targets


L1 = polyax.regularizers.l1


@pytest.mark.parametrize(
    ("name", "first", "second", "message"),
    [
        ("optimizer", penalized(L1(0.01)), penalized(L1(3.0)), "optimizer"),
        ("optimizer", penalized(L1(0.01)), penalized(polyax.regularizers.l2(0.01)), "optimizer"),
        ("optimizer", clipped(1e6), clipped(2e6), "optimizer"),
        ("loss_fn", with_ridge(1e-3), with_ridge(2e-3), "loss_fn"),
        ("loss_fn", mixed(0.9, 0.1), mixed(0.1, 0.9), "loss_fn"),
        ("loss_fn", on_column(0), on_column(2), "loss_fn"),
        ("optimizer", decaying(True), decaying(False), "optimizer"),
        ("metric", squared, lambda x, batch: 1.001 * squared(x, batch), "metric"),
        ("data", (X, Y), mended(1), "data"),
        ("data", PAIRS * 3, [*PAIRS * 2, *PAIRS[:7], PAIRS[0]], "data"),
        ("validation", (X, Y), mended(1), "validation"),
        ("validation", lambda x: squared(x, PAIRS[0]), lambda x: x @ x, "validation"),
    ],
)
def test_another_call_is_refused_by_name_unless_forced(name, first, second, message, tmp_path):
    call = interrupted(tmp_path, **{name: first})
    with pytest.raises(ValueError, match=f"differs in: {message}.*force_resume"):
        call(**{name: second})
    records = []
    with warnings.catch_warnings(action="ignore"):
        forced = call(log=records.append, force_resume=True, **{name: second})
        assert call(**{name: second}).runs == forced.runs
    assert records[0]["step"] == 21


@given(st.integers(0, 999), st.integers(1, 200_000), st.integers(-6, 6))
def test_a_fingerprint_sees_one_entry_and_no_rounding(seed, size, power):
    rng = np.random.default_rng(seed)
    array = np.float32(10.0**power * rng.standard_normal(size))
    rounded = array * np.float32(1 + 1.2e-7 * rng.integers(-2, 3, size))
    changed = array.copy()
    place = rng.integers(size)
    changed[place] = -np.sign(array[place]) * 10.0**power
    original = fingerprints.of([array])
    assert original.matches(fingerprints.of([rounded]), 2e-6)
    assert not original.matches(fingerprints.of([changed]), 2e-6)


def test_a_fingerprint_sees_a_few_large_numbers_mended_among_many():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200_000, 20), np.float32)
    prices = np.float32(3e5 + 1e4 * rng.standard_normal(200_000))
    original = fingerprints.of([features, prices])
    prices[5000:5015] += 500
    assert not original.matches(fingerprints.of([features, prices]), 2e-6)


def test_only_the_rows_that_a_run_reads_are_hashed_in_a_memory_map(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", np.tile(X, (500, 1)))
    sizes = []
    chunks = fingerprints._chunks
    monkeypatch.setattr(fingerprints, "_chunks", lambda x: sizes.append(x.size) or chunks(x))
    data = np.load(tmp_path / "x.npy", mmap_mode="r"), np.tile(Y, 500)
    assert first_step_of(interrupted(tmp_path, data=data)) == 21
    assert max(sizes) == 30 * 20 * 4


def test_other_kernels_and_a_logged_entry_are_the_same_call(tmp_path):
    """The start, the data and the score differ in their last digits."""
    start = np.float32([0.1, 0.2, 0.3, 0.4])
    call = interrupted(tmp_path, params=start, validation=lambda x: squared(x, (X, Y)))

    def with_more_to_log(x, batch, key):
        return {"loss": squared(x, batch), "size": 7 * x @ x}

    changes = {
        "loss_fn": with_more_to_log,
        "params": start * np.float32(1 + 1e-5),
        "data": (np.nextafter(X, 9), Y),
        "validation": lambda x: 1.005 * squared(x, (X, Y)),
    }
    assert first_step_of(call, **changes) == 21


def test_another_jax_may_trace_other_operations_but_not_another_loss(tmp_path):
    call = interrupted(tmp_path, validation=(X, Y))
    header = json.loads((tmp_path / "fit.json").read_text())
    header["identity"]["environment"]["jax"] = "0.0.1"
    (tmp_path / "fit.json").write_text(json.dumps(header))

    def with_other_operations(x, batch, key):
        return jnp.mean(jnp.square(batch[0] @ x - batch[1]))

    with pytest.raises(ValueError, match="differs in: loss_fn"):
        call(loss_fn=lambda x, batch, key: jnp.sqrt(squared(x, batch)))
    assert first_step_of(call, loss_fn=with_other_operations) == 21


def test_a_folder_without_a_checkpoint_is_anyones_and_may_hold_files(tmp_path):
    (tmp_path / "config.yaml").write_text("width: 4")
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint_dir=tmp_path, log=stop_at(1))
    assert fit(with_ridge(1.0), checkpoint_dir=tmp_path).runs == fit(with_ridge(1.0)).runs
    assert (tmp_path / "config.yaml").read_text() == "width: 4"


def test_a_lost_header_can_be_overruled_and_a_users_is_never_overwritten(tmp_path):
    call = interrupted(tmp_path / "lost")
    (tmp_path / "lost" / "fit.json").unlink()
    with pytest.raises(ValueError, match=r"no fit\.json.*force_resume"):
        call()
    assert first_step_of(call, force_resume=True) == 21
    (tmp_path / "fit.json").write_text("[1, 2]")
    with pytest.raises(ValueError, match=r"no fit\.json"):
        fit(checkpoint_dir=tmp_path, force_resume=True)
    assert (tmp_path / "fit.json").read_text() == "[1, 2]"


def test_a_second_call_in_one_folder_is_refused(tmp_path):
    refusals = []

    def second_call(record):
        with pytest.raises(ValueError, match="in use by another call") as caught:
            fit(num_steps=4, checkpoint_dir=tmp_path)
        refusals.append(caught.value)

    result = fit(num_steps=4, checkpoint_dir=tmp_path, log=second_call)
    assert len(refusals) == 4
    assert fit(num_steps=4, checkpoint_dir=tmp_path).runs == result.runs


def test_sigterm_saves_stops_and_reaches_the_users_handler(tmp_path):
    def batches(signal_at):
        for step in range(400):
            if step == signal_at:
                signal.raise_signal(signal.SIGTERM)
            yield PAIRS[step % 8]

    handled = []
    before = signal.signal(signal.SIGTERM, lambda *_: handled.append(True))
    options = {"validation": (X, Y), "checkpoint_dir": tmp_path, "log_every": 1}
    try:
        with pytest.warns(UserWarning, match="step 53"), pytest.raises(SystemExit) as caught:
            fit(data=batches(53), **options)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (caught.value.code, caught.value.fit.steps, handled) == (143, 40, [True, True])
    records = []
    resumed = fit(data=batches(None), log=records.append, **options)
    assert records[0]["step"] == 54
    assert resumed.runs == fit(data=batches(None), validation=(X, Y)).runs


@pytest.mark.parametrize("where", ["loader", "log"])
def test_sigterm_saves_though_it_has_killed_the_loaders_workers(where, tmp_path):
    """PyTorch raises that from the loader, or from a signal handler wherever the thread is."""

    def die():
        signal.raise_signal(signal.SIGTERM)
        raise RuntimeError("DataLoader worker exited unexpectedly")

    def batches(dies_at=None):
        for step in range(400):
            if step == dies_at:
                die()
            yield PAIRS[step % 8]

    def log(record):
        if where == "log" and record["step"] == 53:
            die()

    options = {"validation": (X, Y), "checkpoint_dir": tmp_path, "log_every": 1}
    with pytest.warns(UserWarning, match="SIGTERM"), pytest.raises(SystemExit):
        fit(data=batches(53 if where == "loader" else None), log=log, **options)
    records = []
    resumed = fit(data=batches(), log=records.append, **options)
    assert 53 < records[0]["step"] < 80
    assert resumed.runs == fit(data=batches(), validation=(X, Y)).runs


def test_a_process_that_a_loader_forks_still_dies_of_sigterm(tmp_path):
    statuses = []

    def batches():
        child = os.fork()
        if not child:
            signal.raise_signal(signal.SIGTERM)
            os._exit(0)
        statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        yield from PAIRS

    with warnings.catch_warnings(action="ignore"):  # of a fork beside JAX's threads
        fit(data=batches(), num_steps=2, checkpoint_dir=tmp_path)
    assert statuses == [-signal.SIGTERM]


def test_a_write_that_fails_is_raised_with_the_best_parameters(tmp_path):
    def block_the_folder(record):
        if record["step"] == 4:
            (tmp_path / "fit.checkpoints").rmdir()
            (tmp_path / "fit.checkpoints").write_text("")

    with pytest.raises(OSError, match=r"fit\.checkpoints") as caught:
        fit(checkpoint_dir=tmp_path, log=block_the_folder, validation=(X, Y))
    kept = caught.value.fit
    assert_close(squared(kept.params, (X, Y)), kept.score, 1e-5)


def test_a_key_and_an_empty_array_in_the_state_come_back(tmp_path):
    def loss(x, batch, key, state):
        following, own = jax.random.split(state["key"])
        return squared(x, batch) + jax.random.uniform(own), state | {"key": following}

    state = {"key": jax.random.key(3, impl="rbg"), "none": np.zeros((0, 2), np.float32)}
    call = interrupted(tmp_path, loss_fn=loss, model_state=state)
    assert call().runs == call(checkpoint_dir=None).runs
