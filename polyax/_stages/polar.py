"""The iteration that takes a matrix USVᵀ towards UVᵀ, by products alone."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from polyax._base import numerics, trees
from polyax._stages.matrices import transposed

# The odd quintics of Amsel et al., for singular values in [1e-3, 1]. The last one repeats.
QUINTICS = (
    (8.28721201814563, -23.595886519098837, 17.300387312530933),
    (4.107059111542203, -2.9478499167379106, 0.5448431082926601),
    (3.9486908534822946, -2.908902115962949, 0.5518191394370137),
    (3.3184196573706015, -2.488488024314874, 0.51004894012372),
    (2.300652019954817, -1.6689039845747493, 0.4188073119525673),
    (1.891301407787398, -1.2679958271945868, 0.37680408948524835),
    (1.8750014808534479, -1.2500016453999487, 0.3750001645474248),
    (1.875, -1.25, 0.375),
)
_MARGIN = 1.01  # keeps a singular value that rounding has raised from running away


def quintic_factor(grams: jax.Array, quintic: Sequence[float]) -> jax.Array:
    """From XXᵀ, the F for which FX has the quintic of the singular values of X."""
    identity = jnp.eye(grams.shape[1], dtype=trees.working_dtype(grams))[None]
    squares = trees.widen(grams @ grams)
    return quintic[0] * identity + quintic[1] * trees.widen(grams) + quintic[2] * squares


@functools.partial(jax.jit, static_argnames="iterations")
def orthogonalized(x: jax.Array, *, iterations: int) -> jax.Array:
    """About UVᵀ for each matrix USVᵀ. Rounding matters only where S is about 0."""
    is_tall = x.shape[1] > x.shape[2]
    last = len(QUINTICS) - 1
    safe = [[c / _MARGIN**p for c, p in zip(q, (1, 3, 5), strict=True)] for q in QUINTICS[:last]]
    for turn, quintic in enumerate((safe + [QUINTICS[last]] * iterations)[:iterations]):
        rows = transposed(x) if is_tall else x
        grams = rows @ rows.mT
        if turn == 0:  # X is divided by its norm, by way of the small matrices
            trace = jnp.trace(trees.widen(grams), axis1=1, axis2=2)[:, None, None]
            scale = numerics.divide(1, _MARGIN * numerics.sqrt(trace))
            factor = scale * quintic_factor(trees.cast_like(scale**2 * grams, x), quintic)
        else:
            factor = quintic_factor(grams, quintic)
        factor = trees.cast_like(factor, x)
        x = x @ factor if is_tall else factor @ x
    return x
