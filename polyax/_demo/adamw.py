"""The baseline: a sweep of AdamW's learning rate, in plain Optax and compiled once."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from polyax._base.aliases import Tree
from polyax._demo.tasks import Task

RATES = np.logspace(-4, -1, 7).tolist()
_WARM_UP = 0.05
_WEIGHT_DECAY = 0.01
_CHECKPOINTS = 10


class Checkpoint(NamedTuple):
    """The parameters with the lowest validation loss in the run at one peak rate."""

    validation_loss: float
    params: Tree


def sweep(task: Task, seed: int = 0) -> list[Checkpoint]:
    """One run for each rate, with a warm-up and a cosine decay, and all on the same batches."""
    steps = task.num_steps
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, int(_WARM_UP * steps), steps)
    matrices = jax.tree.map(lambda leaf: leaf.ndim == 2, task.params)

    def optimizer(rate: Any) -> optax.GradientTransformation:
        return optax.adamw(lambda t: rate * shape(t), weight_decay=_WEIGHT_DECAY, mask=matrices)

    @jax.jit
    def advance(carry: Any, rate: float, batches: Any, training: Any, validation: Any) -> Any:
        def step(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            grads = jax.grad(task.loss_fn)(params, [column[rows] for column in training])
            updates, state = optimizer(rate).update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        carry, _ = jax.lax.scan(step, carry, batches)
        return carry, task.loss_fn(carry[0], validation)

    start = task.params, jax.jit(optimizer(1.0).init)(task.params)
    stretches = _batches(task, seed)

    def run(rate: float) -> Checkpoint:
        carry = start
        best = Checkpoint(math.inf, task.params)
        for batches in stretches:
            carry, loss = advance(carry, rate, batches, task.training, task.validation)
            if float(loss) < best.validation_loss:
                best = Checkpoint(float(loss), carry[0])
        return best

    return [run(rate) for rate in RATES]


def _batches(task: Task, seed: int) -> np.ndarray:
    """The row numbers of shuffled epochs, by checkpoint and by step."""
    rng = np.random.default_rng(seed)
    length = len(task.training[0])
    needed = task.num_steps * task.batch_size
    rows = np.concatenate([rng.permutation(length) for _ in range(math.ceil(needed / length))])
    return rows[:needed].reshape(_CHECKPOINTS, -1, task.batch_size)
