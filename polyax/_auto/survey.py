"""What the progress step measures of the parameters and their gradients, in few passes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import numerics, reductions, trees
from polyax._subproblem.path import Path
from polyax._subproblem.subproblem import Leaf, Subproblem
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


def _sums(leaf: Leaf, share: Any) -> list[jax.Array]:
    g, d = leaf.in_basis()
    pull = leaf.precondition(g)
    norm, product = reductions.sums(
        g * pull + d * leaf.precondition(d), pull * (d - trees.cast_like(share, g) * g)
    )
    found = [leaf.scale * norm, product, jnp.full_like(norm, leaf.param.size)]
    return [jnp.where(leaf.scale == 0, 0, part) for part in found]


def survey(subproblem: Subproblem, path: Path, rate: jax.Array) -> Survey:
    share = 1.0 if subproblem._newest_share is None else subproblem._newest_share
    idle = [jnp.zeros((), rate.dtype)] * len(Survey._fields)
    rows = [idle if leaf.frozen else _sums(leaf, share) for leaf in path.leaves]
    if held := [i for _, chosen in path.regularized() for i in chosen]:
        # A gradient that a regularizer holds back brings no progress, however well it agrees with
        # the earlier ones. A trial step shows it, at a rate that rounding cannot swallow.
        sizes = {i: jnp.sum(jnp.abs(path.leaves[i].param)) for i in held}
        rate = jnp.maximum(rate, 1e-4 * _mean(subproblem, path, sizes, rate.dtype))
        moves = path.leaning(1.0, rate).moves(rate)
        for i, leaf in ((i, path.leaves[i]) for i in held):
            pull = moves[i] / trees.cast_like(rate, moves[i])
            free = jnp.sum(pull**2 / leaf.precondition(jnp.ones_like(pull)))
            free = 2 * numerics.divide(free, leaf.scale)
            norm, product, *rest = rows[i]
            withheld = leaf.scale * jnp.sum(leaf.squares(leaf.gradient)) - free / 2
            product -= (1 - trees.cast_like(share, free)) * numerics.divide(withheld, leaf.scale)
            rows[i] = [jnp.minimum(norm, free), product, *rest]
    params = [leaf.param for leaf in path.leaves]
    return Survey(
        *(
            reductions.each([row[k] for row in rows], params, rate.dtype, subproblem.loss)
            for k in range(len(idle))
        )
    )


def lengths(path: Path, factors: list[jax.Array], dtype: Any, loss: Any) -> list[jax.Array]:
    """For each leaf ‖x‖², ‖D⁻¹d‖², and how far `factors` fall short of 1. This is a second pass."""
    rows = [
        reductions.sums(leaf.param**2, leaf.step(leaf.scale) ** 2, 1 - factor)
        for leaf, factor in zip(path.leaves, factors, strict=True)
    ]
    params = [leaf.param for leaf in path.leaves]
    return [reductions.each([row[k] for row in rows], params, dtype, loss) for k in range(3)]


def objective(subproblem: Subproblem, path: Path, loss: jax.Array) -> jax.Array:
    """The loss plus the penalties, for whose sake a step may raise it."""
    terms: list[Any] = [None] * len(path.leaves)
    for regularizer, chosen in path.regularized():
        parts = [[i] for i in chosen] if isinstance(regularizer, Leafwise) else [chosen]
        for part in parts:
            term = regularizer.value(path.as_tree({i: path.leaves[i].param for i in part}))
            terms[part[0]] = jnp.where(term == jnp.inf, 0, term)  # a start outside a constraint
    return loss + reductions.total(terms, loss.dtype, subproblem.loss)


def _mean(subproblem: Subproblem, path: Path, sums: dict[int, jax.Array], dtype: Any) -> jax.Array:
    """The mean over the entries of some leaves, from each one's sum."""
    counts = {
        i: 0 * jax.lax.stop_gradient(part) + path.leaves[i].param.size for i, part in sums.items()
    }
    total, count = (
        reductions.total(map(parts.get, range(len(path.leaves))), dtype, subproblem.loss)
        for parts in (sums, counts)
    )
    return numerics.divide(total, count)


def limit_the_metric(subproblem: Subproblem, path: Path, dtype: Any) -> None:
    """Where no gradient has come yet, D⁻¹ is huge, and a penalty would erase the entry at once."""
    held = [i for _, chosen in path.regularized() for i in chosen]
    metrics = {i: leaf.inverse_metric for i, leaf in enumerate(path.leaves)}
    if not held or any(inverse is None for inverse in metrics.values()):
        return
    typical = _mean(
        subproblem, path, {i: jnp.sum(1 / path.leaves[i].precondition(1.0)) for i in metrics}, dtype
    )
    limit = jnp.where(typical > 1e-17, numerics.divide(1e3, typical), 1)
    for i, leaf in ((i, path.leaves[i]) for i in held):
        inverse = jnp.minimum(leaf.precondition(1.0), trees.cast_like(limit, leaf.param))
        path.leaves[i] = leaf._replace(inverse_metric=inverse)
