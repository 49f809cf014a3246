"""Half-precision parameters, and the sums that a step depends on."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, first_step

import polyax
from polyax._base import reductions

HALVES = pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])


@HALVES
@pytest.mark.parametrize("make", [polyax.sps, polyax.momo])
def test_the_step_size_is_summed_in_float32(dtype, make):
    gradient = jnp.full(100_000, 3.0, dtype)  # the sum of squares overflows float16
    _, state = first_step(make(), jnp.ones_like(gradient), gradient, value=jnp.asarray(9.0, dtype))
    assert_close(1e5 * polyax.diagnostics(state)["step_size"], 1.0)


@HALVES
def test_second_moments_neither_stall_nor_underflow(dtype):
    sizes = np.repeat([2.0**-13, 2.0**-12], 2000)  # squares below the range of float16
    tx, x = optax.chain(polyax.precondition_by_adam(), polyax.linear_step(1.0)), jnp.ones(1, dtype)

    def step(state, size):
        updates, state = tx.update(size[None], state, x)
        return state, updates

    updates = jax.lax.scan(step, tx.init(x), jnp.asarray(sizes, dtype))[1]
    moment = np.average(sizes**2, weights=0.999 ** np.arange(sizes.size)[::-1])
    assert updates.dtype == dtype
    assert_close(updates[-1, 0], -sizes[-1] / np.sqrt(moment), 4e-3)


def test_a_half_precision_slope_does_not_bend_the_model():
    rng = np.random.default_rng(0)
    x, gradient = jnp.asarray(100 + rng.standard_normal((2, 1000)), jnp.float32)
    tx = optax.chain(polyax.average_model(accumulator_dtype=jnp.bfloat16), polyax.sps(0.0))
    update = jax.jit(tx.update)
    _, state = update(gradient, tx.init(x), x, value=1e3)
    zeta = polyax.diagnostics(update(gradient, state, x, value=1e3)[1])["adaptive_step_size"]
    assert_close(zeta * (gradient @ gradient) / 1e3, 1.0, 1e-2)


def test_an_overflowing_second_moment_is_not_hidden():
    x = jnp.ones(2)
    assert np.isnan(first_step(polyax.prox_adagrad(1.0), x, x.at[0].set(1e30))[0][0])


@pytest.mark.parametrize("shape", [(), (0, 2), (7,), (64, 512), (333, 77), (5001, 3), (1_000_003,)])
@pytest.mark.parametrize("count", [2, 3])
def test_joint_sums_are_accurate_for_every_shape(shape, count):
    terms = np.random.default_rng(0).random((count, *shape), np.float32)
    expected = [term.sum(dtype=np.float64) for term in terms]
    assert_close(jax.jit(reductions.sums)(*terms), expected, 3e-6)
