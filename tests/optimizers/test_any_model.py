"""Models on which one rate for all leaves, or a step in silence, would give a wrong result."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK_TO_COMPILE, assert_close, assert_same_bits, python

import polyax


def draw(seed, *shape):
    return np.float32(np.random.default_rng(seed).standard_normal(shape))


def run(tx, start, loss, steps):
    """The last parameters and state, for a loss of the parameters and the step."""
    tx = optax.with_extra_args_support(tx) if not isinstance(tx, optax.MultiSteps) else tx

    def step(carry, count):
        value, gradient = jax.value_and_grad(loss)(carry[0], count)
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), None

    start = jax.tree.map(jnp.asarray, start)
    return jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))[0]


def noise(count, *shape):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), count), shape)


@jax.jit
def error_of_bumps(size):
    """Twelve bumps fit a curve on an interval of this size."""
    places = np.linspace(0, 1, 100, dtype=np.float32)
    curve = np.sin(9 * places) ** 2 + places

    def loss(params, _):
        distances = (size * places[:, None] - params["centres"]) * jnp.exp(-params["log_widths"])
        return jnp.mean((jnp.exp(-(distances**2) / 2) @ params["heights"] - curve) ** 2)

    start = {
        "centres": size * np.random.default_rng(0).random(12, np.float32),
        "log_widths": jnp.full(12, jnp.log(0.05 * size)),
        "heights": np.full(12, 0.3, np.float32),
    }
    return loss(run(polyax.auto(400), start, loss, 400)[0], None)


@given(st.floats(-4, 3))
def test_the_unit_of_length_does_not_matter(power):
    assert error_of_bumps(10.0**power) < 1e-3  # the curve's variance is 0.2


@jax.jit
def error_of_a_network(units, broken_batches):
    start = units[0] * draw(0, 8, 16) / 3, units[1] * draw(1, 16) / 4

    def error(params, inputs):
        outputs = jnp.tanh(inputs @ params[0] / units[0]) @ params[1] / units[1]
        return jnp.mean((outputs - jnp.sin(inputs[:, 0] + inputs[:, 1])) ** 2)

    def loss(params, count):
        return error(params, noise(count, 32, 8)) + jnp.where(count < broken_batches, jnp.nan, 0)

    return error(run(polyax.auto(300), start, loss, 300)[0], noise(300, 999, 8))


@pytest.mark.parametrize("broken_batches", [0, 3])
@pytest.mark.parametrize("units", [(1e-4, 1), (1, 1e-4), (1e3, 1), (1, 1e3)], ids=str)
def test_the_units_of_a_layer_hardly_matter(units, broken_batches):
    usual = error_of_a_network(np.ones(2, np.float32), 0)
    assert error_of_a_network(np.float32(units), broken_batches) < 2 * usual < 0.05


def test_a_tree_with_no_leaf_takes_no_step():
    tx = polyax.auto(9)
    assert jax.eval_shape(functools.partial(tx.update, value=1.0), {}, tx.init({}), {})[0] == {}


@jax.jit
def factors_of(sizes, steepness):
    """Those on the first steps of three leaves, of which the last is the smallest."""
    tx = optax.chain(
        polyax.precondition_by_adam(eps=1e-18), polyax.precondition_by_size(), polyax.linear_step(1)
    )
    signs = [np.resize(np.float32([1, -1]), count) for count in (1000, 1000, 2)]
    params = [size * own for size, own in zip(sizes, signs, strict=True)]
    gradient = [slope * own for slope, own in zip(steepness, signs, strict=True)]
    updates, _ = tx.update(gradient, tx.init(params), params)
    return jnp.stack([-update[0] for update in updates])


@given(st.floats(2, 5), st.sampled_from([-1, 1]), st.floats(-6, 6))
def test_a_leafs_factor_follows_its_unit_and_ignores_the_scale_of_the_loss(power, sign, scale):
    unit = 10.0 ** (sign * power)
    factors = factors_of(np.array([1, 1, unit]), 10.0**scale * np.array([1, 1, 1 / unit]))
    assert_close(factors / np.array([1, 1, unit]), np.ones(3), 0.02)


@pytest.mark.parametrize(
    ("size", "steepness"),
    [(1e-3, 1), (1, 1e3), (1e3, 1), (1, 1e-3)],
    ids=["a small start", "a steep last layer", "a large gain", "a flat first layer"],
)
def test_one_sign_alone_changes_no_factor(size, steepness):
    factors = factors_of(np.array([1.0, 1, size]), np.array([1.0, 1, steepness]))
    assert_close(factors, np.ones(3), 0.02)


def test_max_rate_holds_for_a_large_leaf_too():
    start = {"kernel": 0.02 * draw(0, 30), "gain": np.full(3, 5, np.float32)}
    tx = polyax.auto(20, max_rate=1e-4)
    end, _ = run(tx, start, lambda p, _: p["kernel"].sum() + p["gain"].sum(), 20)
    assert 2e-4 < (5 - end["gain"]).max() < 1.01 * 1e-4 * np.sum(np.arange(21) / 20)


@pytest.mark.slow
def test_sparse_embeddings_leave_their_small_start():
    """Each of 4,000 documents draws its words from one of four topics."""
    rng = np.random.default_rng(0)
    documents = rng.integers(4000, size=(800, 512))
    words = 4 * rng.integers(2000, size=documents.shape) + documents % 4
    triples = jnp.stack([documents, words, rng.integers(8000, size=documents.shape)], axis=1)
    start = 0.01 * draw(1, 4000, 8), 0.01 * draw(2, 8000, 8)

    def loss(tables, count):
        document, word, other = triples[count]
        margins = jnp.sum(tables[0][document] * (tables[1][word] - tables[1][other]), axis=1)
        return -nn.log_sigmoid(margins).mean()

    def final(tx):
        return loss(run(tx, start, loss, 799)[0], 799)

    peer = final(optax.adam(optax.linear_schedule(0.01, 0, 799)))
    assert final(polyax.auto(799, preconditioner="adam")) < peer + 0.02 < 0.6


def test_a_broken_batch_leaves_the_moments_as_they_were_and_is_counted():
    tx = polyax.auto(50, max_norm=5.0)
    x = draw(0, 3, 2)
    x, state = run(tx, x, lambda x, _: jnp.sum(x**2), 5)
    update = jax.jit(tx.update)
    for gradient, loss in [(x.at[0, 0].set(jnp.inf), 1.0), (x, jnp.nan), (1e30 * x, 1.0)]:
        updates, after = update(gradient, state, x, value=jnp.float32(loss))
        assert not updates.any()
        assert_same_bits(after[3].slope, state[3].slope)
        assert_close(after[2].inverse_roots, state[2].inverse_roots, 1e-5)
        assert polyax.diagnostics(after)["skipped_steps"] == 1


@pytest.mark.parametrize("spikes", [[100], [100, 101]], ids=["one", "two in a row"])
def test_a_spike_of_the_gradient_alone_does_not_stall_the_run(spikes):
    def loss(x, count):
        spike = jnp.where(jnp.isin(count, jnp.array(spikes)), 1e9, 0) * x.sum()
        goal = jnp.where(count < 150, 1, 2) + 0.1 * noise(count, 3)
        return jnp.sum((x - goal) ** 2) + spike - jax.lax.stop_gradient(spike)

    assert_close(run(polyax.auto(600), np.zeros(3, "f4"), loss, 600)[0], np.full(3, 2), 0.02)


def test_under_muon_a_branch_whose_gradient_stops_stays():
    goals = {name: draw(seed, 16, 16) for seed, name in enumerate("ab")}

    def errors(params, count):
        return {x: jnp.mean((noise(count, 8, 16) @ (params[x] - goals[x])) ** 2) for x in "ab"}

    def loss(params, count):
        return errors(params, count)["a"] + jnp.where(count < 200, errors(params, count)["b"], 0)

    start = dict.fromkeys("ab", np.zeros((16, 16), np.float32))
    train = jax.jit(
        functools.partial(run, polyax.auto(600, preconditioner="muon"), start, loss),
        static_argnums=0,
    )
    assert_close(train(600)[0]["b"], train(200)[0]["b"])


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["soap", "adam"])
def test_the_keys_bias_moves_no_further_than_under_adam(preconditioner):
    attention = nn.MultiHeadAttention(2)
    start = attention.init(jax.random.key(0), noise(0, 4, 6, 8))

    def loss(params, count):
        tokens = noise(count, 4, 6, 8)
        return jnp.mean((attention.apply(params, tokens) - tokens) ** 2)

    def drift(tx):
        return jnp.abs(run(tx, start, loss, 300)[0]["params"]["key"]["bias"]).max()

    assert drift(polyax.auto(300, preconditioner=preconditioner)) <= drift(optax.adam(0.01))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_moves_that_are_too_small_for_half_precision_count_on_average(dtype):
    def moved(start):
        tx = polyax.auto(100, preconditioner="adam", max_rate=1e-4)
        end, _ = run(tx, start, lambda x, _: x[:4000].astype(jnp.float32).sum(), 100)
        return np.float32(end) - 1.5

    half = moved(jnp.full(4100, 1.5, dtype))
    assert half[:4000].mean() == pytest.approx(moved(jnp.full(4100, 1.5))[0], rel=0.08)
    assert not half[4000:].any()


@pytest.mark.parametrize("num_steps", [200, None])
def test_optaxs_clipping_accumulation_and_groups_hold(num_steps):
    solution = {"kernel": draw(0, 6, 3), "bias": draw(1, 3)}

    def loss(params, count):
        errors = jax.tree.map(jnp.subtract, params, solution)
        outputs = noise(count, 8, 6) @ errors["kernel"] + errors["bias"]
        return 1e3 * jnp.mean((outputs + 0.1 * noise(count + 999, 8, 3)) ** 2)

    groups = {name: polyax.auto(num_steps) for name in solution}
    apart = optax.partition(groups, {name: name for name in solution})
    tx = optax.MultiSteps(optax.chain(optax.clip_by_global_norm(1.0), apart), 2)
    params, state = run(tx, jax.tree.map(np.zeros_like, solution), loss, 400)
    assert_close(polyax.eval_params(state, params), solution, 0.05)


def test_gradients_that_arrive_clipped_count_as_longer_in_a_large_model():
    def factor(norms):
        tx = polyax.mark_outliers()
        x = jnp.zeros(6_000_000)

        def step(state, norm):
            subproblem, state = tx.update(x.at[0].set(norm), state, x, value=1.0)
            return state, subproblem.gap_scale

        return jax.lax.scan(step, tx.init(x), jnp.array(norms))[1][-1]

    assert factor([1.0, 1.0, 1.0, 1.0]) == 0.5
    assert factor([1.0, 1.0, 0.7, 0.8]) == 1


SPLIT_BY_HAND = """
import jax, jax.numpy as jnp, numpy as np, optax, polyax
from support import assert_close

goals = {"split": np.arange(8.0), "whole": np.array([3.0, -1])}
mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
specs = {"split": jax.P("x"), "whole": jax.P()}

def train(tx, goals, total):
    def step(carry, _):
        errors = jax.tree.map(jnp.subtract, carry[0], goals)
        loss = total(errors["split"] @ errors["split"]) + errors["whole"] @ errors["whole"]
        updates, state = tx.update(jax.tree.map(lambda e: 2 * e, errors), *carry[::-1], value=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    start = jax.tree.map(lambda x: jnp.full_like(x, 0.5), goals)
    return jax.lax.scan(step, (start, tx.init(start)), length=14)[0][0]

for tx in (polyax.auto(14), polyax.momo(100.0)):
    expected = train(tx, goals, lambda x: x)
    own = lambda goals: train(tx, goals, lambda x: jax.lax.psum(x, "x"))
    split = jax.shard_map(own, mesh=mesh, in_specs=(specs,), out_specs=specs, check_vma=False)
    assert_close(jax.jit(split)(goals), expected, 1e-3)

    # Separate models share nothing.
    models = jax.tree.map(lambda x: np.stack([k * x for k in (1, 2, 3, 4)]), goals)
    alone = lambda goals: train(tx, goals, lambda x: x)
    assert_close(jax.pmap(alone, "x")(models), jax.vmap(alone)(models), 1e-3)

    if jax.__version_info__ < (0, 8):  # whose `pmap` shows no axis, and needs `across_shards`
        tx = polyax.across_shards(tx, "x", {"split": True, "whole": False})
    shards = {"split": goals["split"].reshape(4, 2), "whole": np.stack([goals["whole"]] * 4)}
    assert_close(jax.pmap(own, "x")(shards)["split"].ravel(), expected["split"], 1e-3)
"""


@pytest.mark.slow
def test_parameters_that_are_split_by_hand_take_the_step_of_the_whole():
    python("-c", SPLIT_BY_HAND, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1", **QUICK_TO_COMPILE)
