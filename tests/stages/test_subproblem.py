"""Single steps against a convex solver on the subproblem that they claim to solve."""

import convex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_same_bits, first_step, regression, train

import polyax
from polyax import regularizers

X, G = convex.draw(0), convex.draw(1)
ADAGRAD = [0.5 + np.abs(g) for g in G]


def solve(rate, value, form=None, metric=(1.0, 1.0), decays=(0, 0), scales=(1, 1), chosen=(0, 1)):
    ys = [cp.Variable(shape) for shape in convex.SHAPES]
    model = sum(cp.sum(cp.multiply(g, y - x)) for g, y, x in zip(G, ys, X, strict=True))
    objective = model if value is None else cp.pos(value + model)
    for y, x, d, decay, scale in zip(ys, X, metric, decays, scales, strict=True):
        objective += cp.sum_squares(cp.multiply(np.sqrt(d), y - x)) / (2 * rate * scale)
        objective += decay / 2 * cp.sum_squares(cp.multiply(np.sqrt(d), y))
    penalty, constraints = form([ys[i] for i in chosen]) if form else (0, [])
    convex.minimize(objective + penalty, constraints)
    return [y.value for y in ys]


def compiled(*stages):
    return jax.jit(lambda value: first_step(optax.chain(*stages), X, G, value=value))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("mask", [[True, True], [True, False]])
@pytest.mark.parametrize("scales", [(1.0, 1.0), (3.0, 0.2)])
def test_weight_decay_masks_groups_and_preconditioners(preconditioned, mask, scales):
    step = compiled(
        polyax.precondition_by_group(list(scales)),
        *[polyax.precondition_by_adam(eps=0.5)] * preconditioned,
        polyax.proximal_weight_decay(0.3, mask),
        polyax.truncated_step(0.7),
    )
    metric = ADAGRAD if preconditioned else (1.0, 1.0)
    for value in (-50.0, 4.0, 500.0):
        expected = solve(0.7, value, None, metric, 0.3 * np.array(mask), scales)
        assert_close(step(value)[0], expected, 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", convex.CASES)
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.slow
def test_every_regularizer_with_both_closing_stages(name, preconditioned):
    regularizer, form = convex.CASES[name]
    stages = [
        *[polyax.precondition_by_adagrad(0.5)] * preconditioned,
        polyax.proximal_weight_decay(0.2),
        polyax.regularize(regularizer),
    ]
    if preconditioned and name in convex.EUCLIDEAN_ONLY:
        with pytest.raises(ValueError, match="no exact proximal operator under a preconditioner"):
            compiled(*stages, polyax.linear_step(0.7))(1.0)
        return
    setting = {"form": form, "metric": ADAGRAD if preconditioned else (1, 1), "decays": (0.2, 0.2)}
    ends = [solve(0.7, -1e3, **setting), solve(0.7, None, **setting)]
    assert_close(compiled(*stages, polyax.linear_step(0.7))(1.0)[0], ends[1])

    # The losses that put the answer at τ = 0, at τ = α, and in between.
    changes = [sum(np.sum(g * (y - x)) for g, y, x in zip(G, end, X, strict=True)) for end in ends]
    step = compiled(*stages, polyax.truncated_step(0.7))
    for share in (-0.5, 0.1, 0.6, 1.5):
        value = -(changes[0] + share * (changes[1] - changes[0]))
        after, state = step(value)
        assert_close(after, solve(0.7, value, **setting))
        assert (0 < polyax.diagnostics(state)["step_size"] < 0.7) == (0 < share < 1)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["l1", "group_lasso", "simplex", "nuclear_norm"])
def test_a_mask_and_groups_with_a_regularizer(name):
    regularizer, form = convex.CASES[name]
    step = compiled(
        polyax.precondition_by_group([2.0, 0.5]),
        polyax.regularize(regularizer, [False, True]),
        polyax.truncated_step(0.7),
    )
    assert_close(step(6.0)[0], solve(0.7, 6.0, form, scales=(2.0, 0.5), chosen=[1]))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("rate", [1e-3, 1.0, 1e4, 1e9])
def test_the_root_is_found_at_any_learning_rate(rate):
    x, g = np.linspace(0.01, 1, 200), np.geomspace(1e-4, 10, 200)
    tx = polyax.prox_sps(rate, regularizer=regularizers.nonnegative())
    value = min(0.999 * g @ x, 0.5 * g @ (x - np.maximum(x - rate * g, 0)) * 1.99)
    after, _ = first_step(tx, jnp.asarray(x), g, value=value)
    assert_close(g @ (x - after) / value, 1.0, 1e-10)


@pytest.mark.parametrize("make", [polyax.prox_sps, polyax.momo, polyax.momo_adam, polyax.prox_sgd])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_zeros_are_exact(make, dtype):
    x = jnp.asarray(np.linspace(-0.3, 0.3, 101), dtype)
    after, _ = first_step(make(1.0, regularizer=regularizers.l1(10.0)), x, x + 1, value=0.1)
    np.testing.assert_array_equal(np.asarray(after, np.float32), 0.0)


@pytest.mark.parametrize("name", convex.CONSTRAINTS)
@pytest.mark.parametrize("make", [polyax.momo, polyax.momo_adam, polyax.prox_adagrad])
@pytest.mark.slow
def test_constraints_hold_at_every_step(name, make):
    regularizer = convex.CASES[name][0]
    start, batches = regression()
    points, _ = train(make(1.0, regularizer=regularizer), regularizer.prox(start), batches)
    assert np.abs(points[-1] - points[0]).max() > 0.01
    np.testing.assert_array_equal(jax.vmap(regularizer.value)(points), 0.0)


@pytest.mark.parametrize("name", ["l1", "box", "simplex", "total_variation"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.slow
def test_a_regularizer_hides_no_broken_gradient(name, bad):
    x, regularizer = jnp.ones(3), convex.CASES[name][0]
    for make in (polyax.prox_sps, polyax.prox_sgd):
        after, _ = first_step(make(1.0, regularizer=regularizer), x, x.at[0].set(bad), value=1.0)
        assert np.isnan(after[0])


def test_the_search_is_skipped_at_an_end_point():
    calls = []

    class Counted(regularizers.Separable):
        def leaf_value(self, leaf):
            return 0 * leaf

        def leaf_prox(self, leaf, step):
            jax.debug.callback(lambda: calls.append(1))
            return jnp.maximum(leaf, 0)

    x = jnp.linspace(0.1, 1.0, 50)
    tx = polyax.prox_sps(1.0, regularizer=Counted())
    step = jax.jit(lambda value: first_step(tx, x, x[::-1], value=value))

    def count(value):
        calls.clear()
        jax.block_until_ready(step(value))
        jax.effects_barrier()
        return len(calls)

    assert count(-1.0) == count(1e3) <= 2
    assert count(8.0) > 2


def test_frozen_leaves_keep_their_bits_and_do_not_count():
    params = {"frozen": jnp.array([-0.0, 2.0]), "free": jnp.array([1.0, 2.0])}
    gradient = {"frozen": jnp.array([np.nan, 1e6]), "free": jnp.array([3.0, 1.0])}
    inner = polyax.momo_adam(1.0, weight_decay=0.1, regularizer=regularizers.l1(0.1))
    tx = optax.chain(polyax.precondition_by_group({"frozen": 0, "free": 1}), inner)
    after, _ = jax.jit(lambda x, g: first_step(tx, x, g, value=2.0))(params, gradient)
    assert_same_bits(after["frozen"], params["frozen"])
    assert_close(after["free"], first_step(inner, params["free"], gradient["free"], value=2.0)[0])


def test_two_regularizers_on_one_leaf_are_refused():
    lasso = polyax.regularize(regularizers.l1(1.0))
    with pytest.raises(ValueError, match="same leaf"):
        first_step(optax.chain(lasso, lasso, polyax.linear_step(1.0)), X, G)


@pytest.mark.parametrize("mask", [{"other": True}, [1.0, 0.0], [np.ones(2, bool)] * 2])
def test_a_bad_mask_is_named(mask):
    with pytest.raises((ValueError, TypeError), match="`mask` must"):
        polyax.momo(weight_decay=0.1, mask=mask).init(X)
