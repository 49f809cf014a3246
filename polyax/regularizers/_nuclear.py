"""The nuclear norm."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from polyax._base import checks, numerics
from polyax.regularizers._base import Leafwise, Regularizer, scalar_like


def _product(*matrices: jax.Array) -> jax.Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


@jax.custom_jvp
def _shrink_spectrum(tall: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    return _product(left * jnp.maximum(values - threshold, 0)[None, :], right)


@_shrink_spectrum.defjvp
def _shrink_spectrum_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The derivative by divided differences. That of the SVD fails at repeated singular values."""
    (tall, threshold) = primals
    (tangent, threshold_tangent) = tangents
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    shrunk = jnp.maximum(values - threshold, 0)
    active = ((values > threshold) | (threshold == 0)).astype(tall.dtype)

    def ratios(sign: int) -> jax.Array:
        numerator = shrunk[:, None] + sign * shrunk[None, :]
        return numerics.divide(numerator, values[:, None] + sign * values[None, :], active[:, None])

    symmetric = jnp.where(active[:, None] == active[None, :], active[:, None], ratios(-1))
    turned = _product(tangent, right.T)
    core = _product(left.T, turned)
    inside = symmetric * (core + core.T) / 2 + ratios(1) * (core - core.T) / 2
    inside -= jnp.diag(active) * threshold_tangent
    outside = (turned - _product(left, core)) * numerics.divide(shrunk, values, active)[None, :]
    derivative = _product(_product(left, inside) + outside, right)
    return _product(left * shrunk[None, :], right), derivative


class NuclearNorm(Leafwise):
    def __init__(self, strength: ArrayLike) -> None:
        self.strength = checks.array_in("strength", strength, checks.NONNEGATIVE)

    def _strength_for(self, leaf: jax.Array) -> jax.Array:
        if leaf.ndim != 2:
            raise ValueError(
                f"The nuclear norm takes matrices, but got a leaf of shape {leaf.shape}. Leave it "
                "out with `mask=lambda params: jax.tree.map(lambda x: x.ndim == 2, params)`."
            )
        return scalar_like("strength", self.strength, leaf)

    def leaf_value(self, leaf: jax.Array) -> jax.Array:
        return self._strength_for(leaf) * jnp.linalg.svd(leaf, compute_uv=False)

    def leaf_prox(self, leaf: jax.Array, step: jax.Array) -> jax.Array:
        threshold = self._strength_for(leaf) * self._uniform(step)
        if leaf.shape[0] < leaf.shape[1]:
            return _shrink_spectrum(leaf.T, threshold).T
        return _shrink_spectrum(leaf, threshold)


def nuclear_norm(strength: ArrayLike) -> Regularizer:
    """`strength` times the sum of each leaf's singular values, which lowers its rank.

    Every leaf must be a matrix. It has no proximal operator under a preconditioner.

    Example:
        >>> import jax.numpy as jnp, polyax
        >>> regularizer = polyax.regularizers.nuclear_norm(2.0)
        >>> print(regularizer.prox(jnp.array([[3.0, 2.0], [2.0, 3.0]])).round(4))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    return NuclearNorm(strength)
