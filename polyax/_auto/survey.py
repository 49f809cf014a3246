"""What the progress step measures of the parameters and their gradients, in few passes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import groups, numerics, reductions, trees
from polyax._subproblem.leaf import Leaf
from polyax._subproblem.path import Path
from polyax.regularizers._base import Leafwise

NEWEST = 0.15  # the newest gradient's share of a move: Nesterov's, for a momentum of 0.85


class Survey(NamedTuple):
    """Vectors with one number a leaf, over all the devices that share it. A frozen leaf has zeros.

    Attributes:
        norms: The share of N = ⟨g, D⁻¹g⟩ + ⟨d, D⁻¹d⟩. The term of d keeps a step short while
            momentum carries a stale or a steady gradient.
        products: ⟨g, D⁻¹d⟩ for the part of d that comes from the earlier gradients.
        counts: The number of entries.
    """

    norms: jax.Array
    products: jax.Array
    counts: jax.Array


def cosine(product: jax.Array, norm: jax.Array) -> jax.Array:
    """About that of the gradient and the earlier ones."""
    return numerics.divide(2 * product / (1 - NEWEST), norm)


def _vectors(path: Path, rows: list[Any], width: int) -> list[jax.Array]:
    params, loss = [leaf.param for leaf in path._leaves], path.subproblem.loss
    return [reductions.each([x[k] for x in rows], params, path._dtype, loss) for k in range(width)]


def _sums(leaf: Leaf, share: Any) -> list[jax.Array]:
    if leaf.frozen:
        return [jnp.zeros(leaf.members, leaf.param.dtype)] * len(Survey._fields)
    g, d = leaf.in_basis()
    earlier, times = d - trees.cast_like(share, g) * g, leaf.precondition
    norm, product = leaf.sums(g * times(g) + d * times(d), g * times(earlier))
    product = jnp.where(share < 1, product, 0)  # with no earlier gradient, rounding must not vote
    found = [leaf.scale * norm, product, jnp.full_like(norm, leaf.param.size // leaf.members)]
    return [jnp.where(leaf.scale == 0, 0, part) for part in found]


def survey(path: Path, rate: jax.Array) -> Survey:
    share = 1.0 if path.subproblem.newest_share is None else path.subproblem.newest_share
    rows = groups.each(lambda leaf: _sums(leaf, share), path._leaves)
    if held := {i: path._leaves[i] for _, chosen in path._regularized() for i in chosen}:
        # A gradient that a regularizer holds back brings no progress, however well it agrees with
        # the earlier ones. A trial step shows it, at a rate that rounding cannot swallow.
        rate = jnp.maximum(rate, 1e-4 * _mean(path, {i: abs(x.param) for i, x in held.items()}))
        moves = path._moves([leaf._replace(lean=1.0) for leaf in path._leaves], rate, rate)
        for i, leaf in held.items():
            pull = moves[i] / trees.cast_like(rate, moves[i])
            free = jnp.sum(pull**2 / leaf.precondition(jnp.ones_like(pull)))
            free = 2 * numerics.divide(free, leaf.scale)
            norm, product, count = rows[i]
            whole = leaf.scale * jnp.sum(leaf.gradient * leaf.precondition(leaf.gradient))
            withheld = whole - free / 2
            product -= (1 - trees.cast_like(share, free)) * numerics.divide(withheld, leaf.scale)
            rows[i] = [jnp.minimum(norm, free), product, count]
    return Survey(*_vectors(path, rows, len(Survey._fields)))


def lengths(path: Path, factors: list[jax.Array]) -> list[jax.Array]:
    """For each leaf ‖x‖², ‖u‖², ⟨x, u⟩ and ‖x‖₁ for the direction u, and how far `factors` fall
    short of 1. This is a second pass.
    """

    def sums(leaf: Leaf, factor: jax.Array) -> Any:
        move = leaf.step(leaf.scale)
        return leaf.sums(leaf.param**2, move**2, leaf.param * move, abs(leaf.param), 1 - factor)

    return _vectors(path, path.each(sums, factors), 5)


def objective(path: Path, loss: jax.Array) -> jax.Array:
    """The loss plus the penalties, for whose sake a step may raise it."""
    terms: list[Any] = [None] * len(path._leaves)
    for regularizer, chosen in path._regularized():
        for part in [[i] for i in chosen] if isinstance(regularizer, Leafwise) else [chosen]:
            term = regularizer.value(path._as_tree({i: path._leaves[i].param for i in part}))
            terms[part[0]] = jnp.where(term == jnp.inf, 0, term)  # a start outside a constraint
    return loss + path._total(terms)


def _mean(path: Path, arrays: dict[int, jax.Array]) -> jax.Array:
    """The mean over the entries of some leaves."""
    sums = {i: jnp.sum(array) for i, array in arrays.items()}
    counts = {i: 0 * jax.lax.stop_gradient(sums[i]) + array.size for i, array in arrays.items()}
    numbers = range(len(path._leaves))
    return numerics.divide(*(path._total(map(x.get, numbers)) for x in (sums, counts)))


def limit_the_preconditioner(path: Path) -> None:
    """Where no gradient has come yet, D⁻¹ is huge, and a penalty would erase the entry at once."""
    held = [i for _, chosen in path._regularized() for i in chosen]
    if not held or path.subproblem.inverse_metric is None:
        return
    diagonal = {i: x.inverse_metric for i, x in enumerate(path._leaves) if x.direction is None}
    typical = _mean(path, {i: 1 / inverse for i, inverse in diagonal.items()})
    limit = jnp.where(typical > 1e-17, numerics.divide(1e3, typical), 1)
    for i in held:
        inverse = jnp.minimum(diagonal[i], trees.cast_like(limit, diagonal[i]))
        path._leaves[i] = path._leaves[i]._replace(inverse_metric=inverse)
