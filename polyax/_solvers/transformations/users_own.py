"""A user's own transformation as the method."""

import math
from typing import Any

import jax
import numpy as np
import optax

from polyax._accelerated.boosted_saga import BsSagaState
from polyax._optimizers.moving_target import TargetState
from polyax._problems.batches import deal
from polyax._problems.problem import Evaluation, Objective
from polyax._solvers.options import Epochs, Options
from polyax._solvers.transformations import compiled
from polyax._solvers.transformations.recipes import BATCH_SIZE
from polyax._stages.variance import SagaState


def _itself(tx: optax.GradientTransformation) -> optax.GradientTransformation:
    return tx


def _count(state: optax.OptState, rows: int, batch_size: int | None) -> int:
    """The number of batches, which a table in the state decides if there is one."""

    def has_table(node: object) -> bool:
        return isinstance(node, SagaState | BsSagaState | TargetState)

    holders = filter(has_table, jax.tree.leaves(state, is_leaf=has_table))
    lengths = {column.shape[0] for node in holders for column in jax.tree.leaves(node.table)}
    asked = math.ceil(rows / (batch_size or BATCH_SIZE))
    count = max(lengths, default=asked)
    if count > rows or (batch_size and count != asked):
        raise ValueError(
            f"The optimizer has a table for {count} batches, but the {rows} rows make "
            f"{asked if batch_size else f'at most {rows}'}."
        )
    return count


def run(
    tx: optax.GradientTransformation, problem: Objective, start: Evaluation, options: Options
) -> Epochs:
    if options.learning_rate is not None:
        raise ValueError("`learning_rate` is for named methods. Give it to your optimizer instead.")
    weights = problem.weights
    fixed = (("tx", tx),)
    state = jax.eval_shape(tx.init, start.point)
    copies = (weights > 0).astype(np.int64)
    count = _count(state, int(copies.sum()), options.batch_size)
    batches = problem.batches(*deal(weights, copies, count, options.rng))

    own: list[Any] = []
    recipe = compiled.Recipe(_itself, {}, fixed, problem.regularizer)
    jax.eval_shape(
        lambda batches, *carry: recipe.step(batches, 0, *carry, _on_regularizer=own.append),
        *(batches, start.point, state),
    )
    if own and problem.intercept:
        raise ValueError(
            "The optimizer's own regularizer would apply to the intercept too. Leave it out of the "
            "optimizer, or name the method, which then gets the problem's regularizer."
        )
    recipe = compiled.Recipe(_itself, {}, fixed, None if own else problem.regularizer)
    return compiled.epochs(problem, start, recipe, batches, options.rng)
