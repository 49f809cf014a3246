"""Whether the loss can rank parameters, which it can only if its gradient is its slope.

That of a policy gradient or of variational Monte Carlo is a surrogate: it is written for its
gradient, and its value says nothing of how good the parameters are.
"""

import math

import jax
import jax.numpy as jnp
import optax

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import on_host
from polyax._fit.data.feed import Feed
from polyax._fit.mean import value_of
from polyax._fit.model import gradient, parts
from polyax._fit.model.model import Weights
from polyax._fit.search.job import Job

_WAY_BACK = 0.1  # to the start, since the end of a run may be flat or lie on a kink
_LENGTHS = 1e-1, 1e-2, 1e-3, 1e-4  # of a difference, as shares of the way that the run has come
_TOLERANCE = 0.2
_ROUNDING = 100  # errors of the loss, under which a difference shows nothing


def is_surrogate(job: Job, end: Weights) -> bool:
    """Whether no central difference along the gradient, near the `end` of a run, gives its norm."""
    model = job.model

    def measured(
        start: Tree, end: Weights, fixed: list[jax.Array], feed: Feed, key: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        batch = parts.first(feed.batch(0), job.stepper.steps.micro_batches)
        point = trees.combine((_WAY_BACK, start), (1 - _WAY_BACK, end.trained))
        result = gradient.of_part(model, Weights(point, end.state), fixed, batch, key, set())
        norm = optax.tree.norm(result.slope)
        way = optax.tree.norm(optax.tree.sub(end.trained, start))

        def loss_after(length: jax.Array) -> jax.Array:
            moved = trees.combine((1, point), (length / norm, result.slope))
            outcome = model.loss(Weights(moved, end.state), fixed, batch, key)
            return trees.cast_like(value_of(outcome.entries["loss"]), norm)

        lengths = way * jnp.array(_LENGTHS, way.dtype)
        above, below = jnp.split(jax.lax.map(loss_after, jnp.concatenate([lengths, -lengths])), 2)
        loss = value_of(result.entries["loss"])
        error = _ROUNDING * float(jnp.finfo(jnp.result_type(loss)).eps) * jnp.abs(loss)
        return above - below, 2 * lengths * norm, error

    program = jax.jit(measured, compiler_options=job.stepper.compiler_options)
    results = program(model.start.trained, end, model.fixed, job.data.first, job.judge.key)
    found, expected, error = map(on_host, results)
    ratios = (found / expected)[expected > error] if error < math.inf and expected.all() else []
    errors = [abs(ratio - 1) for ratio in ratios if math.isfinite(ratio)]
    return len(errors) > 1 and min(errors) > _TOLERANCE
