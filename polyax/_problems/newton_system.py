"""Newton's direction for some entries of a point, as exactly as the matrix allows.

Forming the Hessian squares the condition of the columns, which powers of a year already take past
1e8. Where its Cholesky factor shows that, the direction comes from a QR factorization instead.
"""

from typing import Any

import numpy as np
import scipy.linalg

from polyax._implicit.newton import conjugate_gradients
from polyax._problems import matrices
from polyax._problems.products import Products
from polyax.losses._bound import Curvature

_MOST_ENTRIES = 2500
_MOST_FLOPS = 2e11
_WELL_CONDITIONED = 1e-9
_RANK = 1e-13  # a singular value under this share of the largest is a rounding error


def is_direct(products: Products, entries: int) -> bool:
    """Whether a system in so many entries is factored, as opposed to iterated on."""
    work = products.rows * entries**2
    return entries <= _MOST_ENTRIES and work <= (1e10 if products.sparse else _MOST_FLOPS)


def solve(
    products: Products, curvature: Curvature, ridge: Any, target: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Solves `(AᵀWA + ridge) δ = target` on the `chosen` entries, with δ = 0 on the others.

    Of several solutions it finds the shortest, for columns of unit length.
    """
    if curvature.shared is None:
        return _solve(products, curvature, ridge, target, chosen)
    # Shifting all the classes' scores alike changes nothing, so one class is held still.
    level = (chosen & (np.asarray(ridge) == 0)).all(axis=1, keepdims=True)
    direction = _solve(
        products, curvature, ridge, target, chosen & ~(level & (np.arange(chosen.shape[1]) == 0))
    )
    return direction - level * direction.mean(axis=1, keepdims=True)


def _solve(
    products: Products, curvature: Curvature, ridge: Any, target: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    columns, outputs = np.nonzero(chosen.reshape(len(chosen), -1))
    if not is_direct(products, columns.size):
        return iterate(products, curvature, ridge, target, chosen, 1e-6, 2000)
    ridge = np.broadcast_to(ridge, chosen.shape)[chosen]
    hessian = products.hessian(curvature, columns, outputs) + np.diag(ridge)
    diagonal = np.diag(hessian)
    scales = np.divide(1, np.sqrt(abs(diagonal)), out=np.zeros(columns.size), where=diagonal > 0)
    hessian = scales[:, None] * hessian * scales + np.diag(scales == 0)
    direction, right = np.zeros(chosen.shape), scales * target[chosen]
    if not np.isfinite(hessian).all():
        return direction + np.nan
    factor, failed = scipy.linalg.lapack.dpotrf(hessian)
    if not failed and scipy.linalg.lapack.dpocon(factor, 1.0)[0] > _WELL_CONDITIONED:
        direction[chosen] = scales * scipy.linalg.lapack.dpotrs(factor, right)[0]
        return direction
    triangle = _triangle(products, curvature, columns, outputs, scales)
    _, values, vectors = np.linalg.svd(
        np.vstack([triangle, np.diag(np.sqrt(ridge) * scales)]), False
    )
    kept = values > _RANK * values[0]
    direction[chosen] = scales * (vectors[kept].T @ (vectors[kept] @ right / values[kept] ** 2))
    return direction


def _triangle(
    products: Products, curvature: Curvature, columns: Any, outputs: Any, scales: np.ndarray
) -> np.ndarray:
    """The R of √W A, a block of rows at a time, with every process's stacked."""
    own = curvature.own.reshape(products.matrix.shape[0], -1)
    triangle, width = np.zeros((columns.size, columns.size)), max(columns.size, products.width)
    for rows, block in matrices.dense_blocks(products.matrix, width):
        block, roots = block[:, columns] * scales, np.sqrt(own[rows])
        for output in range(own.shape[1]):
            factors = roots[:, output, None] * (outputs == output)
            if curvature.shared is not None:  # diag(√p) (I − 1pᵀ)
                shares = own[rows] / own[rows].sum(axis=1, keepdims=True)
                factors = factors - roots[:, output, None] * shares[:, outputs]
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, factors * block]), "r"))
    return np.vstack(list(products.processes.each(triangle)))


def iterate(
    products: Products,
    curvature: Curvature,
    ridge: Any,
    target: np.ndarray,
    chosen: Any,
    tolerance: float,
    max_iterations: int,
) -> np.ndarray:
    """The same by conjugate gradients. Rare columns are what the Hessian's diagonal puts right."""
    diagonal = products.column_squares(curvature.diagonal) + ridge

    def times(direction: np.ndarray) -> np.ndarray:
        image = products.backward(curvature.times(products.forward(direction))) + ridge * direction
        return image if chosen is None else chosen * image

    usable = diagonal > 0 if chosen is None else chosen & (diagonal > 0)
    return conjugate_gradients(
        times,
        usable * target,
        matrices.dot,
        tolerance=tolerance,
        max_iterations=max_iterations,
        diagonal=np.where(usable, diagonal, 1.0),
    )
