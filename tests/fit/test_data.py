"""Data that are easy to misread. Each gives the right value, or an error that names the cause."""

import collections
import gc
import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from fit.test_fit import BEST, PAIRS, X, Y, adam, fit, squared
from support import assert_close, assert_same_bits


class Loader:
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


class WrongLength(Loader):
    def __len__(self):
        return 8


def mean_of(validation, metric=lambda params, batch: batch.mean(), **options):
    with pytest.warns(UserWarning, match="No run improved"):
        return fit(data=PAIRS, num_steps=2, validation=validation, metric=metric, **options).score


@pytest.mark.parametrize("wrap", [np.asarray, jax.device_put], ids=["NumPy", "JAX"])
@pytest.mark.parametrize("once", [False, True], ids=["loader", "generator"])
def test_a_buffer_that_is_filled_again_and_again(wrap, once):
    memory = np.empty(4 * 256**2 + 64, np.uint8)  # JAX shares memory that is aligned
    buffer = memory[-memory.ctypes.data % 64 :][: 4 * 256**2].view(np.float32).reshape(256, 256)

    def batches():
        for value in range(6):
            buffer[:] = value
            yield jax.block_until_ready(wrap(buffer))

    assert mean_of(batches() if once else Loader(batches)) == 2.5


def test_a_loader_that_resets_itself_is_no_generator():
    class Reader:
        def __init__(self, batches):
            self.batches = batches

        def __iter__(self):
            self.left = list(self.batches)
            return self

        def __next__(self):
            if not self.left:
                raise StopIteration
            return self.left.pop(0)

    assert mean_of(Reader([np.full(8, i, np.float32) for i in range(1, 5)])) == 2.5
    both = Reader(PAIRS)
    found, expected = (
        fit(data=x, validation=x, epochs=5, num_steps=None, runs=2) for x in (both, PAIRS)
    )
    assert found.runs == expected.runs


def test_a_loader_that_is_sorted_by_class_is_scored_on_all_of_them():
    batches = [np.full(4, c, np.float32) for c in np.repeat(np.arange(8), 25)]

    def loss(x, batch, key):
        return -jax.nn.log_softmax(x)[batch.astype(int)].mean()

    def slow(num_steps, **_):
        return optax.sgd(optax.linear_schedule(0.1, 0.0, num_steps))

    result = fit(
        loss, jnp.zeros(8).at[7].set(-3), Loader(lambda: batches), optimizer=slow, num_steps=1000
    )
    assert jax.nn.softmax(result.params).max() < 0.25


@pytest.mark.parametrize("wrap", [list, lambda x: Loader(lambda: x)], ids=["list", "loader"])
def test_a_head_that_only_a_late_shape_uses_trains_and_an_unused_one_stays(wrap):
    batches = PAIRS * 3 + [(x[:, :1], 5 * x[:, 0]) for x, _ in PAIRS * 3]
    heads = {4: jnp.zeros(4), 1: jnp.zeros(1), 9: jnp.ones(9)}
    found = fit(
        lambda heads, batch, key: squared(heads[batch[0].shape[1]], batch),
        heads,
        wrap(batches),
        num_steps=960,
        optimizer=lambda num_steps, scale, **_: adam(num_steps, scale, 1e-4),
    ).params
    assert_close([found[4], found[1]], [BEST, np.array([5.0])], 0.02)
    assert_same_bits(found[9], heads[9])


def test_a_batch_weighs_as_its_examples_do():
    def batches(tables):
        sizes = zip(tables, [np.zeros(99), np.full(1, 100.0)], strict=True)
        return [{"a_table": np.ones(n), "x": x} for n, x in sizes]

    assert mean_of(batches([7, 7]), lambda _, batch: batch["x"].mean()) == 1
    assert mean_of(batches([198, 2]), lambda _, batch: batch["x"].mean()) == 1
    with pytest.raises(ValueError, match=r"cannot be told.*Mean"):
        fit(validation=batches([7, 8]), metric=lambda _, batch: batch["x"].mean())
    ragged = [(np.full(4, 1.0), np.zeros(1)), (np.full(4, 3.0), np.zeros(99))]
    with pytest.raises(ValueError, match="cannot be told"):
        fit(validation=ragged, metric=lambda _, batch: batch[0].mean())


@pytest.mark.parametrize("fresh", [False, True])
def test_the_count_of_a_running_mean_is_no_clock(fresh):
    def loss(x, batch, key, state):
        after = {"sum": state["sum"] + batch[0].mean(axis=0) + 5, "n": state["n"] + 1}
        used = after if fresh else state
        return squared(x, (batch[0] + 5 - used["sum"] / used["n"], batch[1])), after

    start = {"sum": jnp.full(4, 5.0), "n": 1}
    result = fit(loss, model_state=start, validation=(X, Y))
    assert_close(result.model_state["sum"] / result.model_state["n"], 5 + X.mean(axis=0), 0.01)
    assert result.runs[0].scores[4] < 2 * result.score + 1


@pytest.mark.parametrize(("clock", "tokens"), [(0.0, False), (0, True), (0.0, True)])
def test_a_term_that_warms_up_is_scored_at_its_last_weight(clock, tokens):
    def loss(x, batch, key, state):
        ticks = (batch[1] == batch[1]).sum() // 25 if tokens else 1
        return squared(x, batch) + jnp.minimum(state / 300, 1) * (5 + x @ x), state + ticks

    result = fit(jax.jit(loss), data=PAIRS, model_state=clock, validation=PAIRS)
    rows, targets = X[:200], Y[:200]
    ridge = np.linalg.solve(rows.T @ rows / 200 + np.eye(4), rows.T @ targets / 200)
    assert_close(result.params, ridge, 0.01)
    assert_close(result.initial_score, np.mean(targets**2) + 5, 1e-5)
    assert result.model_state == result.runs[0].best_step


@pytest.mark.parametrize("how", ["an unsigned counter", "a metric", "a function"])
def test_every_kind_of_score_reads_the_last_weight(how):
    def loss(x, batch, key, state):
        return squared(x, batch) + jnp.minimum(state / 300, 1) * (5 + x @ x), state + 1

    options = {
        "an unsigned counter": {"model_state": np.uint32(0)},
        "a metric": {"metric": lambda x, batch, state: loss(x, batch, None, state)[0]},
        "a function": {"validation": lambda x, state: loss(x, (X, Y), None, state)[0]},
    }[how]
    result = fit(loss, **{"model_state": 0, "validation": (X, Y)} | options)
    assert_close(result.params, np.linalg.solve(X.T @ X / 203 + np.eye(4), X.T @ Y / 203), 0.05)


@pytest.mark.parametrize("listed", [False, True])
def test_long_identifiers_are_refused_only_where_they_are_read(listed):
    ids = 2**40 + np.arange(203)
    plain, data = ([(X, Y)], [(X, Y, ids)]) if listed else ((X, Y), (X, Y, ids))
    assert_same_bits(fit(data=data, num_steps=5).params, fit(data=plain, num_steps=5).params)
    for use in (jnp.sin, lambda x: x % 3, lambda x: x.sum(), lambda x: jnp.ones(3)[x]):
        with pytest.raises(ValueError, match=r"`data\[2\]` holds integers"):
            fit(lambda x, batch, _, use=use: squared(x, batch) + use(batch[2]).sum(), data=data)


def test_frames_are_read_by_the_names_of_their_columns():
    frame = pd.DataFrame(X, columns=list("abcd"))
    expected = fit(validation=(X, Y)).score
    assert fit(data=(frame, Y), validation=(frame[list("dbac")], Y)).score == expected
    moved = {"validation": {"x": frame[list("dbac")], "y": Y}}
    moved["metric"] = lambda x, batch: squared(x, (batch["x"], batch["y"]))
    assert fit(data=(frame, Y), **moved).score == expected
    with pytest.raises(ValueError, match="earlier frame had"):
        fit(data=(frame, Y), validation=(frame.set_axis(list("baxd"), axis=1), Y))


def test_any_mapping_is_a_batch():
    def loss(x, batch, key):
        return squared(x, (batch["inputs"]["x"], batch["y"]))

    def wrapped(x, y):
        return collections.UserDict(inputs=collections.ChainMap({"x": x}), y=y)

    assert_same_bits(fit(loss, data=[wrapped(*x) for x in PAIRS]).params, fit(data=PAIRS).params)
    assert_same_bits(fit(loss, data=wrapped(X, Y), batch_size=20).params, fit().params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (X, np.ma.masked_less(Y, 0))}, r"`data\[1\]` is a masked array"),
        ({"validation": [(X, np.full(203, 2**31))]}, r"`validation\[1\]` holds integers"),
        ({"model_state": 2**40}, "`model_state` holds integers"),
        ({"validation": (X * np.nan, Y)}, "score on `validation` is nan before any step"),
        ({"validation": itertools.cycle(PAIRS)}, "`validation` never ends"),
        ({"validation": (PAIRS[0] for _ in itertools.count())}, "`validation` seems endless"),
        ({"validation": WrongLength(lambda: itertools.cycle(PAIRS))}, "its length is 8, and"),
        ({"data_axis": "data"}, "`data_axis` is 'data'"),
    ],
)
def test_data_that_cannot_be_read_rightly_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_metric_that_has_no_value_at_the_start_is_not_refused():
    def anticorrelation(x, batch):
        return -jnp.corrcoef(batch[0] @ x, batch[1])[0, 1]

    assert fit(validation=(X, Y), metric=anticorrelation).score < -0.99


@pytest.mark.program
def test_epochs_of_a_grain_dataset_that_repeats_are_refused():
    data = pytest.importorskip("grain").MapDataset.source(PAIRS).repeat()
    for endless in (data, data.to_iter_dataset()):
        with pytest.raises(ValueError, match=r"never ends.*repeat"):
            fit(data=endless, epochs=1, num_steps=None)


def test_a_sampler_is_told_each_epoch():
    loader, epochs = Loader(lambda: PAIRS), []
    loader.sampler = type("Sampler", (), {"set_epoch": lambda _, epoch: epochs.append(epoch)})()
    fit(data=loader, num_steps=24, runs=2)
    assert epochs[:5] == [0, 0, 1, 2, 0]  # a first batch is read before the runs


def test_memory_follows_the_job():
    def held():
        return sum(array.nbytes for array in jax.live_arrays())

    rows = np.ones(100_000, np.float32)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        before = held()
        fit(lambda x, b, _: jnp.mean((x - b) ** 2), 0.0, rows, batch_size=len(rows), num_steps=200)
        assert tracemalloc.get_traced_memory()[1] < 5e7  # the row numbers of all steps are 8e7
        assert held() - before < rows.nbytes / 10
    finally:
        tracemalloc.stop()
        gc.enable()
