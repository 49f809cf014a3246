"""What tells one call of `fit` from another."""

import functools
import hashlib
import importlib.metadata
import pathlib
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key
from polyax._fit.call import Call
from polyax._fit.data.feed import Feed, Source
from polyax._fit.folder import fingerprints, traces
from polyax._fit.folder.checkpoints import Records
from polyax._fit.folder.fingerprints import Fingerprint
from polyax._fit.folder.traces import Trace
from polyax._fit.model.model import Weights
from polyax._fit.optimizer import Builder
from polyax._fit.search.job import Job
from polyax._fit.search.meter import Measure
from polyax._fit.search.scoring import disturbed, finite
from polyax._fit.search.step import Settings

# The relative errors that other kernels may bring: a start may take matrix products to make.
_ROUNDING = {"params": 1e-3, "model_state": 1e-3, "data": 2e-6, "validation": 2e-6}
_LIBRARIES = "optax", "flax", "equinox", "dm-haiku", "keras"


class Identity(NamedTuple):
    """As JSON can hold it.

    Attributes:
        settings: The arguments that are plain values.
        arrays: Those of the arguments that are arrays, for each process that has others.
        functions: The traces of the arguments that are functions.
        shapes: For those of a batch, the shapes on which they were traced.
        environment: What may change a trace though the call is the same.
        processes: Their number.
        micro_batches: Their number, which changes the keys of a score.
        first_batch: This shows nothing else of a loader.
        initial_score: And this, nothing else of a `validation` function.
        nearby_loss: That of the first batch near the start, for when traces cannot be compared.
    """

    settings: Records
    arrays: dict[str, list[Fingerprint]]
    functions: dict[str, Trace]
    shapes: dict[str, list[list[int]]]
    environment: Records
    processes: int
    micro_batches: int
    first_batch: Fingerprint
    initial_score: float
    nearby_loss: float

    @classmethod
    def from_json(cls, stored: Records) -> Self:
        arrays = {name: [Fingerprint(*x) for x in own] for name, own in stored["arrays"].items()}
        functions = {
            name: Trace(graph, numbers, Fingerprint(*constants))
            for name, (graph, numbers, constants) in stored["functions"].items()
        }
        typed: Records = {
            "arrays": arrays,
            "functions": functions,
            "first_batch": Fingerprint(*stored["first_batch"]),
        }
        return cls(**stored | typed)


class Comparison(NamedTuple):
    """How a call stands to a stored one.

    Attributes:
        differences: In words, what makes it another call.
        undecided: The functions that other software or devices have traced in another way.
        other_shares: Whether other processes share the training data in another way.
    """

    differences: list[str]
    undecided: list[str]
    other_shares: bool


def of(
    call: Call, job: Job, num_steps: int, initial_score: float, stored: Identity | None
) -> Identity:
    """A function is traced on the shapes in `stored`, since a loader may start with any batch."""
    model = job.model
    arrays = {
        "params": [fingerprints.of([model.start.trained, model.fixed])],
        "model_state": [fingerprints.of([model.start.state])],
        "data": _of_source(job, job.data.source, num_steps),
    }
    if job.judge.held_out is not None:
        arrays["validation"] = _of_source(job, job.judge.held_out.source, None)

    measures = {"loss_fn": (Measure(model, train=True), job.data.first)}
    if job.judge.meter.first is not None and call.metric is not None:
        measures["metric"] = (Measure(model, call.metric), job.judge.meter.first)
    functions = {}
    shapes = {}
    for name, (measure, feed) in measures.items():
        own_shapes = [list(x.shape) for x in jax.tree.leaves(jax.eval_shape(_first_batch, feed))]
        shapes[name] = own_shapes if stored is None else stored.shapes.get(name, own_shapes)
        if list(map(len, shapes[name])) != list(map(len, own_shapes)):
            continue  # a loader of several kinds of batch has started with another kind
        if shapes[name] != own_shapes:
            feed = _reshaped(job, feed, shapes[name])
        functions[name] = _of_measure(measure, feed)
    if call.optimizer is not None:
        functions["optimizer"] = _of_optimizer(Builder(call.optimizer, num_steps), job)

    return Identity(
        settings={
            "num_steps": num_steps,
            "key": call.keys().seed,
            "batch_size": call.batch_size,
            "frozen": model.frozen,
            "leaves": call.leaves and [[path, dict(own)] for path, own in call.leaves.items()],
            "optimizer": call.optimizer is None,
            "the arguments of the optimizer": plain_keywords(call),
            "metric": call.metric is None,
            "validation": [job.judge.function is None, job.judge.held_out is None],
        },
        arrays=arrays,
        functions=functions,
        shapes=shapes,
        environment=_environment(job),
        processes=job.hosts.count,
        micro_batches=call.micro_batches,
        first_batch=of_batch(job.data.first),
        initial_score=initial_score,
        nearby_loss=finite(job.judge.training_loss(disturbed(model.start), [job.data.first])),
    )


def compare(ours: Identity, theirs: Identity) -> Comparison:
    differences = [name for name, own in ours.settings.items() if own != theirs.settings.get(name)]
    same_environment = ours.environment == theirs.environment
    other_shares = False
    for name, own in ours.arrays.items():
        stored = theirs.arrays.get(name, [])
        if len(own) == len(stored) and all(map(functools.partial(_match, name), own, stored)):
            continue
        shared_otherwise = ours.processes != theirs.processes or (
            len(own) > 1 and ours.environment["devices"] != theirs.environment["devices"]
        )
        if name in ("data", "validation") and shared_otherwise:
            other_shares |= name == "data"
        else:
            differences.append(name)

    undecided = []
    for name in sorted(ours.functions.keys() & theirs.functions.keys()):
        own_trace = ours.functions[name]
        stored_trace = theirs.functions[name]
        if own_trace.graph != stored_trace.graph and not same_environment:
            undecided.append(name)
        elif not own_trace.matches(stored_trace):
            differences.append(_with_the_numbers(name, own_trace, stored_trace))
    return Comparison(list(dict.fromkeys(differences)), undecided, other_shares)


def _match(name: str, ours: Fingerprint, theirs: Fingerprint) -> bool:
    return ours.matches(theirs, _ROUNDING[name])


def is_first_batch(feed: Feed, stored: Identity) -> bool:
    return _match("data", of_batch(feed), stored.first_batch)


def _with_the_numbers(name: str, ours: Trace, theirs: Trace) -> str:
    earlier = ", ".join(theirs.numbers_beyond(ours))
    now = ", ".join(ours.numbers_beyond(theirs))
    if earlier and now:
        return f"{name} (it had {earlier}, and has {now})"
    return name


def plain_keywords(call: Call) -> Records:
    """Those of a `partial`, which can be compared whatever has become of the optimizer's code."""
    keywords = getattr(call.optimizer, "keywords", {})
    return {name: x for name, x in keywords.items() if isinstance(x, bool | int | float | str)}


def _first_batch(feed: Feed) -> Tree:
    return feed.batch(0)


def of_batch(feed: Feed) -> Fingerprint:
    return fingerprints.of([feed.batch(0)])


def _of_source(job: Job, source: Source, num_steps: int | None) -> list[Fingerprint]:
    pieces: Iterable[Tree] = source.contents(num_steps)
    own = fingerprints.of(jax.tree.map(fingerprints.own_parts, piece) for piece in pieces)
    of_all = job.hosts.gather(own)
    return [own] if all(other == own for other in of_all) else of_all


def _reshaped(job: Job, feed: Feed, shapes: list[list[int]]) -> Feed:
    """A batch of zeros like that of the feed, but of these shapes."""
    batch = feed.batch(0)
    leaves = [
        leaf if is_key(leaf) else np.zeros(shape, leaf.dtype)
        for leaf, shape in zip(jax.tree.leaves(batch), shapes, strict=True)
    ]
    return job.data.layout.deliver(Feed(trees.structure(batch).unflatten(leaves)))


def _of_measure(measure: Measure, feed: Feed) -> Trace:
    def result(weights: Weights, fixed: list[jax.Array], batch: Tree, key: jax.Array) -> Tree:
        if measure.metric is not None:
            return measure.of_part(weights, fixed, batch, key)["loss"]
        outcome = measure.model.loss(weights, fixed, batch, key)
        return outcome.entries["loss"], outcome.state

    model = measure.model
    batch = jax.eval_shape(_first_batch, feed)
    return traces.of(result, model.start, model.fixed, batch, jax.random.key(0))


def _of_optimizer(make: Builder, job: Job) -> Trace:
    def step(settings: Settings, params: Tree, gradient: Tree, loss: jax.Array) -> Tree:
        tx = make(settings)
        return tx.update(gradient, tx.init(params), params, value=loss)

    trained = job.model.start.trained
    loss = jax.ShapeDtypeStruct((), trees.working_dtype(trained))
    made_by = f"{_own_source()} {_version('optax')}"
    return traces.of(step, job.first, trained, trained, loss, made_by=made_by)


@functools.cache
def _own_source() -> str:
    """Unlike the number of a version, it also tells apart the commits between two releases."""
    hasher = hashlib.sha256()
    for path in sorted(pathlib.Path(__file__).parents[2].rglob("*.py")):
        hasher.update(path.read_bytes())
    return hasher.hexdigest()[:16]


def _version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


def _environment(job: Job) -> Records:
    layout = job.data.layout
    mesh = None if layout.mesh is None else dict(layout.mesh.shape)
    return {name: _version(name) for name in _LIBRARIES} | {
        "jax": jax.__version__,
        "polyax": _own_source(),
        "devices": f"{jax.device_count()} {layout.device.device_kind}, {mesh}",
        "float": jnp.result_type(float).name,
    }
