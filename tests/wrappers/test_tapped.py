"""`tapped`, and `loss=`: each run must equal the one that passes `value=`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK_TO_COMPILE, assert_close, python, regression, squared_error, train

import polyax

START, BATCHES = jax.tree.map(np.float32, regression(steps=12))


def momo():
    return polyax.momo(100.0)  # whose steps are set by the loss


def expected(tx=None, batches=BATCHES):
    return train(tx or momo(), START, batches)[0][-1]


def blind(tx, loss, carry=None, batches=BATCHES):
    """The loop of a trainer that passes no loss, with two programs for a step."""
    params, state = carry or (jnp.asarray(START), tx.init(jnp.asarray(START)))
    gradient, update = jax.jit(jax.grad(loss)), jax.jit(tx.update)
    for batch in zip(*batches, strict=True):
        updates, state = update(gradient(params, batch), state, params)
        params += updates
    return params, state


def tapped(inner=None):
    tx, tap = polyax.tapped(inner or momo())
    return tx, lambda params, batch: tap(squared_error(params, batch))


def test_flaxs_plain_train_state():
    tx, loss = tapped(polyax.auto(12))
    step = jax.jit(lambda s, b: s.apply_gradients(grads=jax.grad(loss)(s.params, b)))
    state = TrainState.create(apply_fn=None, params={"x": START}, tx=tx)
    for batch in zip(*BATCHES, strict=True):
        state = step(state, batch)
    assert_close(state.params, expected(polyax.auto(12)), 1e-5)
    assert polyax.diagnostics(state.opt_state)["untapped_steps"] == 0


def test_nnxs_optimizer():
    model = nnx.Linear(5, 1, use_bias=False, rngs=nnx.Rngs(0))
    model.kernel[...] = jnp.asarray(START)[:, None]
    tx, tap = polyax.tapped(momo())
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, rows, targets):
        grads = nnx.grad(lambda model: tap(jnp.mean((model(rows)[:, 0] - targets) ** 2)))(model)
        optimizer.update(model, grads)

    for batch in zip(*BATCHES, strict=True):
        step(model, optimizer, *batch)
    assert_close(model.kernel[...][:, 0], expected(), 1e-4)


@pytest.mark.parametrize("outside", [True, False], ids=["MultiSteps", "accumulate"])
def test_micro_batches_give_the_step_of_the_whole_batch(outside):
    tx, loss = tapped(None if outside else polyax.accumulate(momo(), 3))
    whole = BATCHES[0].reshape(4, 12, 5), BATCHES[1].reshape(4, 12)
    found, _ = blind(optax.MultiSteps(tx, 3) if outside else tx, loss)
    assert_close(found, expected(batches=whole), 1e-4)


@given(st.lists(st.floats(0.01, 100), min_size=3, max_size=3), st.sampled_from([1, -1]))
def test_losses_count_with_the_weights_of_their_gradients(weights, sign):
    def report(updates, state, params, *, value):
        return value, state

    tx, tap = polyax.tapped(optax.GradientTransformationExtraArgs(lambda _: (), report))
    losses = jnp.array([1.0, 2.0, 7.0])
    jax.grad(lambda x: sum(sign * w * tap(x[i]) for i, w in enumerate(weights)))(losses)
    found = tx.update(losses, tx.init(losses), losses)[0]
    assert_close(found, sign * np.average(losses, weights=weights), 1e-5)


def test_scan_and_remat_and_a_call_that_is_not_differentiated():
    tx, loss = tapped()

    def halves(params, batch):
        parts = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), batch)
        return jax.lax.map(lambda part: jax.checkpoint(loss)(params, part), parts).mean()

    def step(carry, batch):
        updates, state = tx.update(jax.grad(halves)(carry[0], batch), carry[1], carry[0])
        return (carry[0] + updates, state), jax.vmap(loss, (0, None))(jnp.eye(5), batch)

    run = jax.jit(lambda x: jax.lax.scan(step, (x, tx.init(x)), BATCHES)[0][0])
    assert_close([run(START), run(START)], [expected()] * 2, 1e-4)


def test_a_run_resumes_in_a_new_optimizer():
    stored = pickle.dumps(blind(*tapped(), batches=[x[:5] for x in BATCHES]))
    found, _ = blind(*tapped(), pickle.loads(stored), [x[5:] for x in BATCHES])
    assert_close(found, expected(), 1e-4)


def test_two_optimizers_in_one_program_keep_their_own_losses():
    (first, loss), (second, tap) = tapped(), polyax.tapped(polyax.sps(100.0))

    def step(carry, batch):
        (x, y), states = carry
        grads = jax.grad(lambda p: loss(p[0], batch) + tap(50 * squared_error(p[1], batch)))((x, y))
        moves = first.update(grads[0], states[0], x), second.update(grads[1], states[1], y)
        return ((x + moves[0][0], y + moves[1][0]), (moves[0][1], moves[1][1])), None

    start = (START, START), (first.init(START), second.init(START))
    found = jax.lax.scan(step, start, BATCHES)[0][0]
    assert_close(found, [expected(), expected(polyax.sps(100.0))], 1e-4)


def test_a_compiled_validation_returns_the_loss_and_leaves_no_trace():
    tx, tap = polyax.tapped(polyax.sps())

    def loss(x):
        return tap(x @ x)

    gradient = jax.grad(jax.jit(loss))(x := jnp.array([1.0, 2.0]))
    for score in (jax.jit(loss), jax.jit(jax.checkpoint(loss))):
        assert score(10 * x) == 500
    for score in (jax.jit(jax.vmap(loss)), jax.jit(lambda rows: jax.lax.map(loss, rows))):
        assert score(jnp.eye(2)).tolist() == [1, 1]
    assert_close(tx.update(gradient, tx.init(x), x)[0], -x / 2)


def test_a_step_that_optax_skips_leaves_no_trace():
    tx, loss = tapped()
    spoiled = [np.insert(x, 4, np.nan, axis=0) for x in BATCHES]
    assert_close(blind(optax.apply_if_finite(tx, 5), loss, batches=spoiled)[0], expected(), 1e-4)
    tx, tap = polyax.tapped(momo())
    gradient = jax.grad(lambda x: tap(x.sum() + jnp.nan))(START)
    assert np.isnan(tx.update(gradient, tx.init(START), START)[0]).all()


def test_a_forgotten_tap_is_loud():
    tx, loss = tapped()
    with pytest.raises(ValueError, match=r"return tap\(loss\)"):
        blind(tx, squared_error)
    carry = blind(tx, loss)
    with pytest.raises(ValueError, match=r"return tap\(loss\)"):
        tx.update(START, carry[1], carry[0])
    params, state = blind(tx, squared_error, blind(tx, loss))
    assert np.isnan(params).all()
    assert polyax.diagnostics(state)["untapped_steps"] == 12


@pytest.mark.parametrize("compiled", [False, True])
def test_two_models_of_one_optimizer_keep_their_own_losses(compiled):
    tx, tap = polyax.tapped(polyax.sps(1e9))  # which halves x at any scale of the loss

    @jax.jit
    def step(x, state, scale):
        updates, state = tx.update(jax.grad(lambda x: tap(scale * x @ x))(x), state, x)
        return x + updates, state

    starts = [jnp.array([1.0, 2.0]), jnp.array([1.0, 2.0 + compiled])]
    init = jax.jit(tx.init) if compiled else tx.init
    models = [(x, init(x)) for x in starts]
    for _ in range(2):
        models = [step(*model, scale) for model, scale in zip(models, (100.0, 1.0), strict=True)]
    assert_close([x for x, _ in models], [x / 4 for x in starts], 1e-5)


def test_a_use_that_cannot_work_names_its_cause():
    tx, tap = polyax.tapped(momo())
    states = jax.vmap(tx.init)(jnp.eye(2))
    with pytest.raises(ValueError, match="`vmap`"):
        jax.vmap(tx.update)(jnp.eye(2), states, jnp.eye(2))
    with pytest.raises(TypeError, match="`devices`"):
        polyax.tapped(momo(), devices="cpu")
    gradient, mesh = jax.grad(lambda x: tap(x @ x)), jax.make_mesh((1,), ("data",))
    with pytest.raises(ValueError, match="`vmap`"):
        jax.vmap(gradient)(jnp.eye(2))
    with pytest.raises(ValueError, match="`shard_map`"):
        jax.shard_map(gradient, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())(jnp.ones(2))
    with pytest.raises(TypeError, match="scalar loss alone"):
        tap(jnp.ones(2))


ON_A_MESH = """
import jax, numpy as np, polyax
jax.config.update("jax_num_cpu_devices", 4)
from support import assert_close, regression, squared_error, train

start, batches = jax.tree.map(np.float32, regression(steps=6, columns=8))
expected = train(polyax.momo(100.0), start, batches)[0][-1]
kinds = jax.sharding.AxisType
for kind, order, traced in [(kinds.Auto, -1, False), (kinds.Auto, 1, True), (kinds.Explicit, 1, 0)]:
    mesh = jax.sharding.Mesh(jax.devices()[::order], ("data",), axis_types=(kind,))
    split = jax.NamedSharding(mesh, jax.P("data"))
    tx, tap = polyax.tapped(polyax.momo(100.0))

    @jax.jit
    def step(x, state, rows, targets):
        grads = jax.grad(lambda x: tap((((rows * x).sum(1) - targets) ** 2).mean()))(x)
        updates, state = tx.update(grads, state, x)
        return x + updates, state

    x = jax.device_put(start, split)
    state = (jax.jit(tx.init) if traced else tx.init)(x)
    for batch in zip(*batches):
        x, state = step(x, state, *batch)
    assert_close(x, expected, 1e-4)
    print(x.sharding.spec == split.spec)

for count in (4, 2):  # parameters that only the compiled programs place
    mesh = jax.sharding.Mesh(jax.devices()[-count:], ("data",))
    tx, tap = polyax.tapped(polyax.momo(100.0), devices=None if count == 4 else mesh)
    whole = jax.NamedSharding(mesh, jax.P())
    x, state = jax.jit(lambda: (start, tx.init(start)), out_shardings=whole)()
    placed = jax.jit(lambda *x: step.__wrapped__(*x), in_shardings=whole)
    for batch in zip(*batches):
        x, state = placed(x, state, *batch)
    assert_close(x, expected, 1e-4)
"""


@pytest.mark.slow
def test_on_a_mesh():
    assert python("-c", ON_A_MESH, **QUICK_TO_COMPILE).split() == ["True"] * 3


@pytest.mark.slow
def test_on_the_devices_of_several_nodes():
    """`make_mesh` refuses those. Simulated devices have no nodes, so both signs are put in."""
    nodes = (
        "import jax, polyax._wrappers.tapped as module\n"
        "module._count_slices = len\n"
        "jax.make_mesh = None\n"
    )
    assert python("-c", nodes + ON_A_MESH, **QUICK_TO_COMPILE).split() == ["True"] * 3


def spied(**options):
    """An optimizer whose state is the loss that it got, and the gradient of `factor` × x²."""
    spy = optax.GradientTransformationExtraArgs(lambda _: 0.0, lambda g, s, p, *, value: (g, value))
    tx, tap = polyax.tapped(spy, **options)
    return tx, jax.value_and_grad(lambda x, factor: tap(factor * x**2))


@pytest.mark.parametrize("compile_it", [lambda function: function, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    "skipping", [polyax.skip_nonfinite, lambda tx: optax.apply_if_finite(tx, 9)]
)
def test_a_skipped_step_and_a_validation_with_a_gradient_leave_no_loss(skipping, compile_it):
    tx, both = spied()
    tx, both, x = skipping(tx), compile_it(both), jnp.ones(())
    state = tx.update(both(x, 5e6)[1] * jnp.inf, tx.init(x), x)[1]
    for factor in (10.0, 20.0):
        state = tx.update(both(x, factor)[1], state, x)[1]
        assert jax.tree.leaves(state)[-1] == factor
        assert both(x, 500.0)[0] == 500


def test_gradients_that_a_trainer_joins_by_itself_are_averaged():
    tx, both = spied(micro_batches=3)
    x = jnp.ones(())
    gradients = jax.lax.map(lambda factor: both(x, factor)[1], jnp.array([1.0, 2.0, 6.0]))
    assert tx.update(gradients.mean(), tx.init(x), x)[1].inner == 3
