"""Frames, lists and loaders as users bring them."""

import itertools
import signal
import sqlite3
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from fit.test_data import Loader
from fit.test_fit import PAIRS, X, Y, fit, squared
from fit.test_resuming import resumed, stop_at
from support import QUICK_TO_COMPILE, assert_close, assert_same_bits, python


def test_validation_frames_with_other_columns_are_refused_by_name():
    def frame(*cities):
        table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "city": np.resize(cities, 203)})
        return pd.get_dummies(table), Y

    data = frame("Bonn", "Paris")
    with pytest.raises(ValueError, match=r"\['city_Rome'\] are new, and \['city_Paris'\] are"):
        fit(data=data, validation=frame("Bonn", "Rome"))
    with pytest.raises(ValueError, match=r"\['city_Paris'\] are missing"):
        fit(data=data, validation=[frame("Bonn")])


@pytest.mark.parametrize(
    "dtypes",
    [
        ["float32", "bool", "int64", "float64"],
        ["Float64", "boolean", "Int8", "category"],
        ["object", "object", "Sparse[int]", "Float32"],
    ],
    ids=["NumPy", "nullable", "objects"],
)
def test_columns_of_any_numeric_kind_train_as_floats_do(dtypes):
    columns = [X[:, 0], X[:, 1] > 0, np.int64(3 * X[:, 2]), np.round(X[:, 3])]
    frame = pd.DataFrame(dict(enumerate(columns))).astype(dict(enumerate(dtypes)))
    result = fit(data=(frame, pd.Series(Y, dtype="Float32")), num_steps=9)
    assert_same_bits(result.params, fit(data=(np.stack(columns, 1), Y), num_steps=9).params)


def test_a_missing_value_is_nan_and_a_column_of_text_is_named():
    flags = pd.array([True, None] * 100, "boolean")
    frame = pd.DataFrame({"x": X[:200, 0], "flag": flags})

    def missing(x, batch):
        return jnp.isnan(batch[0][:, 1]).mean() - x[0]

    def loss(x, batch, key):
        return (x[0] - 1) ** 2

    options = {"validation": (frame, Y[:200]), "metric": missing}
    assert_close(fit(loss, data=(frame, Y[:200]), **options).initial_score, 0.5)
    with pytest.raises(TypeError, match="its column 'city'"):
        fit(data=(frame.assign(city="Bonn"), Y[:200]))


def test_lists_of_numbers_are_arrays():
    def loss(x, batch, key):
        return squared(x, (batch["x"], batch["y"]))

    def lists(rows, targets):
        return {"x": rows.tolist(), "y": targets.tolist()}

    held_out = [lists(X[:16], Y[:16]), lists(X[16:17], Y[16:17])]
    result = fit(loss, data=[lists(*pair) for pair in PAIRS], validation=held_out)
    assert_close(result.initial_score, np.mean(Y[:17] ** 2), 1e-5)
    assert_close(result.params, fit(data=PAIRS, validation=(X[:17], Y[:17])).params, 1e-5)
    assert_same_bits(fit(loss, data=lists(X, Y)).params, fit().params)
    weighted = [[1.0, *pair] for pair in PAIRS]  # a list, but not of numbers alone
    result = fit(lambda x, batch, key: batch[0] * squared(x, batch[1:]), data=weighted)
    assert_same_bits(result.params, fit(data=PAIRS).params)
    score = fit(data=PAIRS, validation=(X.tolist(), Y.tolist()), num_steps=1).initial_score
    assert_close(score, np.mean(Y**2), 1e-5)
    with pytest.raises(ValueError, match=r"`data\['x'\]`.*rows differ in length"):
        fit(loss, data=[{"x": [[1, 2], [3]], "y": [0, 1]}])


def test_token_batches_of_unlike_lengths_train_and_many_shapes_are_warned_about():
    def loss(x, tokens, key):
        return jnp.mean((x - tokens) ** 2)

    batches = [np.full((4, length), 3) for length in range(5, 14)]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_close(fit(loss, 0.0, batches[:4], validation=batches[:4]).params, 3.0, 1e-3)
    with pytest.warns(UserWarning, match="compiled anew") as caught:
        fit(loss, 0.0, batches, num_steps=20)
    assert [warning.filename for warning in caught] == [fit.__code__.co_filename]


@pytest.mark.parametrize("wrap", [list, lambda x: Loader(lambda: x)], ids=["list", "loader"])
@pytest.mark.parametrize("parts", [1, 5])
def test_an_empty_batch_is_passed_over(wrap, parts):
    def run(batches):
        options = {"num_steps": None, "epochs": 3, "micro_batches": parts}
        return fit(data=wrap(batches), validation=wrap(batches), **options).runs

    empty = X[:0], Y[:0]
    no_frame = pd.DataFrame(columns=list("abcd")), pd.Series([])
    assert run([empty, *PAIRS[:3], no_frame, {}, *PAIRS[3:]]) == run(PAIRS)
    with pytest.raises(ValueError, match="`data` is empty"):
        fit(data=wrap([empty]))


@pytest.mark.parametrize("rate", [0.03, 5.0], ids=["sound", "diverging first"])
def test_loaders_that_share_a_generator_give_the_same_at_any_prefetch(rate):
    def run(prefetch):
        rng = np.random.default_rng(0)

        def batches():
            for _ in range(10):
                time.sleep(0.001)
                rows = rng.integers(0, 203, 16)
                yield X[rows], Y[rows]

        def sgd(num_steps, scale, weight_decay):
            return optax.sgd(rate * scale)

        options = {"num_steps": 200, "validate_every": 100, "runs": 2, "optimizer": sgd}
        return fit(data=Loader(batches), validation=Loader(batches), prefetch=prefetch, **options)

    result = run(16)
    assert (result.runs[0].end == "diverged") == (rate > 1)
    assert result.runs == run(0).runs


def test_a_loader_runs_in_the_calling_thread_and_no_further_than_the_run():
    database = sqlite3.connect(":memory:")  # which refuses any other thread
    read = []

    def batches():
        for number in itertools.count():
            time.sleep(0.002)
            read.append(number)
            yield PAIRS[database.execute("select ? % 8", [number]).fetchone()[0]]

    result = fit(data=batches(), num_steps=40, validation=PAIRS)
    database.close()
    assert result.runs == fit(data=PAIRS, num_steps=40, validation=PAIRS).runs
    assert len(read) == 40


def test_ctrl_c_does_not_wait_for_a_loader_that_has_stalled():
    never = threading.Event()
    woken = []

    def batches():
        yield from PAIRS * 6
        main = threading.main_thread().ident
        threading.Timer(0.05, signal.pthread_kill, [main, signal.SIGUSR1]).start()
        woken.append(never.wait(60))

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            fit(data=batches(), validation=(X, Y))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert (woken, caught.value.fit.steps) == ([], 40)


def check_a_loader_under_a_mesh():
    def batches():
        for rows, targets in itertools.cycle(PAIRS):
            time.sleep(0.002)
            yield jax.device_put((rows[:24], targets[:24]), jax.P("data"))

    expected = fit(data=[(x[:24], y[:24]) for x, y in PAIRS], validation=(X, Y), num_steps=40)
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,))):
        result = fit(data=batches(), validation=(X, Y), num_steps=40)
    assert_close(result.params, expected.params, 1e-4)


@pytest.mark.slow
def test_a_loader_sees_the_callers_mesh():
    program = "from fit.test_loaders import *; check_a_loader_under_a_mesh()"
    python("-c", program, JAX_NUM_CPU_DEVICES="2", **QUICK_TO_COMPILE)


def test_one_loader_with_one_iterator_cannot_be_the_validation_too():
    class Workers:
        def __iter__(self):
            return self

        def __next__(self):
            return next(self.left)

    class Persistent:
        def __init__(self):
            self.workers = Workers()

        def __iter__(self):
            self.workers.left = iter(PAIRS)
            return self.workers

    loader = Persistent()
    with pytest.raises(ValueError, match="one loader"):
        fit(data=loader, validation=loader)
    assert fit(data=Loader(lambda: PAIRS), validation=Persistent(), num_steps=1).steps == 1


class Live:
    """It returns the dictionary that it counts in, and starts every pass from a loaded one."""

    def __init__(self):
        self.state = {"place": 0}
        self.loaded = {"place": 0, "epoch": 0}

    def set_epoch(self, epoch):
        self.state["epoch"] = epoch

    def __iter__(self):
        same_epoch = self.loaded.get("epoch") == self.state["epoch"]
        self.state["place"] = self.loaded["place"] if same_epoch else 0
        while self.state["place"] < 12:
            self.state["place"] += 1
            # The last array is the same in every batch, and so cannot show the place.
            yield *PAIRS[(self.state["place"] ** 2 + self.state["epoch"]) % 7], np.arange(25)

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.loaded = state


class Refusing(Live):
    """As Grain does for a source without a `repr`, and PyTorch for other workers."""

    def load_state_dict(self, state):
        if state["place"]:
            raise ValueError("This state is from another loader.")


class Lagging(Live):
    """Its state lacks what it holds in a buffer."""

    def state_dict(self):
        return self.state | {"place": self.state["place"] and self.state["place"] + 1}


@pytest.mark.slow
@pytest.mark.parametrize("make", [Live, Refusing, Lagging])
def test_a_loader_whose_state_misleads_goes_on_in_the_right_place(make, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = resumed(make, tmp_path, validation=PAIRS)
    assert result.runs == resumed(make, None, validation=PAIRS).runs


@pytest.mark.program
def test_grains_loader_with_a_source_that_has_no_repr(tmp_path):
    grain = pytest.importorskip("grain")

    class Source:
        def __len__(self):
            return 8

        def __getitem__(self, number):
            return PAIRS[number]

    sources = []

    def make():
        sources.append(Source())  # so that no two have one address
        sampler = grain.samplers.IndexSampler(8, grain.sharding.NoSharding(), True, 9, seed=0)
        return grain.DataLoader(data_source=sources[-1], sampler=sampler)

    result = resumed(make, tmp_path, validation=PAIRS)
    assert result.runs == resumed(make, None, validation=PAIRS).runs


@pytest.mark.slow
def test_a_loader_that_cannot_find_its_place_is_warned_about(tmp_path):
    class OtherWorkers(Refusing):
        def __iter__(self):
            batches = list(super().__iter__())
            return iter(batches[:1] + batches[2:] + batches[1:2])

    options = {"num_steps": 30, "validate_every": 10, "checkpoint_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        fit(data=Live(), log=stop_at(15), **options)
    with pytest.warns(UserWarning, match="does not come back to the batch"):
        fit(data=OtherWorkers(), **options)
