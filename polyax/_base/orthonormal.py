"""The Q of the QR factorization, for a stack of square matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from polyax._base import platforms


def cholesky_qr(matrices: jax.Array) -> jax.Array:
    """Q by three passes of shifted Cholesky QR, for a condition number of up to 1 / rounding.

    A GPU forms Householder's Q matrix by matrix, whereas each operation here is batched. A pass
    divides A by the Cholesky factor of AᵀA + shift I. The shift keeps that factor from failing, and
    changes no span of the first columns. Each pass leaves a better condition for the next.

    Reference:
        Fukaya et al., *Shifted Cholesky QR for computing the QR factorization of ill-conditioned
        matrices*, SIAM Journal on Scientific Computing, 2020.
    """
    size = matrices.shape[-1]
    rounding = float(jnp.finfo(matrices.dtype).eps)
    identity = jnp.eye(size, dtype=matrices.dtype)[None]
    # cuBLAS stores by columns. With the transposes, XLA's copies stay inside this function.
    rows = matrices.mT
    for shift in (8 * size * rounding, size * rounding, 8 * rounding):
        unit_rows = rows / jnp.linalg.norm(rows, axis=2, keepdims=True)
        gram = jnp.matmul(unit_rows, unit_rows.mT, precision="highest")
        factor = jax.lax.linalg.cholesky(gram + shift * identity, symmetrize_input=False)
        rows = jax.lax.linalg.triangular_solve(factor, unit_rows, left_side=True, lower=True)
    return rows.mT


def _householder_qr(matrices: jax.Array) -> jax.Array:
    """On a CPU this is faster. It goes matrix by matrix, since a batched factorization holds one of
    XLA's threads while it waits for the others, so that two at once can wait for good.
    """
    # LAPACK stores by columns, so the loop over the transposes needs no copies.
    q = jax.lax.map(lambda rows: jnp.linalg.qr(rows.T)[0].T, matrices.mT).mT
    diagonal_of_r = jnp.sum(q * matrices, axis=1, keepdims=True)
    return jnp.where(diagonal_of_r < 0, -q, q)  # the signs of `cholesky_qr`


def _as_one_stack(factorize: Callable[[jax.Array], jax.Array]) -> platforms.ArrayFunction:
    return lambda x: [factorize(x.reshape(-1, *x.shape[-2:])).reshape(x.shape)]


_factorize = platforms.specialized(
    "orthonormalize", _as_one_stack(_householder_qr), accelerator=_as_one_stack(cholesky_qr)
)


def orthonormalized(matrices: jax.Array) -> jax.Array:
    """For each matrix A of full rank, the Q for which QᵀA is upper triangular and positive."""
    return _factorize(matrices)[0]
