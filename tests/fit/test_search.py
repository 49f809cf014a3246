"""The order of the runs, and a search that is killed and goes on."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.test_fit import BEST, X, Y, fit, squared
from support import QUICK_TO_COMPILE, ROOT, assert_close, assert_same_bits

from polyax._fit.result import Run
from polyax._fit.search import policy


def walk(score, peak=lambda run: 100):
    runs = []
    run = Run(1.0, 0.0)
    while run is not None:
        runs.append(
            Run(run.scale, run.weight_decay, "finished", 100, score(run), peak(run), total_rate=4)
        )
        run = policy.next_run(runs, 100)
    return [(round(math.log(run.scale, 3), 1), round(run.weight_decay, 2)) for run in runs]


@pytest.mark.parametrize(
    ("best", "powers"), [(0, [0, -1, 1]), (-2, [0, -1, -2, -3]), (2, [0, -1, 1, 2, 3])]
)
def test_the_search_walks_on_while_an_end_is_the_best(best, powers):
    assert walk(lambda run: abs(math.log(run.scale, 3) - best)) == [(p, 0) for p in powers]


def early(run):
    return 80


def test_an_early_peak_calls_for_weight_decay_which_stays_if_it_helps():
    def score(sign):
        return lambda run: abs(math.log(run.scale)) + sign * (run.weight_decay > 0)

    assert walk(score(-1), early) == [(0, 0), (0, 0.5), (0, 1.5), (1, 0.17), (-1, 1.5)]
    assert walk(score(1), early) == [(0, 0), (0, 0.5), (-1, 0), (1, 0)]


def test_the_decay_grows_while_that_helps():
    found = walk(lambda run: abs(math.log(run.scale)) * 99 + abs(run.weight_decay - 2), early)
    assert found == [(0, 0), (0, 0.5), (0, 1.5), (0, 4.5), (1, 0.5), (-1, 4.5)]


def test_a_decay_that_overshoots_is_tried_at_a_third():
    def score(run):
        return abs(math.log(run.scale)) * 99 + abs(run.weight_decay - 0.15)

    found = walk(score, lambda run: 100 if run.weight_decay > 0.3 else 80)
    assert found == [(0, 0), (0, 0.5), (0, 0.17), (1, 0.06), (-1, 0.5)]


def test_a_run_that_trails_by_a_tenth_is_dropped_unless_the_leader_had_peaked():
    def behind(score, steps, peak=100):
        curve = {"at": (10, 40, 100), "scores": (4, 2, 1), "average_scores": (5, 3, 3)}
        leader = Run(1, 0, score=1, best_step=peak, **curve)
        return policy.is_behind(Run(3, 0, steps=steps, score=score), [leader], 100)

    assert all([behind(4.1, 20), behind(2.1, 50), behind(2.1, 70), behind(2.1, 50, peak=60)])
    assert not any([behind(9, 10), behind(3.9, 20), behind(2.1, 40), behind(1.9, 50)])
    assert not any([behind(9, 20, peak=60), behind(9, 50, peak=40)])


def searched(folder, stop=None, how=None):
    """A search whose validation number `stop` calls `how`."""
    calls = iter(range(10**6))

    def score(params):
        if next(calls) == stop:
            how()
        return squared(params, (X, Y))

    return fit(validation=score, runs=2, num_steps=60, checkpoint_dir=folder)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.slow
def test_a_search_that_is_stopped_again_and_again_ends_the_same(tmp_path):
    expected = searched(None)
    for stop in (2, 8, 16, 4):
        with pytest.raises(KeyboardInterrupt):
            searched(tmp_path, stop, interrupt)
    for result in (searched(tmp_path), searched(tmp_path, 2, interrupt)):
        assert result.runs == expected.runs
        assert_same_bits(result.params, expected.params)


def in_blocks(folder, watch):
    """The default optimizer on a matrix. `watch` is called at each validation."""

    def loss(params, batch, key=None):
        return squared(params.ravel(), batch)

    def score(params):
        watch()
        return loss(params, (X, Y))

    options = {"validation": score, "optimizer": None, "runs": 2, "checkpoint_dir": folder}
    return fit(loss, jnp.zeros((2, 2)), **options)


@pytest.mark.slow
def test_a_stored_folder_of_format_1_goes_on(tmp_path):
    """It holds `in_blocks`, stopped at step 80 of the second run, and is never rewritten."""
    shutil.unpack_archive(ROOT / "tests" / "released" / "fit.zip", tmp_path)
    calls = []
    result = in_blocks(tmp_path, lambda: calls.append(1))
    assert result.optimizer == "auto(block_size=128)"
    assert [run.at[:3] for run in result.runs] == [(40, 80, 120)] * 2
    assert len(calls) < 20  # a whole run alone takes 21
    assert result.runs[1].score < result.runs[1].best_until(80)
    assert_close(result.params.ravel(), BEST, 1e-2)


@pytest.mark.program
def test_a_process_that_is_killed_in_the_middle_of_a_save_goes_on(tmp_path):
    program = (
        "import os, pathlib, sys, threading; from fit.test_search import *\n"
        "def kill():\n"
        "    while not list(pathlib.Path(sys.argv[1]).glob('*/12/*tmp*/*')): pass\n"
        "    os.kill(os.getpid(), 9)\n"
        "threading.Thread(target=kill, daemon=True).start(); searched(sys.argv[1])"
    )
    environment = os.environ | QUICK_TO_COMPILE | {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    done = subprocess.run([sys.executable, "-c", program, tmp_path], env=environment)
    assert done.returncode == -signal.SIGKILL
    assert_same_bits(searched(tmp_path).params, searched(None).params)


@pytest.mark.slow
def test_a_folder_of_another_call_is_refused_and_left_as_it_is(tmp_path):
    def content():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    fit(num_steps=2, checkpoint_dir=tmp_path)
    before = content()
    for cause, options in {
        "num_steps": {"num_steps": 1},
        "key": {"key": 1},
        "params": {"params": jnp.ones(4)},
        "data": {"data": (X, np.roll(Y, 1))},
        "loss_fn": {"loss_fn": lambda *args: 2 * squared(*args)},
        "optimizer": {"optimizer": lambda n, **_: optax.adamw(optax.constant_schedule(1e-3))},
    }.items():
        with pytest.raises(ValueError, match=f"differs in:.*{cause}"):
            fit(**{"num_steps": 2, "checkpoint_dir": tmp_path} | options)
    with pytest.raises(ValueError, match=r"another (model|call)"):  # whose loss starts the same
        fit(lambda x, *rest: squared(x, *rest) + 1e3 * x @ x, num_steps=2, checkpoint_dir=tmp_path)
    assert content() == before
    (tmp_path / "fit.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="has format 99"):
        fit(checkpoint_dir=tmp_path)
