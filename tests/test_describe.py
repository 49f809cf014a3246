"""What each leaf is taken for, on the real trees of four libraries."""

import functools
import re

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close

import polyax

LAYERS, EXPERTS, WIDTH, HIDDEN, WORDS = 3, 4, 32, 48, 100
TOKENS = jnp.zeros((1, 5), jnp.int32)


class LinenBlock(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadAttention(2)(nn.LayerNorm()(x))
        each = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
        x += nn.vmap(nn.Dense, **each)(WIDTH)(jnp.stack([x] * EXPERTS)).mean(0)
        return x + nn.Dense(WIDTH)(nn.Dense(HIDDEN)(x)), None


class Linen(nn.Module):
    scanned: bool

    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(WORDS, WIDTH)(tokens)
        each = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": LAYERS}
        x, _ = (nn.scan(LinenBlock, **each) if self.scanned else LinenBlock)(name="body")(x, None)
        return nn.Dense(WORDS)(nn.RMSNorm()(x))


def linen(scanned):
    return Linen(scanned).init(jax.random.key(0), TOKENS)


class NnxBlock(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.RMSNorm(WIDTH, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(2, WIDTH, decode=False, rngs=rngs)
        self.linear1 = nnx.Linear(WIDTH, HIDDEN, use_bias=False, rngs=rngs)
        self.linear2 = nnx.Linear(HIDDEN, WIDTH, rngs=rngs)
        self.experts = nnx.Param(jnp.ones((EXPERTS, WIDTH, WIDTH)))


class Nnx(nnx.Module):
    def __init__(self, scanned):
        rngs = nnx.Rngs(0)
        self.embed = nnx.Embed(WORDS, WIDTH, rngs=rngs)
        self.body = NnxBlock(rngs)
        if scanned:
            keys = jax.random.split(rngs(), LAYERS)
            self.body = nnx.vmap(lambda key: NnxBlock(nnx.Rngs(key)))(keys)
        self.linear = nnx.Linear(WIDTH, WORDS, rngs=rngs)


def flax_nnx(scanned):
    return nnx.state(Nnx(scanned), nnx.Param)


def equinox(scanned):
    def block(key):
        return {
            "norm": eqx.nn.LayerNorm(WIDTH),
            "attention": eqx.nn.MultiheadAttention(2, WIDTH, key=key),
            "mlp": eqx.nn.MLP(WIDTH, WIDTH, HIDDEN, 1, key=key),
            "conv": eqx.nn.Conv1d(WIDTH, WIDTH, 3, key=key),
        }

    key = jax.random.key(0)
    model = {
        "embedding": eqx.nn.Embedding(WORDS, WIDTH, key=key),
        "body": eqx.filter_vmap(block)(jax.random.split(key, LAYERS)) if scanned else block(key),
        "out": eqx.nn.Linear(WIDTH, WORDS, key=key),
    }
    return eqx.filter(model, eqx.is_inexact_array)


def haiku(scanned):
    hk = pytest.importorskip("haiku")

    class Body(hk.Module):
        def __call__(self, x):
            def block(x):
                x = hk.LayerNorm(-1, True, True)(x)
                x += hk.MultiHeadAttention(2, 16, w_init=jnp.zeros)(x, x, x)
                return x + hk.Linear(WIDTH)(hk.Linear(HIDDEN)(x))

            return hk.layer_stack(LAYERS)(block)(x) if scanned else block(x)

    class LanguageModel(hk.Module):
        def __call__(self, tokens):
            return hk.Linear(WORDS)(Body()(hk.Embed(WORDS, WIDTH)(tokens)))

    return hk.transform(lambda tokens: LanguageModel()(tokens)).init(jax.random.key(0), TOKENS)


@functools.cache
def described(library, scanned):
    return list(polyax.describe(jax.eval_shape(lambda: library(scanned))).values())


each_library = pytest.mark.parametrize("library", [linen, flax_nnx, equinox, haiku])


@each_library
@pytest.mark.parametrize("scanned", [False, True])
def test_a_model_has_one_embedding_and_hidden_matrices(library, scanned):
    leaves = described(library, scanned)
    outside = sorted(leaf.role for leaf in leaves if "body" not in leaf.path and leaf.decays)
    assert outside == ["embedding", "hidden"]
    for leaf in (leaf for leaf in leaves if "body" in leaf.path):
        is_vector = leaf.path.endswith(("bias", "scale", "offset", "/b", "norm/weight"))
        assert (leaf.role, leaf.decays) == ("vector" if is_vector else "hidden", not is_vector)


@each_library
def test_a_scanned_layer_is_the_same_matrix_as_a_plain_one(library):
    def matrices(scanned):
        return sorted(leaf.matrices for leaf in described(library, scanned) if "body" in leaf.path)

    assert matrices(True) == [x._replace(layers=LAYERS * x.layers) for x in matrices(False)]
    has_experts = any(x == (EXPERTS, WIDTH, WIDTH) for x in matrices(False))
    assert has_experts == (library in (linen, flax_nnx))


def test_convolutions_are_no_stacks():
    hk = pytest.importorskip("haiku")

    def network(x):
        x = hk.Conv2D(32, 3, with_bias=False)(hk.Conv2D(32, 3, with_bias=False)(x))
        return hk.nets.MLP([64, 50])(x.mean((1, 2)))

    params = jax.eval_shape(hk.transform(network).init, jax.random.key(0), jnp.ones((1, 8, 8, 32)))
    leaves = polyax.describe(params).values()
    assert not any(leaf.stack_axes for leaf in leaves)
    assert [leaf.role for leaf in leaves if leaf.decays] == ["hidden"] * 4


def test_muon_gives_each_expert_of_each_layer_a_whole_step():
    rng = np.random.default_rng(0)
    sizes = np.logspace(0, -3, EXPERTS)[:, None, None]
    gradient = {"blocks": {"w": np.float32(sizes * rng.standard_normal((2, EXPERTS, 16, 32)))}}
    tx = optax.chain(polyax.precondition_by_muon(rms=1.0), polyax.linear_step(1.0))
    update = jax.jit(tx.update)(gradient, tx.init(gradient), gradient)[0]["blocks"]["w"]
    assert_close(np.sqrt(np.mean(update**2, (2, 3))), np.ones((2, EXPERTS)), 0.05)


def test_one_correction_reaches_soap_muon_and_the_decay():
    params = {"a": jnp.ones((2, 20, 20)), "b": jnp.ones((20, 20))}
    leaves = {"a": {"stack_axes": 1}, "b*": {"role": "head", "decays": False}}
    tx = polyax.auto(9, leaves=leaves, weight_decay=1e3)
    assert tx.init(params)[2].stacks["20"].bases.shape == (6, 20, 20)
    zeros = jax.tree.map(jnp.zeros_like, params)
    updates = jax.jit(tx.update)(zeros, tx.init(params), params, value=1.0)[0]
    assert (updates["a"].all(), updates["b"].any()) == (True, False)
    roots = polyax.auto(9, preconditioner="muon", leaves=leaves).init(params)[2].inverse_roots
    assert [x.shape for x in jax.tree.leaves(roots)] == [(20, 20)]


@pytest.mark.parametrize(
    ("leaves", "message"),
    [
        ({"kernal": {"role": "head"}}, "matches no leaf"),
        ({"kernel": {"role": "top"}}, "must be one of"),
        ({"kernel": {"rank": 2}}, "but not 'rank'"),
        ({"kernel": {"stack_axes": 3}}, "of shape"),
        ({"kernel": "head"}, "must be a dict"),
    ],
)
def test_a_wrong_correction_is_named(leaves, message):
    with pytest.raises((ValueError, TypeError), match=message):
        polyax.auto(9, leaves=leaves).init({"kernel": jnp.ones((2, 2))})


@pytest.mark.parametrize(
    "optimizer",
    [None, lambda steps, **settings: polyax.auto(steps, preconditioner="adam", **settings)],
    ids=["default", "the user's"],
)
def test_fit_decays_the_kernels_of_scanned_layers_and_not_their_gains(optimizer):
    """Only the offset has a gradient. The score prefers the start, so the second run decays."""
    layers = {"kernel": jnp.ones((2, 3, 3)), "scale": jnp.ones((2, 3))}
    scored = []

    def loss_fn(params, batch, key):
        idle = 0 * (params["layers"]["kernel"].sum() + params["layers"]["scale"].sum())
        return idle + (params["offset"] - 1) ** 2

    def validation(params):
        scored.append(jax.tree.map(np.array, params["layers"]))
        return 1 - 0.5 * (len(scored) == 2)

    params = {"layers": layers, "offset": jnp.zeros(())}
    options = {"validation": validation, "optimizer": optimizer, "runs": 2}
    assert polyax.fit(loss_fn, params, num_steps=60, **options).runs[1].weight_decay > 0
    assert scored[-1]["kernel"].max() < 0.9
    assert (scored[-1]["scale"] == 1).all()


@pytest.mark.parametrize(
    ("shapes", "path", "expected"),
    [
        ({"scale": (900, 3), "sh": (900, 16, 3)}, "sh", (0, "hidden", True)),
        ({"res_stack/a/kernel": (3, 3, 64, 64)}, "res_stack/a/kernel", (0, "hidden", True)),
        ({"adaLN_modulation.1.weight": (96, 16)}, "adaLN_modulation.1.weight", (0, "hidden", True)),
        ({"attention/value": (32, 32)}, "attention/value", (0, "hidden", True)),
        ({"norm/scale": (8,), "weights": (8,)}, "norm/scale", (0, "vector", False)),
        ({"norm/scale": (8,), "weights": (8,)}, "weights", (0, "vector", True)),
    ],
)
def test_names_and_shapes_that_mislead(shapes, path, expected):
    params = {name: jax.ShapeDtypeStruct(shape, "f4") for name, shape in shapes.items()}
    assert polyax.describe(params)[path][2:] == expected


def shaped(shapes):
    return {name: jax.ShapeDtypeStruct(shape, "f4") for name, shape in shapes.items()}


@pytest.mark.parametrize(
    ("shapes", "matrices"),
    [
        ({"trunk/w": (12, 64, 256)}, [(12, 64, 256)]),
        ({"body/a": (6, 3, 3, 32, 32), "body/b": (6, 1, 1, 32, 64)}, [(6, 288, 32), (6, 32, 64)]),
        ({"out": (4, 16, 64), "qkv": (64, 3, 4, 16)}, [(1, 64, 64), (1, 64, 192)]),
        ({"conv/bias": (64,), "conv/kernel": (3, 32, 64)}, [(1, 64, 1), (1, 96, 64)]),
        ({"cube": (3, 3, 3, 16, 32), "even": (4, 4, 16, 32)}, [(1, 432, 32), (1, 256, 32)]),
        ({"patches/weight": (96, 3, 4, 4)}, [(1, 96, 48)]),
    ],
)
def test_layers_and_matrices_follow_from_the_shapes(shapes, matrices):
    assert [leaf.matrices for leaf in polyax.describe(shaped(shapes)).values()] == matrices


def test_a_projection_of_positions_is_hidden_and_a_logarithm_does_not_decay():
    described = polyax.describe(shaped({"pos_proj/kernel": (64, 64), "mixer/A_log": (128, 16)}))
    assert (described["pos_proj/kernel"].role, described["mixer/A_log"].decays) == ("hidden", False)


MODULES = st.sampled_from(["layers", "trunk", "attention", "conv", "experts", "norm", "embed"])


@settings(max_examples=15)
@given(st.lists(MODULES, min_size=3, max_size=3))
def test_the_names_of_the_modules_do_not_change_the_default_update(names):
    def program(names):
        modules = [{"w": (3, 16, 24), "weight": (3, 24)}, {"weight": (8, 200)}, {"w": (24, 2, 12)}]
        params = [{name: shaped(own)} for name, own in zip(names, modules, strict=True)]
        tx = polyax.auto(9)
        state = jax.eval_shape(tx.init, params)
        return str(jax.make_jaxpr(functools.partial(tx.update, value=1.0))(params, state, params))

    assert re.sub("0x[0-9a-f]+", "", program(names)) == re.sub("0x[0-9a-f]+", "", program("abc"))
