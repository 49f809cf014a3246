"""Muon's direction as its fast implementations compute it.

`optax.contrib.muon` iterates matrix by matrix, in the dtype of the gradient. Its `mu_dtype` only
changes how the momentum is stored. This one has the same quintic and Nesterov momentum, but stacks
like matrices and iterates in bfloat16 wherever that is faster.
"""

import collections
import functools
import math
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import optax

_QUINTIC = (3.4445, -4.7750, 2.0315)  # Jordan et al., 2024
_ITERATIONS = 5
_MOMENTUM = 0.95
_RMS = 0.2  # about AdamW's, so that one rate and one decay serve both (Liu et al., 2025)


def orthogonalize(matrices: jax.Array, dtype: str) -> jax.Array:
    """The Newton-Schulz iteration on a stack of matrices."""
    if matrices.shape[1] > matrices.shape[2]:  # the Gram matrix is that of the shorter side
        return orthogonalize(matrices.mT, dtype).mT
    norms = jnp.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    iterate = (matrices / (norms + 1e-8)).astype(dtype)
    linear, cubic, quintic = _QUINTIC
    for _ in range(_ITERATIONS):
        gram = iterate @ iterate.mT
        iterate = linear * iterate + (cubic * gram + quintic * (gram @ gram)) @ iterate
    return iterate.astype(matrices.dtype)


@functools.cache
def iteration_dtype() -> str:
    """bfloat16 on an accelerator. Only some CPUs gain by it, so there the clock decides."""
    if jax.default_backend() != "cpu":
        return "bfloat16"
    matrices = np.random.default_rng(0).standard_normal((2, 128, 512), np.float32)

    def seconds(dtype: str) -> float:
        program = jax.jit(orthogonalize, static_argnums=1).lower(matrices, dtype).compile()
        # Other processes disturb the processor's time less than the wall's.
        timer = timeit.Timer(lambda: program(matrices).block_until_ready(), timer=time.process_time)
        return min(timer.repeat(repeat=7, number=1))

    return min(["float32", "bfloat16"], key=seconds)


def _directions(momenta: optax.Updates, params: optax.Params | None) -> optax.Updates:
    leaves, structure = jax.tree.flatten(momenta)
    places_by_shape = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        places_by_shape[leaf.shape].append(place)
    for shape, places in places_by_shape.items():
        # A convolution's kernel is a matrix with a column for each output channel.
        stack = jnp.stack([leaves[place].reshape(-1, shape[-1]) for place in places])
        length = _RMS * math.sqrt(max(stack.shape[1:]))
        directions = length * orthogonalize(stack, iteration_dtype())
        for place, direction in zip(places, directions, strict=True):
            leaves[place] = direction.reshape(shape)
    return structure.unflatten(leaves)


def scale_by_muon() -> optax.GradientTransformation:
    """Takes every leaf that it is given for a matrix."""
    return optax.chain(optax.trace(_MOMENTUM, nesterov=True), optax.stateless(_directions))
