"""The manual's own parts, leaves in stacks, and what a step lowers to."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from stages.test_soap import draw
from support import (
    QUICK_TO_COMPILE,
    ROOT,
    assert_close,
    assert_same_bits,
    python,
    regression,
    squared_error,
    train,
)

import polyax


@functools.cache
def manual():
    names, page = {}, (ROOT / "docs" / "stages.md").read_text()
    for code in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(code, names)
    return names


def trained(tx, steps=200):
    start, batches = regression(steps=steps, rows=16, columns=6)
    points = train(tx, start.reshape(2, 3), batches)[0]
    return points, squared_error(points[-1], (batches[0].reshape(-1, 6), batches[1].ravel()))


def test_the_manual_builds_auto_bit_for_bit():
    assert_same_bits(trained(manual()["my_auto"](200)), trained(polyax.auto(200)))


@pytest.mark.parametrize("closing", [polyax.truncated_step(0.05), polyax.progress_step(200)])
def test_a_users_preconditioner_works_under_both_closing_stages(closing):
    tx = optax.chain(manual()["shampoo"], polyax.average_model(0.85, debias=True), closing)
    assert trained(tx)[1] < 1.3 * 0.3**2


@pytest.mark.parametrize("name", ["adam", "soap", "muon", "own"])
def test_a_users_rule_works_after_every_preconditioner(name):
    make = functools.partial(polyax.precondition_by_muon, mask=True)
    make = make if name == "muon" else getattr(polyax, f"precondition_by_{name}", None)
    tx = optax.chain(
        make() if make else manual()["shampoo"], polyax.momentum(), manual()["decaying_polyak"]
    )
    assert trained(tx)[1] < 1.5 * 0.3**2


def test_a_wrong_part_is_named():
    with pytest.raises(TypeError, match="StepRule"):
        polyax.step_with(lambda path: 1.0)
    tx = polyax.step_with(polyax.StepRule(lambda _: (), lambda path, state: (path.params, state)))
    with pytest.raises((TypeError, ValueError), match="step size"):
        tx.update(jnp.ones(2), (), jnp.ones(2))


def layers(count, seed=0):
    shapes = {"kernel": (5, 3), "bias": (3,)}
    return [{k: draw(*x, seed=seed + i) for k, x in shapes.items()} for i in range(count)]


MIXED = [{"kernel": i % 3 > 0, "bias": i == 4} for i in range(9)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "tx",
    [
        polyax.auto(9, scale=300.0, block_size=2, max_norm=1.0, weight_decay=1.0, mask=MIXED),
        polyax.auto(scale=300.0, preconditioner="muon", matrices=True),
        polyax.auto(
            9,
            scale=300.0,
            preconditioner="adam",
            regularizer=polyax.regularizers.l1(1.0),
            mask=MIXED,
        ),
        polyax.momo_soap(1.0, weight_decay=0.1, mask=MIXED),
    ],
    ids=["blocks", "muon", "adam", "momo_soap"],
)
@pytest.mark.usefixtures("x64")
def test_leaves_in_stacks_step_as_they_do_apart(tx, monkeypatch):
    def run():
        def step(carry, gradient):
            updates, state = tx.update(
                gradient, carry[1], carry[0], value=optax.tree.norm(carry[0])
            )
            return (optax.apply_updates(carry[0], updates), state), updates

        gradients = jax.tree.map(lambda *x: np.stack(x), *(layers(9, 9 * t) for t in range(1, 7)))
        return jax.jit(lambda x: jax.lax.scan(step, (x, tx.init(x)), gradients)[1])(layers(9))

    stacked = run()
    monkeypatch.setattr("polyax._base.slices.MANY", 99)
    assert_close(stacked, run(), 1e-6)
    assert np.abs(stacked[0]["kernel"]).max() > 1e-3


@pytest.mark.parametrize("preconditioner", ["adam", "soap", "muon"])
def test_the_arithmetic_is_traced_once_for_all_the_layers(preconditioner):
    matrices = None if preconditioner == "adam" else True

    def products(count):
        tx, x = polyax.auto(9, preconditioner=preconditioner, matrices=matrices), layers(count)
        step = jax.jit(functools.partial(tx.update, value=1.0))
        return step.lower(x, jax.eval_shape(tx.init, x), x).as_text().count("stablehlo.multiply")

    assert products(9) == products(18)


def test_under_vmap_only_a_step_that_is_due_factorizes(monkeypatch):
    calls, tx = [], polyax.soap(0.1, period=10)

    def counted(matrices):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.linalg.qr(matrices)[0]

    monkeypatch.setattr("polyax._stages.soap.bases.orthonormalized", counted)
    x = jnp.float32(draw(2, 3, 3))
    state, step, seen = jax.vmap(tx.init)(x), jax.jit(jax.vmap(tx.update)), []
    for _ in range(12):
        calls.clear()
        state = jax.block_until_ready(step(x, state))[1]
        seen.append(bool(calls))
    assert np.flatnonzero(seen).tolist() == [0, 1, 2, 3, 4, 10]


def check_collectives():
    from benchmarks.costs import mesh_memory

    found = [
        mesh_memory.measure("SOAP", mesh_memory.llama(count, 64, 128, 256), 16) for count in (2, 5)
    ]
    assert found[0].collectives == found[1].collectives > 0


@pytest.mark.slow
def test_the_collectives_do_not_grow_with_the_layers():
    program = "from stages.test_parts import *; check_collectives()"
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)
