"""`fit` in two real processes, each with two simulated devices."""

import errno
import os
import resource
import signal
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fit.test_data import Loader
from fit.test_fit import PAIRS, X, Y, fit, squared
from fit.test_means import MASKED, over_tokens
from fit.test_resuming import stop_at
from support import QUICK_TO_COMPILE, assert_close, on_two_processes, python

pytestmark = pytest.mark.slow
WHOLE = [(X[i : i + 24], Y[i : i + 24]) for i in range(0, 192, 24)] + [(X[192:], Y[192:])]
OPTIONS = {"num_steps": 40, "runs": 2}


def own(batches):
    rank, count = jax.process_index(), jax.process_count()
    return [tuple(np.array_split(x, count)[rank] for x in batch) for batch in batches]


def sharded(dtype=np.float32, kind=jax.sharding.AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("fsdp",), (kind,))
    zeros = np.zeros(4, dtype)
    return jax.make_array_from_callback(
        (4,), jax.NamedSharding(mesh, jax.P("fsdp")), zeros.__getitem__
    )


def outcomes():
    """The same whatever the number of processes."""
    rank, count = jax.process_index(), jax.process_count()
    (arrays,), held = own([(X, Y)]), MASKED[rank::count]
    found = [
        fit(data=arrays, validation=arrays, **OPTIONS),
        fit(params=sharded(), data=Loader(lambda: own(WHOLE)), **OPTIONS),
        fit(
            over_tokens,
            data=own([tuple(x[:140] for x in MASKED[2])]),
            validation=held,
            micro_batches=2,
            **OPTIONS,
        ),
    ]
    return [float(x) for result in found for x in (result.score, *result.runs[0].losses)]


def failures():
    rank, records = jax.process_index(), []

    def batches(trouble):
        yield from own(WHOLE[:8]) * 2
        if rank:
            trouble()
        yield from own(WHOLE[:8]) * 9

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

    def interrupt():
        signal.raise_signal(signal.SIGINT)

    for trouble, kind in [(lambda: 1 / 0, ZeroDivisionError), (interrupt, KeyboardInterrupt)]:
        with pytest.raises(
            kind if rank else RuntimeError, match=None if rank else kind.__name__
        ) as caught:
            fit(data=batches(trouble), num_steps=40, log=records.append, prefetch=0)
        assert caught.value.fit.steps >= 12
    assert bool(records) == (rank == 0)
    with pytest.warns(UserWarning, match=r"processes \[1\] have no more|ran out after 8") as seen:
        fit(data=iter(own(WHOLE[:8]) * (2 - rank)), num_steps=40)
    assert len(seen) == 2
    with pytest.warns(UserWarning, match=r"unlike numbers of batches: \(8, 7\)"):
        assert fit(data=PAIRS[rank:], num_steps=None, epochs=2).steps == 15
    with pytest.raises(ValueError, match="processes differ in: params"):
        fit(params=jnp.full(4, 1.0 * rank))
    with pytest.raises(ValueError, match="processes differ in: model_state"):
        fit(lambda x, batch, _, state: (squared(x, batch), state), model_state=1.0 * rank)
    with pytest.raises(ValueError, match="processes differ in: validation"):
        fit(validation=None if rank else PAIRS)
    with pytest.raises(ValueError, match="processes differ in: the columns"):
        fit(data=(pd.DataFrame(X, columns=[*["abcd", "bacd"][rank]]), Y))
    with pytest.warns(UserWarning, match=r"`batch\[2\]` is the same"):
        fit(data=[(*PAIRS[rank], np.arange(25), np.ones(25))], num_steps=2)
    with pytest.raises(ValueError, match="Pad them alike"):
        fit(data=[(X, Y, np.ones((203, 1 + rank)))])
    with pytest.raises(ValueError, match=r"must have one length.*`batch\[3\]`': 3"):
        fit(data=[(*PAIRS[rank], np.ones(25), np.array([1.0, 2.0, 3.0]))])
    masked = fit(over_tokens, data=[(*PAIRS[rank], np.ones(25, bool))], num_steps=2)
    assert_close(masked.initial_score, np.mean(Y[:50] ** 2), 1e-5)


def halves(folder, stop=None):
    def log(record):
        if record["step"] == stop:
            raise KeyboardInterrupt

    options = {"validation": own(WHOLE), "log": log, "checkpoint_dir": folder, "num_steps": 40}
    return fit(params=sharded(jnp.bfloat16), data=own(WHOLE[:8]), **options)


def each_by_itself(folder):
    """With parameters on a device of its own, each process has its own model and folder."""
    rank = jax.process_index()
    start = jax.device_put(np.zeros(4, jnp.bfloat16), jax.local_devices()[0])
    options = {"params": start, "data": (X, (1 + rank) * Y), "num_steps": 40, "log_every": 1}
    records = []
    with pytest.warns(UserWarning, match="a model of its own"):  # noqa: PT031
        with pytest.raises(KeyboardInterrupt):
            fit(checkpoint_dir=f"{folder}/{rank}", log=stop_at(22), **options)
        resumed = fit(checkpoint_dir=f"{folder}/{rank}", log=records.append, **options)
        assert resumed.runs == fit(**options).runs
    assert records[0]["step"] == 21


def preempted(folder):
    def batches(signal_at):
        for step in range(400):
            if step == signal_at and jax.process_index() == 1:
                signal.raise_signal(signal.SIGTERM)
                signal.raise_signal(signal.SIGTERM)  # as under `uv run`
            yield own(WHOLE[:8])[step % 8]

    options = {"validation": own(WHOLE), "checkpoint_dir": folder, "log_every": 1}
    with pytest.warns(UserWarning, match="SIGTERM"), pytest.raises(SystemExit) as caught:
        fit(data=batches(50), **options)
    assert caught.value.code == 143
    records = []
    resumed = fit(data=batches(None), log=records.append, **options)
    assert resumed.runs == fit(data=batches(None), validation=own(WHOLE)).runs
    assert jax.process_index() or 40 < records[0]["step"] <= 51
    # JAX's own handler is back, or this would end the process.
    signal.raise_signal(signal.SIGTERM)


def with_a_full_disk(folder):
    def score(params):
        if jax.process_index() == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        return 1.0

    with pytest.raises(OSError, match="Process 1 could not write"):
        fit(params=sharded(), data=own(WHOLE[:8]), validation=score, checkpoint_dir=folder)


def from_one_thread(folder):
    """The loader launches a collective of its own for each batch."""
    start = sharded()

    def batches():
        for batch in own(WHOLE[:8]):
            assert jax.jit(jnp.sum)(start) == 0
            yield batch

    with jax.thread_guard(True):
        result = fit(params=start, data=Loader(batches), num_steps=40, checkpoint_dir=folder)
    assert result.score < result.initial_score


def on_nfs(folder):
    """A process that has found a file missing goes on finding it missing."""
    missing = set()
    stat = os.stat

    def remembering(path, **options):
        if jax.process_index() == 1 and str(path) in missing:
            raise FileNotFoundError(errno.ENOENT, "cached", str(path))
        try:
            return stat(path, **options)
        except FileNotFoundError:
            if "arrays" not in str(path):  # Orbax's own
                missing.add(str(path))
            raise

    with mock.patch("os.stat", remembering):
        assert halves(folder).runs == halves(folder).runs


def with_folders(folder):
    from_one_thread(f"{folder}/guarded")
    on_nfs(f"{folder}/nfs")
    each_by_itself(f"{folder}/alone")
    preempted(f"{folder}/preempted")
    with_a_full_disk(f"{folder}/full")
    print("done")


def test_two_processes_save_by_themselves_on_a_signal_and_fail_to_together(tmp_path):
    program = (
        "import atexit, sys, jax; atexit.register(print, 'left')\n"
        "jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))\n"
        "from fit.test_hosts import *; with_folders(sys.argv[3])"
    )
    printed = on_two_processes(
        lambda *place: ["-c", program, *place, tmp_path],
        JAX_NUM_CPU_DEVICES="2",
        **QUICK_TO_COMPILE,
    )
    assert [text.split()[-2:] for text in printed] == [["done", "left"]] * 2


def work(folder):
    print("found", *outcomes())
    failures()
    with pytest.raises(RuntimeError if jax.process_index() else KeyboardInterrupt):
        halves(folder, 22)
    print("done")


def test_two_processes_train_one_model_fail_together_and_resume_as_one(tmp_path):
    program = (
        "import sys, jax; jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))\n"
        "from fit.test_hosts import *; work(sys.argv[3])"
    )
    printed = on_two_processes(
        lambda *place: ["-c", program, *place, tmp_path],
        JAX_NUM_CPU_DEVICES="2",
        **QUICK_TO_COMPILE,
    )
    lines = [[x for x in text.splitlines() if x.startswith(("found", "done"))] for text in printed]
    assert lines[0] == lines[1]
    assert lines[0][1:] == ["done"]
    assert_close(np.float64(lines[0][0].split()[1:]), np.array(outcomes()), 1e-4)
    with pytest.warns(UserWarning, match="from 2 processes"):
        found = halves(tmp_path)
    assert_close(np.array(found.runs[0].losses), np.array(halves(None).runs[0].losses), 1e-2)
    assert found.params.dtype == jnp.bfloat16


def check_split(kind):
    mesh, seen = jax.make_mesh((2, 2), ("model", "rows"), (kind,) * 2), set()

    def loss(w, batch, key):
        if kind == jax.sharding.AxisType.Explicit:
            seen.add(jax.typeof(batch[0]).sharding.shard_shape(batch[0].shape))
        else:
            jax.debug.inspect_array_sharding(
                batch[0], callback=lambda x: seen.add(x.shard_shape((24, 4)))
            )
        return jnp.mean((batch[0] @ w - batch[1][:, None]) ** 2)

    params = jax.device_put(
        np.zeros((4, 2), np.float32), jax.NamedSharding(mesh, jax.P(None, "model"))
    )
    expected = fit(squared, data=WHOLE[:8], num_steps=9).params
    with jax.set_mesh(mesh):
        for data, size in [((X, Y), {"batch_size": 24}), (WHOLE[:8], {})]:
            found = fit(loss, params, data, num_steps=9, **size)
    assert seen == {(12, 4)}
    assert_close(np.asarray(found.params)[:, 0], expected, 1e-4)


def test_batches_in_numpy_are_split_over_the_data_axis():
    program = (
        "from fit.test_hosts import *; from jax.sharding import AxisType as A\n"
        "check_split(A.Auto); check_split(A.Explicit)"
    )
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)
