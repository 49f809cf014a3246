"""`upgrade`, on the states that each release has stored in each way."""

import functools
import pickle
import re

import equinox as eqx
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import released_states as released
from flax import nnx, serialization
from released_states import NEXT_STEPS, RECIPES, RELEASES
from support import ROOT, assert_close, assert_same_bits

import polyax

STORED = [(number, name) for number in RELEASES for name in released.names(number)]
WITH_AUTO = [number for number in RELEASES if number >= 2]
OF_EARLIER_RULES = "restarts", "capped"  # diagnostics of mechanisms that are gone


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    destination = tmp_path_factory.mktemp("states")
    return {number: released.unpack(number, destination) for number in RELEASES}


@functools.cache
def built(name):
    return RECIPES[name].build()


@functools.cache
def blank_structure(name):
    return jax.tree.structure(released.blank(name))


@pytest.mark.parametrize(("number", "name"), STORED)
def test_every_form_gives_one_state_with_the_same_diagnostics(number, name, folders):
    folder = folders[number] / name
    record = released.load_record(folder)
    forms = [released.load_pickle(folder), released.load_msgpack(folder)]
    forms += [released.load_orbax(folder)] if RECIPES[name].orbax else []
    states = [polyax.upgrade(form, built(name).tx, record.params) for form in forms]
    for state in states:
        assert jax.tree.structure(state) == blank_structure(name)
        assert_same_bits(state, states[0])
    reported = polyax.diagnostics(states[0])
    kept = {key: x for key, x in record.diagnostics.items() if key not in OF_EARLIER_RULES}
    assert_close({key: reported[key] for key in kept}, kept)


def check_goes_on(later, record, had_another_rule):
    """`auto` had another rule before format 7, so there only the first step is compared."""
    assert_close(later.losses[0], record.next_losses[0], 1e-5)
    if not had_another_rule:
        np.testing.assert_allclose(later.losses, record.next_losses, rtol=0.02)
        np.testing.assert_allclose(later.step_sizes, record.next_step_sizes, rtol=0.05)
    else:
        if stored_size := record.diagnostics["step_size"]:
            np.testing.assert_allclose(later.step_sizes[0], stored_size, rtol=0.05)
        assert 0.45 < later.step_sizes[0] / record.next_step_sizes[0] < 1.5
        assert later.losses.max() < 2 * record.next_losses.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_run_goes_on_with_no_jump_in_the_loss_or_the_rate(name, folders):
    for number in range(RECIPES[name].since, max(RELEASES) + 1):
        folder = folders[number] / name
        record = released.load_record(folder)
        state = polyax.upgrade(released.load_msgpack(folder), built(name).tx, record.params)
        later = released.train(built(name), record.params, state, record.steps, NEXT_STEPS)
        check_goes_on(later, record, number < 7 and "at_floor" in polyax.diagnostics(state))
        if "auto" in name:  # an entry that has never had a gradient still stays
            row = later.params["Dense_0"]["kernel"][released.UNUSED_FEATURE]
            assert_same_bits(row, record.params["Dense_0"]["kernel"][released.UNUSED_FEATURE])


def changelog(marker, **names):
    page = (ROOT / "docs" / "changelog.md").read_text()
    (code,) = [x for x in re.findall(r"^```py\n(.*?)^```", page, re.S | re.M) if marker in x]
    exec(code, names | {"jax": jax, "polyax": polyax}, names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("number", WITH_AUTO)
def test_the_changelogs_step_for_a_train_state_in_orbax(number, folders):
    folder = folders[number] / "train_state"
    record = released.load_record(folder)
    names = {"state": released.new_train_state(), "path": folder.resolve() / "orbax"}
    state = changelog("StandardCheckpointer", **names)["state"]
    assert state.step == record.steps
    later = released.train(built("auto"), state.params, state.opt_state, record.steps, NEXT_STEPS)
    check_goes_on(later, record, number < 7)


@pytest.mark.slow
@pytest.mark.parametrize("number", WITH_AUTO)
def test_the_changelogs_step_for_an_nnx_optimizer(number, folders):
    folder = folders[number] / "nnx"
    record = released.load_record(folder)
    loads = [released.load_msgpack, released.load_orbax]
    if not flax.__version__.startswith("0.11."):  # which cannot unpickle a later Flax's variables
        loads.append(released.load_pickle)
    for load in loads:
        model = released.NnxModel(jax.tree.map(jnp.asarray, record.params))
        optimizer = released.new_nnx_optimizer(model)
        changelog("nnx.state", stored=load(folder), model=model, optimizer=optimizer, nnx=nnx)
        assert optimizer.step[...] == record.steps
        later = released.train_nnx(model, optimizer, record.steps, NEXT_STEPS)
        check_goes_on(later, record, number < 7)


def test_a_current_state_passes_through_from_any_form():
    model = eqx.filter(eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(0)), eqx.is_inexact_array)
    params = {"model": model, "value": {"value": jnp.ones(2, jnp.bfloat16)}}
    labels = {"model": "auto", "value": "momo"}
    tx = optax.partition({"auto": polyax.auto(9), "momo": polyax.momo()}, labels)
    state = tx.init(params)
    assert polyax.upgrade(state, tx, params) is state
    copy = pickle.loads(pickle.dumps(jax.tree.leaves(state)))
    assert_same_bits(polyax.upgrade(jax.tree.structure(state).unflatten(copy), tx, params), state)

    x = jnp.ones((2, 2))
    tx = polyax.auto(9)
    state = jax.jit(tx.update)(x, tx.init(x), x, value=1.0)[1]
    stored = serialization.msgpack_restore(serialization.to_bytes(state))
    assert_same_bits(polyax.upgrade(stored, tx, x), state)
    stored["6"]["version"] = 9
    with pytest.raises(ValueError, match="has format 9"):
        polyax.upgrade(stored, tx, x)


@pytest.mark.parametrize("name", released.names(4))
def test_an_old_state_is_never_read_as_it_is(name, folders):
    folder = folders[4] / name
    record = released.load_record(folder)
    state = released.load_pickle(folder)
    with pytest.raises(TypeError, match=r"polyax\.upgrade"):
        released.train(built(name), record.params, state, record.steps, 1)
    if "at_floor" in record.diagnostics:
        with pytest.raises(TypeError, match=r"polyax\.upgrade"):
            polyax.eval_params(state, record.params)


@pytest.mark.slow
@pytest.mark.parametrize("number", [4, 6])
def test_a_state_that_orbax_has_restored_in_part_is_loud(number, folders, tmp_path):
    params = released.load_record(folders[number] / "auto").params
    ocp.PyTreeCheckpointer().save(
        tmp_path / "orbax", released.load_pickle(folders[number] / "auto")[6]
    )
    tx = polyax.progress_step(released.NUM_STEPS)
    options = ocp.args.PyTreeRestore(tx.init(params), partial_restore=True)
    state = ocp.PyTreeCheckpointer().restore(tmp_path / "orbax", options)
    with pytest.raises(ValueError, match=r"polyax\.upgrade"):
        tx.update(params, state, params, value=1.0)
    updates, _ = jax.jit(tx.update)(params, state, params, value=1.0)
    assert np.isnan(updates["Dense_1"]["bias"]).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (polyax.auto(9, preconditioner="adam"), "no `ForgetfulAdamState` at `2`"),
        (polyax.auto(), r"At `6\.answer"),
        (polyax.momo(), "has no `TruncatedStepState`"),
    ],
)
def test_the_state_of_another_optimizer_is_refused(other, message, folders):
    folder = folders[4] / "auto"
    with pytest.raises(ValueError, match=message):
        polyax.upgrade(released.load_msgpack(folder), other, released.load_record(folder).params)


def test_a_current_state_with_other_blocks_is_refused():
    x = jnp.ones((4, 4))
    with pytest.raises(ValueError, match=r"At `2\.stacks\.2\.grams`"):
        polyax.upgrade(polyax.auto(9).init(x), polyax.auto(9, block_size=2), x)


def test_the_states_of_a_sweep_under_vmap(folders):
    folder = folders[4] / "auto"
    alone = released.load_msgpack(folder), released.load_record(folder).params
    stored, params = jax.tree.map(lambda x: np.stack([x, x]), alone)
    tx = built("auto").tx
    states = polyax.upgrade(stored, tx._replace(init=jax.vmap(tx.init)), params)
    assert_same_bits(jax.tree.map(lambda x: x[1], states), polyax.upgrade(alone[0], tx, alone[1]))


def test_fields_hold_what_their_names_say():
    tx = polyax.auto(9)
    x = jnp.array([[1.0, 0.0], [2.0, 3.0]])
    first = tx.init(x)
    state = jax.jit(tx.update)(x, first, x, value=7.0)[1]
    assert (optax.tree.get(state, "counted"), optax.tree.get(state, "last_loss")) == (1, 7)
    assert optax.tree.get(state, "used").tolist() == [[True, False], [True, True]]
    assert all((leaf >= 0).all() for leaf in jax.tree.leaves((first, state[2].inverse_roots)))
    assert [int(x) for _, x in optax.tree.get_all_with_path(state, "version")] == [8] * 5


@pytest.mark.slow
def test_a_rate_whose_bases_are_lost_warms_up_again(folders):
    record = released.load_record(folders[5] / "auto")
    optimizer = built("auto_blocks")
    state = polyax.upgrade(released.load_pickle(folders[5] / "auto"), optimizer.tx, record.params)
    later = released.train(optimizer, record.params, state, record.steps, 40)
    assert later.step_sizes[0] < 0.05 * record.next_step_sizes[0]
    assert later.step_sizes[30] > 0.1 * record.next_step_sizes[0]
    assert later.losses.max() < 1.5 * record.next_losses.max()


def test_a_state_without_blocks_gets_blocks_and_goes_on(folders):
    folder = folders[5] / "auto"
    record = released.load_record(folder)
    stored = released.load_pickle(folder)
    optimizer = built("auto_blocks")
    state = polyax.upgrade(stored, optimizer.tx, record.params)
    assert jax.tree.structure(state) == blank_structure("auto_blocks")
    assert_same_bits(state[3].slope, stored[3].slope)
    later = released.train(optimizer, record.params, state, record.steps, NEXT_STEPS)
    np.testing.assert_allclose(later.losses, record.next_losses, rtol=0.2)


@pytest.mark.parametrize(("shape", "is_relaid"), [((4, 3, 2, 2), True), ((6, 3, 2, 1), False)])
def test_a_kernel_that_format_7_folded_the_other_way_gets_new_bases(shape, is_relaid):
    params = {"fused": jnp.sin(jnp.arange(np.prod(shape))).reshape(shape), "other": jnp.eye(2)}
    tx = polyax.soap(0.1)
    state = tx.init(params)
    for _ in range(2):
        state = tx.update(params, state, params)[1]
    earlier = (state[0]._replace(version=jnp.array(7)), *state[1:])
    bases = polyax.upgrade(earlier, tx, params)[0].stacks["4" if is_relaid else "6"].bases[0]
    assert (bases == jnp.eye(len(bases))).all() == is_relaid
    assert polyax.upgrade(state, tx, params) is state
