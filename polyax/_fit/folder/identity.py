"""What tells one call of `fit` from another."""

import functools
import hashlib
import importlib.metadata
import pathlib
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._base.aliases import Tree
from polyax._fit.call import Call
from polyax._fit.data.feed import Feed, Source
from polyax._fit.folder import behaviour, fingerprints
from polyax._fit.folder.behaviour import Probe
from polyax._fit.folder.checkpoints import Records
from polyax._fit.folder.fingerprints import DATA_ROUNDING, Fingerprint
from polyax._fit.optimizer import Builder
from polyax._fit.search.job import Job
from polyax._fit.search.meter import Measure
from polyax._fit.search.step import Settings

# The relative errors that other kernels may bring: a start may take matrix products to make.
_ROUNDING = {
    "params": 1e-3,
    "model_state": 1e-3,
    "data": DATA_ROUNDING,
    "validation": DATA_ROUNDING,
}
_LIBRARIES = "optax", "flax", "equinox", "dm-haiku", "keras"


class Identity(NamedTuple):
    """As JSON can hold it.

    Attributes:
        settings: The arguments that are plain values.
        arrays: Those of the arguments that are arrays, for each process that has others.
        probes: The behaviour of the loss and of the metric. Earlier releases have none.
        shapes: For each of those, the shapes of the batch that was made up for it.
        probed_parts: The micro-batches in which the loss was probed.
        optimizer: A digest of the program of a user's optimizer, or None.
        environment: What may change a program or its rounding though the call is the same.
        processes: Their number.
        micro_batches: Their number, which changes the keys of a score.
        first_batch: This shows nothing else of a loader.
        initial_score: And this, nothing else of a `validation` function.
        nearby_loss: In place of `probes`, earlier releases have the first batch's near the start.
    """

    settings: Records
    arrays: dict[str, list[Fingerprint]]
    probes: dict[str, list[Probe]]
    shapes: dict[str, behaviour.Shapes]
    probed_parts: int
    optimizer: str | None
    environment: Records
    processes: int
    micro_batches: int
    first_batch: Fingerprint
    initial_score: float
    nearby_loss: float | None = None

    @classmethod
    def from_json(cls, stored: Records) -> Self:
        arrays = {name: [Fingerprint(*x) for x in own] for name, own in stored["arrays"].items()}
        probes = {name: behaviour.from_json(own) for name, own in stored.get("probes", {}).items()}
        return cls(
            settings=stored["settings"],
            arrays=arrays,
            probes=probes,
            shapes=stored["shapes"],
            probed_parts=stored.get("probed_parts") or stored["micro_batches"],
            optimizer=stored.get("optimizer"),
            environment=stored["environment"],
            processes=stored["processes"],
            micro_batches=stored["micro_batches"],
            first_batch=Fingerprint(*stored["first_batch"]),
            initial_score=stored["initial_score"],
            nearby_loss=stored.get("nearby_loss"),
        )


class Comparison(NamedTuple):
    """How a call stands to a stored one.

    Attributes:
        differences: In words, what makes it another call.
        unproved: The functions that behave alike as far as was seen, but may have changed.
        rewritten: Those of them that are known to have changed.
        other_shares: Whether other processes share the training data in another way.
    """

    differences: list[str]
    unproved: list[str]
    rewritten: list[str]
    other_shares: bool


class Probing(NamedTuple):
    """How this call's functions are probed. `shapes` and `parts` are as in `Identity`."""

    probers: dict[str, behaviour.Prober]
    shapes: dict[str, behaviour.Shapes]
    parts: int


def probing_of(call: Call, job: Job, stored: Identity | None) -> Probing:
    """As it was for `stored`, since a loader may start with any batch."""
    shapes = {"loss_fn": behaviour.shapes_of(job.data.first)}
    scored = job.judge.meter.first if call.metric is not None else None
    if scored is not None:
        shapes["metric"] = behaviour.shapes_of(scored)
    parts = call.micro_batches
    if stored is not None:
        shapes |= stored.shapes
        # Fewer parts may not fit on these devices, so forcing must get round them.
        parts = parts if call.force_resume else stored.probed_parts
    probers = {"loss_fn": behaviour.of_the_loss(job, shapes["loss_fn"], parts)}
    if scored is not None:
        metric = Measure(job.model, call.metric)
        probers["metric"] = behaviour.of_the_metric(job, metric, scored, shapes["metric"])
    return Probing(probers, shapes, parts)


def of(call: Call, job: Job, num_steps: int, initial_score: float, probing: Probing) -> Identity:
    model = job.model
    arrays = {
        "params": [fingerprints.of([model.start.trained, model.fixed])],
        "model_state": [fingerprints.of([model.start.state])],
        "data": _of_source(job, job.data.source, num_steps),
    }
    if job.judge.held_out is not None:
        arrays["validation"] = _of_source(job, job.judge.held_out.source, None)

    probes = {name: own.near(model.start, num_steps) for name, own in probing.probers.items()}
    optimizer = None
    if call.optimizer is not None:
        optimizer = _of_optimizer(Builder(call.optimizer, num_steps), job)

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
        probes=probes,
        shapes=probing.shapes,
        probed_parts=probing.parts,
        optimizer=optimizer,
        environment=_environment(job),
        processes=job.hosts.count,
        micro_batches=call.micro_batches,
        first_batch=of_batch(job.data.first),
        initial_score=initial_score,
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

    same_kernels = has_the_same_kernels(ours, theirs)
    unproved = []
    rewritten = []
    for name, probes in ours.probes.items():
        stored_probes = theirs.probes.get(name, [])
        likeness = behaviour.likeness(probes, stored_probes, same_kernels)
        if not likeness.behave_alike:
            differences.append(name)
        elif not likeness.same_program:
            unproved.append(name)
            if same_kernels and likeness.were_compared:
                rewritten.append(name)
    if same_environment and ours.optimizer != theirs.optimizer:
        differences.append("optimizer")
    return Comparison(list(dict.fromkeys(differences)), unproved, rewritten, other_shares)


def has_the_same_kernels(ours: Identity, theirs: Identity) -> bool:
    """Those of the user's functions, which no release of Polyax changes."""
    return ours.environment | {"polyax": ""} == theirs.environment | {"polyax": ""}


def _match(name: str, ours: Fingerprint, theirs: Fingerprint) -> bool:
    return ours.matches(theirs, _ROUNDING[name])


def is_first_batch(feed: Feed, stored: Identity) -> bool:
    return _match("data", of_batch(feed), stored.first_batch)


def plain_keywords(call: Call) -> Records:
    """Those of a `partial`, which can be compared whatever has become of the optimizer's code."""
    keywords = getattr(call.optimizer, "keywords", {})
    return {name: x for name, x in keywords.items() if isinstance(x, bool | int | float | str)}


def of_batch(feed: Feed) -> Fingerprint:
    return fingerprints.of([feed.batch(0)])


def _of_source(job: Job, source: Source, num_steps: int | None) -> list[Fingerprint]:
    pieces: Iterable[Tree] = source.contents(num_steps)
    own = fingerprints.of(jax.tree.map(fingerprints.own_parts, piece) for piece in pieces)
    of_all = job.hosts.gather(own)
    return [own] if all(other == own for other in of_all) else of_all


def _of_optimizer(make: Builder, job: Job) -> str:
    """A schedule or a limit may show at one step of a run alone, so no few steps can probe it."""

    def step(settings: Settings, params: Tree, state: Tree, loss: jax.Array) -> Tree:
        tx = make(settings)
        return tx.init(params), tx.update(params, state, params, value=loss)

    trained = job.model.start.trained
    loss = jax.ShapeDtypeStruct((), trees.working_dtype(trained))
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), trained)
    state = jax.eval_shape(make(job.first).init, shapes)
    return behaviour.digest(jax.jit(step).lower(job.first, shapes, state, loss))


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
