"""The inner products that a Polyak step needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import reductions, trees
from polyax._core import Path


class Products(NamedTuple):
    """Those of one `Leaf`."""

    gradient_param: jax.Array  # ⟨g, x⟩
    slope_param: jax.Array  # ⟨d, x⟩
    slope_slope: jax.Array  # ⟨d, D⁻¹d⟩, times `loss_unit`


def loss_unit(path: Path) -> jax.Array:
    """A power of two near 1 / |loss|.

    ‖d‖² grows with the square of the loss's scale, and soon leaves the range of float32. Times this
    unit it is about 1 / ζ, which is in range whenever the step size is.
    """
    loss = path.subproblem.value if path.subproblem.loss is None else path.subproblem.loss
    size = jnp.abs(trees.widen(jax.lax.stop_gradient(loss)))
    single = jnp.where(size == 0, 1, jnp.clip(size, 2.0**-80, 2.0**80)).astype(jnp.float32)
    # In float64, `frexp` would read the bits as a 64-bit integer, which TPUs refuse.
    return (jnp.frexp(single)[0] / single).astype(size.dtype)


def products(path: Path) -> list[Products]:
    """Those of each leaf, from one pass over memory. Where two stages ask, XLA makes it once."""
    unit = loss_unit(path)
    terms = ((x.gradient * x.param, x.slope * x.param, x.falls(unit)) for x in path.leaves)
    return [Products(*reductions.sums(*own)) for own in terms]
