"""A `checkpoint_dir`: what it recognizes, and where a run goes on."""

import functools
import gc
import itertools
import pickle
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit.test_data import Loader
from fit.test_fit import BEST, PAIRS, X, Y, fit, squared
from support import ROOT, assert_close, assert_same_bits

import polyax

pytestmark = pytest.mark.slow


def stop_at(step):
    def log(record):
        if record["total_steps"] >= step:
            raise KeyboardInterrupt

    return log


def resumed(make, folder, **options):
    """A search that is stopped in its first run and in its second, with a new loader each time."""
    options = {"num_steps": 30, "runs": 2, "validate_every": 10, "checkpoint_dir": folder} | options
    for step in (15, 45) if folder else ():
        with pytest.raises(KeyboardInterrupt):
            fit(data=make(), log=stop_at(step), **options)
    return fit(data=make(), **options)


class Shuffler:
    """Each pass has an order of its own."""

    seeds = itertools.count()

    def __init__(self):
        self.rng = np.random.default_rng(next(self.seeds))

    def __iter__(self):
        return (PAIRS[i] for i in self.rng.permutation(8))


class WithEpochs(Shuffler):
    def set_epoch(self, epoch):
        self.rng = np.random.default_rng(epoch)


class WithState:
    def __init__(self):
        self.state, self.restored = {1: np.zeros(1, int)}, False

    def __iter__(self):
        self.state[1], self.restored = self.state[1] * self.restored, False
        while True:
            self.state[1] = self.state[1] + 1
            yield PAIRS[self.state[1][0] ** 2 % 7]

    def state_dict(self):
        return dict(self.state)

    def load_state_dict(self, state):
        self.state, self.restored = dict(state), True


@pytest.mark.parametrize("make", [WithEpochs, WithState, lambda: Loader(lambda: PAIRS)])
def test_a_loader_goes_on_with_the_batches_of_an_unbroken_run(make, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        found, expected = resumed(make, tmp_path), resumed(make, None)
    assert found.runs == expected.runs
    assert_same_bits(found.params, expected.params)


@pytest.mark.program
def test_grain_goes_on_from_its_own_state(tmp_path):
    grain, read = pytest.importorskip("grain"), []

    def make():
        read.clear()
        data = grain.MapDataset.source(PAIRS).shuffle(0).repeat()
        return data.to_iter_dataset().map(lambda batch: read.append(1) or batch)

    expected = resumed(make, None, validation=PAIRS)
    assert resumed(make, tmp_path, validation=PAIRS).runs == expected.runs
    assert len(read) <= 21


def test_a_loader_that_reshuffles_is_warned_about(tmp_path):
    orders = itertools.count()

    def rolled():
        first = next(orders) % 8
        return PAIRS[first:] + PAIRS[:first]

    with pytest.warns(UserWarning, match="reshuffles"):
        resumed(lambda: Loader(rolled), tmp_path)


def test_a_generator_goes_on(tmp_path):
    options = {"num_steps": 30, "checkpoint_dir": tmp_path, "validate_every": 10}
    with pytest.raises(KeyboardInterrupt):
        fit(data=itertools.cycle(PAIRS), log=stop_at(15), **options)
    expected = fit(data=itertools.cycle(PAIRS), **options | {"checkpoint_dir": None})
    assert fit(data=itertools.cycle(PAIRS), **options).runs == expected.runs


@pytest.mark.parametrize("data", [(X, Y), PAIRS], ids=["arrays", "batches"])
def test_checkpoints_come_by_time_too(data, tmp_path):
    options, records = {"data": data, "num_steps": 20, "validate_every": 20, "log_every": 4}, []
    with pytest.raises(KeyboardInterrupt):
        fit(log=stop_at(12), checkpoint_dir=tmp_path, checkpoint_seconds=0, **options)
    found = fit(log=records.append, checkpoint_dir=tmp_path, **options)
    assert records[0]["step"] == 16
    assert found.runs == fit(**options).runs
    assert len(list((tmp_path / "fit.checkpoints").iterdir())) == 2


def test_the_users_files_stay_whatever_their_names(tmp_path):
    names = ["10.npy", "2", "3/notes.txt", "20261231/plot.png", "7.best/runs/metadata"]

    def write(record):
        for name in names if record["step"] == 1 else ():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(name)
        stop_at(45)(record)

    options = {"num_steps": 60, "checkpoint_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        fit(log=write, **options)
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", ".*too short")
        assert fit(**options).runs == fit(num_steps=60).runs
    assert [(tmp_path / name).read_text() for name in names] == names


def test_a_folder_of_another_loss_is_refused_whatever_the_data(tmp_path):
    options = {"data": Shuffler(), "num_steps": 30, "checkpoint_dir": tmp_path}
    expected = fit(**options)
    with pytest.raises(ValueError, match="differs in: loss_fn"):
        fit(lambda x, *rest: squared(x / 2, *rest), **options)
    with pytest.raises(ValueError, match="differs in: loss_fn"):
        fit(lambda x, *rest: squared(x / 2, *rest), micro_batches=2, **options)
    assert_same_bits(fit(force_resume=True, **options).params, expected.params)


def test_a_loader_that_starts_otherwise_is_warned_about(tmp_path):
    options = {"num_steps": 10, "checkpoint_dir": tmp_path, "force_resume": True}
    expected = fit(data=Loader(lambda: PAIRS), **options)
    doubled = [(x, 2 * y) for x, y in PAIRS]
    passes = itertools.chain([PAIRS], itertools.repeat(PAIRS[::-1]))
    for make in (lambda: doubled, lambda: next(passes)):
        with pytest.warns(UserWarning, match="does not start with the batch"):
            fit(data=Loader(make), **options)
    with warnings.catch_warnings(action="error", category=UserWarning):
        as_lists = Loader(lambda: [list(pair) for pair in PAIRS])
        assert_same_bits(fit(data=as_lists, **options).params, expected.params)


def test_scores_of_another_sample_are_taken_anew(tmp_path):
    level = 1e4

    def loss(x, batch, key):
        return squared(x, batch[:2]) + batch[2].mean()

    class Drifting:
        def __iter__(self):
            return ((*pair, np.full(len(pair[0]), level)) for pair in PAIRS)

    options = {"data": Drifting(), "num_steps": 30, "checkpoint_dir": tmp_path}
    expected, level = fit(loss, **options), 0.0
    assert expected.score < expected.initial_score
    assert_same_bits(fit(loss, force_resume=True, **options).params, expected.params)


def test_a_late_term_and_an_argument_of_the_optimizer_are_recognized(tmp_path):
    def run(weight, rate):
        def loss(x, batch, key, count):
            return squared(x, batch) + weight * count * x @ x, count + 1

        optimizer = functools.partial(polyax.auto, preconditioner="adam", max_rate=rate)
        options = {"model_state": 0, "metric": squared, "num_steps": 3, "checkpoint_dir": tmp_path}
        fit(loss, optimizer=optimizer, **options)

    run(1.0, 0.1)
    with pytest.raises(ValueError, match=r"differs in: the arguments of the optimizer.*loss_fn"):
        run(500.0, 1.0)


def test_a_search_goes_on_with_a_random_score_and_more_runs(tmp_path):
    rng = np.random.default_rng(0)
    options = {"validation": lambda x: squared(x, (X, Y)) * rng.uniform(1, 2), "num_steps": 2}
    first = fit(checkpoint_dir=tmp_path, **options)
    more = fit(checkpoint_dir=tmp_path, runs=2, **options)
    assert (more.runs[:1], len(more.runs)) == (first.runs, 2)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    def damage(name):
        for path in (tmp_path / "fit.checkpoints" / name / "arrays").rglob("*"):
            if path.is_file():
                path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    options = {"num_steps": 30, "validate_every": 10, "checkpoint_dir": tmp_path}
    expected = fit(**options)
    damage("3")
    with pytest.warns(UserWarning, match="damaged.*the one before it, number 2"):
        assert fit(**options).runs == expected.runs
    damage("4"), damage("2")
    with pytest.raises(ValueError, match="no checkpoint that can be read"):
        fit(**options)


def test_a_resume_holds_no_more_copies_than_a_run(tmp_path):
    counts = []

    def score(x):
        counts.append(
            len({a.unsafe_buffer_pointer() for a in jax.live_arrays() if a.shape == (4, 77)})
        )
        return squared(x[:, 0], (X, Y))

    options = {
        "loss_fn": lambda x, *rest: squared(x[:, 0], *rest),
        "params": np.zeros((4, 77), "f4"),
    }
    resumed(lambda: PAIRS, None, validation=score, **options)
    unbroken, counts[:] = max(counts), []
    options |= {"num_steps": 30, "runs": 2, "validation": score, "checkpoint_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(data=PAIRS, log=stop_at(45), validate_every=10, **options)
    del caught
    gc.collect()
    counts.clear()
    fit(data=PAIRS, validate_every=10, **options)
    assert max(counts[:4]) <= unbroken <= 8  # from then on, a save in the background has its copy


def test_a_bucket_is_reached_through_epath(tmp_path, monkeypatch):
    """A stand-in for `epath.Path` keeps the bucket in a local folder, so none is contacted."""
    from etils import epath

    real, asked = epath.Path, []

    class StandIn:
        def __new__(cls, path):
            asked.append(path)
            return real(str(path).replace("gs://", f"{tmp_path}/"))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("etils.epath", type("epath", (), {"Path": StandIn}))
    assert resumed(lambda: PAIRS, "gs://bucket/run").runs == resumed(lambda: PAIRS, None).runs
    assert set(asked) == {"gs://bucket/run"}
    assert [path.name for path in tmp_path.iterdir()] == ["bucket"]


def released(kind, folder, watch=lambda: None, **more):
    """The calls whose folders `tests/released/folders.zip` holds, stopped at step 120 of 200."""

    def loss(params, batch, key, count, train=True):
        weights = params["w"].astype(jnp.float32).ravel() + jax.lax.stop_gradient(params["idle"])
        return squared(weights, batch) + 0.5 * train + 1e-3 * count, count + 1

    def score(params):
        watch()
        return squared(params["w"].astype(jnp.float32).ravel(), (X, Y))

    params = {"w": jnp.zeros((2, 2), jnp.bfloat16), "idle": jnp.zeros(4)}
    data = Loader(lambda: PAIRS) if kind == "loader" else PAIRS
    options = {"model_state": 0, "validation": score, "num_steps": 200, "checkpoint_dir": folder}
    options |= more
    return fit(loss, params, data, optimizer=None if kind == "loader" else polyax.auto, **options)


@pytest.mark.parametrize("kind", ["loader", "list"])
def test_a_folder_of_format_3_goes_on(kind, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "released" / "folders.zip", tmp_path)
    calls = []
    result = released(kind, tmp_path / kind, lambda: calls.append(1))
    assert len(calls) < 15  # a whole run takes 21
    assert result.runs[0].at == tuple(range(20, 201, 20))
    assert_close(np.float32(result.params["w"]).ravel(), BEST, 0.02)
    assert released(kind, tmp_path / kind, force_resume=kind == "loader").runs == result.runs


def test_a_fit_of_format_3_loads():
    result = pickle.loads((ROOT / "tests" / "released" / "fit.pickle").read_bytes())
    assert (result.steps, result.runs[0].end, "kept" in repr(result)) == (400, "finished", True)
    assert_close(result.params, BEST, 0.02)
    assert len(polyax.plot.fit(result).get_legend().get_texts()) == 1
