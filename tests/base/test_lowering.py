"""What is written for XLA's sake gives the plain result on each device, under `vmap` and `grad`."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close

from polyax._base import reductions, slices

PLATFORMS = pytest.mark.parametrize("platform", ["cpu", "cuda"])


def as_lowered_for(platform, function, *arguments):
    """Without the check of the platform, a CPU runs what was lowered for the first."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    lower = jax.export.export(
        jax.jit(function), platforms=[platform, "tpu"], disabled_checks=unchecked
    )
    return lower(*arguments).call(*arguments)


@PLATFORMS
@settings(max_examples=10)
@given(
    batch=st.sampled_from([(), (1,), (3,), (2, 1)]),
    shape=st.sampled_from([(5,), (70, 90), (3, 3, 32, 20), (4099, 2), (2, 8192)]),
)
def test_sums_of_a_batch(platform, batch, shape):
    rng = np.random.default_rng(0)
    varying, shared = rng.random((*batch, *shape), np.float32), rng.random(shape, np.float32)

    def function(term):
        return reductions.sums(term, shared)

    for _ in batch:
        function = jax.vmap(function)
    totals = varying.reshape(*batch, -1).sum(-1, np.float64)
    expected = totals, np.full(batch, shared.sum(dtype=np.float64))
    assert_close(as_lowered_for(platform, function, varying), expected, 1e-5)


def test_the_derivative_of_sums():
    x = np.random.default_rng(0).random((40, 20), np.float32)
    gradient = jax.grad(lambda x: jnp.multiply(*reductions.sums(x, x**2)))(x)
    assert_close(gradient, np.sum(x**2) + 2 * x * np.sum(x), 1e-5)


@PLATFORMS
@settings(max_examples=8)
@given(lengths=st.lists(st.integers(1, 3), min_size=7, max_size=12), apart=st.booleans())
def test_pieces_are_those_of_numpy(platform, lengths, apart):
    array = np.arange(2.0 * sum(lengths), dtype=np.float32).reshape(-1, 2)

    def cut(array):
        return slices.pieces(array, lengths, apart=apart), slices.piece(array, 2, 3)

    found, one = as_lowered_for(platform, cut, array)
    assert_close(found, np.split(array, np.cumsum(lengths)[:-1]), 0)
    assert_close(one, array[2:5], 0)
