"""Newton's direction for some entries of a point. This is where its method is chosen.

A system is factorized if that costs no more than the products which conjugate gradients are
expected to need, or if they turn out to need more. Outputs that are not coupled have a system each,
and those that have the same one share its factor.

Forming the Hessian squares the condition of the columns, which powers of a year already take past
1e8. Where its Cholesky factor shows that, the direction comes from a QR factorization instead.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from polyax._implicit.semismooth_newton import conjugate_gradients
from polyax._problems import matrices
from polyax._problems.penalty import PerEntry
from polyax._problems.products import Products
from polyax.losses._bound import Curvature

_MOST_ENTRIES = 2500
_MOST_FLOPS = 2e11
_MOST_SPARSE_FLOPS = 1e10
_EXPECTED_PRODUCTS = 40
_MOST_PRODUCTS = 250
_NEGLIGIBLE_FLOPS = 5e7
_WELL_CONDITIONED = 1e-9
_RANK = 1e-13  # a singular value under this share of the largest is a rounding error


class System(NamedTuple):
    """`AᵀWA + ridge` on the `chosen` entries of a point."""

    products: Products
    curvature: Curvature
    ridge: PerEntry
    chosen: np.ndarray

    def parts(self) -> list["_Part"]:
        """The independent systems."""
        if self.chosen.ndim == 1 or self.curvature.shared is not None:
            return [_Part(slice(None), self)]
        own = self.curvature.own
        ridge = np.broadcast_to(self.ridge, self.chosen.shape)

        def of_output(output: int) -> System:
            curvature = Curvature(own[:, output])
            return System(self.products, curvature, ridge[:, output], self.chosen[:, output])

        alike = all((term == term[:, :1]).all() for term in (own, ridge, self.chosen))
        if alike:
            return [_Part(slice(None), of_output(0))]
        return [_Part(output, of_output(output)) for output in range(self.chosen.shape[1])]


class _Part(NamedTuple):
    """An independent system, and the outputs that it serves."""

    outputs: int | slice
    system: System


class Direction(NamedTuple):
    """A solution of a `System`, which is 0 on the entries that are not chosen."""

    step: np.ndarray
    exact: bool


def _flops(products: Products, parts: list[_Part]) -> float:
    """The cost of the factorizations, or infinity where they are out of reach."""
    sizes = np.array([part.system.chosen.sum() for part in parts], float)
    costs = products.rows * sizes**2
    reach = _MOST_SPARSE_FLOPS if products.sparse else _MOST_FLOPS
    return float(costs.sum()) if sizes.max() <= _MOST_ENTRIES and costs.max() <= reach else np.inf


def solve(system: System, target: np.ndarray, forcing: float | None = None) -> Direction:
    """Newton's direction for this right side.

    Of several solutions it finds the shortest, for columns of unit length. With a `forcing`, a
    residual of that share of the target will do. Without, it is exact wherever that is in reach.
    """
    products = system.products
    outputs = target[0].size
    # Processes differ in their curvatures, and must all take the same branches.
    alone = products.processes.count == 1
    parts = system.parts() if alone else [_Part(slice(None), system)]
    direct = _flops(products, parts)
    # A product waits for memory, so it costs as much as eight, and its rows a hundred flops each.
    stored = products.processes.total(matrices.stored(products.matrix))
    entry_cost = 32 if products.sparse else 4
    product = entry_cost * stored * max(outputs, 8) + 100 * products.rows * outputs
    iterating_pays = forcing and direct > max(_EXPECTED_PRODUCTS * product, _NEGLIGIBLE_FLOPS)
    if direct == np.inf or iterating_pays:
        budget = int(min(direct / product, _MOST_PRODUCTS if forcing else 2000))
        direction, spent = _iterate(system, target, forcing or 1e-6, budget)
        if spent < budget or spent * product < direct / 2:
            return Direction(direction, exact=False)
    direction = np.zeros(target.shape)
    for served, part in parts:
        direction[..., served] = _exact(part, target[..., served])
    return Direction(direction, exact=True)


def _exact(system: System, target: np.ndarray) -> np.ndarray:
    if system.curvature.shared is None:
        return _factorized(system, target)
    # Shifting all the classes' scores alike changes nothing, so one class is held still.
    level = (system.chosen & (np.asarray(system.ridge) == 0)).all(axis=1, keepdims=True)
    held = level & (np.arange(target.shape[1]) == 0)
    direction = _factorized(system._replace(chosen=system.chosen & ~held), target)
    return direction - level * direction.mean(axis=1, keepdims=True)


def _factorized(system: System, target: np.ndarray) -> np.ndarray:
    """`target` may have one more axis than the system, for several right sides."""
    products, curvature, ridge, chosen = system
    columns, outputs = np.nonzero(chosen.reshape(len(chosen), -1))
    direction = np.zeros(target.shape)
    ridge = np.broadcast_to(ridge, chosen.shape)[chosen]
    if not columns.size:
        return direction
    hessian = products.hessian(curvature, columns, outputs) + np.diag(ridge)
    diagonal = np.diag(hessian)
    scales = np.divide(1, np.sqrt(abs(diagonal)), out=np.zeros(columns.size), where=diagonal > 0)
    hessian = scales[:, None] * hessian * scales + np.diag(scales == 0)
    if not np.isfinite(hessian).all():
        return direction + np.nan
    right = scales[:, None] * target[chosen].reshape(columns.size, -1)
    if _is_well_conditioned(hessian):
        found = np.linalg.solve(hessian, right)
    else:
        triangle = _triangle(products, curvature, columns, outputs, scales)
        stacked = np.vstack([triangle, np.diag(np.sqrt(ridge) * scales)])
        _, values, vectors = np.linalg.svd(stacked, False)
        kept = values > _RANK * values[0]
        found = vectors[kept].T @ (vectors[kept] @ right / values[kept, None] ** 2)
    direction[chosen] = (scales[:, None] * found).reshape(direction[chosen].shape)
    return direction


def _is_well_conditioned(hessian: np.ndarray) -> bool:
    try:
        return scipy.linalg.lapack.dpocon(np.linalg.cholesky(hessian).T, 1.0)[0] > _WELL_CONDITIONED
    except np.linalg.LinAlgError:
        return False


def _triangle(
    products: Products,
    curvature: Curvature,
    columns: np.ndarray,
    outputs: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """The R of √W A, a block of rows at a time, with every process's stacked."""
    own = curvature.own.reshape(products.matrix.shape[0], -1)
    triangle = np.zeros((columns.size, columns.size))
    width = max(columns.size, products.width)
    for rows, block in matrices.dense_blocks(products.matrix, width):
        block = block[:, columns] * scales
        roots = np.sqrt(own[rows])
        for output in range(own.shape[1]):
            factors = roots[:, output, None] * (outputs == output)
            if curvature.shared is not None:  # diag(√p) (I − 1pᵀ)
                shares = own[rows] / np.maximum(own[rows].sum(axis=1, keepdims=True), 1e-300)
                factors = factors - roots[:, output, None] * shares[:, outputs]
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, factors * block]), "r"))
    return np.vstack(list(products.processes.each(triangle)))


def _iterate(
    system: System, target: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """Conjugate gradients, and their count. The Hessian's diagonal puts rare columns right."""
    products, curvature, ridge, chosen = system
    count = itertools.count()
    diagonal = products.column_squares(curvature.diagonal) + ridge
    usable = chosen & (diagonal > 0)
    damping = ridge + 1e-12 * diagonal
    scales = np.ones(1)
    dtype = "float64"
    if tolerance > 1e-3 and target.ndim > 1 and not products.sparse:  # float32 is twice as fast
        scales = np.sqrt(diagonal.max(axis=1, keepdims=True) + 1e-300)
        dtype = "float32"
        products = Products((products.matrix / scales.T).astype(dtype), products.processes)
        shared = None if curvature.shared is None else curvature.shared.astype(dtype)
        curvature = Curvature(curvature.own.astype(dtype), shared)

    def times(direction: np.ndarray) -> np.ndarray:
        next(count)
        change = products.forward((scales * direction).astype(dtype, copy=False))
        return chosen * (scales * products.backward(curvature.times(change)) + damping * direction)

    diagonal = np.where(usable, diagonal, 1.0)
    found = conjugate_gradients(
        times,
        usable * target,
        matrices.dot,
        tolerance=tolerance,
        max_iterations=most,
        diagonal=diagonal,
    )
    return found, next(count)
