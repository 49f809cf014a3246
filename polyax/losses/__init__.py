"""Losses of a model's outputs, each with its value, derivatives, conjugate and constants.

They take NumPy and JAX arrays, and answer in kind. They are pytrees, so `jax.jit` does not
recompile for a new setting. See Schaipp, *Topics in Stochastic Optimization*, 2024, §3.7.3 and
§3.9.1.
"""

from polyax.losses._base import Loss
from polyax.losses._classification import cross_entropy, hinge, logistic, squared_hinge
from polyax.losses._regression import huber, poisson, pseudo_huber, quantile, squared, student_t

__all__ = [
    "Loss",
    "cross_entropy",
    "hinge",
    "huber",
    "logistic",
    "poisson",
    "pseudo_huber",
    "quantile",
    "squared",
    "squared_hinge",
    "student_t",
]
