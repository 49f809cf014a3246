"""What the preconditioners that couple the entries of a matrix share."""

from collections.abc import Sequence

import jax

from polyax._base import reductions
from polyax._core import Subproblem

_WORTH_A_COPY = 4096  # entries


def transposed(matrices: jax.Array) -> jax.Array:
    """A copy. Folded into the left of a product, a transpose slows that by half on a CPU."""
    if matrices.size > _WORTH_A_COPY:
        return jax.lax.optimization_barrier(matrices.mT)
    return matrices.mT


def check_whole(name: str, subproblem: Subproblem, coupled: Sequence[bool]) -> None:
    """Refuses a `coupled` leaf of which this device has only a part."""
    if subproblem.loss is None and not reductions.has_declared_axes():
        return  # each device may have a model of its own
    axes = reductions.split_axes(jax.tree.leaves(subproblem.gradient), subproblem.loss)
    if any(map(all, zip(coupled, axes, strict=True))):
        raise ValueError(
            f"{name} couples the entries of a matrix that is split among devices by hand. "
            'Shard it with `jax.jit` instead, or use `preconditioner="adam"`.'
        )
