"""Penalties and constraints, each with its value, its exact proximal operator and a Jacobian.

They act on whole trees of arrays, and are pytrees themselves, so that `jax.vmap` maps over their
strengths and `jax.jit` does not recompile for a new one.
"""

from polyax.regularizers._base import Regularizer, Separable
from polyax.regularizers._groups import group_lasso, l2, sparse_group_lasso
from polyax.regularizers._nuclear import nuclear_norm
from polyax.regularizers._separable import box, elastic_net, l1, nonnegative, squared_l2
from polyax.regularizers._sets import l2_ball, simplex
from polyax.regularizers._variation import fused_lasso, total_variation

__all__ = [
    "Regularizer",
    "Separable",
    "box",
    "elastic_net",
    "fused_lasso",
    "group_lasso",
    "l1",
    "l2",
    "l2_ball",
    "nonnegative",
    "nuclear_norm",
    "simplex",
    "sparse_group_lasso",
    "squared_l2",
    "total_variation",
]
