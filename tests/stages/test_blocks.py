"""SOAP's metric in blocks, against NumPy, at the shapes of a large model and on a mesh."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from jax.sharding import AxisType
from stages.test_soap import draw, moves
from support import QUICK_TO_COMPILE, assert_close, python

import polyax


def transcription(gradients, size, every=1, rate=0.1, decay=0.95, period=10):
    """SOAP with whole square matrices, of which only the blocks on the diagonal count."""
    shape = gradients[0].shape
    bases, factors = [np.eye(k) for k in shape], [np.zeros((k, k)) for k in shape]
    m, v = np.zeros(shape), np.zeros(shape)

    def power_step(p, q):
        cuts = [slice(i, i + size) for i in range(0, len(p), size)]
        images = (p[c, c] @ q[c, c] + 1e-6 * np.trace(p[c, c]) * q[c, c] for c in cuts)
        return scipy.linalg.block_diag(*(np.linalg.qr(image)[0] for image in images))

    for t, g in enumerate(gradients, 1):
        (left, right), share = bases, (1 - decay) / (1 - decay**t)
        m, v = m + share * (g - m), v + share * ((left.T @ g @ right) ** 2 - v)
        yield -rate * left @ (left.T @ m @ right / (np.sqrt(v) + 1e-8)) @ right.T
        if t <= 4 or t % every == 0:
            kept = (1 - share) ** (1 if t <= 4 else every)
            factors = [
                kept * p + (1 - kept) * q for p, q in zip(factors, (g @ g.T, g.T @ g), strict=True)
            ]
        if t <= 4 or t % period == 0:
            bases = list(map(power_step, factors, bases))


@pytest.mark.usefixtures("x64")
def test_blocks_follow_the_transcription_for_leaves_of_every_kind():
    shapes = {"even": (8, 12), "ragged": (9, 7), "embedding": (31, 3), "convolution": (3, 3, 2, 10)}
    gradients = {name: draw(23, *shape, seed=len(name)) for name, shape in shapes.items()}
    gradients["layers"] = draw(23, 2, 6, 5)
    leaves = {"layers": {"stack_axes": 1}}
    found = moves(polyax.soap(0.1, block_size=4, leaves=leaves), gradients)
    for layer in range(2):
        gradients[f"{layer}"], found[f"{layer}"] = (
            x["layers"][:, layer] for x in (gradients, found)
        )
    for name in gradients.keys() - {"layers"}:
        matrices = gradients[name].reshape(23, -1, gradients[name].shape[-1])
        assert_close(found[name].reshape(matrices.shape), np.array([*transcription(matrices, 4)]))


@pytest.mark.usefixtures("x64")
def test_a_large_matrix_feeds_its_bases_twice_a_period(monkeypatch):
    monkeypatch.setattr("polyax._stages.matrices._LARGE", 50)
    gradients = draw(23, 8, 12)
    expected = np.array([*transcription(gradients, 4, every=5)])
    assert_close(moves(polyax.soap(0.1, block_size=4), gradients), expected)


@pytest.mark.parametrize(
    "make", [functools.partial(polyax.auto, 20), functools.partial(polyax.momo_soap, 0.1)]
)
def test_one_block_is_the_whole_side(make):
    gradients = np.float32(draw(12, 6, 5))
    assert (moves(make(block_size=6), gradients) == moves(make(), gradients)).all()


@pytest.mark.usefixtures("x64")
def test_a_momentum_in_the_basis_is_the_plain_one():
    """`momo_soap` keeps the plain one, and with a distant bound takes the steps of `soap`."""
    gradients = draw(12, 9, 7)
    plain = polyax.momo_soap(0.1, lower_bound=-1e9, block_size=4)
    assert_close(moves(polyax.soap(0.1, block_size=4), gradients), moves(plain, gradients))


def test_a_llama_is_rotated_in_blocks_and_only_soap_warns_without():
    layer = [(2048, 2048)] * 2 + [(2048, 512)] * 2 + [(2048, 8192)] * 3 + [(2048,)] * 2
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(128_256, 2048), *layer * 16]]
    with warnings.catch_warnings(action="error"):
        state = jax.eval_shape(polyax.auto(10, block_size=256).init, params)
    sides = sum(sum(leaf.shape) for leaf in params if leaf.ndim == 2)
    assert {k: stack.bases.shape for k, stack in state[2].stacks.items()} == {
        "256": (sides // 256, 256, 256)
    }
    state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    assert state_bytes < (2.5 + 0.25) * 4 * sum(x.size for x in params)  # a byte an entry is `used`
    with warnings.catch_warnings(action="error"):
        default = jax.eval_shape(polyax.auto(10).init, params)
    assert default[2].stacks["128"].bases.shape == (sides // 128, 128, 128)
    tx = polyax.soap(0.1)
    with pytest.warns(UserWarning, match="97% .* `block_size`") as caught:
        jax.eval_shape(lambda params: (tx.init(params), tx.init(params)), params)
    assert len(caught) == 1


def check_mesh(kind, block_size, init=lambda function: function):
    params = [np.float32(draw(*shape)) for shape in [(64, 96), (96, 40), (20, 64)]]
    gradients = [[np.float32(draw(*x.shape, seed=t)) for x in params] for t in range(7)]
    tx = polyax.soap(0.01, block_size=block_size, period=3)

    def step(params, state, gradient):
        updates, state = tx.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    def train(place):
        carry = place(params), init(tx.init)(place(params))
        program = jax.jit(step).lower(*carry, place(gradients[0])).compile()
        for gradient in gradients:  # which fails if a step changes a sharding
            carry = jax.block_until_ready(program(*carry, place(gradient)))
        return *carry, program.as_text()

    expected, _, _ = train(lambda tree: tree)
    with jax.set_mesh(jax.make_mesh((4,), ("x",), (kind,))):
        found, state, text = train(lambda tree: jax.device_put(tree, jax.P("x")))
    assert_close(found, expected, 2e-3)
    leaves = jax.tree.leaves(state)
    assert sum(x.addressable_shards[0].data.size for x in leaves) < 0.3 * sum(
        x.size for x in leaves
    )
    if block_size:  # 26 blocks are 7 for each device
        assert set(re.findall(r'known_trip_count":{"n":"(\d+)', text)) == {"7"}


def check_layouts_stay(shape, spec):
    params = [np.float32(draw(*shape)) for shape in [(64, 32), (20, 64)]]
    tx = polyax.soap(0.01, block_size=16)

    def step(params, state, batch):
        def loss(p):
            return jnp.mean((batch @ p[0]) ** 2) + jnp.mean((batch @ p[1].T) ** 2)

        updates, state = tx.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    with jax.set_mesh(jax.make_mesh(shape, ("x", "y"), (AxisType.Auto,) * 2)):
        params = jax.device_put(params, spec)
        carry, batch = (params, tx.init(params)), jax.device_put(draw(8, 64), jax.P("x"))
        after = jax.jit(step).lower(*carry, batch).compile().output_shardings
    for leaf, sharding in zip(*map(jax.tree.leaves, (carry, after)), strict=True):
        assert sharding.is_equivalent_to(leaf.sharding, leaf.ndim), (leaf.shape, sharding)


@pytest.mark.slow
def test_a_step_returns_its_arrays_sharded_as_it_got_them():
    program = (
        "from stages.test_blocks import *\n"
        "check_layouts_stay((4, 1), jax.P()); check_layouts_stay((2, 2), jax.P('x'))\n"
        "check_layouts_stay((2, 2), jax.P(None, 'y'))"
    )
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)


@pytest.mark.slow
def test_four_devices_share_the_state_and_the_factorizations():
    program = (
        "from stages.test_blocks import *\n"
        "check_mesh(AxisType.Auto, 16); check_mesh(AxisType.Explicit, 16, jax.jit)\n"
        "check_mesh(AxisType.Auto, None)"
    )
    python("-c", program, JAX_NUM_CPU_DEVICES="4", **QUICK_TO_COMPILE)
