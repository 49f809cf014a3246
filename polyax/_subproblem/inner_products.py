"""The inner products of a Polyak step, from one pass over the parameters.

`average_model` needs ⟨g, x⟩ and ⟨d, x⟩, and `truncated_step` needs ⟨d, x⟩ and ‖d‖². The first finds
all three and leaves them on the subproblem. They serve unless a stage in between changes d or D.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from polyax._base import reductions, trees
from polyax._base.aliases import Tree
from polyax._subproblem.leaf import Leaf
from polyax._subproblem.subproblem import Subproblem


class Products(NamedTuple):
    """The inner products that a Polyak step needs from one leaf."""

    gradient_param: jax.Array  # ⟨g, x⟩
    slope_param: jax.Array  # ⟨d, x⟩
    slope_slope: jax.Array  # ⟨d, D⁻¹d⟩, times `loss_unit`


def loss_unit(loss: jax.Array) -> jax.Array:
    """A power of two near 1 / |loss|.

    ‖d‖² grows with the square of the loss's scale, and soon leaves the range of float32. Times this
    unit it is about 1 / ζ, which is in range whenever the step size is.
    """
    size = jnp.abs(trees.widen(jax.lax.stop_gradient(loss)))
    single = jnp.where(size == 0, 1, jnp.clip(size, 2.0**-80, 2.0**80)).astype(jnp.float32)
    # In float64, `frexp` would read the bits as a 64-bit integer, which TPUs refuse.
    return (jnp.frexp(single)[0] / single).astype(size.dtype)


def products(leaf: Leaf, unit: jax.Array) -> Products:
    slope = leaf.in_basis()[1]
    slope_slope = slope * leaf.precondition(slope * trees.cast_like(unit, slope))
    terms = leaf.gradient * leaf.param, leaf.slope * leaf.param, slope_slope
    return Products(*reductions.sums(*terms))


def _inputs(subproblem: Subproblem, params: Tree) -> list[Any]:
    return jax.tree.leaves((subproblem.slope, subproblem.inverse_metric, subproblem.loss, params))


def remember(subproblem: Subproblem, params: Tree, found: dict[Any, Products]) -> Subproblem:
    """Attaches the products that were `found`, by the numbers of their leaves."""
    return subproblem.replace(_products=(_inputs(subproblem, params), found))


def recall(subproblem: Subproblem, params: Tree) -> dict[Any, Products]:
    """The products that an earlier stage found, if they still hold."""
    if subproblem._products is None or subproblem.loss is None:
        return {}
    inputs, found = subproblem._products
    return found if list(map(id, inputs)) == list(map(id, _inputs(subproblem, params))) else {}
