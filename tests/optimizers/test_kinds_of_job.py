"""Jobs that are not a model on clean batches: corrupt, masked, clamped, short or complex ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
from flax import serialization
from optimizers.test_any_model import draw, noise, run
from support import QUICK_TO_COMPILE, assert_close, assert_same_bits, python

import polyax

STEPS = np.arange(2000)


def before_momo(*sizes):
    return optax.chain(
        polyax.mark_outliers(),
        polyax.precondition_by_adam(),
        polyax.average_model(0.9, debias=True),
        *sizes,
        polyax.truncated_step(optax.linear_schedule(0.03, 0, 2000)),
    )


CORRUPTED = {
    "auto": lambda: polyax.auto(2000),
    "max_norm": lambda: polyax.auto(2000, max_norm=1.0),
    "momo": before_momo,
}


@functools.partial(jax.jit, static_argnums=0)
def error_after(name, shifts, unit=1.0):
    """Of a network whose targets are shifted in some steps. Their noise has a variance of 0.04."""
    start = draw(0, 4, 16) / 2, np.zeros(16, "f4"), unit * draw(1, 16) / 4

    def error(params, count, rows, shift):
        inputs = noise(count, rows, 5)
        targets = jnp.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + 0.2 * inputs[:, 4]
        outputs = jnp.tanh(inputs[:, :4] @ params[0] + params[1]) @ params[2] / unit
        return jnp.mean((outputs - targets - shift) ** 2)

    tx = CORRUPTED[name]() if name in CORRUPTED else before_momo(polyax.precondition_by_size(2000))
    params, _ = run(tx, start, lambda params, count: error(params, count, 32, shifts[count]), 2000)
    return error(params, 2000, 4000, 0)


@pytest.mark.parametrize("name", CORRUPTED)
@pytest.mark.parametrize(
    "shifts",
    [1e6 * (STEPS < 2), 1e6 * (STEPS // 20 == 30), 1e4 * (STEPS % 128 == 100)],
    ids=["at the start", "in a row", "in each epoch"],
)
def test_corrupt_batches_cost_little(name, shifts):
    assert error_after(name, shifts) < 1.5 * error_after(name, 0.0 * STEPS) < 0.12


@pytest.mark.parametrize("max_norm", [None, 1.0])
def test_a_batch_that_counts_less_is_reported(max_norm):
    tx, x = polyax.auto(99, max_norm=max_norm), jnp.ones(2)

    def step(state, length):
        state = tx.update(length * x, state, x, value=1.0)[1]
        return state, polyax.diagnostics(state)["outlier"]

    flags = jax.lax.scan(step, tx.init(x), jnp.ones(30).at[20].set(1e6))[1]
    assert np.flatnonzero(flags).tolist() == [20]


def test_the_sizes_serve_momos_step():
    usual = error_after("sizes", 0.0 * STEPS)
    assert error_after("sizes", 0.0 * STEPS, 1e-3) < 1.5 * usual < 0.1
    assert error_after("momo", 0.0 * STEPS, 1e-3) > 3 * usual


@pytest.mark.parametrize("name", ["auto", "anytime", "momo", "momo_adam"])
def test_entries_that_are_masked_do_not_matter(name):
    allowed = (draw(0, 6, 6) > -0.5) | np.eye(6, dtype=bool)
    shares = np.where(allowed, np.exp(draw(1, 6, 6)), 0)
    shares /= shares.sum(axis=1, keepdims=True)
    tx = {
        "auto": polyax.auto(300, weight_decay=1e-6),
        "anytime": polyax.auto(),
        "momo": polyax.momo(),
        "momo_adam": polyax.momo_adam(0.1),
    }[name]

    def loss(logits, _):
        return -jnp.sum(shares * jnp.where(allowed, jax.nn.log_softmax(logits), 0))

    @jax.jit
    def chances(mask):
        logits, state = run(tx, jnp.where(allowed, 0, mask), loss, 300)
        return jax.nn.softmax(polyax.eval_params(state, logits))

    for mask in (-30.0, -1e9, -np.inf):
        assert_close(chances(mask), shares, 0.01)


@pytest.mark.parametrize(
    "tx",
    [
        polyax.auto(600),
        polyax.auto(600, block_size=8),
        polyax.soap(optax.linear_schedule(0.1, 0, 600)),
    ],
    ids=["auto", "blocks", "soap"],
)
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.5, 0.7)], ids=str)
def test_a_leaf_that_the_user_clamps_reaches_scipys_optimum(tx, bounds):
    inputs = draw(0, 200, 20) @ (np.eye(20) + 0.3 * draw(1, 20, 20))
    targets = inputs @ draw(2, 20, 16)
    best = sum(scipy.optimize.lsq_linear(inputs, column, bounds).cost for column in targets.T)

    def loss(weights, _):
        return jnp.sum((inputs @ weights - targets) ** 2) / 2

    def step(carry, _):
        weights, state = carry
        value, gradient = jax.value_and_grad(loss)(weights, None)
        updates, state = tx.update(gradient, state, weights, value=value)
        return (jnp.clip(weights + updates, *bounds), state), None

    start = jnp.full((20, 16), np.float32(0.1))
    (weights, _), _ = jax.lax.scan(step, (start, tx.init(start)), length=600)
    assert loss(weights, None) < 1.001 * best


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_matrix_that_is_not_clamped_stays_rotated(dtype):
    """Even if it is symmetric, has unused zeros, and has ties at its ends from rounding."""
    start = np.random.default_rng(0).uniform(-1, 1, (128, 128))
    is_used = np.minimum.outer(np.arange(128), np.arange(128)) > 3
    start = jnp.asarray(is_used * (np.triu(start) + np.triu(start, 1).T), dtype)
    tx = polyax.soap(1e-3)
    state = tx.init(start)
    for seed in range(2):
        _, state = tx.update(jnp.asarray(is_used * draw(seed, 128, 128), dtype), state, start)
    assert np.trace(optax.tree.get(state, "bases")[0]) < 100


def test_an_image_gets_adams_preconditioner_and_a_kernel_does_not():
    def is_rotated(params):
        return isinstance(jax.eval_shape(polyax.auto(9).init, params)[2].stacks, dict)

    image = jnp.zeros((48, 48, 3))
    assert not is_rotated({"image": image, "offset": jnp.zeros(3)})
    assert is_rotated({"kernel": image, "head": jnp.zeros((3, 5))})


@pytest.mark.parametrize("steps", [10, 30])
def test_a_short_run_does_as_well_as_tuned_adam(steps):
    start = draw(0, 8, 32) / 3, draw(1, 32, 4) / 6

    def loss(params, count):
        inputs = noise(count, 128, 8)
        return jnp.mean((jax.nn.relu(inputs @ params[0]) @ params[1] - abs(inputs[:, :4])) ** 2)

    def final(tx):
        return loss(run(tx, start, loss, steps)[0], steps)

    peers = jax.vmap(lambda rate: final(optax.adam(lambda count: rate * (1 - count / steps))))
    assert final(polyax.auto(steps)) < peers(jnp.logspace(-2, 0, 7)).min()


def test_a_temperature_does_not_run_away():
    """Its gradient is steady for 300 steps, until a policy's entropy has reached its target."""

    def loss(log_temperature, count):
        return log_temperature * (1 + 0.1 * noise(count))

    log_temperature, _ = run(polyax.auto(5000), np.float32(0), loss, 300)
    assert 1e-30 < np.exp(log_temperature) < 0.5


COMPLEX = {
    "matrix": draw(0, 5, 3) + 1j * draw(1, 5, 3),
    "scalar": np.complex64(2 - 1j),
    "real": 3.0,
}


@pytest.mark.parametrize(
    "tx",
    [polyax.auto(1000), polyax.auto(), polyax.momo(), polyax.momo_adam(1.0), polyax.momo_soap(0.1)],
    ids=["auto", "anytime", "momo", "momo_adam", "momo_soap"],
)
def test_complex_parameters_train_on_conjugated_gradients(tx):
    def loss(params, _):
        return optax.tree.norm(jax.tree.map(jnp.subtract, params, COMPLEX), squared=True)

    conjugating = optax.stateless(lambda gradient, _: jax.tree.map(jnp.conj, gradient))
    start = jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), COMPLEX)
    params, state = run(optax.chain(conjugating, tx), start, loss, 1000)
    errors = jax.tree.map(jnp.subtract, polyax.eval_params(state, params), COMPLEX)
    assert optax.tree.norm(errors) < 0.01


def test_momo_steps_on_a_complex_number_as_on_its_two_parts():
    point = jnp.array([1 + 2j, 3 - 1j], jnp.complex64)
    tx = polyax.momo(10.0, weight_decay=0.01)
    found, _ = tx.update(2 * point, tx.init(point), point, value=15.0)
    parts = point.real, point.imag
    real, imaginary = tx.update(optax.tree.scale(2, parts), tx.init(parts), parts, value=15.0)[0]
    assert_close((found.real, found.imag), (real, imaginary))


@pytest.mark.parametrize("tx", [polyax.momo(), polyax.momo_adam(0.1)], ids=["momo", "momo_adam"])
@pytest.mark.parametrize("offset", [-100.0, -5.0], ids=["from the start", "on the way"])
def test_momo_trains_on_a_loss_below_its_bound(tx, offset):
    def loss(x, count):
        return jnp.mean((x - 3 + 0.02 * noise(count, 3)) ** 2) + offset

    params, state = run(tx, jnp.zeros(3), loss, 600)
    assert_close(params, np.full(3, 3), 0.02)
    assert polyax.diagnostics(state)["below_bound"]


def test_two_leaves_are_rounded_with_noise_of_their_own():
    params = dict.fromkeys("ab", jnp.ones(512, jnp.bfloat16))
    tx = polyax.auto(10, step_sizes=[2e-3] * 10)
    updates, _ = jax.jit(tx.update)(params, tx.init(params), params, value=1.0)
    assert 0.4 < np.mean(updates["a"] == updates["b"]) < 0.6


def test_a_group_with_no_leaves_saves_with_orbax(tmp_path):
    tx = optax.partition({"body": polyax.auto(9), "adapter": polyax.auto(9)}, {"w": "body"})
    params, state = run(tx, {"w": jnp.ones(3)}, lambda p, _: p["w"] @ p["w"], 2)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        assert_same_bits(checkpointer.restore(tmp_path / "state", tx.init(params)), state)


def test_a_raw_checkpoint_is_refused_by_name():
    x = jnp.ones(2)
    state = polyax.auto().init(x)
    stored = serialization.msgpack_restore(serialization.to_bytes(state))
    for raw in (stored, list(stored.values()), {"opt_state": stored}):
        with pytest.raises(TypeError, match=r"polyax\.upgrade"):
            polyax.eval_params(raw, x)
        with pytest.raises(TypeError, match=r"polyax\.upgrade"):
            polyax.diagnostics(raw)
    assert polyax.diagnostics({"generator": state})["steps"] == 0


SPLIT_STATE = """
import jax, jax.numpy as jnp, numpy as np, optax, polyax
from optimizers.test_any_model import draw
from support import assert_close

start = {"first": draw(0, 16, 32) / 4, "bias": np.zeros(32, "f4"), "last": draw(1, 32, 32) / 6}
inputs = draw(2, 64, 16)
tx = polyax.auto(60)

def loss(p):
    return jnp.mean((jnp.tanh(inputs @ p["first"] + p["bias"]) @ p["last"] - 0.5) ** 2)

@jax.jit
def step(params, state):
    value, grads = jax.value_and_grad(loss)(params)
    updates, state = tx.update(grads, state, params, value=value)
    return optax.apply_updates(params, jax.sharding.reshard(updates, jax.P())), state

with jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))):
    carry = jax.device_put(start, jax.P()), tx.init(jax.device_put(start, jax.P("x")))
    for _ in range(60):
        carry = jax.block_until_ready(step(*carry))
    assert loss(carry[0]) < 0.01 * loss(start)
    assert carry[1][3].slope["last"].sharding.spec[0] == "x"
"""


@pytest.mark.slow
def test_a_state_that_is_split_serves_whole_parameters_on_an_explicit_mesh():
    python("-c", SPLIT_STATE, JAX_NUM_CPU_DEVICES="2", **QUICK_TO_COMPILE)
