"""What `fit` cannot check, it does not assume."""

import errno
import functools
import json
import signal
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from fit.test_data import Loader
from fit.test_fit import BEST, PAIRS, X, Y, fit, squared
from fit.test_folder import first_step_of, interrupted, with_ridge
from support import assert_close, assert_same_bits

import polyax
from polyax._fit.folder import checkpoints

pytestmark = pytest.mark.slow


def test_a_finished_search_on_a_loader_is_refused_unless_forced_or_extended(tmp_path):
    options = {"data": Loader(lambda: PAIRS), "validation": (X, Y), "checkpoint_dir": tmp_path}
    first = fit(num_steps=100, **options)
    with pytest.raises(ValueError, match=r"finished search on a loader.*force_resume"):
        fit(num_steps=100, **options)
    with pytest.raises(ValueError, match="finished search on a loader"):
        fit(num_steps=100, runs=2, **options)
    assert_same_bits(fit(num_steps=100, force_resume=True, **options).params, first.params)
    assert fit(num_steps=120, **options).runs[0].steps == 120


@pytest.mark.parametrize("by_structure", [True, False])
def test_the_weight_of_a_second_task_is_recognized(by_structure, tmp_path):
    def with_weight(weight):
        if by_structure:
            return lambda x, batch, key: (
                squared(x, batch["a"]) if "a" in batch else weight * squared(x, batch["b"])
            )
        return lambda x, batch, key: jnp.where(batch[2][0] == 7, weight, 1) * squared(x, batch[:2])

    batches = [(*pair, np.array([7 * (i % 2)])) for i, pair in enumerate(PAIRS)]
    if by_structure:
        batches = [{"ab"[i // 7]: pair} for i, pair in enumerate(PAIRS)]
    call = interrupted(tmp_path, loss_fn=with_weight(1.0), data=batches, validation=batches[:1])
    with pytest.raises(ValueError, match="differs in: loss_fn"):
        call(loss_fn=with_weight(0.5))


def test_a_backward_rule_is_recognized(tmp_path):
    def with_factor(factor):
        scaled = jax.custom_vjp(lambda x: x)
        scaled.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
        return lambda x, batch, key: squared(scaled(x), batch)

    call = interrupted(tmp_path, loss_fn=with_factor(1.0))
    with pytest.raises(ValueError, match="differs in: loss_fn"):
        call(loss_fn=with_factor(0.99))


def test_a_term_that_only_the_trained_parameters_reach_is_recognized(tmp_path):
    def with_a_wall(x, batch, key):
        return squared(x, batch) + jnp.sum(jax.nn.relu(x - 5) ** 2)

    options = {"validation": (X, Y), "metric": squared, "checkpoint_dir": tmp_path}
    fit(**options)
    with pytest.raises(ValueError, match="loss_fn, at the stored parameters"):
        fit(with_a_wall, **options)


def test_a_change_that_shows_on_no_batch_is_warned_about(tmp_path):
    call = interrupted(tmp_path, loss_fn=with_ridge(1e-9))
    with pytest.warns(UserWarning, match="`loss_fn` has changed.*computes the same"):
        call(loss_fn=with_ridge(2e-9))


@pytest.mark.parametrize("name", ["fit.json", "fit.lock", "fit.checkpoints/1/notes.txt"])
@pytest.mark.parametrize("layout", [1, 3])
def test_a_users_file_under_one_of_fits_names_is_left_alone(name, layout, tmp_path):
    content = json.dumps({"format": layout, "mine": True})
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match="Nothing in it was changed"):
        fit(checkpoint_dir=tmp_path, force_resume=True)
    assert (tmp_path / name).read_text() == content


def test_an_extension_that_cannot_save_leaves_the_finished_call(tmp_path):
    (tmp_path / "fit.json.part").write_text("mine")
    first = fit(num_steps=100, checkpoint_dir=tmp_path)
    full = mock.patch.object(
        checkpoints.Writer, "_write_by_orbax", side_effect=OSError(errno.ENOSPC, "full")
    )
    with full, pytest.raises(OSError, match="could not write"):
        fit(num_steps=200, checkpoint_dir=tmp_path)
    assert_same_bits(fit(num_steps=100, checkpoint_dir=tmp_path).params, first.params)
    assert (tmp_path / "fit.json.part").read_text() == "mine"


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def test_a_folder_works_where_there_are_no_locks(number, tmp_path):
    (tmp_path / "fit.lock").write_text(32 * "a")  # from a job that was killed
    with mock.patch("fcntl.flock", side_effect=OSError(number, "no locks")):
        assert first_step_of(interrupted(tmp_path)) == 21


def test_a_signal_that_arrives_twice_still_saves(tmp_path):
    def batches(signal_at):
        for step in range(400):
            for _ in range(2 * (step == signal_at)):
                signal.raise_signal(signal.SIGTERM)
            yield PAIRS[step % 8]

    options = {"validation": (X, Y), "checkpoint_dir": tmp_path, "log_every": 1}
    with pytest.warns(UserWarning, match="step 53"), pytest.raises(SystemExit):
        fit(data=batches(53), **options)
    assert first_step_of(fit, data=batches(None), **options) == 54


def test_a_state_dict_that_raises_is_no_state(tmp_path):
    class Wrapped(Loader):
        def state_dict(self):
            raise AttributeError("'DataLoader' object has no attribute 'state_dict'")

        load_state_dict = state_dict

    assert first_step_of(interrupted(tmp_path, data=Wrapped(lambda: PAIRS))) == 21


def policy_gradient(logits, batch, key, baseline):
    actions = jax.random.categorical(key, jax.lax.stop_gradient(logits), shape=(64,))
    rewards = jnp.arange(4.0)[actions]
    return -jnp.mean((rewards - baseline(rewards)) * jax.nn.log_softmax(logits)[actions])


def semi_gradient(x, batch, key):
    """Its value is always 0."""
    return squared(x, batch) - jax.lax.stop_gradient(squared(x, batch))


def test_a_surrogate_gives_the_trained_model_and_a_folder_remembers_that(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="cannot rank"):
            result = fit(semi_gradient, runs=5, checkpoint_dir=tmp_path)
        assert len(result.runs) == 1
        assert_close(result.params, BEST, 0.05)


@pytest.mark.parametrize("baseline", [jnp.mean, lambda _: 3.5, lambda _: 0.0])
def test_a_policy_gradient_gives_a_trained_policy(baseline):
    loss = functools.partial(policy_gradient, baseline=baseline)
    with warnings.catch_warnings(action="ignore"):
        logits = polyax.fit(loss, jnp.zeros(4), num_steps=500).params
    assert jax.nn.softmax(logits)[3] > 0.95


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_loss_with_kinks_dropout_and_rounding_is_no_surrogate(dtype):
    def loss(params, batch, key):
        hidden = jax.nn.relu(batch[0].astype(dtype) @ params[0])
        hidden *= jax.random.bernoulli(key, 0.9, hidden.shape)
        return jnp.abs(hidden @ params[1] - batch[1]).mean()

    rng = np.random.default_rng(0)
    params = [jnp.array(rng.standard_normal(shape) / 3, dtype) for shape in [(4, 16), (16,)]]
    assert len(fit(loss, params, runs=2).runs) == 2


def test_rows_whose_indices_differ_are_refused():
    frame = pd.DataFrame(X).sample(frac=1, random_state=0)
    targets = pd.Series(Y)
    with pytest.raises(ValueError, match="different indices"):
        fit(data=(frame, targets))
    with pytest.raises(ValueError, match="different indices"):
        polyax.linear_problem(frame, targets, polyax.losses.squared())
    with pytest.raises(ValueError, match="different indices"):
        polyax.finite_sum(squared, jnp.zeros(4), (frame, targets))
    assert_close(fit(data=(frame, targets.loc[frame.index])).params, BEST, 0.02)


@pytest.mark.parametrize("dtype", [None, object])
def test_integers_that_would_merge_beside_floats_are_refused(dtype):
    frame = pd.DataFrame(X).assign(time=1_700_000_000_000 + np.arange(len(X)))
    with pytest.raises(ValueError, match=r"column 'time'.*cannot tell apart"):
        fit(data=(frame.astype(dtype) if dtype else frame, Y))


def test_numbers_held_as_objects_give_the_clean_result():
    frame = pd.DataFrame(X).assign(flag=X[:, 0] > 0)
    expected = fit(params=np.zeros(5, "f"), data=(frame.to_numpy("f"), Y)).params
    for objects in (frame.astype(object), frame.to_numpy()):
        assert_close(fit(params=np.zeros(5, "f"), data=(objects, Y)).params, expected)


@pytest.mark.parametrize("kind", [list, np.array, lambda x: pd.Series(x, dtype=object)])
def test_none_among_the_targets_is_named(kind):
    with pytest.raises(ValueError, match=r"`data\[1\]` has None at \[3\]"):
        fit(data=(X, kind([*Y[:3].tolist(), None, *Y[4:].tolist()])))


def test_a_weight_typed_as_an_integer_is_refused_and_a_setting_is_not():
    def loss(params, batch, key):
        return squared(params["w"][: params["count"]], (batch[0], batch[1] - params["b"]))

    params = {"w": np.zeros(4, "f"), "count": 4, "b": 0}
    with pytest.raises(TypeError, match=r"`params\['b'\]` is an integer"):
        fit(loss, params)
    with pytest.raises(TypeError, match="is an integer"):
        fit(loss, params | {"b": jnp.array(0)})
    result = fit(loss, params, frozen={"w": False, "count": False, "b": True})
    assert_close(result.params["w"], BEST, 0.02)


def test_flaxs_float8_statistics_are_refused():
    params = {"params": np.zeros(4, "f"), "_overwrite_with_gradient": {"scale": np.ones(1, "f")}}
    with pytest.raises(ValueError, match="_overwrite_with_gradient"):
        fit(lambda x, *rest: squared(x["params"], *rest), params)


def test_a_run_that_is_too_short_says_so():
    with pytest.warns(UserWarning, match="10 steps was too short"):
        fit(num_steps=10, optimizer=None)


def test_a_model_that_only_memorizes_gets_the_decay_with_which_it_generalizes():
    """Addition modulo 31, from three fifths of the table."""
    rng = np.random.default_rng(1)
    pairs = rng.permutation(np.indices((31, 31)).reshape(2, -1).T)
    shapes = [(31, 32), (64, 96), (96, 31)]
    params = [np.float32(rng.standard_normal(shape) / shape[0] ** 0.5) for shape in shapes]

    def logits(params, pairs):
        return jax.nn.relu(params[0][pairs].reshape(len(pairs), -1) @ params[1]) @ params[2]

    def loss(params, batch, key):
        labels = pairs[:576].sum(1) % 31
        return optax.softmax_cross_entropy_with_integer_labels(
            logits(params, pairs[:576]), labels
        ).mean()

    def error(params, rows=slice(576, 704)):
        return jnp.mean(logits(params, pairs[rows]).argmax(1) != pairs[rows].sum(1) % 31)

    result = polyax.fit(loss, params, num_steps=2000, validation=jax.jit(error), runs=3)
    assert result.runs[0].score > 0.8
    assert error(result.params, slice(704, None)) < 0.05


@pytest.mark.parametrize(("gain", "optimizer"), [(0.0, "block_size"), (0.1, "adam")])
def test_the_result_names_adams_preconditioner_only_if_that_has_won(gain, optimizer):
    """The score peaks at the first validation of each run."""
    records = [{"run": 1, "step": 0}]

    def score(params):
        run = records[-1]["run"] + (records[-1]["step"] == 100)
        return 2.0 if records[-1]["step"] % 100 > 10 or len(records) == 1 else 1 - gain * (run == 3)

    def loss(params, batch, key):
        return squared(params.ravel(), batch)

    options = {"validation": score, "log": records.append, "num_steps": 100, "runs": 3}
    result = fit(loss, np.zeros((2, 2), "f"), optimizer=None, **options)
    assert result.runs[2].preconditioner == "adam"
    assert optimizer in result.optimizer
