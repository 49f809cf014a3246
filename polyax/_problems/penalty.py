"""A problem's regularizer, as solvers use it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax import _sums, _trees
from polyax._types import Scalar, Tree
from polyax.regularizers import Regularizer
from polyax.regularizers._separable import L1, Box, ElasticNet, SquaredL2


class SparingIntercept(Regularizer):
    """A regularizer of all the rows of an array but the last."""

    def __init__(self, inner: Regularizer) -> None:
        self.inner = inner

    def value(self, params: Tree) -> jax.Array:
        return self.inner.value(params[:-1])

    def prox(self, params: Tree, step: Scalar = 1.0) -> Tree:
        return jnp.concatenate([self.inner.prox(params[:-1], step), params[-1:]])

    def scaled_prox(self, params: Tree, steps: Tree) -> Tree:
        return jnp.concatenate([self.inner.scaled_prox(params[:-1], steps[:-1]), params[-1:]])


class Terms(NamedTuple):
    """`l1 ‖x‖₁ + l2/2 ‖x‖²` on a box. Some methods can use a regularizer of this form only."""

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf

    @property
    def smooth(self) -> bool:
        return bool(
            not np.any(self.l1) and np.isinf(self.lower).all() and np.isinf(self.upper).all()
        )

    def prox(self, point: np.ndarray, steps: Any) -> np.ndarray:
        """In NumPy, since a call into JAX would take longer than the work."""
        limit = steps * self.l1
        shrunk = (point - np.minimum(np.maximum(point, -limit), limit)) / (1 + steps * self.l2)
        return np.minimum(np.maximum(shrunk, self.lower), self.upper)

    def gain(self, point: np.ndarray, steps: Any) -> np.ndarray:
        """The derivative of `prox`."""
        moved = self.prox(point, steps)
        free = (np.abs(point) >= steps * self.l1) & (moved > self.lower) & (moved < self.upper)
        return free / (1 + steps * self.l2)


def terms_of(regularizer: Regularizer | None) -> Terms | None:
    match regularizer:
        case None:
            return Terms()
        case L1():
            return Terms(l1=regularizer.strength)
        case SquaredL2():
            return Terms(l2=regularizer.strength)
        case ElasticNet():
            return Terms(regularizer.l1.strength, regularizer.l2.strength)
        case Box():
            return Terms(lower=regularizer.lower, upper=regularizer.upper)
    return None


def has_scaled_prox(regularizer: Regularizer | None, point: Tree) -> bool:
    if regularizer is None or terms_of(regularizer) is not None:
        return True
    try:
        jax.eval_shape(regularizer.scaled_prox, point, point)
    except ValueError:
        return False
    return True


def _is_metric(steps: Any) -> bool:
    return not isinstance(steps, jax.Array) or steps.ndim > 0


@jax.jit
def prox(regularizer: Regularizer | None, point: Tree, steps: Any) -> Tree:
    """The proximal operator for a scalar step, or for steps like `point`."""
    if regularizer is None:
        return point
    return (regularizer.scaled_prox if _is_metric(steps) else regularizer.prox)(point, steps)


@jax.jit
def prox_derivative(regularizer: Regularizer | None, point: Any, steps: Any, direction: Any) -> Any:
    return jax.jvp(lambda x: prox(regularizer, x, steps), (point,), (direction,))[1]


@jax.jit
def value_and_residual(
    regularizer: Regularizer | None, point: Tree, gradient: Tree, steps: Any
) -> tuple[Any, jax.Array]:
    """φ(x), and `‖x − prox(x − T∇f)‖` in the norm of T⁻¹.

    A step below the rounding error of x would read as zero, so that error is added.
    """
    dtype = _trees.working_dtype(point)
    metric = steps if _is_metric(steps) else jax.tree.map(lambda _: steps, point)

    def norm(tree: Tree) -> jax.Array:
        scaled = jax.tree.map(lambda x, step: x / jnp.sqrt(step), tree, metric)
        return jnp.sqrt(_sums.dot(scaled, scaled, dtype))

    move = jax.tree.map(jnp.multiply, metric, gradient)
    if regularizer is None:
        return 0.0, norm(move)
    ahead = prox(regularizer, jax.tree.map(jnp.subtract, point, move), steps)
    residual = norm(jax.tree.map(jnp.subtract, point, ahead))
    return regularizer.value(point), residual + jnp.finfo(dtype).eps * norm(point)
