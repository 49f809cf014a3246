"""What a GPU or a TPU would run, as far as the lowering and a CPU can show."""

import contextlib
import functools
import re
from unittest import mock

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stages.test_soap import draw
from support import QUICK_TO_COMPILE, assert_close, python, rounded_products

import polyax
from polyax._base import orthonormal


def transformer(width, depth):
    layer = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width), (width,)]
    shapes = [(1000, width), *layer * depth]
    return [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]


@functools.cache
def lowered(platform, preconditioner, width, depth):
    blocks = {"block_size": 128} if preconditioner == "soap" else {}
    tx = polyax.auto(9, preconditioner=preconditioner, max_norm=1.0, **blocks)
    params = transformer(width, depth)
    step = jax.jit(functools.partial(tx.update, value=1.0))
    traced = step.trace(params, jax.eval_shape(tx.init, params), params)
    return traced.lower(lowering_platforms=(platform,))


def of_every_step(module):
    """The operations of `main` and of the functions that it calls outside any conditional."""
    functions = {function.name.value: function for function in module.body.operations}

    def visit(name):
        for operation in functions[name].body.blocks[0].operations:
            yield operation
            if operation.operation.name == "func.call":
                yield from visit(operation.callee.value)

    return list(visit("main"))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("preconditioner", "width", "depth", "most"),
    [("soap", 200, 9, 3), ("soap", 48, 1, 3), ("muon", 200, 9, 1), ("adam", 200, 9, 1)],
)
def test_few_conditionals_and_no_factorization_matrix_by_matrix(
    platform, preconditioner, width, depth, most
):
    text = lowered(platform, preconditioner, width, depth).as_text()
    assert len(re.findall(r"stablehlo\.(?:case|if)\b", text)) <= most
    assert not re.search(r"geqrf|orgqr|@Qr|Householder|syevd|Eigh", text)
    if preconditioner == "soap":
        assert re.search(r"(cholesky|potrf).*<\d+x\d+x\d+xf32>", text)
        assert "stablehlo.while" not in text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("width", "depth"), [(200, 9), (48, 1)])
def test_only_a_refresh_asks_for_more_than_the_default_precision(platform, width, depth):
    program = lowered(platform, "soap", width, depth)
    every_step = of_every_step(program.compiler_ir())
    products = [str(x) for x in every_step if x.operation.name == "stablehlo.dot_general"]
    assert len(products) >= 4
    assert not any("HIGH" in product for product in products)
    assert "HIGHEST" in program.as_text()


_cholesky_qr = jax.jit(orthonormal.cholesky_qr)


@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([2, 5, 128]),
    rank=st.integers(0, 128),
    decades=st.integers(0, 6),
)
def test_cholesky_qr_is_orthonormal_for_the_power_step_of_any_gram_matrix(
    seed, size, rank, decades
):
    gradient = draw(size, rank, seed=seed) * np.logspace(0, -decades, rank)
    gram = gradient @ gradient.T / max(np.sum(gradient**2), 1e-300)
    basis = np.linalg.qr(draw(size, size, seed=seed + 1))[0] if seed % 2 else np.eye(size)
    images = np.float32(gram @ basis + 1e-6 * basis)
    q = np.float64(_cholesky_qr(images[None])[0])
    assert_close(q.T @ q, np.eye(size), 2e-5)
    assert np.abs(np.tril(q.T @ images, -1)).max() <= 1e-5 * np.abs(images).max()


@pytest.mark.usefixtures("x64")
def test_both_factorizations_give_numpys_q():
    matrices = draw(3, 9, 9) * np.logspace(0, -6, 9)
    q, r = np.linalg.qr(matrices)
    expected = q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
    assert_close(_cholesky_qr(matrices), expected, 1e-10)
    assert_close(jax.vmap(orthonormal.orthonormalized)(matrices[:, None])[:, 0], expected, 1e-10)


@contextlib.contextmanager
def like_an_accelerator():
    """Cholesky QR, and the operands of every product at default precision in bfloat16."""
    factorization = "polyax._stages.soap.bases.orthonormalized"
    with mock.patch(factorization, orthonormal.cholesky_qr), rounded_products():
        yield


def last_losses(tx, spike):
    """A network on ill-conditioned inputs, whose own products are exact. Means of three seeds."""
    dot = functools.partial(jnp.dot, precision="highest")
    mixing = np.float32(np.linalg.qr(draw(32, 32))[0] * np.logspace(0, -2, 32)[:, None])
    teacher = np.float32(draw(32, 8, seed=1))

    def loss(params, key):
        noise = jax.random.normal(key, (64, 32))
        outputs = dot(jnp.tanh(dot(dot(noise, mixing), params[0])), params[1])
        return jnp.mean((outputs - jnp.tanh(dot(noise, teacher) / 4)) ** 2)

    def step(carry, inputs):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params, inputs[0])
        # The spike is of rank one, and the loss does not show it, so no rule skips it.
        gradient = [g + inputs[1] * jnp.outer(g[:, 0], jnp.sign(g[0])) for g in gradient]
        updates, state = tx.update(gradient, state, params, value=value)
        return (optax.apply_updates(params, updates), state), value

    def train(key):
        params = [np.float32(draw(32, 48, seed=2)) / 6, np.float32(draw(48, 8, seed=3)) / 7]
        inputs = jax.random.split(key, 600), spike * (jnp.arange(600) == 100)
        return jax.lax.scan(step, (params, tx.init(params)), inputs)[1]

    losses = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), 3))
    assert losses[:, -50:].mean() < losses[:, 0].mean() / 4
    return float(losses[:, -50:].mean())


@pytest.mark.slow
@pytest.mark.parametrize("spike", [0.0, 1e3])
@pytest.mark.parametrize(
    "tx",
    [polyax.auto(600, block_size=16), polyax.soap(optax.linear_schedule(0.02, 0, 600))],
    ids=["auto", "soap"],
)
def test_the_loss_is_the_same_with_operands_in_bfloat16(tx, spike):
    with like_an_accelerator():
        rounded = last_losses(tx, spike)
    exact = last_losses(tx, spike)
    assert rounded != exact
    assert rounded == pytest.approx(exact, rel=0.05)


def sharded_step(preconditioner):
    """Prints how often the compilation cache was hit, and the sum of the parameters."""
    hits = []
    jax.monitoring.register_event_listener(lambda name, **_: hits.append("cache_hits" in name))
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    params = jax.device_put(np.float32(draw(32, 48)), jax.NamedSharding(mesh, jax.P("x")))
    blocks = {"block_size": 16} if preconditioner == "soap" else {}
    tx = polyax.auto(9, preconditioner=preconditioner, matrices=True, scale=1e3, **blocks)

    @jax.jit
    def step(params, state):
        updates, state = tx.update(jnp.sin(params), state, params, value=1.0)
        return params + updates, state

    state = tx.init(params)
    hits.clear()
    compiled = step.lower(params, state).compile()
    print(sum(hits), jnp.abs(compiled(params, state)[0]).sum())
    jax.export.export(step, platforms=["cuda", "tpu"])(params, state)


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["soap", "muon"])
def test_a_sharded_step_hits_the_persistent_cache_and_runs_without_shardy(preconditioner, tmp_path):
    def run(**environment):
        program = f"from stages.test_accelerators import *; sharded_step({preconditioner!r})"
        environment |= QUICK_TO_COMPILE | {
            "JAX_NUM_CPU_DEVICES": "4",
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return np.float64(python("-c", program, **environment).split())

    hits, total = run()
    assert hits == 0
    assert run().tolist() == [1, total]
    assert_close(run(JAX_USE_SHARDY_PARTITIONER="0")[1], total, 1e-5)
