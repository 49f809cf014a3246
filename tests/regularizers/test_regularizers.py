import functools

import convex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, flat

import polyax
from polyax import regularizers as r
from polyax._base import versions

each_regularizer = pytest.mark.parametrize("name", convex.CASES)
prox = jax.jit(lambda regularizer, x, step: regularizer.prox(x, step))
value = jax.jit(lambda regularizer, x: regularizer.value(x))


@pytest.mark.usefixtures("x64")
@each_regularizer
def test_value_and_prox_match_a_convex_solver(name):
    regularizer, form = convex.CASES[name]
    for seed, step in enumerate([0.05, 1.0, 30.0]):
        x, ys = convex.draw(seed), [cp.Variable(shape) for shape in convex.SHAPES]
        penalty, constraints = form(ys)
        distance = sum(cp.sum_squares(y - leaf) for y, leaf in zip(ys, x, strict=True))
        convex.minimize(step * penalty + distance / 2, constraints)
        point = prox(regularizer, x, step)
        assert_close(point, [y.value for y in ys])
        assert_close(value(regularizer, point), 0.0 if constraints else penalty.value)
        assert (value(regularizer, x) == np.inf) == bool(constraints)


@pytest.mark.usefixtures("x64")
@each_regularizer
def test_the_jacobian_matches_finite_differences(name):
    regularizer, x, v = convex.CASES[name][0], convex.draw(3), convex.draw(4)

    def moved(h):
        return flat(prox(regularizer, jax.tree.map(lambda a, b: a + h * b, x, v), 0.8))

    product = jax.jit(lambda x, v: regularizer.prox_jacobian(x, 0.8)(v))(x, v)
    assert_close(flat(product), (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-7)


@pytest.mark.usefixtures("x64")
@each_regularizer
def test_on_a_kink_the_jacobian_is_symmetric_with_eigenvalues_between_0_and_1(name):
    regularizer = convex.CASES[name][0]

    @jax.jit
    def matrix(x):
        jacobian = regularizer.prox_jacobian(x, 1.0)
        return jax.vmap(jacobian)(jnp.eye(12).reshape(12, 4, 3)).reshape(12, 12)

    for x in (np.zeros((4, 3)), np.full((4, 3), 0.4), 2 * np.eye(4, 3)):
        jacobian = matrix(x)
        assert_close(jacobian, jacobian.T, 1e-10)
        assert np.all(np.abs(np.linalg.eigvalsh(jacobian) - 0.5) <= 0.5 + 1e-10)


@each_regularizer
@given(seed=st.integers(0, 10**6), step=st.floats(1e-3, 1e2), coarse=st.booleans())
def test_no_feasible_point_beats_the_prox(name, seed, step, coarse):
    """φ(w) ≥ φ(y) + ⟨x − y, w − y⟩ / step, with ties in x if `coarse`."""
    regularizer = convex.CASES[name][0]
    with versions.enable_x64():
        x = [np.round(leaf) if coarse else leaf for leaf in convex.draw(seed)]
        y, w = prox(regularizer, x, step), prox(regularizer, convex.draw(seed + 1), step)
        tilt = (flat(x) - flat(y)) @ (flat(w) - flat(y))
        assert step * (value(regularizer, w) - value(regularizer, y)) >= tilt - 1e-9


@pytest.mark.parametrize(
    "make",
    [
        r.l1,
        r.l2,
        r.squared_l2,
        r.group_lasso,
        r.total_variation,
        r.nuclear_norm,
        r.l2_ball,
        r.simplex,
        functools.partial(r.box, -1.0),
        functools.partial(r.elastic_net, 0.1),
        functools.partial(r.fused_lasso, 0.1),
        functools.partial(r.sparse_group_lasso, 0.1),
    ],
)
@pytest.mark.slow
def test_strengths_are_mapped_over_and_checked(make):
    x, strengths = {"w": jnp.asarray(convex.draw(0)[0])}, jnp.array([0.1, 2.0])
    mapped = jax.jit(jax.vmap(lambda s: make(s).prox(x)["w"]))(strengths)
    assert_close(mapped, np.stack([prox(make(s), x, 1.0)["w"] for s in (0.1, 2.0)]), 1e-5)
    for bad in (-2.0, np.nan):
        with pytest.raises(ValueError, match=r"must be|empty"):
            make(bad)


def test_the_sets_agree_with_optax():
    x = [jnp.asarray(leaf) for leaf in convex.draw(0)]
    assert_close(r.simplex(2.0).prox(x), optax.projections.projection_simplex(x, 2.0))
    assert_close(r.l2_ball(2.0).prox(x), optax.projections.projection_l2_ball(x, 2.0))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["noise", "ramp", "zigzag", "steps"])
@pytest.mark.parametrize("strength", [0.0, 0.01, 3.0, 1e9])
def test_total_variation_meets_its_optimality_conditions_on_long_signals(kind, strength):
    k, rng = np.arange(5000), np.random.default_rng(0)
    x = {
        "noise": rng.standard_normal(k.size),
        "ramp": (k / k.size) ** 2,
        "zigzag": (-1.0) ** k * np.log1p(k),
        "steps": np.repeat(rng.integers(-2, 3, 50), 100).astype(float),
    }[kind]
    y = np.asarray(prox(r.total_variation(strength), x, 1.0))
    dual, jumps = np.cumsum(y - x), np.diff(y)
    assert np.abs(dual[:-1]).max() <= strength + 1e-8
    assert abs(dual[-1]) <= 1e-8
    real = np.abs(jumps) > 1e-10
    assert_close(dual[:-1][real], strength * np.sign(jumps[real]), 1e-8)


@pytest.mark.parametrize(
    ("regularizer", "shape", "message"),
    [
        (r.nuclear_norm(1.0), (3,), "takes matrices"),
        (r.total_variation(1.0), (), "axis 0"),
        (r.group_lasso(1.0, [0, 1]), (3,), "2 labels"),
        (r.group_lasso(np.ones(2)), (3,), "each of the 3 groups"),
        (r.group_lasso(1.0, axis=1), (3,), "axis 1"),
        (r.box(np.zeros(2), 1.0), (3,), "does not broadcast"),
        (r.l1(np.ones((2, 3))), (3,), "does not broadcast"),
    ],
)
def test_a_wrong_shape_is_refused_at_init_with_its_place(regularizer, shape, message):
    with pytest.raises(ValueError, match=rf"params\['bias'\].*{message}"):
        polyax.prox_sgd(1.0, regularizer).init({"bias": jnp.ones(shape)})


def test_an_empty_box_is_refused():
    with pytest.raises(ValueError, match="box is empty"):
        r.box(np.array([0.0, 2.0]), 1.0)


@pytest.mark.parametrize("last", [0.0, 1e-5])
def test_the_simplex_keeps_an_entry_with_a_huge_step_in_float32(last):
    steps = 0.01 / (np.array([1, 2, 0.5, last]) + 1e-10)
    points = np.array([0.39, 0.29, 0.19, 0.1])
    found = polyax.regularizers.simplex().scaled_prox(jnp.asarray(points), jnp.asarray(steps))
    assert_close(found, points + 0.03 * steps / steps.sum())
