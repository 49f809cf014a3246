"""Any regularizer's operators, compiled once for all its strengths."""

import jax
import jax.numpy as jnp

from polyax._base import reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax.regularizers import Regularizer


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


class Multiple(Regularizer):
    """A regularizer times a factor."""

    def __init__(self, inner: Regularizer, factor: float) -> None:
        self.inner = inner
        self.factor = factor

    def value(self, params: Tree) -> jax.Array:
        return self.factor * self.inner.value(params)

    def prox(self, params: Tree, step: Scalar = 1.0) -> Tree:
        return self.inner.prox(params, self.factor * step)

    def scaled_prox(self, params: Tree, steps: Tree) -> Tree:
        return self.inner.scaled_prox(params, jax.tree.map(lambda step: self.factor * step, steps))


def has_scaled_prox(regularizer: Regularizer | None, point: Tree) -> bool:
    try:
        if regularizer is not None:
            jax.eval_shape(regularizer.scaled_prox, point, point)
    except ValueError:
        return False
    return True


def _is_metric(steps: Tree) -> bool:
    return not isinstance(steps, jax.Array) or steps.ndim > 0


@jax.jit
def value(regularizer: Regularizer, point: Tree) -> jax.Array:
    return regularizer.value(point)


@jax.jit
def prox(regularizer: Regularizer | None, point: Tree, steps: Tree) -> Tree:
    """The proximal operator for a scalar step, or for steps like `point`."""
    if regularizer is None:
        return point
    return (regularizer.scaled_prox if _is_metric(steps) else regularizer.prox)(point, steps)


@jax.jit
def prox_derivative(
    regularizer: Regularizer | None, point: Tree, steps: Tree, direction: Tree
) -> Tree:
    return jax.jvp(lambda x: prox(regularizer, x, steps), (point,), (direction,))[1]


@jax.jit
def value_and_residual(
    regularizer: Regularizer | None, point: Tree, gradient: Tree, steps: Tree
) -> tuple[Scalar, jax.Array]:
    """φ(x), and `‖x − prox(x − T∇f)‖` in the norm of T⁻¹.

    A step below the rounding error of x would read as zero, so that error is added.
    """
    dtype = trees.working_dtype(point)
    metric = steps if _is_metric(steps) else jax.tree.map(lambda _: steps, point)

    def norm(tree: Tree) -> jax.Array:
        scaled = jax.tree.map(lambda x, step: x / jnp.sqrt(step), tree, metric)
        return jnp.sqrt(reductions.dot(scaled, scaled, dtype))

    move = jax.tree.map(jnp.multiply, metric, gradient)
    if regularizer is None:
        return 0.0, norm(move)
    ahead = prox(regularizer, jax.tree.map(jnp.subtract, point, move), steps)
    residual = norm(jax.tree.map(jnp.subtract, point, ahead))
    return regularizer.value(point), residual + jnp.finfo(dtype).eps * norm(point)
