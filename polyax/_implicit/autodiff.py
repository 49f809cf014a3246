"""The implicit step of any JAX model, through its JVPs and VJPs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import checks, reductions, trees
from polyax._base.aliases import Scalar, Tree
from polyax._implicit.semismooth_newton import ImplicitStep, conjugate_gradients
from polyax.losses import Loss
from polyax.losses._base import Root
from polyax.regularizers import Regularizer
from polyax.regularizers._base import check_unsplit


class Batch:
    """A batch's model, targets and weights. Its loss is the weighted mean over the first axis."""

    def __init__(
        self,
        loss: Loss,
        model_fn: Callable[[Tree], jax.Array],
        params: Tree,
        targets: Any,
        weights: Any,
    ) -> None:
        self.loss = loss
        self.targets = jnp.asarray(targets)
        self.dtype = trees.working_dtype(params)
        self._model_fn = model_fn
        self._params = params
        self.outputs, self.forward = jax.linearize(self.model, trees.widened(params))
        rows = jnp.ones_like(self.outputs[(slice(None),) + (0,) * (self.outputs.ndim - 1)])
        if weights is not None:
            if jnp.shape(weights) != rows.shape:
                raise ValueError(
                    f"`sample_weight` must have one entry for each of the {rows.size} examples, "
                    f"but has shape {jnp.shape(weights)}."
                )
            weights = checks.array_in("sample_weight", weights, checks.NONNEGATIVE)
        shares = rows if weights is None else rows * trees.cast_like(weights, rows)
        shares /= reductions.total([rows.sum()], self.dtype, None)
        self.weights = jnp.expand_dims(shares, range(1, self.outputs.ndim))

    def model(self, point: Tree) -> jax.Array:
        outputs = self._model_fn(jax.tree.map(trees.cast_like, point, self._params))
        if not getattr(outputs, "ndim", 0):
            raise ValueError(
                "`model_fn` must return one array of outputs, with the examples on its first "
                f"axis, but returned {outputs!r}."
            )
        return outputs.astype(self.dtype)

    def gradient(self, point: Tree) -> Tree:
        outputs, backward = jax.vjp(self.model, trees.widened(point))
        return backward(self.weights * self.loss.derivative(outputs, self.targets))[0]


class ModelStep(ImplicitStep[jax.Array]):
    def __init__(
        self, batch: Batch, params: Tree, prox: Callable[[Tree, Scalar], Tree], rate: jax.Array
    ) -> None:
        start = trees.widened(params)
        super().__init__(batch.loss, start, batch.outputs, batch.targets, batch.weights)
        self._batch = batch
        self._prox = prox
        self._rate = rate
        self._transpose = jax.linear_transpose(batch.forward, start)

    def forward(self, direction: Tree) -> jax.Array:
        return self._batch.forward(direction)

    def backward(self, duals: jax.Array) -> Tree:
        return self._transpose(duals)[0]

    def scale(self, gradient: Tree, power: int = 1) -> Tree:
        # A rate of 0 moves nothing, and any norm will do to measure that.
        factor = self._rate if power > 0 else 1 / jnp.where(self._rate == 0, 1, self._rate)
        return trees.combine((factor, gradient))

    def prox(self, point: Tree) -> Tree:
        return self._prox(point, self._rate)

    def dot(self, left: Tree, right: Tree) -> jax.Array:
        return reductions.dot(left, right, self._batch.dtype)

    def newton_direction(self, point: Tree, root: Root, target: jax.Array) -> jax.Array:
        _, jacobian = jax.linearize(self.prox, point)

        def times(duals: jax.Array) -> jax.Array:
            move = jacobian(self.scale(self.backward(root.times(duals))))
            return duals + root.transposed_times(self.forward(move))

        limit = min(4 * target.size, 500)
        return conjugate_gradients(times, target, self.dot, tolerance=1e-3, max_iterations=limit)


def masked_prox(regularizer: Regularizer | None, chosen: Tree) -> Callable[[Tree, Scalar], Tree]:
    """The proximal operator of a regularizer that sees only the `chosen` leaves."""

    def prox(point: Tree, step: Scalar) -> Tree:
        if regularizer is None:
            return point
        seen = jax.tree.map(lambda keep, x: x if keep else None, chosen, point)
        for axes in reductions.split_axes(jax.tree.leaves(seen), None):
            check_unsplit(regularizer, axes)
        moved = regularizer.prox(seen, step)
        return jax.tree.map(lambda keep, x, y: y if keep else x, chosen, point, moved)

    return prox
