"""A user's function, known by what it computes on a few batches near some parameters.

For the loss, that includes the gradient and the next model state. Each array counts by its norm and
by its product with a fixed pattern.
"""

import hashlib
import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key, on_host
from polyax._fit.data.feed import Feed, kind_of
from polyax._fit.folder import fingerprints
from polyax._fit.folder.fingerprints import Fingerprint
from polyax._fit.mean import value_of
from polyax._fit.model import gradient
from polyax._fit.model.model import Weights
from polyax._fit.search.job import Job
from polyax._fit.search.meter import Measure
from polyax._fit.search.scoring import disturbed, pattern

_SAME_KERNELS = 1e-6  # the share by which a number may differ in the same environment
_OTHER_KERNELS = 3e-2
_NOISE = 1e-2  # of the largest norm, under which an array may consist of rounding errors
_FEW = 6  # batches, and shapes of a batch
_EARLY = 7  # steps, at which a term that warms up has begun and not ended

Shapes = list[list[int]]


class Probe(NamedTuple):
    """What a function gave for one batch.

    Attributes:
        batch: Its fingerprint.
        program: A digest of what JAX made of the function for it.
        values: The function's value, for each reading of the clocks.
        arrays: For each of those, the norm and the product of every array.
    """

    batch: Fingerprint
    program: str
    values: list[float]
    arrays: list[list[list[float]]]

    def agrees_with(self, other: "Probe", tolerance: float) -> bool:
        if np.shape(self.arrays) != np.shape(other.arrays):
            return False
        ours = np.reshape(self.arrays, (len(self.values), -1, 2))
        theirs = np.reshape(other.arrays, ours.shape)
        norms = np.nan_to_num(ours[..., :1], posinf=0)
        allowed = tolerance * (norms + _NOISE * norms.max(axis=1, keepdims=True, initial=0))
        same_arrays = np.isclose(ours, theirs, rtol=0, atol=allowed, equal_nan=True).all()
        same_values = np.allclose(self.values, other.values, rtol=tolerance, atol=0, equal_nan=True)
        return bool(same_arrays and same_values)


class Likeness(NamedTuple):
    """Of two functions, on the batches that both were given."""

    were_compared: bool
    behave_alike: bool
    same_program: bool


def likeness(ours: list[Probe], theirs: list[Probe], same_environment: bool) -> Likeness:
    """A changed program must give the same numbers, unless it may also have other kernels."""
    pairs = [
        (own, stored)
        for own, stored in itertools.product(ours, theirs)
        if own.batch.matches(stored.batch, fingerprints.DATA_ROUNDING)
    ]
    same_program = bool(pairs) and all(own.program == stored.program for own, stored in pairs)
    tolerance = _SAME_KERNELS if same_environment and not same_program else _OTHER_KERNELS
    behave_alike = all(own.agrees_with(stored, tolerance) for own, stored in pairs)
    return Likeness(bool(pairs), behave_alike, same_program)


def digest(program: jax.stages.Lowered) -> str:
    return hashlib.sha256(program.as_text().encode()).hexdigest()[:16]


def shapes_of(feed: Feed) -> Shapes:
    batch = jax.eval_shape(lambda feed: feed.batch(0), feed)
    return [list(leaf.shape) for leaf in jax.tree.leaves(batch)]


def of_the_loss(job: Job, shapes: Shapes, micro_batches: int) -> "Prober":
    def computed(weights: Weights, fixed: list[jax.Array], batch: Tree, key: jax.Array) -> Tree:
        result = gradient.of_batch(job.model, weights, fixed, batch, key, micro_batches)
        arrays = [x for x in jax.tree.leaves((result.slope, result.state)) if not is_key(x)]
        return value_of(result.entries["loss"]), jnp.stack(list(map(_summary, arrays)))

    batches = [*_made_up(job, job.data.first, shapes), *_of_each_kind(job)]
    return Prober(job, jax.jit(computed), batches)


def of_the_metric(job: Job, measure: Measure, first: Feed, shapes: Shapes) -> "Prober":
    def computed(weights: Weights, fixed: list[jax.Array], batch: Tree, key: jax.Array) -> Tree:
        return value_of(measure.of_part(weights, fixed, batch, key)["loss"]), jnp.zeros((0, 2))

    return Prober(job, jax.jit(computed), [*_made_up(job, first, shapes), first.batch(0)])


def _summary(array: jax.Array) -> jax.Array:
    array = trees.widen(array)
    return jnp.stack([jnp.sqrt(jnp.sum(array**2)), jnp.sum(array * pattern(array))])


class Prober(NamedTuple):
    """A function of the weights, the fixed arrays, a batch and a key, and the batches to try."""

    job: Job
    program: jax.stages.Wrapped
    batches: list[Tree]

    def near(self, weights: Weights, steps_later: int = 0) -> list[Probe]:
        """With the clocks a few steps on, and `steps_later`. A random function has no probes."""
        model = self.job.model
        near = disturbed(weights)
        readings = (_EARLY, steps_later) if model.clocks.read else (0,)
        points = [_wound_on(near, model.clocks.read, steps) for steps in readings]

        def probe(batch: Tree) -> Probe:
            arguments = model.fixed, batch, self.job.judge.key
            results = [self.program(point, *arguments) for point in points]
            return Probe(
                batch=fingerprints.of([batch]),
                program=digest(self.program.lower(near, *arguments)),
                values=[float(on_host(value)) for value, _ in results],
                arrays=[on_host(arrays).tolist() for _, arrays in results],
            )

        probes = list(map(probe, self.batches))
        return probes if probe(self.batches[-1]).agrees_with(probes[-1], _OTHER_KERNELS) else []


def from_json(stored: list[list]) -> list[Probe]:
    return [Probe(Fingerprint(*batch), *rest) for batch, *rest in stored]


def _wound_on(weights: Weights, clocks: frozenset[int], steps: int) -> Weights:
    state = [
        entry + np.array(steps).astype(entry.dtype) if number in clocks else entry
        for number, entry in enumerate(weights.state)
    ]
    return weights._replace(state=state)


def _of_each_kind(job: Job) -> Iterator[Tree]:
    """The first few batches, and one of each structure. Of a loader, only the first is known."""
    kinds = job.data.kinds()
    if kinds is None:
        yield job.data.first.batch(0)
        return
    yield from (feed.batch(0) for feed in job.data.feeds(_FEW))
    structures: set[Hashable] = {trees.structure(job.data.first.arrays)}
    first_kind = kind_of(job.data.first.arrays)
    for number, feed in enumerate(kinds):
        is_new = kind_of(feed.arrays) != first_kind
        if is_new and (number < _FEW or trees.structure(feed.arrays) not in structures):
            structures.add(trees.structure(feed.arrays))
            yield feed.batch(0)


def _made_up(job: Job, first: Feed, shapes: Shapes) -> list[Tree]:
    """A batch of these shapes that is the same in every call, whichever a loader starts with.

    Its integers are 0 or 1, and its other numbers lie between those.
    """
    own_shapes = shapes_of(first)
    if list(map(len, shapes)) != list(map(len, own_shapes)):
        return []  # a loader of several kinds of batch has started with another kind
    batch = first.batch(0)
    if shapes != own_shapes:
        pairs = zip(jax.tree.leaves(batch), shapes, strict=True)
        leaves = [leaf if is_key(leaf) else np.zeros(shape, leaf.dtype) for leaf, shape in pairs]
        batch = job.data.layout.deliver(Feed(trees.structure(batch).unflatten(leaves))).batch(0)

    def filled(leaf: jax.Array) -> jax.Array:
        if is_key(leaf):
            return leaf
        shares = 0.5 + 0.4 * pattern(jnp.zeros_like(leaf, jnp.float32))
        is_real = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.astype(shares if is_real else shares.round(), leaf.dtype)

    return [jax.jit(lambda batch: jax.tree.map(filled, batch))(batch)]
