"""Whether the loss can rank parameters, which it can only if its gradient is its slope.

That of a policy gradient or of variational Monte Carlo is a surrogate: it is written for its
gradient, and its value says nothing of how good the parameters are. The difference is taken over a
whole run, since over a short step no sampled action changes and rounding shows.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from polyax._base import trees
from polyax._fit.arrays import on_host
from polyax._fit.data.feed import Feed
from polyax._fit.mean import value_of
from polyax._fit.model import gradient, parts
from polyax._fit.model.model import Weights
from polyax._fit.search.job import Job

_PIECES = 8  # of the line from the start to the end
_TOLERANCE = 2.0  # the factor by which a true loss may miss the fall that its slopes allow
_ROUNDING = 0.1  # of the loss, under which a fall may be lost in half precision


def is_surrogate(job: Job, end: Weights) -> bool:
    """Whether the slopes on the way to the `end` of a run promise a fall that the loss lacks."""
    model = job.model

    @functools.partial(jax.jit, compiler_options=job.stepper.compiler_options)
    def loss_and_slope(
        start: Weights,
        end: Weights,
        fixed: list[jax.Array],
        feed: Feed,
        key: jax.Array,
        share: float,
    ) -> jax.Array:
        batch = parts.first(feed.batch(0), job.stepper.steps.micro_batches)
        way = optax.tree.sub(end.trained, start.trained)
        point = end._replace(trained=trees.combine((1, start.trained), (share, way)))
        result = gradient.of_part(model, point, fixed, batch, key, set())
        slope = sum(jax.tree.leaves(jax.tree.map(lambda g, x: jnp.sum(g * x), result.slope, way)))
        return jnp.stack([trees.widen(value_of(result.entries["loss"])), slope])

    arguments = model.start, end, model.fixed, job.data.first, job.judge.key
    shares = np.linspace(0, 1, _PIECES + 1).tolist()
    losses, slopes = np.transpose([on_host(loss_and_slope(*arguments, x)) for x in shares])
    # In each piece, the slope is taken to lie between those at its ends.
    least_fall = -np.maximum(slopes[:-1], slopes[1:]).mean()
    most_fall = -np.minimum(slopes[:-1], slopes[1:]).mean()
    fall = losses[0] - losses[-1]
    if not least_fall > _ROUNDING * abs(losses[-1]) or not np.isfinite(fall + most_fall):
        return False
    return not least_fall / _TOLERANCE <= fall <= most_fall * _TOLERANCE
