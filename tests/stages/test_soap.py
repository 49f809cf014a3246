"""SOAP's metric against a transcription of the paper and a convex solver, and on real shapes."""

import convex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, first_step, python

import polyax
from polyax import regularizers


def draw(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def moves(tx, gradients):
    """The updates for a sequence of gradients."""

    def step(state, gradient):
        updates, state = tx.update(gradient, state, gradient, value=1.0)
        return state, updates

    first = jax.tree.map(lambda g: g[0], gradients)
    return jax.jit(lambda gs: jax.lax.scan(step, tx.init(first), gs)[1])(gradients)


def paper(gradients, rate, b1, b2, eps, period, early=0, ridge=0.0, sides=(True, True)):
    """Algorithms 3 and 4 of Vyas et al., from identities. Yields each update and its D⁻¹."""
    shape = gradients[0].shape
    bases, factors = [np.eye(k) for k in shape], [np.zeros((k, k)) for k in shape]
    m, v = np.zeros(shape), np.zeros(shape)
    for t, g in enumerate(gradients, 1):
        left, right = bases
        m, v = b1 * m + (1 - b1) * g, b2 * v + (1 - b2) * (left.T @ g @ right) ** 2
        inverse = 1 / (np.sqrt(v / (1 - b2**t)) + eps)
        step = left @ (left.T @ m @ right / (1 - b1**t) * inverse) @ right.T
        yield -rate * step, (np.kron(left, right), inverse.ravel())
        factors = [b2 * p + (1 - b2) * q for p, q in zip(factors, (g @ g.T, g.T @ g), strict=True)]
        if t % period == 0 or t <= early:
            bases = [
                np.linalg.qr(p @ q + ridge * np.trace(p) * q)[0] if rotated else q
                for p, q, rotated in zip(factors, bases, sides, strict=True)
            ]


@pytest.mark.usefixtures("x64")
def test_soap_follows_the_paper():
    """With a period of 1 no refresh is early, and at full rank the ridge does next to nothing."""
    gradients = draw(25, 4, 4) + 4 * np.eye(4)
    expected = np.array([move for move, _ in paper(gradients, 0.1, 0.9, 0.8, 1e-3, 1)])
    assert_close(moves(polyax.soap(0.1, 0.9, 0.8, 1e-3, period=1), gradients), expected, 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("max_size", "sides"), [(9, (1, 1)), (4, (0, 1)), (2, (0, 0))])
def test_soap_follows_the_paper_but_for_its_stated_departures(max_size, sides):
    gradients = draw(25, 6, 3) * np.arange(1, 4)
    steps = paper(gradients, 0.1, 0.95, 0.95, 1e-8, 10, 4, 1e-6, sides)
    expected = np.array([move for move, _ in steps])
    assert_close(moves(polyax.soap(0.1, max_size=max_size), gradients), expected, 1e-7)


@pytest.mark.parametrize(("decay", "follows"), [(None, False), (0.8, True)])
def test_bases_with_a_decay_of_their_own_follow_a_turn_of_the_gradients(decay, follows):
    turn = np.array([[1.0, 1.0], [-1.0, 1.0]]) / 2**0.5
    gradients = np.float32([np.diag([3.0, 1.0])] * 200 + [turn @ np.diag([3.0, 1.0])] * 40)
    tx = polyax.precondition_by_soap(0.995, period=1, basis_decay=decay)
    state, _ = jax.lax.scan(lambda s, g: (tx.update(g, s)[1], 0), tx.init(gradients[0]), gradients)
    assert np.allclose(abs(turn.T @ state.stacks["2"].bases[0]), np.eye(2), atol=0.01) == follows


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("value", [-3.0, 1.0, 500.0])
def test_momo_soap_solves_its_subproblem(value):
    gradients, x, rate, decay = draw(7, 4, 3), draw(4, 3, seed=1), 0.7, 0.2
    tx = polyax.momo_soap(rate, 0.5, 0.9, 0.1, lower_bound=-2.0, weight_decay=decay)
    state, update = tx.init(x), jax.jit(tx.update)
    for gradient in gradients:  # at one point, so that the model's value is the loss
        move, state = update(gradient, state, x, value=value)
    *_, (_, (basis, inverse)) = paper(gradients, rate, 0.5, 0.9, 0.1, 10, 4, 1e-6)
    slope = np.average(gradients, axis=0, weights=0.5 ** np.arange(7)[::-1]).ravel()
    y, root = cp.Variable(12), basis.T / np.sqrt(inverse)[:, None]
    model = cp.maximum(value + slope @ (y - x.ravel()), -2.0)
    near = cp.sum_squares(root @ (y - x.ravel())) / (2 * rate)
    convex.minimize(model + decay / 2 * cp.sum_squares(root @ y) + near)
    assert_close((x + move).ravel(), y.value)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("shape", "matrix"),
    [((3, 3, 2, 16), (18, 16)), ((8, 2, 4), (8, 8)), ((2, 4, 8), (8, 8))],
    ids=["convolution", "query", "output"],
)
def test_a_kernel_is_its_most_nearly_square_matrix(shape, matrix):
    gradients, tx = draw(12, *shape), polyax.soap(0.1)
    # The kernel of the output is known by that of a query beside it.
    found = moves(tx, [gradients, draw(12, 8, 2, 4, seed=1)])[0]
    assert_close(found.ravel(), moves(tx, gradients.reshape(12, *matrix)).ravel())


@pytest.mark.usefixtures("x64")
def test_stacked_layers_train_as_the_layers_do():
    gradients = {"kernel": draw(12, 3, 5, 4), "bias": draw(12, 3, 4)}
    apart = moves(polyax.soap(0.1), jax.tree.map(lambda g: list(g.swapaxes(0, 1)), gradients))
    expected = {name: np.stack(layers, 1) for name, layers in apart.items()}
    assert_close(moves(polyax.soap(0.1, leaves={"*": {"stack_axes": 1}}), gradients), expected)


def test_vectors_and_scalars_get_adam_and_a_long_side_no_matrix():
    gradients = [draw(12), draw(12, 5), draw(12, 5, 1)]
    assert_close(
        moves(polyax.soap(0.1), gradients), moves(optax.adam(0.1, 0.95, 0.95), gradients), 1e-5
    )
    state = jax.eval_shape(polyax.auto(10).init, jax.ShapeDtypeStruct((50_000, 64), jnp.float32))
    sizes = {str(x.dtype): 0 for x in jax.tree.leaves(state) if x.size > 1}
    for array in (x for x in jax.tree.leaves(state) if x.size > 1):
        sizes[str(array.dtype)] += array.size
    assert sizes == {"float32": 2 * 50_000 * 64 + 2 * 64**2, "int8": 50_000 * 64}


SOAP = polyax.soap(1.0, eps=0.0, period=1)
_SOAP_STEP = jax.jit(SOAP.update)


@given(seed=st.integers(0, 999), rank=st.integers(0, 2), power=st.integers(-25, 15))
def test_the_bases_stay_orthonormal_at_any_rank_and_scale(seed, rank, power):
    state = SOAP.init(jnp.zeros((5, 3)))
    for t in range(6):
        gradient = 10.0**power * draw(5, rank, seed=seed) @ draw(rank, 3, seed=t)
        move, state = _SOAP_STEP(np.float32(gradient), state)
        assert np.abs(move).max() < 100
    for stack in state[0].stacks.values():
        assert_close(stack.bases[0].T @ stack.bases[0], np.eye(stack.bases.shape[1]), 1e-5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_regularized_leaf_gets_a_diagonal_metric_and_exact_zeros(order):
    stages = [polyax.precondition_by_soap(), polyax.regularize(regularizers.l1(3.0), [True, False])]
    tx = optax.chain(*stages[::order], polyax.truncated_step(1.0))
    gradients = [np.float32(draw(8, 4, 3, seed=seed)) for seed in (0, 1)]
    marked, free = (g[-1] + m[-1] for g, m in zip(gradients, moves(tx, gradients), strict=True))
    assert np.mean(marked == 0) > 0.5
    assert free.all()


def _stage(change):
    def update(updates, state, params=None, *, value=None, **_):
        return change(polyax.Subproblem.of(updates, value)), state

    stage = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)
    return optax.chain(polyax.precondition_by_soap(), stage)


def test_a_users_stage_can_scale_or_apply_the_metric_and_never_misreads_it():
    gradients = np.float32(draw(8, 4, 3))
    expected = moves(optax.chain(polyax.precondition_by_soap(), polyax.linear_step(2.0)), gradients)
    doubled = _stage(
        lambda s: s.replace(inverse_metric=jax.tree.map(lambda d: 2 * d, s.inverse_metric))
    )
    assert_close(moves(optax.chain(doubled, polyax.linear_step(1.0)), gradients), expected, 1e-5)
    assert_close(moves(_stage(lambda s: -2 * s.precondition(s.slope)), gradients), expected, 1e-5)
    for misread in (lambda s: s.slope * s.inverse_metric, lambda s: jnp.sqrt(s.inverse_metric)):
        with pytest.raises(TypeError, match=r"not diagonal|RotatedMetric"):
            moves(_stage(misread), gradients)


def test_a_state_of_other_sides_is_refused():
    x = jnp.ones((4, 3))
    with pytest.raises(ValueError, match="max_size"):
        polyax.soap(0.1, max_size=3).update(x, polyax.soap(0.1).init(x))
    assert np.isnan(first_step(polyax.soap(0.1), x, 1e30 * x)[0]).all()


@pytest.mark.slow
def test_factorizations_of_several_sizes_do_not_wait_for_each_other():
    """Two batched ones at once used up XLA's threads, each waiting for its helpers."""
    program = (
        "import jax, jax.numpy as jnp, polyax\n"
        "tx = polyax.soap(0.1, period=1)\n"
        "def run(x):\n"
        "    step = lambda s, _: tx.update(x, s)[::-1]\n"
        "    return jax.lax.scan(step, tx.init(x), length=20)[1][0].sum()\n"
        "x = [jnp.ones((4, k, k)) for k in (96, 96, 112, 112, 128, 128)]\n"
        "print(jnp.isfinite(jax.jit(jax.vmap(run))(x)).all())"
    )
    assert python("-c", program, timeout=100).strip() == "True"
