"""What a researcher needs of a run: its log, its schedule, and more steps."""

import functools
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close

import polyax

pytestmark = pytest.mark.filterwarnings("error:The checkpoint")  # is damaged

_RNG = np.random.default_rng(0)
INPUTS = np.float32(_RNG.standard_normal((3000, 6)))
TARGETS = np.float32(np.tanh(INPUTS @ _RNG.standard_normal(6)) + 0.3 * _RNG.standard_normal(3000))
TRAINING = INPUTS[:2000], TARGETS[:2000]
VALIDATION = INPUTS[2000:], TARGETS[2000:]
START = {"first": np.float32(_RNG.standard_normal((6, 8)) / 3), "last": np.full(8, 0.1, "f4")}
ADAM = functools.partial(polyax.auto, preconditioner="adam")


def loss_fn(params, batch, key=None):
    return jnp.mean((jnp.tanh(batch[0] @ params["first"]) @ params["last"] - batch[1]) ** 2)


def fit(num_steps, data=TRAINING, **options):
    options = {"validation": VALIDATION, "batch_size": 50, "optimizer": ADAM, "runs": 1} | options
    return polyax.fit(loss_fn, START, data, num_steps=num_steps, **options)


def batches(data=TRAINING):
    return list(zip(*(np.split(array, 40) for array in data), strict=True))


def test_the_log_has_what_a_loop_by_hand_sees(capsys):
    records = []
    options = {"batch_size": None, "validation": batches(VALIDATION)[:1], "progress": True}
    result = fit(20, batches(), log=records.append, log_every=2, **options)

    tx = ADAM(20)

    @jax.jit
    def step(params, state, batch):
        loss, gradient = jax.value_and_grad(loss_fn)(params, batch)
        updates, state = tx.update(gradient, state, params, value=loss)
        seen = polyax.diagnostics(state) | {"gradient_norm": optax.tree.norm(gradient)}
        return optax.apply_updates(params, updates), state, seen

    params, state, history = START, tx.init(START), []
    for batch in batches()[:20]:
        params, state, seen = step(params, state, batch)
        history.append(seen)
    for name in history[0]:
        pairs = np.array([seen[name] for seen in history]).reshape(10, 2)
        is_a_mean = name in ("gradient_norm", "at_floor", "at_growth_limit", "capped", "outlier")
        expected = pairs.mean(axis=1) if is_a_mean else pairs[:, 1]
        np.testing.assert_allclose([record[name] for record in records], expected, rtol=1e-2)
    step_sizes = result.runs[0].step_sizes
    np.testing.assert_allclose(step_sizes, [seen["step_size"] for seen in history], rtol=1e-2)

    assert f"rate {step_sizes[-1]:.2g}" in capsys.readouterr().err
    (drawn,) = polyax.plot.fit(result).figure.axes[-1].lines
    assert tuple(drawn.get_ydata()) == step_sizes
    assert pickle.loads(pickle.dumps(result)).runs == result.runs


def test_a_broken_batch_costs_one_step_and_a_warning():
    data = batches()
    data[7] = data[7][0], np.full(50, np.nan, np.float32)
    records = []
    with pytest.warns(UserWarning, match="NaN or infinite in 1 of 40 steps"):
        result = fit(40, data, batch_size=None, validation=batches(VALIDATION), log=records.append)
    (run,) = result.runs
    assert (run.end, run.step_sizes[7]) == ("finished", 0)
    assert np.isfinite([*run.losses, *(record.get("loss", 0) for record in records)]).all()
    assert result.score < 0.5 * result.initial_score


def test_more_steps_go_on_with_the_run_that_won(tmp_path):
    short = fit(200, runs=5, checkpoint_dir=tmp_path)
    winner = min(short.runs, key=lambda run: run.score)
    assert winner is not short.runs[-1]  # whose checkpoints are the newest

    def interrupt(record):
        assert record["step"] > 200
        if record["step"] == 450:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(600, runs=6, checkpoint_dir=tmp_path, log=interrupt, log_every=10)
    longer = fit(600, runs=6, checkpoint_dir=tmp_path)
    run = longer.runs[-1]
    assert (len(longer.runs), longer.steps) == (len(short.runs), short.steps + 400)
    assert (run.scale, run.steps, run.end) == (winner.scale, 600, "finished")
    assert (run.step_sizes[:200], len(run.step_sizes)) == (winner.step_sizes, 600)
    assert min(run.step_sizes[200:210]) > 10 * run.step_sizes[199]
    assert_close(loss_fn(longer.params, VALIDATION), longer.score, 1e-5)

    settings = {"scale": winner.scale, "weight_decay": winner.weight_decay}
    from_the_start = fit(600, optimizer=functools.partial(ADAM, **settings))
    assert longer.score <= short.score
    assert longer.score < 1.01 * from_the_start.score


@pytest.mark.slow
def test_the_other_runs_keep_their_scores_when_the_last_is_extended(tmp_path):
    options = {"optimizer": functools.partial(ADAM, scale=0.3), "validation": None, "runs": 3}
    short = fit(20, checkpoint_dir=tmp_path, **options)
    assert short.runs[-1].score == short.score
    longer = fit(60, checkpoint_dir=tmp_path, **options)
    assert longer.runs[:-1] == short.runs[:-1]
    assert longer.score == longer.runs[-1].score < short.score


@pytest.mark.slow
def test_only_the_same_call_extends_a_folder_and_only_by_more_steps(tmp_path):
    fit(20, checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="differs in: data"):
        fit(60, (TRAINING[0], -TRAINING[1]), checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="num_steps"):
        fit(10, checkpoint_dir=tmp_path)
    assert [fit(steps, checkpoint_dir=tmp_path).steps for steps in (40, 60, 60)] == [40, 60, 60]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [(1, 15), (2, 1)], ids=["in a run", "between runs"])
def test_more_steps_do_not_cut_a_search_short(tmp_path, stop):
    def interrupt(record):
        if (record["run"], record["step"]) == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(20, runs=2, checkpoint_dir=tmp_path, log=interrupt)
    with pytest.raises(ValueError, match="has not ended"):
        fit(60, runs=2, checkpoint_dir=tmp_path)
    assert len(fit(20, runs=2, checkpoint_dir=tmp_path).runs) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best run diverged")
def test_no_other_run_is_extended_in_place_of_a_winner_that_diverged(tmp_path):
    def optimizer(num_steps, scale, weight_decay):
        return optax.sgd(lambda t: jnp.where((scale > 0.5) & (t == 15), jnp.nan, 0.1 * scale))

    short = fit(20, runs=2, optimizer=optimizer, checkpoint_dir=tmp_path)
    assert (short.runs[0].end, short.runs[0].score) == ("diverged", short.score)
    with pytest.raises(ValueError, match="the best one diverged"):
        fit(40, runs=2, optimizer=optimizer, checkpoint_dir=tmp_path)


@pytest.mark.slow
def test_a_winner_whose_last_state_is_damaged_is_named_and_keeps_its_result(tmp_path):
    short = fit(200, runs=4, checkpoint_dir=tmp_path)
    kept = (tmp_path / "fit.checkpoints").glob("*/arrays")
    oldest = min(kept, key=lambda arrays: int(arrays.parent.name))
    shutil.rmtree(oldest)
    with pytest.raises(ValueError, match="last checkpoint of its best run is damaged"):
        fit(400, runs=4, checkpoint_dir=tmp_path)
    assert fit(200, runs=4, checkpoint_dir=tmp_path).score == short.score


def test_given_step_sizes_are_taken_and_replay_a_run():
    first = fit(40, optimizer=functools.partial(ADAM, scale=3.0))
    sizes = np.array(first.runs[0].step_sizes)

    def replay(step_sizes):
        return fit(40, optimizer=functools.partial(ADAM, scale=3.0, step_sizes=step_sizes))

    assert_close(replay(sizes).params, first.params, 1e-4)
    slower = np.where(np.arange(40) == 5, 0, sizes / 100)
    other = replay(slower)
    assert_close(np.array(other.runs[0].step_sizes), slower)
    assert other.score > 1.1 * first.score


@pytest.mark.parametrize(
    ("num_steps", "step_sizes"), [(3, [0.1] * 2), (None, [0.1]), (1, [np.nan]), (1, [-1.0])]
)
def test_step_sizes_that_do_not_fit_the_run_are_refused(num_steps, step_sizes):
    with pytest.raises(ValueError, match="`step_sizes` must"):
        polyax.auto(num_steps, step_sizes=step_sizes)
