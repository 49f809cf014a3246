"""The Hessian of a tall dense problem from a sample of its rows, drawn by their importance."""

import itertools
from collections.abc import Iterator

import numpy as np

from polyax._problems import matrices
from polyax._problems.products import Products
from polyax.losses._bound import Curvature

_PAIRS_A_ROW = 6
_MOST_PAIRED = 24  # classes, above which their pairs are too many to go through


def hessian(
    part: Products,
    sizes: np.ndarray,
    curvature: Curvature,
    columns: np.ndarray,
    outputs: np.ndarray,
    count: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """An estimate in the entries `[columns, outputs]`, from about `count` rows of these `sizes`."""
    demand = curvature.by_row
    density = count / part.processes.total(demand @ sizes) * sizes
    if curvature.shared is None or curvature.shared.shape[1] > _MOST_PAIRED:
        rows, factors = _draw(density * demand, rng)
        used, slots = np.unique(columns, return_inverse=True)
        drawn = Products(matrices.take(part.matrix, rows, used), part.processes)
        return drawn.hessian(curvature.of_rows(rows, factors), slots, outputs)

    total = np.zeros((columns.size, columns.size))
    for classes, weights in _pairs(curvature.shared):
        rows, factors = _draw(_PAIRS_A_ROW * density * weights, rng)
        places = [np.flatnonzero(outputs == k) for k in classes]
        used = np.unique(columns[np.concatenate(places)])
        if rows.size and used.size:
            gram = matrices.gram(
                matrices.take(part.matrix, rows, used), np.sqrt(factors * weights[rows])
            )
            for left, right in itertools.product(places, repeat=2):
                block = gram[np.searchsorted(used, columns[left])]
                block = block.take(np.searchsorted(used, columns[right]), axis=1)
                total[np.ix_(left, right)] += block if left is right else -block
    return part.processes.total(total)


def _draw(chances: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and the factors that keep their sum unbiased."""
    chances = np.fmin(chances, 1)
    rows = np.flatnonzero(rng.random(chances.size) < chances)
    return rows, 1 / chances[rows]


def _pairs(shared: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The softmax's Hessian is a sum over pairs of classes, `Σ pₖpₗ (eₖ − eₗ)(eₖ − eₗ)ᵀ`.

    Few pairs compete in any one row, and a pair touches few entries.
    """
    shared = np.ascontiguousarray(shared.T)
    for pair in itertools.combinations(range(len(shared)), 2):
        yield pair, shared[pair[0]] * shared[pair[1]]
