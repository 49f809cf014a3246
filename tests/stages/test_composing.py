"""Preconditioners as objects, and what the user declares of a leaf."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from stages.test_soap import draw, moves
from support import assert_close, assert_same_bits

import polyax


def alone(*stages):
    return optax.chain(*stages, polyax.linear_step(1.0))


def test_a_stage_in_auto_is_what_its_string_stands_for():
    gradients = np.float32(draw(9, 2, 3))
    stage = polyax.auto(9, preconditioner=polyax.precondition_by_adam(0.995, 1e-18))
    assert_same_bits(
        moves(stage, gradients), moves(polyax.auto(9, preconditioner="adam"), gradients)
    )


PRECONDITIONERS = {
    "adam": polyax.precondition_by_adam,
    "adagrad": polyax.precondition_by_adagrad,
    "soap": polyax.precondition_by_soap,
    "muon": polyax.precondition_by_muon,
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("first", "second", "count"),
    [("soap", "muon", 1), ("soap", "muon", 9), ("adam", "adagrad", 1), ("adam", "soap", 1)],
)
def test_a_second_preconditioner_gets_the_first_ones_steps_as_its_gradients(first, second, count):
    gradients = [draw(6, 16, 20, seed=i) for i in range(count)] + [draw(6, 5)]
    first, second = PRECONDITIONERS[first](), PRECONDITIONERS[second]()
    between = jax.tree.map(jnp.negative, moves(alone(first), gradients))
    assert_close(moves(alone(first, second), gradients), moves(alone(second), between), 1e-6)


def test_auto_trains_under_soap_followed_by_muon_with_decay_on_some_of_a_stack():
    targets = [np.float32(draw(16, 20, seed=i)) for i in range(10)]
    both = optax.chain(polyax.precondition_by_soap(), polyax.precondition_by_muon())
    tx = polyax.auto(150, preconditioner=both, weight_decay=1e-4, mask=[i < 4 for i in range(10)])

    def loss(params):
        return sum(jnp.mean((x - target) ** 2) for x, target in zip(params, targets, strict=True))

    def step(carry, _):
        value, gradient = jax.value_and_grad(loss)(carry[0])
        updates, state = tx.update(gradient, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), value

    start = jax.tree.map(jnp.zeros_like, targets)
    losses = jax.lax.scan(step, (start, tx.init(start)), length=150)[1]
    assert losses[-1] < 1e-3 * losses[0]


@pytest.mark.parametrize(
    ("preconditioner", "option"),
    [
        ("adam", {"block_size": -3}),
        ("adam", {"matrices": "nonsense"}),
        ("muon", {"max_size": 64}),
        (polyax.precondition_by_soap(), {"block_size": 64}),
    ],
)
def test_an_option_that_has_no_effect_is_refused(preconditioner, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` has no effect"):
        polyax.auto(9, preconditioner=preconditioner, **option)


def stage_of(preconditioner):
    return lambda leaves: alone(preconditioner(leaves=leaves))


DECAYING = {
    "soap": functools.partial(polyax.soap, 0.1),
    "momo_soap": functools.partial(polyax.momo_soap, 0.1, lower_bound=-1e9),
    "auto": functools.partial(polyax.auto, 9),
    "auto, muon": functools.partial(polyax.auto, 9, preconditioner="muon"),
}
OF_MATRICES = DECAYING | {
    "soap's stage": stage_of(polyax.precondition_by_soap),
    "muon's stage": stage_of(polyax.precondition_by_muon),
}
DECAYING["auto, adam"] = functools.partial(polyax.auto, 9, preconditioner="adam")


@pytest.mark.parametrize("name", DECAYING)
@pytest.mark.parametrize("mask", [None, True, False])
def test_a_leaf_decays_as_declared_whatever_the_mask(name, mask):
    params = {"bias": jnp.ones(4), "w": jnp.ones((4, 4))}
    leaves = {"bias": {"decays": True}, "w": {"decays": False}}
    tx = DECAYING[name](weight_decay=1.0, leaves=leaves, mask=mask)
    zeros = jax.tree.map(jnp.zeros_like, params)
    updates = tx.update(zeros, tx.init(params), params, value=1.0)[0]
    assert ((updates["bias"] < 0).all(), updates["w"].any()) == (True, False)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", OF_MATRICES)
def test_a_declared_vector_takes_the_steps_of_one(name):
    gradients = draw(6, 16, 16)
    found = moves(OF_MATRICES[name](leaves={"*": {"role": "vector"}}), gradients)
    expected = moves(OF_MATRICES[name](leaves=None), gradients.reshape(6, -1))
    assert_close(found.ravel() / abs(expected).max(), expected.ravel() / abs(expected).max())


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", OF_MATRICES)
def test_declared_layers_are_apart_and_a_declared_matrix_is_whole(name):
    """Only within one matrix does a gradient change the direction of another row's step."""
    gradients = draw(6, 2, 16, 32)
    other = np.concatenate([gradients[:, :1], np.roll(gradients[:, 1:], 1, axis=3)], axis=1)

    def cosine(stack_axes):
        tx = OF_MATRICES[name](leaves={"*": {"stack_axes": stack_axes}})
        first, second = (moves(tx, x)[-1, 0].ravel() for x in (gradients, other))
        return first @ second / np.linalg.norm(first) / np.linalg.norm(second)

    assert cosine(0) < 0.99 < 1 - 1e-6 < cosine(1)


@pytest.mark.parametrize("role", ["embedding", "head", "narrow"])
def test_only_a_hidden_matrix_takes_muons_iterations(role):
    gradients = np.float32(draw(4, 16, 16))
    leaves = {"*": {"role": role}}
    soap = functools.partial(polyax.precondition_by_soap, leaves=leaves)
    assert_same_bits(
        moves(alone(soap(orthogonalize=True)), gradients), moves(alone(soap()), gradients)
    )
    assert_close(
        moves(alone(polyax.precondition_by_muon(leaves=leaves)), gradients),
        moves(alone(polyax.precondition_by_adam(0.995)), gradients),
        1e-5,
    )
