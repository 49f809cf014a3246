"""The parts of `benchmarks.accelerator` that decide a result, and its quick mode as a whole."""

import json
import math

import jax
import numpy as np
import optax
import pytest
from support import QUICK_TO_COMPILE, python

from benchmarks.accelerator import muon, optimizers, search, store, text


@pytest.mark.parametrize("first_rate", [2**-12, 2**-8, 2**-3])
def test_the_walk_finds_the_best_rate_from_either_side(first_rate):
    def loss_at(rate):
        return abs(math.log2(rate) + 8) if rate < 2**-5 else math.inf

    assert search.best_rate(loss_at, first_rate) == 2**-8


@pytest.mark.parametrize(
    ("true_share", "share", "bound"),
    [(0.1, 0.2, "under "), (0.35, 0.35, ""), (0.9, 0.9, ""), (1.1, 1.1, ""), (2, 1.5, "over ")],
)
def test_the_shortest_length_is_interpolated_or_bounded(true_share, share, bound):
    length = search.shortest_length(lambda share: -math.log(share), goal=-math.log(true_share))
    assert length == (pytest.approx(share), bound)


def test_windows_never_repeat_and_a_short_text_is_refused():
    content = bytes(range(200))
    split = text.Split(training=content * 2, validation=content[:20])

    def draw(rows):
        return text.windows(split, length=10, training_rows=rows, validation_rows=2, seed=0)

    assert sorted(np.concatenate(draw(18)).ravel()) == list(content)
    np.testing.assert_array_equal(draw(5).training, draw(18).training[:5])
    with pytest.raises(text.TextTooShortError):
        draw(19)


def test_the_store_remembers_forgets_and_refuses_other_data(tmp_path):
    path = tmp_path / "runs.json"

    def loss(optimizer, fresh_loss):
        runs = store.Store(path, "course", "data")
        return runs.loss(optimizer, optimizers.Settings(10), lambda: fresh_loss)

    assert loss(optimizers.MUON, 1.0) == 1
    assert loss(optimizers.AUTO_MUON, math.nan) == math.inf
    store.Store(path, "course", "data").forget("muon")
    assert loss(optimizers.MUON, 2.0) == 2
    assert loss(optimizers.AUTO_MUON, 2.0) == math.inf
    with pytest.raises(store.OtherCourseError):
        store.Store(path, "course", "other data")


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 0.01), ("bfloat16", 0.1)])
def test_the_fast_muon_has_the_direction_of_optax(dtype, tolerance, monkeypatch):
    monkeypatch.setattr(muon, "iteration_dtype", lambda: dtype)
    rng = np.random.default_rng(0)
    gradient = [rng.standard_normal(shape, np.float32) for shape in [(8, 24), (24, 8), (8, 24)]]

    def direction(tx):
        return jax.jit(tx.update)(gradient, tx.init(gradient), gradient)[0]

    # Optax scales by √max(1, columns / rows), and the benchmark by 0.2 √max(rows, columns).
    expected = [0.2 * math.sqrt(len(x)) * x for x in direction(optax.contrib.muon(-1.0))]
    for ours, theirs in zip(direction(muon.scale_by_muon()), expected, strict=True):
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


@pytest.mark.program
def test_the_quick_mode_runs_every_section(tmp_path):
    output = tmp_path / "runs.json"
    printed = python(
        "-m", "benchmarks.accelerator", "--quick", "--output", output, **QUICK_TO_COMPILE
    )
    assert printed.count("\n## ") == 6
    assert printed.count("| auto |") == 5
    runs = json.loads(output.read_text())
    (loss,) = [x for key, x in runs.items() if key.startswith("transformer auto steps=40 ")]
    assert loss < math.log(256)
