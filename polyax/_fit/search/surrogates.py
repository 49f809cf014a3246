"""Whether the loss can rank parameters, which it can only if its gradient is its slope.

That of a policy gradient or of variational Monte Carlo is a surrogate: it is written for its
gradient, and its value says nothing of how good the parameters are.
"""

import functools
import math
from typing import NamedTuple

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


class _Reading(NamedTuple):
    """The loss and its gradient at one point, and the length of the run's way."""

    loss: jax.Array
    slope: Tree
    norm: jax.Array
    way: jax.Array


def is_surrogate(job: Job, end: Weights) -> bool:
    """Whether no central difference along the gradient, near the `end` of a run, gives its norm."""
    model = job.model

    @functools.partial(jax.jit, compiler_options=job.stepper.compiler_options)
    def read(
        ends: tuple[Weights, Weights],
        fixed: list[jax.Array],
        feed: Feed,
        key: jax.Array,
        direction: Tree,
        size: float,
    ) -> _Reading:
        start, end = ends
        batch = parts.first(feed.batch(0), job.stepper.steps.micro_batches)
        terms = (_WAY_BACK, start.trained), (1 - _WAY_BACK, end.trained), (size, direction)
        point = end._replace(trained=trees.combine(*terms))
        result = gradient.of_part(model, point, fixed, batch, key, set())
        way = optax.tree.norm(optax.tree.sub(end.trained, start.trained))
        loss = value_of(result.entries["loss"])
        return _Reading(loss, result.slope, optax.tree.norm(result.slope), way)

    along = functools.partial(read, (model.start, end), model.fixed, job.data.first, job.judge.key)
    centre = along(end.trained, 0.0)
    norm = float(on_host(centre.norm))
    rounding = _ROUNDING * float(jnp.finfo(centre.loss.dtype).eps * abs(on_host(centre.loss)))
    mismatches = 0
    for share in _LENGTHS:
        length = share * float(on_host(centre.way))
        expected = 2 * length * norm
        if not rounding < expected < math.inf:
            continue
        above = float(on_host(along(centre.slope, length / norm).loss))
        below = float(on_host(along(centre.slope, -length / norm).loss))
        if math.isclose(above - below, expected, rel_tol=_TOLERANCE):
            return False
        mismatches += math.isfinite(above - below)
    return mismatches > 1
