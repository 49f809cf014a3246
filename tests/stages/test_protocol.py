"""The built-in stages and a user's own meet in one protocol."""

import ast
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from stages.test_parts import layers, manual
from stages.test_soap import draw, moves
from support import ROOT, assert_close, assert_same_bits, regression, train

import polyax
from polyax import _core

OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}
BUILT_IN = sorted(
    path
    for package in ("_stages", "_auto", "_optimizers", "_wrappers")
    for path in (ROOT / "polyax" / package).rglob("*.py")
)


def test_the_built_in_parts_use_only_the_cores_public_names():
    assert set(_core.__all__) <= set(polyax.__all__)
    imported = set()
    for path in BUILT_IN:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("polyax._core"):
                assert node.module == "polyax._core", path
                imported |= {alias.name for alias in node.names}
            if isinstance(node, ast.Attribute) and node.attr not in OF_NAMED_TUPLES:
                is_private = node.attr.startswith("_") and not node.attr.endswith("__")
                assert not is_private or ast.unparse(node.value) == "self", (path, node.attr)
    assert {"Path", "Subproblem", "stage"} <= imported <= set(_core.__all__)


def test_the_cores_objects_cannot_be_changed():
    subproblem = polyax.Subproblem.of(jnp.ones(2), 1.0)
    path = polyax.Path.of(subproblem, jnp.ones(2))
    for instance, name in [
        (subproblem, "slope"),
        (path, "leaves"),
        (path.groups, "places"),
        (path.leaves[0], "param"),
        (path.step(1.0), "moves"),
    ]:
        with pytest.raises((AttributeError, dataclasses.FrozenInstanceError)):
            setattr(instance, name, None)
    with pytest.raises(TypeError):
        path.leaves[0] = None


def own_stage(subproblem, total, params):
    total = subproblem.unless_outlier(total + jnp.sum(subproblem.gradient**2), total)
    return subproblem.replace(inverse_metric=total**-0.5), total


CHAINS = {
    "adam": lambda: [polyax.precondition_by_adam(), polyax.linear_step(0.01)],
    "adagrad": lambda: [polyax.prox_adagrad(0.1)],
    "momo_adam": lambda: [polyax.momo_adam(0.01, weight_decay=0.1, adapt_lower_bound=True)],
    "adabelief": lambda: [polyax.momo_adabelief(0.01)],
    "soap": lambda: [polyax.soap(0.01, period=1)],
    "truncate": lambda: [polyax.truncate(optax.adam(0.01))],
    "a user's": lambda: [manual()["shampoo"], polyax.momentum(), manual()["decaying_polyak"]],
    "a user's stage": lambda: [polyax.stage(lambda _: 0.0, own_stage), polyax.linear_step(0.1)],
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_batch_that_is_marked_leaves_no_trace_in_any_stage(name):
    start, (rows, targets) = regression(steps=20, rows=16, columns=6)
    start = start if name == "a user's stage" else start.reshape(2, 3)
    corrupt = np.insert(rows, 12, rows[0], 0), np.insert(targets, 12, np.nan * targets[0], 0)
    tx = optax.chain(polyax.mark_outliers(), *CHAINS[name]())
    points, reported = train(tx, start, corrupt)
    assert reported["outlier"][12]
    assert_same_bits(points[12], points[11])
    # SOAP's bases take one more power step on the same averages.
    assert_close(
        points[-1], train(tx, start, (rows, targets))[0][-1], 1e-2 if name == "soap" else 1e-5
    )


def test_auto_has_adams_own_stage():
    x = jnp.float32(draw(2, 3))
    gradients = np.float32(draw(9, 2, 3))
    stages = [
        polyax.mark_outliers(),
        polyax.precondition_by_adam(0.995, 1e-18),
        polyax.momentum(0.85, nesterov=True),
        polyax.precondition_by_size(9),
        polyax.progress_step(9),
    ]
    auto = polyax.auto(9, preconditioner="adam")
    assert_same_bits(moves(auto, gradients), moves(optax.chain(*stages), gradients))
    assert type(auto.init(x)[2]) is type(stages[1].init(x))


def test_forgetting_the_first_gradient_is_starting_at_the_second():
    gradients = np.float32(draw(6, 3)) * np.float32([1e6, 1, 1, 1, 1, 1])[:, None]
    tx = optax.chain(polyax.precondition_by_adam(0.9, forget_first=True), polyax.linear_step(1.0))
    assert_close(moves(tx, gradients)[1:], moves(optax.adam(1.0, 0.0, 0.9), gradients[1:]), 1e-5)


def test_a_users_preconditioner_is_traced_once_for_all_the_layers():
    tx = optax.chain(manual()["shampoo"], polyax.momentum(), polyax.progress_step(9))

    def products(count):
        params = [layer["kernel"] for layer in layers(count)]
        step = jax.jit(functools.partial(tx.update, value=1.0))
        text = step.lower(params, jax.eval_shape(tx.init, params), params).as_text()
        return text.count("stablehlo.dot_general"), text.count("stablehlo.multiply")

    assert products(9) == products(18)


@pytest.mark.usefixtures("x64")
def test_a_users_preconditioner_steps_as_its_formula_says_in_stacks_and_apart():
    """One leaf is decayed, and so leaves the stack of the others."""
    gradients = [draw(4, 5, 3, seed=i) for i in range(10)]
    decay = polyax.proximal_weight_decay(1e-12, [i == 3 for i in range(10)])
    found = moves(optax.chain(manual()["shampoo"], decay, polyax.linear_step(1.0)), gradients)
    for own, steps in zip(gradients, found, strict=True):
        gram = 0
        for gradient in own:
            gram = 0.9 * gram + 0.1 * gradient.T @ gradient / len(gradient)
        values, vectors = np.linalg.eigh(gram)
        root = vectors * (values + 1e-4 * values[-1]) ** -0.5 @ vectors.T
        assert_close(steps[-1], -own[-1] @ root, 1e-8)


def test_a_preconditioner_of_one_leaf_in_a_plain_transformation():
    class Halving(polyax.Preconditioner):
        def __init__(self, gradient):
            self.factor = 0.5 / jnp.abs(gradient).max()

        def apply(self, array):
            return self.factor * array

    def update(updates, state, params=None, **extra_args):
        subproblem = polyax.Subproblem.of(updates, **extra_args)
        return subproblem.replace(inverse_metric=jax.tree.map(Halving, subproblem.gradient)), state

    own = optax.GradientTransformationExtraArgs(lambda _: (), update)
    gradients = [np.float32(draw(1, 3, seed=i)) for i in range(10)]
    found = moves(optax.chain(own, polyax.momentum(), polyax.linear_step(2.0)), gradients)
    assert_close(found, [-x / np.abs(x).max() for x in gradients], 1e-5)


def test_a_users_diagonal_preconditioner_stays_whole_under_a_regularizer():
    adagrad = polyax.precondition_with(
        lambda param: 0.0, lambda total, g: total + g**2, lambda total, array: array / total**0.5
    )
    tx = optax.chain(
        adagrad, polyax.regularize(polyax.regularizers.l1(0.5)), polyax.linear_step(0.1)
    )
    x = jnp.array([1.0, 2.0, -5.0])
    assert_close(tx.update(x, tx.init(x), x)[0], -0.1 * (x + 0.5 * jnp.sign(x)) / jnp.abs(x))


def test_a_function_of_each_leaf_cannot_lose_the_preconditioner():
    def choose(path, state):
        return path.total(path.each(lambda leaf: leaf.precondition(leaf.slope).sum())), state

    tx = optax.chain(manual()["shampoo"], polyax.step_with(polyax.StepRule(lambda _: (), choose)))
    with pytest.raises(ValueError, match=r"loop over `path\.leaves`"):
        tx.update(jnp.eye(2), tx.init(jnp.eye(2)))
