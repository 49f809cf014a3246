"""What every public optimizer promises."""

import dataclasses
import functools
import inspect
import operator
import re

import catalogue
import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import OPTIMIZERS, advance, run, start
from flax import serialization
from support import assert_close, assert_same_bits, flat

import polyax
from polyax._base import versions

each_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)

# For every other optimizer, `eval_params` gives the parameters.
WITH_AN_ANSWER_OF_THEIR_OWN = {
    "auto_anytime",
    "g_tm",
    "tm",
    "nag",
    "bs_svrg",
    "acc_svrg_g",
    "r_acc_svrg_g",
    "am1_sgd",
    "am2_sgd",
    "ingd",
}
# The catalogue gives the other chains of stages a regularizer, which takes real leaves only.
TAKE_COMPLEX_LEAVES = {
    "auto",
    "auto_muon",
    "soap",
    "momo_soap",
    "clipped",
    "with_loss",
    "sp",
    "sps",
    "momo",
    "momo_adam",
    "momo_adabelief",
    "skip_nonfinite",
}


class Layer(eqx.Module):
    """The leaves of `start()`, in their order, beside a field that is no array."""

    b: jax.Array
    w: jax.Array
    label: str = eqx.field(static=True, default="layer")


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal to any other with the same text, whatever trees their arrays came in."""

    text: str
    lowered: jax.stages.Lowered = dataclasses.field(compare=False)


@functools.cache
def compiled(program):
    return program.lowered.compile()


def direct_run(name, params):
    """A function from the first hyperparameter to the parameters and the state after a run."""
    entry = OPTIMIZERS[name]
    leaves, structure = jax.tree.flatten(params)
    result_structures = []

    def train(number, leaves):
        tx = entry.build(**{entry.first: number})
        result = run(tx, structure.unflatten(leaves))
        result_structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    lowered = jax.jit(train).lower(entry.numbers[entry.first], leaves)
    executable = compiled(Program(lowered.as_text(), lowered))
    return lambda number: result_structures[0].unflatten(executable(number, leaves))


@functools.cache
def direct_run_from_start(name):
    return direct_run(name, start())


def reference(name, factor=1.0):
    """The parameters and the state after a run, with the first hyperparameter times `factor`."""
    entry = OPTIMIZERS[name]
    return direct_run_from_start(name)(factor * entry.numbers[entry.first])


def observed(params, state):
    """All that a user reads of a run."""
    return params, polyax.eval_params(state, params), polyax.diagnostics(state)


def plain_leaves(widest=1.0):
    """The numbers of the awkward tree, with none of its gaps and containers."""
    return [
        jnp.ones((2, 2), jnp.bfloat16),
        jnp.ones(2, jnp.float16),
        jnp.array(1.5, jnp.float32),
        jnp.full(2, widest, jnp.float64),
    ]


@functools.cache
def plain_run_in_float64(name):
    return jax.jit(lambda leaves: run(OPTIMIZERS[name].build(), leaves)[0])


def layout(tree):
    return jax.tree.map(lambda x: (x.shape, x.dtype, getattr(x, "weak_type", False)), tree)


def test_the_catalogue_is_complete():
    makers = {
        name
        for name in polyax.__all__
        if inspect.isfunction(function := getattr(polyax, name))
        and function.__annotations__["return"] is optax.GradientTransformationExtraArgs
    }
    stages = {
        "average_model",
        "proximal_weight_decay",
        "regularize",
        "truncated_step",
        "linear_step",
        "progress_step",
        "clip_model",
        "mark_outliers",
        "momentum",
        "stage",
        "step_with",
        "across_shards",  # which needs devices; see `test_sharding`
        "svrg_gradient",
        "saga_gradient",
    }
    assert {name for name in makers - stages if "precondition" not in name} <= OPTIMIZERS.keys()


@each_optimizer
def test_a_jitted_step_donates_its_buffers_and_compiles_once(name):
    tx, traces = OPTIMIZERS[name].build(), []

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry, count):
        traces.append(None)
        return advance(tx, carry, count, unheard_of=jnp.ones(7))

    params = start()
    carry = params, tx.init(params)
    assert layout(carry[1]) == layout(jax.eval_shape(tx.init, params))
    for count in range(5):
        carry = step(carry, jnp.int32(count))
    assert len(traces) == 1
    assert np.abs(flat(carry[0]) - flat(start())).max() > 0.01
    assert_close(carry, reference(name), 1e-5)
    assert layout(polyax.eval_params(carry[1], carry[0])) == layout(start())
    assert all(value.shape == () for value in polyax.diagnostics(carry[1]).values())
    assert_close(observed(*carry), observed(*reference(name)), 1e-5)

    saved = serialization.from_bytes(carry, serialization.to_bytes(carry))
    assert_same_bits(step(saved, jnp.int32(5)), step(carry, jnp.int32(5)))


@pytest.mark.slow
@each_optimizer
def test_the_steps_are_counted_and_the_answer_is_where_it_should_be(name):
    params, answer, diagnostics = observed(*reference(name))
    if "steps" in diagnostics:
        assert diagnostics["steps"] == (2 if name == "accumulate" else 5)
    if name in WITH_AN_ANSWER_OF_THEIR_OWN:
        assert np.abs(flat(answer) - flat(params)).max() > 1e-5
    else:
        assert_same_bits(answer, params)


@each_optimizer
def test_injected_and_mapped_hyperparameters_in_a_chain(name):
    entry = OPTIMIZERS[name]
    static = set(inspect.signature(entry.make).parameters) - entry.numbers.keys()
    inject = optax.inject_hyperparams(entry.make, static_args=static)

    def train(numbers):
        tx = inject(**numbers, **entry.fixed)
        return run(optax.chain(optax.clip(1e3), tx, optax.scale(1.0)), start())

    numbers = {key: jnp.array([value, value]) for key, value in entry.numbers.items()}
    numbers[entry.first] *= jnp.array([1.0, 1.125])
    params, state = jax.jit(jax.vmap(train))(numbers)
    first = jax.tree.map(lambda x: x[0], (params, polyax.eval_params(state, params)))
    expected, expected_state = reference(name)
    assert_close(first, (expected, polyax.eval_params(expected_state, expected)), 1e-4)
    assert polyax.diagnostics(state).keys() == polyax.diagnostics(expected_state).keys()
    members = observed(params, state)
    for member, factor in enumerate([1.0, 1.125]):
        mapped = jax.tree.map(operator.itemgetter(member), members)
        assert_close(mapped, observed(*reference(name, factor)), 1e-4)


@pytest.mark.parametrize("name", ["sps", "prox_sps", "momo", "momo_adam", "momo_adabelief"])
def test_inject_hyperparams_takes_the_defaults_as_they_are(name):
    make = getattr(polyax, name)
    injected = jax.jit(lambda x: run(optax.inject_hyperparams(make)(), x)[0])(start())
    assert_close(injected, jax.jit(lambda x: run(make(), x)[0])(start()), 1e-4)


@each_optimizer
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_awkward_trees_under_strict_promotion(name, double):
    tx = OPTIMIZERS[name].build()
    with (
        versions.enable_x64(double),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        params = {
            "none": None,
            "empty": jnp.zeros((0, 3), jnp.float32),
            "scalar": jnp.array(1.5, jnp.float32),
            "brain": jnp.ones((2, 2), jnp.bfloat16),
            "half": [jnp.ones(2, jnp.float16), ()],
            "widest": jnp.ones(2, float),
        }
        state = tx.init(params)
        updates, following = jax.eval_shape(functools.partial(catalogue.step, tx), params, state, 0)
        assert layout(updates) == layout(params)
        assert layout(following) == layout(state)
        scalars = [x.dtype for x in polyax.diagnostics(state).values() if x.dtype != jnp.int32]
        assert set(scalars) <= {params["widest"].dtype}
        if double:
            return
        after, _ = jax.jit(lambda x: run(tx, x))(params)
    assert all(np.isfinite(np.asarray(x, np.float32)).all() for x in jax.tree.leaves(after))
    assert after["scalar"] != 1.5
    assert after["empty"].shape == (0, 3)
    with versions.enable_x64():
        brain, half, scalar, widest = plain_run_in_float64(name)(plain_leaves())
        assert_close(after["brain"], brain, 2.0**-7)  # a unit in the last place
        assert_close(after["half"], half, 2.0**-10)
        assert_close(after["scalar"], scalar, 1e-4)
        assert_close(after["widest"], widest, 1e-4)


@each_optimizer
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_float64_leaf_moves_by_what_float32_cannot_see(name):
    def move_from(widest):
        after = plain_run_in_float64(name)(plain_leaves(widest))
        return np.asarray(after[-1]) - widest

    change = np.abs(move_from(1.0 + 2.0**-30) - move_from(1.0))
    assert 1e-14 < change.min() <= change.max() < 1e-7


@each_optimizer
@pytest.mark.slow
def test_an_equinox_module_is_a_tree_like_any_other(name):
    module = eqx.filter(eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0)), eqx.is_inexact_array)
    after, _ = jax.eval_shape(lambda x: run(OPTIMIZERS[name].build(), x), module)
    assert isinstance(after, eqx.nn.MLP)
    assert list(map(np.shape, jax.tree.leaves(after))) == [(3, 2), (3,), (2, 3), (2,)]
    entry = OPTIMIZERS[name]
    layer, state = direct_run(name, Layer(**start()))(entry.numbers[entry.first])
    assert isinstance(layer, Layer)
    assert isinstance(polyax.eval_params(state, layer), Layer)
    assert_close(observed(layer, state), observed(*reference(name)))


@pytest.mark.parametrize("as_function", [False, True])
def test_an_equinox_module_can_be_a_mask(as_function):
    module = eqx.filter(eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0)), eqx.is_inexact_array)
    mask = jax.tree.map(lambda x: x.ndim == 2, module)
    tx = optax.chain(
        polyax.precondition_by_group(jax.tree.map(lambda _: 1.0, module)),
        polyax.momo(1.0, weight_decay=1.0, mask=(lambda _: mask) if as_function else mask),
    )
    zeros = jax.tree.map(jnp.zeros_like, module)
    after = eqx.apply_updates(module, tx.update(zeros, tx.init(module), module, value=1.0)[0])
    assert_close(after.layers[0].weight, module.layers[0].weight / 2)
    assert_same_bits(after.layers[0].bias, module.layers[0].bias)


@each_optimizer
def test_complex_leaves_are_refused_unless_the_optimizer_is_made_of_stages(name):
    params = {"z": jnp.ones(2, jnp.complex64)}
    if name in TAKE_COMPLEX_LEAVES:
        assert not any(
            map(jnp.iscomplexobj, jax.tree.leaves(OPTIMIZERS[name].build().init(params)))
        )
        return
    with pytest.raises(TypeError, match=r"params\['z'\]` is complex"):
        OPTIMIZERS[name].build().init(params)


@each_optimizer
@pytest.mark.slow
def test_lowers_for_accelerators_without_callbacks(name):
    tx = OPTIMIZERS[name].build()
    lower = jax.export.export(
        jax.jit(functools.partial(advance, tx)),
        platforms=["tpu", "cuda"],
        disabled_checks=[jax.export.DisabledSafetyCheck.platform()],
    )
    carry = start(), tx.init(start())
    exported = lower(carry, jnp.int32(0))
    assert exported.platforms == ("tpu", "cuda")
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    # Without the check of the platform, a CPU runs what was lowered for the first, the TPU.
    step = jax.jit(exported.call).lower(carry, jnp.int32(0)).compile()
    for count in range(5):
        carry = step(carry, jnp.int32(count))
    assert_close(observed(*carry), observed(*reference(name)), 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [name for name, entry in OPTIMIZERS.items() if entry.polyak])
@pytest.mark.slow
def test_the_polyak_family_is_differentiable(name):
    entry = OPTIMIZERS[name]

    @jax.jit
    @jax.value_and_grad
    def outcome(point):
        tx = entry.build(**{entry.first: point[0]})
        return jnp.sum(jnp.sin(run(tx, point[1:], steps=2)[0]))

    point = jnp.array([entry.numbers[entry.first], 1.0, -2.0, 0.75])
    assert np.isfinite(outcome(point.at[1:].set(0.0))[1]).all()  # the first gradient is zero
    if name != "stages":  # whose state is rounded to bfloat16
        slopes = [(outcome(point + h)[0] - outcome(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
        assert_close(outcome(point)[1], np.array(slopes))


@each_optimizer
def test_the_loss_may_be_called_loss(name):
    tx = OPTIMIZERS[name].build()

    def renamed(updates, state, params, *, value, **rest):
        return tx.update(updates, state, params, loss=value, **rest)

    def program(tx):
        return str(jax.make_jaxpr(functools.partial(catalogue.step, tx))(start(), state, 0))

    state, names = jax.eval_shape(tx.init, start()), re.compile("0x[0-9a-f]+")
    assert names.sub("", program(tx._replace(update=renamed))) == names.sub("", program(tx))
    if OPTIMIZERS[name].polyak:
        with pytest.raises(TypeError, match="both `value` and `loss`"):
            catalogue.step(tx, start(), tx.init(start()), 0, loss=1.0)
