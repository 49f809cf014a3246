"""The price of a step, and what the host does while the device takes it."""

import threading

import jax
import jax.numpy as jnp
import pytest
from fit.test_data import Loader
from fit.test_fit import PAIRS, X, Y, fit, squared
from support import QUICK_TO_COMPILE, python

from polyax._fit.model import cost


def shaped(*shape, dtype=jnp.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def operations(function, *arguments):
    return cost.work_of(jax.make_jaxpr(function)(*arguments)).operations


def choice(tokens, platform, num_steps=1_000_000, width=1024):
    weights = shaped(width, width)
    gradient = jax.grad(lambda w, x: jnp.sum(jnp.sin(x @ w)))
    work = cost.work_of(jax.make_jaxpr(gradient)(weights, shaped(tokens, width)))
    assert work.operations == pytest.approx(4 * tokens * width**2, rel=0.02)
    return cost.choose(weights, work, num_steps, platform)


def test_a_cpu_pays_for_arithmetic_and_an_accelerator_for_memory_too():
    assert choice(32, "cpu") == {"preconditioner": "adam"}
    assert choice(512, "cpu") == {"block_size": 64}
    assert choice(8192, "cpu") == {"block_size": 128}
    assert choice(512, "gpu") == {"preconditioner": "adam"}
    assert choice(8192, "gpu") == {"block_size": 128}
    assert choice(32, "tpu", num_steps=1000) == {"block_size": 128}


def test_a_ragged_product_costs_what_a_dense_one_of_its_rows_does():
    def ragged(experts, rows, sizes):
        return jnp.sum(jnp.sin(jax.lax.ragged_dot(rows, experts, sizes)))

    def dense(weights, rows):
        return jnp.sum(jnp.sin(rows @ weights))

    rows = shaped(4096, 256)
    sizes = shaped(8, dtype=jnp.int32)
    counted = operations(jax.grad(ragged, (0, 1)), shaped(8, 256, 512), rows, sizes)
    expected = operations(jax.grad(dense, (0, 1)), shaped(256, 512), rows)
    assert counted == pytest.approx(expected, rel=1e-3)
    assert counted == pytest.approx(6 * 4096 * 256 * 512, rel=0.01)


def check_shard_map():
    mesh = jax.make_mesh((2, 2), ("x", "y"), (jax.sharding.AxisType.Auto,) * 2)
    specs = {"in_specs": (jax.P("x"), jax.P(None, "y")), "out_specs": jax.P("x", "y")}
    mapped = jax.shard_map(jnp.matmul, mesh=mesh, **specs)
    counted = operations(mapped, shaped(512, 128), shaped(128, 256))
    assert counted == pytest.approx(2 * 512 * 128 * 256, rel=0.01)


@pytest.mark.slow
def test_shard_map_counts_every_device():
    program = "from fit.test_cost import *; check_shard_map()"
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)


@pytest.mark.parametrize("kind", ["arrays", "list", "loader"])
@pytest.mark.parametrize("log", [None, len], ids=["silent", "logged"])
def test_no_step_is_waited_for_before_the_next_is_submitted(kind, log, monkeypatch):
    """Every step counts as large, and reading a report is the only wait before a validation."""
    from polyax._fit.search import pipeline

    monkeypatch.setattr("polyax._fit.preparation._STRIDE_OPERATIONS", 1)
    finished = pipeline.Pipeline.finished
    carry = pipeline.Pipeline.carry
    waits = []

    def noted(self, everything=False):
        for report in finished(self, everything):
            waits.append((report.step, self.step))
            yield report

    def drained(self):
        waits.append((self.step, self.step))
        return carry(self)

    monkeypatch.setattr(pipeline.Pipeline, "finished", noted)
    monkeypatch.setattr(pipeline.Pipeline, "carry", drained)
    data = {"arrays": (X, Y), "list": PAIRS, "loader": Loader(lambda: PAIRS)}[kind]
    fit(data=data, num_steps=60, validate_every=60, log=log, log_every=1)
    assert {step for step, _ in waits} == set(range(1, 61))
    assert all(submitted >= min(step + 2, 60) for step, submitted in waits)


def test_a_loader_is_read_while_a_step_holds_its_thread():
    """The first step ends only once the third batch has been read."""
    third_batch = threading.Event()
    overlapped = []

    def hold(_):
        overlapped.append(third_batch.wait(60))

    def loss(params, batch, key, train):
        if train:
            jax.debug.callback(hold, batch[1])
        return squared(params, batch)

    def batches():
        yield from PAIRS[:2]
        third_batch.set()
        yield from PAIRS[2:]

    result = fit(loss, data=batches(), num_steps=8, validate_every=8, validation=(X, Y))
    assert overlapped == [True] * 8
    assert result.runs == fit(data=PAIRS, num_steps=8, validate_every=8, validation=(X, Y)).runs
    assert not [x for x in threading.enumerate() if x.name.startswith("polyax")]
