"""SAGA for a linear model, where a row's gradient is the row times one number an output."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from polyax._base import tables
from polyax._base.aliases import Scalar, Transformation
from polyax._problems.matrices import along_rows
from polyax._stages.regularization import regularize
from polyax._stages.steps import linear_step
from polyax._stages.variance import SagaState
from polyax.losses import Loss
from polyax.regularizers import Regularizer


def linear_saga(
    learning_rate: Scalar, loss: Loss, regularizer: Regularizer | None, loss_shape: tuple[int, ...]
) -> Transformation:
    """`saga` with a table of `loss_shape`: batches, their rows, and each row's outputs."""
    count, size = loss_shape[:2]

    def init(point: jax.Array) -> SagaState:
        return SagaState(tables.repeat(jnp.zeros(loss_shape[1:]), count, "SAGA"), 0 * point)

    def update(
        _: object, state: SagaState, point: jax.Array, **batch: Any
    ) -> tuple[jax.Array, SagaState]:
        slot = tables.Slot(batch["index"], count)
        old = slot.take(state.table)
        outputs, backward = jax.vjp(batch["model_fn"], point)
        weights = along_rows(batch["sample_weight"], outputs) / size
        new = weights * loss.derivative(outputs, batch["targets"])
        (change,) = backward(new - old)
        return state.mean + change, SagaState(
            slot.write(state.table, new), state.mean + change / count
        )

    estimate = optax.GradientTransformationExtraArgs(init, update)
    return optax.chain(estimate, regularize(regularizer), linear_step(learning_rate))
