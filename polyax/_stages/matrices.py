"""What the preconditioners that couple the entries of a matrix share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import platforms, reductions
from polyax._core import Subproblem

_LARGE = 2**20  # entries
_WORTH_A_COPY = 4096  # entries


def is_large(entries: int) -> bool:
    """Whether a model's matrices have so many entries that their step is worth economies."""
    return entries > _LARGE


def product_dtype(dtype: np.dtype, entries: int) -> np.dtype:
    """That in which matrices, of so many `entries` in all, pass between their products.

    A large model's step waits for memory, so bfloat16 takes the place of float32 there, unless the
    user has asked for a higher precision in all products.
    """
    may_round = jax.config.values["jax_default_matmul_precision"] in (None, "default", "bfloat16")
    rounds = may_round and is_large(entries) and dtype == np.float32
    return np.dtype(jnp.bfloat16) if rounds else dtype


_stored_on_a_cpu = platforms.specialized(
    "stored", lambda array: [array], cpu=lambda array: [jax.lax.optimization_barrier(array)]
)


def transposed(matrices: jax.Array) -> jax.Array:
    """On a CPU, a copy. Folded into the left of a product, a transpose slows that by half there."""
    return _stored_on_a_cpu(matrices.mT)[0] if matrices.size > _WORTH_A_COPY else matrices.mT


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
