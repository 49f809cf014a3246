"""Muon's preconditioner, against an SVD and against Optax's Muon."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stages.test_soap import draw, moves
from support import QUICK_TO_COMPILE, assert_close, python

import polyax
from polyax._base import meshes
from polyax._core import groups
from polyax._stages import matrices


def muon(**options):
    return optax.chain(polyax.precondition_by_muon(**options), polyax.linear_step(1.0))


def first_update(tx, params, gradient, **extra_args):
    return tx.update(gradient, tx.init(params), params, **extra_args)


def polar(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return 0.3 * max(matrix.shape) ** 0.5 * left @ right


@jax.jit
def direction(gradient):
    return -first_update(muon(iterations=10, mask=True), gradient, gradient)[0]


@given(st.integers(0, 999), st.sampled_from([(5, 9), (9, 5)]), st.integers(-30, 30))
def test_the_direction_is_the_polar_factor_at_any_scale(seed, shape, power):
    gradient = np.float32(draw(*shape, seed=seed))
    assert_close(direction(np.float32(10.0**power) * gradient), polar(gradient), 1e-4)


def test_five_iterations_level_the_singular_values():
    values = np.geomspace(0.002, 1, 40) / np.linalg.norm(np.geomspace(0.002, 1, 40))
    found = first_update(muon(rms=40**-0.5), jnp.eye(40), np.float32(np.diag(values)))[0]
    assert np.abs(np.diag(found)[values > 1e-3] + 1).max() < 0.16


def test_the_steps_are_those_of_optaxs_muon():
    gradients = np.float32(draw(6, 24, 40))
    ours = optax.chain(
        polyax.precondition_by_muon(iterations=10, rms=40**-0.5),
        polyax.momentum(0.9),
        polyax.linear_step(1.0),
    )
    exact = {"ns_coeffs": (1.875, -1.25, 0.375), "ns_steps": 15}
    peer = optax.contrib.muon(1.0, beta=0.9, nesterov=False, **exact)
    found, expected = moves(ours, gradients), moves(peer, gradients)
    assert_close(found, expected * np.linalg.norm(found[0]) / np.linalg.norm(expected[0]), 1e-4)


@pytest.mark.parametrize(
    ("shape", "matrices"),
    [((3, 3, 2, 16), (1, 18, 16)), ((20, 4, 5), (1, 20, 20)), ((2, 16, 17),) * 2],
)
def test_kernels_and_stacked_layers(shape, matrices):
    gradient = np.float32(draw(*shape))
    found = first_update(
        muon(iterations=10, leaves={"*": {"stack_axes": int(shape == matrices)}}),
        gradient,
        gradient,
    )[0]
    assert_close(
        -found.reshape(matrices), np.array([*map(polar, gradient.reshape(matrices))]), 1e-3
    )


def test_tables_heads_and_vectors_get_adam_and_the_state_is_small():
    model = nn.Sequential([nn.Embed(40, 32), nn.MultiHeadDotProductAttention(2), nn.Dense(3)])
    params = model.init(jax.random.key(0), jnp.zeros(4, int))["params"]
    params = {"embed": params.pop("layers_0"), "lm_head": jnp.ones((32, 40))} | params
    gradient = jax.tree.map(lambda x: np.float32(draw(*x.shape)), params)
    found = jax.jit(lambda: first_update(muon(), params, gradient)[0])()
    others = [
        p for p, x in jax.tree.leaves_with_path(found) if not np.allclose(abs(x), 1, atol=1e-2)
    ]
    assert [(p[1].key, p[2].key) for p in others] == [
        (name, "kernel") for name in ("key", "out", "query", "value")
    ]
    state = jax.eval_shape(polyax.auto(9, preconditioner="muon").init, params)
    state = state[:5]  # without the few numbers a leaf that its sizes take
    ours, own = (sum(x.size for x in jax.tree.leaves(tree)) for tree in (state, params))
    assert ours < 2 * own - 4000


@pytest.mark.parametrize(
    ("outer", "hidden"),
    [
        (
            "tok_emb pos_encoding lmHead/kernel heads/0 logits_dense/kernel",
            "embedding_net/a/kernel",
        ),
        ("wte.weight lm_head.weight", "h.0.output.dense.weight h.0.mlp.fc.weight pos_proj/kernel"),
        ("classifier/weight", "layers/3/mlp/weight MultiHeadAttention_0/query"),
    ],
)
def test_embeddings_and_heads_are_known_by_their_usual_names(outer, hidden):
    params = {name: jnp.ones((32, 64)) for name in f"{outer} {hidden}".split()}
    roots = jax.eval_shape(polyax.precondition_by_muon().init, params).inverse_roots
    assert {name for name, root in roots.items() if jax.tree.leaves(root)} == set(outer.split())


def test_a_narrow_layer_is_hidden_only_where_another_follows_it():
    net = {"Dense_0": {"kernel": jnp.ones((3, 32))}, "Dense_1": {"kernel": jnp.ones((32, 8))}}
    params = {"actor": net, "factors": jnp.ones((50, 8))}
    roots = jax.eval_shape(polyax.precondition_by_muon().init, params).inverse_roots
    assert [x.shape for x in jax.tree.leaves(roots)] == [(32, 8), (50, 8)]


def test_a_polyak_step_closes_the_gap_of_the_model():
    gradient = np.float32(draw(16, 20))
    tx = optax.chain(
        polyax.precondition_by_muon(), polyax.average_model(), polyax.truncated_step(9.0)
    )
    assert_close(np.sum(gradient * first_update(tx, gradient, gradient, value=3.0)[0]), -3.0, 1e-5)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_auto_trains_with_it(dtype):
    rows, solution = np.float32(draw(64, 16)), np.float32(draw(16, 16, seed=1))
    tx, x = polyax.auto(200, preconditioner="muon"), jnp.zeros((16, 16), dtype)

    def step(carry, _):
        loss, gradient = jax.value_and_grad(lambda x: jnp.mean((rows @ (x - solution)) ** 2))(
            carry[0]
        )
        updates, state = tx.update(gradient, carry[1], carry[0], value=loss)
        return (carry[0] + updates, state), loss

    losses = jax.lax.scan(step, (x, tx.init(x)), length=200)[1]
    assert losses[-1] < 1e-3 * losses[0]


def check_sharded(kind, preconditioner, size):
    if size != "small":  # in a process of its own
        meshes._SMALL = matrices._LARGE = 0
    if size == "apart":
        groups._QUICK_TO_SEND = 0
    layer = {"up": (32, 64), "down": (64, 32), "bias": (32,)}
    params = [{k: np.float32(draw(*x, seed=i)) for k, x in layer.items()} for i in range(3)]
    blocks = {"block_size": 16} if preconditioner == "soap" else {}
    tx = polyax.auto(9, preconditioner=preconditioner, scale=100.0, **blocks)

    def step(params, state):
        updates, state = tx.update(params, state, params, value=optax.tree.norm(params))
        return optax.apply_updates(params, updates), state

    def train(params):
        carry = params, tx.init(params)
        program = jax.jit(step).lower(*carry).compile()
        for _ in range(3):  # which fails if a step changes a sharding
            carry = jax.block_until_ready(program(*carry))
        return carry[0]

    def on_the_mesh():
        with jax.set_mesh(jax.make_mesh((4,), ("x",), (kind,))):
            return jax.device_get(train(jax.device_put(params, jax.P("x"))))

    with jax.default_matmul_precision("highest"):
        expected, found = train(params), on_the_mesh()
    assert_close(found, expected, 1e-3)
    assert np.abs(found[0]["up"] - params[0]["up"]).max() > 5e-3
    if size != "small":  # whose products are in bfloat16 by default
        moved = optax.tree.norm(optax.tree.sub(found, params))
        assert optax.tree.norm(optax.tree.sub(on_the_mesh(), found)) < 0.05 * moved


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["muon", "soap"])
@pytest.mark.parametrize("size", ["small", "stacked", "apart"])
def test_layers_on_a_mesh_train_as_on_one_device(preconditioner, size):
    program = (
        "from stages.test_muon import *; from jax.sharding import AxisType as A\n"
        f"for kind in A.Auto, A.Explicit: check_sharded(kind, {preconditioner!r}, {size!r})"
    )
    python("-c", program, JAX_NUM_CPU_DEVICES="4", NPROC="32", **QUICK_TO_COMPILE)
