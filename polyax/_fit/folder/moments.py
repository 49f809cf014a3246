"""What a checkpoint holds of a `Moment`.

Its records are those of the runs, and each process's place in its data. Its arrays are the leaves
of each field of the `Carry`, of the run's best weights and of the leader's, named as in
"optimizer-12". It leaves out the carry of a run that has ended and does not lead, and weights that
equal the leader's or the initial ones.
"""

import ast
import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import states, trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key
from polyax._fit.data.feed import Position
from polyax._fit.folder import checkpoints, released
from polyax._fit.folder.checkpoints import Path, Records
from polyax._fit.hosts import Hosts
from polyax._fit.result import UNDER_WAY, Run
from polyax._fit.search.job import Job
from polyax._fit.search.standing import Moment, Progress
from polyax._fit.search.step import Carry

_LAYOUT = 3
ENDS_THE_LEADER = "ends_the_leader"
PROBES = "probes"  # of the loss near the best weights, once their run has ended


def _left_out(moment: Moment) -> list[str]:
    same = {"best": moment.best is moment.leading, "leading": moment.leading is moment.start}
    return [part for part, is_same in same.items() if is_same]


def records(moment: Moment, hosts: Hosts) -> Records:
    position = Position() if moment.progress is None else moment.progress.position
    return {
        "format": _LAYOUT,
        "runs": [dataclasses.asdict(run) for run in moment.runs],
        "left_out": _left_out(moment),
        "positions": hosts.gather(_stored_position(position)),
        "state_format": states.VERSION,
        "num_steps": moment.num_steps,
        "is_extended": moment.is_extended,
        "is_unranked": moment.is_unranked,
        "is_over": moment.is_over,
        ENDS_THE_LEADER: moment.progress is not None and moment.runs[-1].end != UNDER_WAY,
    }


def ends_the_leader(checkpoint: Path) -> bool:
    try:
        return bool(checkpoints.read_records(checkpoint).get(ENDS_THE_LEADER))
    except (ValueError, AttributeError):  # it is damaged
        return False


def arrays(moment: Moment) -> dict[str, jax.Array]:
    parts = {} if moment.progress is None else moment.progress.carry._asdict()
    parts |= {"best": moment.best, "leading": moment.leading}
    return {
        f"{part}-{number}": jax.random.key_data(leaf) if is_key(leaf) else leaf
        for part, tree in parts.items()
        if part not in _left_out(moment)
        for number, leaf in enumerate(jax.tree.leaves(tree))
        if leaf.size  # Orbax refuses an empty array
    }


def read(checkpoint: Path, job: Job, with_an_ended_run: bool = False) -> Moment:
    """With the shardings that this call's arrays have. `num_steps` is 0 if it was not recorded."""
    stored = checkpoints.read_records(checkpoint)
    runs = [_run(record) for record in stored["runs"]]
    goes_on = runs[-1].end == UNDER_WAY or with_an_ended_run
    blank = job.stepper_of(runs[-1]).blank
    state_format = stored.get("state_format", 5)  # which was the last not to be recorded
    is_released = state_format < states.VERSION
    shapes = checkpoints.read_shapes(checkpoint, blank.step.sharding) if is_released else {}
    if stored.get("format") == _LAYOUT:
        has_carry = goes_on or stored.get(ENDS_THE_LEADER)  # Orbax reads all of its arrays or none
        parts = blank._asdict() if has_carry else {}
        if has_carry and is_released:
            parts["optimizer"] = released.optimizer_of_layout_3(blank, shapes, state_format)
        parts |= {"best": blank.weights, "leading": blank.weights}
        parts = {part: tree for part, tree in parts.items() if part not in stored["left_out"]}
        names = {
            part: [f"{part}-{number}" for number in range(len(jax.tree.leaves(tree)))]
            for part, tree in parts.items()
        }
        parts = _read_parts(checkpoint, parts, names)
    else:
        stored = released.current_records(stored)
        parts, names = released.parts_of(stored, blank, shapes)
        parts = _read_parts(checkpoint, parts, names)
    if is_released:
        parts = released.current_parts(parts, blank, job)

    leading = parts.pop("leading", job.model.start)
    moment = Moment(
        runs=runs,
        start=job.model.start,
        best=parts.pop("best", leading),
        leading=leading,
        progress=None,
        num_steps=stored.get("num_steps", 0),
        is_extended=stored.get("is_extended", False),
        is_unranked=stored.get("is_unranked", False),
        is_over=stored.get("is_over", False),
    )
    if not goes_on:
        return moment
    carry = Carry(**parts)
    position = Position(int(carry.step))
    if len(stored["positions"]) == job.hosts.count:
        position = _position(*stored["positions"][job.hosts.rank])
    return moment._replace(progress=Progress(carry, position))


def _read_parts(
    checkpoint: Path, blanks: Mapping[str, Tree], names: Mapping[str, list[str]]
) -> dict[str, Tree]:
    leaves = {
        name: leaf
        for part, tree in blanks.items()
        for name, leaf in zip(names[part], jax.tree.leaves(tree), strict=True)
    }
    wanted = {name: _as_stored(leaf) for name, leaf in leaves.items() if leaf.size}
    stored = checkpoints.read_arrays(checkpoint, wanted)

    def restored(name: str) -> jax.Array:
        leaf = leaves[name]
        if not leaf.size:
            return jnp.zeros_like(leaf, device=leaf.sharding)
        if is_key(leaf):
            return jax.random.wrap_key_data(stored[name], impl=_generator_of(leaf))
        return stored[name]

    return {
        part: trees.structure(tree).unflatten(map(restored, names[part]))
        for part, tree in blanks.items()
    }


def _as_stored(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    if not is_key(leaf):
        return leaf
    bits = jax.eval_shape(jax.random.key_data, leaf)
    return jax.ShapeDtypeStruct(bits.shape, bits.dtype, sharding=leaf.sharding)


def _generator_of(key: jax.ShapeDtypeStruct) -> Any:
    """`key_impl` takes an array or a tracer, and no shape."""
    generators = []
    jax.eval_shape(lambda traced: generators.append(jax.random.key_impl(traced)), key)
    return generators[0]


def _run(record: Records) -> Run:
    fields: Records = {name: tuple(x) if isinstance(x, list) else x for name, x in record.items()}
    return Run(**fields)


def _stored_position(position: Position) -> list[object]:
    """A loader's state is written as a Python literal, which runs no code when it is read."""

    def plain(leaf: Any) -> object:
        if isinstance(leaf, np.generic):
            return leaf.item()
        if hasattr(leaf, "dtype"):
            return {"": (type(leaf).__module__, np.asarray(leaf).dtype.name, leaf.tolist())}
        return leaf

    try:
        state = repr(jax.tree.map(plain, position.state))
        ast.literal_eval(state)
    except (ValueError, SyntaxError, TypeError):  # the loader is then read again instead
        state = "None"
    return [position.offset, position.epoch, state, position.landmarks()]


def _position(offset: int, epoch: int, state: str, landmarks: list[str]) -> Position:
    def is_array(node: object) -> bool:
        return isinstance(node, dict) and list(node) == [""]

    def original(node: Any) -> object:
        if not is_array(node):
            return node
        module, dtype, values = node[""]
        array = np.array(values, dtype)
        return sys.modules["torch"].from_numpy(array) if module == "torch" else array

    loaded = jax.tree.map(original, ast.literal_eval(state), is_leaf=is_array)
    return Position(offset, epoch, loaded, landmarks.copy)
