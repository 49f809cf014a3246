"""Randomness that lives in an optimizer's state.

A state holds a key's raw data, which every checkpoint format can store.
"""

from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import checks

_GENERATOR = "threefry2x32"


def start(seed: Any, name: str = "seed") -> jax.Array:
    """The data of a key, from an integer or from a JAX key of either style."""
    if isinstance(seed, jax.Array) and (seed.ndim or not jnp.issubdtype(seed.dtype, jnp.number)):
        return jax.random.bits(seed, (2,), jnp.uint32)
    seed = checks.count_in(name, seed, minimum=0)
    return jax.random.key_data(jax.random.key(seed, impl=_GENERATOR))


def split(data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next data, and a key to use now."""
    kept, used = jax.random.split(jax.random.wrap_key_data(data, impl=_GENERATOR))
    return jax.random.key_data(kept), used


def uniform(data: jax.Array, shape: tuple[int, ...], dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The next data, and numbers in (0, 1).

    They are made of 32 bits, since the 23 of a float32 would never come out below 10⁻⁷.
    """
    data, key = split(data)
    numbers = (jax.random.bits(key, shape, jnp.uint32).astype(dtype) + 0.5) / 2.0**32
    return data, jnp.minimum(numbers, 1 - float(jnp.finfo(dtype).epsneg))
