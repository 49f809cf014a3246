"""Eight simulated devices against one. JAX fixes its devices at start-up, hence the subprocess."""

import functools
import re
from unittest import mock

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import QUICK_TO_COMPILE, assert_close, python

import polyax
from polyax._base import free_memory, versions

OPTIMIZERS = {
    "momo": polyax.momo(10.0, weight_decay=0.01, adapt_lower_bound=True),
    "momo_adam": polyax.momo_adam(1.0, regularizer=polyax.regularizers.l1(1e-3)),
    "auto": polyax.auto(preconditioner="adam", max_norm=1.0, scale=2.0),
    "wrapped": polyax.skip_nonfinite(polyax.accumulate(polyax.truncate(optax.adam(1.0)), 2)),
}
SPLIT = {"w": P("x"), "b": P()}
ROTATING = ("auto_muon", "auto", "soap", "momo_soap")  # whose products run along the sharded axis
WHOLE = {"w": P(), "b": P()}


def problem():
    rng = np.random.default_rng(0)
    draw = functools.partial(rng.standard_normal, dtype=np.float32)
    return {"w": draw((64, 128)) / 8, "b": draw(128)}, (draw((32, 64)), draw((32, 128)))


def loss(params, batch, **matmul):
    outputs = jnp.tanh(jnp.dot(batch[0], params["w"], **matmul) + params["b"])
    return jnp.mean((outputs - batch[1]) ** 2)


def step(tx, loss, params, state, batch):
    value, gradient = jax.value_and_grad(loss)(params, batch)
    updates, state = optax.with_extra_args_support(tx).update(gradient, state, params, value=value)
    return optax.apply_updates(params, updates), state


def iterate(function, params, state, batch):
    for _ in range(4):
        params, state = jax.block_until_ready(function(params, state, batch))
    return params, state


def on_one_device(tx):
    params, batch = problem()
    return iterate(jax.jit(functools.partial(step, tx, loss)), params, tx.init(params), batch)[0]


def traffic(compiled):
    """The sizes of the arrays, other than scalars, that the devices exchange."""
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    results = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    shapes = [(kind, s) for types, kind in results for s in re.findall(r"\[([\d,]+)\]", types)]
    return sorted(shapes)


def check_jit(axis_type, specs):
    mesh = jax.make_mesh((8,), ("x",), (axis_type,))
    matmul = {"out_sharding": P("x")} if axis_type == AxisType.Explicit else {}

    def compile_step(tx):
        params, batch = problem()
        params = {name: jax.device_put(params[name], specs[name]) for name in params}
        arguments = params, tx.init(params), jax.device_put(batch, P("x"))
        return jax.jit(functools.partial(step, tx, functools.partial(loss, **matmul))), arguments

    with jax.set_mesh(mesh):
        adamw, arguments = compile_step(optax.adamw(1e-3))
        allowed = traffic(adamw.lower(*arguments).compile())
    assert allowed
    for tx in OPTIMIZERS.values():
        with jax.set_mesh(mesh):
            function, arguments = compile_step(tx)
            assert traffic(function.lower(*arguments).compile()) == allowed
            params, state = iterate(function, *arguments)
        assert_close(params, on_one_device(tx), 1e-4)
        for leaf in jax.tree.leaves((params, state, arguments[1])):
            if leaf.shape == (64, 128):
                assert leaf.sharding.is_equivalent_to(NamedSharding(mesh, specs["w"]), 2)


def check_shard_map(specs):
    mesh = jax.make_mesh((8,), ("x",), (AxisType.Auto,))

    def shared_loss(params, batch):
        if specs is SPLIT:
            params = params | {"w": jax.lax.all_gather(params["w"], "x", tiled=True)}
        return jax.lax.pmean(loss(params, batch), "x")

    for tx in OPTIMIZERS.values():
        params, batch = problem()
        state = tx.init(params)
        layout = specs, jax.tree.map(lambda x: specs["w"] if x.ndim == 2 else P(), state)
        mapped = jax.shard_map(
            functools.partial(step, tx, shared_loss),
            mesh=mesh,
            in_specs=(*layout, P("x")),
            out_specs=layout,
        )
        assert_close(iterate(jax.jit(mapped), params, state, batch)[0], on_one_device(tx), 1e-4)


def check_catalogue():
    mesh = jax.make_mesh((8,), ("x",), (AxisType.Explicit,))
    for name, entry in catalogue.OPTIMIZERS.items():
        train = jax.jit(functools.partial(catalogue.run, entry.build()))
        # Bases from gradients of low rank magnify rounding, so those are compared in float64.
        with versions.enable_x64(name in ROTATING):
            params = jax.tree.map(np.float64, problem()[0])
            with jax.set_mesh(mesh):
                sharded = {key: jax.device_put(params[key], SPLIT[key]) for key in params}
                compiled = train.lower(sharded).compile()
                after, state = compiled(sharded)
            assert traffic(compiled) == [] or name in ROTATING, name
            if name in ROTATING:
                assert_close(after, train(params)[0], 1e-5)
        for leaf in jax.tree.leaves((after, state)):
            assert leaf.shape[-2:] != (64, 128) or leaf.sharding.spec[-2] == "x", name


def check_by_hand():
    """Under `pmap` and without `check_vma`, JAX does not know that the parameters are split."""
    mesh, x = jax.make_mesh((8,), ("x",), (AxisType.Auto,)), {"w": jnp.arange(1.0, 17), "b": 3.0}
    specs = {"w": P("x"), "b": P()}

    def train(tx, x, total=lambda part: part):
        state = tx.init(x)
        for _ in range(4):
            value, gradient = total(x["w"] @ x["w"]) + x["b"] ** 2, optax.tree.scale(2, x)
            updates, state = tx.update(gradient, state, x, value=value, index=0)
            x = optax.apply_updates(x, updates)
        return x

    def split(tx, mask, **options):
        inner = polyax.across_shards(tx, "x", mask)
        local = functools.partial(train, inner, total=lambda part: jax.lax.psum(part, "x"))
        return jax.jit(
            jax.shard_map(local, mesh=mesh, in_specs=(specs,), out_specs=specs, **options)
        )

    mask = {"w": True, "b": False}
    for tx in [*OPTIMIZERS.values(), polyax.taps(1)]:
        # The first change of the loss is so small that float32 rounds it by a thousandth.
        with versions.enable_x64():
            start = jax.tree.map(jnp.float64, x)
            expected = jax.jit(functools.partial(train, tx))(start)
            assert_close(split(tx, mask, check_vma=False)(start), expected, 1e-9)
    with pytest.raises(ValueError, match=r"\['b'\]` is not split"):
        split(polyax.momo(), None)(x)
    with pytest.raises(ValueError, match="couples the entries"):
        split(polyax.momo(regularizer=polyax.regularizers.l2(1.0)), mask, check_vma=False)(x)

    def halve(x, tx=polyax.across_shards(polyax.momo(100.0), "x")):  # noqa: B008
        return x + tx.update(2 * x, tx.init(x), x, value=jax.lax.psum(x @ x, "x"))[0]

    shards = x["w"].reshape(8, 2)
    assert_close(jax.pmap(halve, "x")(shards), shards / 2)


def check_a_sharded_table_fits():
    mesh = jax.make_mesh((8,), ("x",), (AxisType.Auto,))
    x = jax.device_put(jnp.ones(8000), NamedSharding(mesh, P("x")))
    with mock.patch.object(free_memory, "free_on_device", return_value=50_000):
        for init in (lambda f: f, jax.jit, lambda f: functools.partial(jax.eval_shape, f)):
            assert init(polyax.saga_gradient(10).init)(x).table.shape == (10, 8000)
            with pytest.raises(MemoryError):
                init(polyax.saga_gradient(20).init)(x)


def check_regularizers():
    r, leaf = polyax.regularizers, np.random.default_rng(0).random((8, 6), np.float32)
    for penalty in (r.group_lasso(1.0, [0, 1] * 4), r.nuclear_norm(1.0), r.fused_lasso(0.1, 0.2)):

        def step(x, penalty=penalty):
            tx = polyax.prox_sps(0.1, regularizer=penalty)
            return tx.update(x, tx.init(x), x, value=1.0)[0], penalty.value(x)

        expected = jax.jit(step)(leaf)
        with jax.set_mesh(jax.make_mesh((8,), ("x",), (AxisType.Explicit,))):
            assert_close(jax.jit(step)(jax.device_put(leaf, P("x"))), expected, 1e-5)


@pytest.mark.parametrize(
    "check",
    [
        "check_jit(AxisType.Auto, WHOLE); check_jit(AxisType.Auto, SPLIT)",
        "check_jit(AxisType.Explicit, WHOLE); check_jit(AxisType.Explicit, SPLIT)",
        "check_shard_map(WHOLE); check_shard_map(SPLIT)",
        "check_catalogue()",
        "check_regularizers(); check_a_sharded_table_fits()",
        "check_by_hand()",
    ],
    ids=["automatic", "explicit", "shard_map", "every optimizer", "regularizers", "by hand"],
)
@pytest.mark.slow
def test_eight_devices_match_one(check):
    program = f"from stages.test_sharding import *; {check}; print(jax.device_count())"
    assert python("-c", program, JAX_NUM_CPU_DEVICES="8", **QUICK_TO_COMPILE).strip() == "8"


def test_an_explicit_mesh_of_one_device():
    with jax.set_mesh(jax.make_mesh((1,), ("x",), (AxisType.Explicit,))):
        x, tx = jax.device_put(np.ones((3, 4096), np.float32), P(None, "x")), polyax.momo()
        updates, _ = jax.jit(tx.update)(x, tx.init(x), x, value=x.size / 2)
    assert_close(updates, np.full(x.shape, -0.5))
