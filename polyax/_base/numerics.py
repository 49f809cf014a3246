"""Arithmetic that stays finite at zero, with its derivative, and NaN on purpose."""

import functools
from typing import Any

import jax
import jax.numpy as jnp


def divide(numerator: Any, denominator: Any, at_zero: Any = 0.0) -> jax.Array:
    """The quotient, or `at_zero` where the denominator is exactly zero. NaN passes through."""
    zero = denominator == 0
    return jnp.where(zero, at_zero, numerator / jnp.where(zero, 1, denominator))


@jax.custom_jvp
def sqrt(x: jax.Array) -> jax.Array:
    """The square root, with the derivative at zero taken as zero."""
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root = sqrt(*primals)
    return root, tangents[0] * divide(0.5, root)


@functools.partial(jax.jit, inline=True)
def nan_unless(sound: Any, value: Any) -> jax.Array:
    """`value`, or NaN where it is not sound. Outside `jit`, a bare NaN would trip `debug_nans`."""
    return jnp.where(sound, value, jnp.nan)


def rounded(array: jax.Array, dtype: Any) -> jax.Array:
    """`array` as it reads once stored in `dtype`. XLA may drop a plain pair of casts."""
    info = jnp.finfo(dtype)
    return jax.lax.reduce_precision(array, exponent_bits=info.nexp, mantissa_bits=info.nmant)
