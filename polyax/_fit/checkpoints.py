"""A search on disk or in a bucket, through Orbax.

`fit.json` holds the number of the layout and what identifies the call, and `batch.npz` the batch on
which the loss is recognized. Each numbered folder is a checkpoint, and the two newest are kept. In
it, `runs` has the records of the runs and each process's place in its data, as JSON. `arrays` has
the leaves of the `Carry`, of the run's best weights and of the leader's, under their numbers. It
leaves out the carry of a run that has ended, and weights that equal the leader's or the initial
ones. Layout 1 had no `batch.npz` and no places, and left nothing out.

Orbax writes in the background, and marks a checkpoint only when it is whole, so a process may die
at any point.
"""

import ast
import dataclasses
import io
import json
import os
import pathlib
import sys
import time
import warnings
import zipfile
from typing import Any, NamedTuple

import jax
import numpy as np

from polyax._base import extras, trees
from polyax._fit import findings
from polyax._fit.arrays import digest, is_key
from polyax._fit.batches import Position
from polyax._fit.hosts import Hosts
from polyax._fit.model import Weights
from polyax._fit.result import UNDER_WAY, Run
from polyax._fit.run import Carry

FORMAT = 2
_HEADER, _DRAFT, _BATCH = "fit.json", "fit.json.part", "batch.npz"
_KEPT = 2


class Moment(NamedTuple):
    """All that a search needs to go on. `carry` is None between two runs."""

    runs: list[Run]
    carry: Carry | None
    best: Weights
    leading: Weights
    position: Position


class Folder:
    """A `checkpoint_dir`, which all the processes see. The first one writes the files they share.

    Attributes:
        header: What an earlier call stored to identify itself, or nothing in a new folder.
    """

    def __init__(self, path: str | os.PathLike[str], hosts: Hosts, period: float) -> None:
        with extras.needs_extra("checkpoints"):
            import orbax.checkpoint as ocp
            from etils import epath

        if "://" not in str(path):
            path = pathlib.Path(path).expanduser().resolve()
        self._ocp, self._path, self._hosts, self._period = ocp, epath.Path(path), hosts, period
        self._writer: Any = None
        self._saved_at, self._steps = time.monotonic(), list[int]()
        self._own: set[int] = set()  # the checkpoints that this call wrote, or found to be `fit`'s
        self.header = self._read_header()
        hosts.check_same({"what `checkpoint_dir` holds": self.header})

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint_dir` {self._path} {reason}. Nothing in it was changed. "
            "Name a new folder, or delete this one to start again."
        )

    def _read_header(self) -> dict[str, Any]:
        if not (self._path / _HEADER).exists():
            if self._path.exists() and (
                not self._path.is_dir() or self._names() - {_DRAFT, _BATCH}
            ):
                raise self.refusal("holds files that `fit` did not write")
            return {}
        try:
            header = json.loads((self._path / _HEADER).read_text())
            version = header["format"]
        except (ValueError, TypeError, KeyError):
            raise self.refusal(f"has a {_HEADER} that cannot be read") from None
        if version not in range(1, FORMAT + 1):
            raise self.refusal(f"has format {version}, and this Polyax reads 1 to {FORMAT}")
        return header

    def _names(self) -> set[str]:
        return {path.name for path in self._path.iterdir()}

    def stored_batch(self) -> list[np.ndarray] | None:
        """None if its file is damaged, which must not cost the checkpoints."""
        try:
            with np.load(io.BytesIO((self._path / _BATCH).read_bytes())) as stored:
                dtypes = enumerate(stored["dtypes"].tolist())
                return [stored[f"arr_{i}"].view(jax.numpy.dtype(dtype)) for i, dtype in dtypes]
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def claim(self, identity: dict[str, Any], batch: list[np.ndarray]) -> None:
        """Marks a new folder as this call's."""
        if self._hosts.rank == 0:
            self._path.mkdir(parents=True, exist_ok=True)
            dtypes = np.array([x.dtype.name for x in batch], str)
            np.savez(content := io.BytesIO(), *batch, dtypes=dtypes)
            (self._path / _BATCH).write_bytes(content.getvalue())
            (self._path / _DRAFT).write_text(json.dumps({"format": FORMAT} | identity, indent=1))
            (self._path / _DRAFT).replace(self._path / _HEADER)
        self._hosts.gather()
        if not all(self._hosts.gather((self._path / _HEADER).exists())):
            raise ValueError(f"`checkpoint_dir` {self._path} must be one folder for all processes.")

    def _checkpointer(self) -> Any:
        if self._writer is None:
            ocp, options, handlers = self._ocp, {}, {}
            if self._hosts.count < jax.process_count():
                rank = jax.process_index()
                alone = ocp.options.MultiprocessingOptions(rank, {rank}, f"polyax{rank}")
                options = {"multiprocessing_options": alone}
                handlers = {"composite_options": ocp.handlers.CompositeOptions(**options)}
            self._writer = ocp.AsyncCheckpointer(
                ocp.CompositeCheckpointHandler(
                    runs=ocp.JsonCheckpointHandler(**options),
                    arrays=ocp.StandardCheckpointHandler(**options),
                    **handlers,
                ),
                **options,
            )
        return self._writer

    def is_due(self) -> bool:
        return self._hosts.gather(time.monotonic() - self._saved_at >= self._period)[0]

    def save(self, moment: Moment, start: Weights) -> None:
        """Returns once the arrays are off the devices."""
        self._tidy()
        same = {"best": moment.best is moment.leading, "leading": moment.leading is start}
        records: dict[str, Any] = {
            "runs": [dataclasses.asdict(run) for run in moment.runs],
            "left_out": [name for name, left_out in same.items() if left_out],
            "positions": self._hosts.gather(_stored(moment.position)),
        }
        arrays = _flat(moment.carry, moment.best, moment.leading, records["left_out"], self._blank)
        args, self._steps = self._ocp.args, [*self._steps, self._free_number()]
        self._own.add(self._steps[-1])
        items = {"arrays": args.StandardSave(arrays)} if arrays else {}
        self._checkpointer().save(
            self._path / str(self._steps[-1]),
            args=args.Composite(runs=args.JsonSave(records), **items),
        )
        self._saved_at = time.monotonic()

    def _free_number(self) -> int:
        """The next one that the user has not taken as a name."""
        number = max(self._steps, default=0) + 1
        while (self._path / str(number)).exists():
            number += 1
        return self._hosts.gather(number)[0]

    def _is_checkpoint(self, name: str) -> bool:
        return name.isdigit() and (self._path / name / "runs" / "metadata").exists()

    def _tidy(self) -> None:
        """Waits for the last checkpoint, and then removes its own but the newest that are whole."""
        if self._writer is not None:
            self._writer.wait_until_finished()
        self._steps = self._steps[-_KEPT:]
        for number in self._own - set(self._steps) if self._hosts.rank == 0 else ():
            (self._path / str(number)).rmtree(missing_ok=True)
        self._own &= set(self._steps)
        self._hosts.gather()

    def load(self, blank: Carry, start: Weights) -> Moment | None:
        """The newest checkpoint that can be read, with the shardings of `blank`."""
        self._blank, failures = blank, list[Any]()
        whole = self._ocp.utils.is_checkpoint_finalized
        self._own = {int(name) for name in self._names() if self._is_checkpoint(name)}
        steps = sorted(number for number in self._own if whole(self._path / str(number)))
        self._steps = self._hosts.gather(steps)[0]
        while self._steps:
            try:
                moment, failure = self._restore(self._steps[-1], blank, start), None
            except Exception as error:  # Orbax and TensorStore raise many kinds
                if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                    raise
                moment, failure = None, f"{type(error).__name__}: {error}"[:200]
            if not (failure := next(filter(None, self._hosts.gather(failure)), None)):
                if failures:
                    warnings.warn(
                        findings.DAMAGED.format(*failures[0], self._steps[-1]), stacklevel=4
                    )
                return moment
            failures.append((self._path / str(self._steps.pop()), failure))
        if failures:
            raise self.refusal(f"has no checkpoint that can be read ({failures[0][1]})")
        return None

    def _restore(self, step: int, blank: Carry, start: Weights) -> Moment:
        args, path, reader = self._ocp.args, self._path / str(step), self._checkpointer()
        records = reader.restore(path, args=args.Composite(runs=args.JsonRestore()))["runs"]
        runs = [Run(**_with_tuples(run)) for run in records["runs"]]
        left_out, ended = records.get("left_out", []), runs[-1].end != UNDER_WAY
        carry = None if ended and "left_out" in records else blank
        found = wanted = _flat(carry, blank.weights, blank.weights, left_out, blank)
        if wanted:
            items = args.Composite(arrays=args.StandardRestore(wanted))
            found = reader.restore(path, args=items)["arrays"]

        def restored(number: int, leaf: Any) -> Any:
            if str(number) not in wanted:
                return None if leaf.size else jax.numpy.zeros_like(leaf, device=leaf.sharding)
            bits = found[str(number)]
            return (
                jax.random.wrap_key_data(bits, impl=_implementation(leaf)) if is_key(leaf) else bits
            )

        like = blank, blank.weights, blank.weights
        leaves = [restored(*pair) for pair in enumerate(jax.tree.leaves(like))]
        carry, best, leading = trees.structure(like).unflatten(leaves)
        leading = start if "leading" in left_out else leading
        best, position = leading if "best" in left_out else best, Position()
        if not ended:
            positions, position = records.get("positions", []), Position(int(carry.step))
            if len(positions) == self._hosts.count:
                position = _position(*positions[self._hosts.rank])
        return Moment(runs, None if ended else carry, best, leading, position)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def finish(self) -> None:
        """Waits for the last checkpoint, and raises if it could not be written."""
        self._tidy()


def _flat(
    carry: Any, best: Weights, leading: Weights, left_out: list[str], blank: Carry
) -> dict[str, Any]:
    """The leaves to store, by their numbers. Orbax refuses an empty array."""
    arrays, first = {}, 0
    for name, tree in [("carry", carry), ("best", best), ("leading", leading)]:
        for i, leaf in enumerate(jax.tree.leaves(None if name in left_out else tree), first):
            if leaf.size:
                arrays[str(i)] = _bits(leaf) if is_key(leaf) else leaf
        first += len(jax.tree.leaves(blank if name == "carry" else blank.weights))
    return arrays


def _bits(key: Any) -> Any:
    if isinstance(key, jax.Array):
        return jax.random.key_data(key)
    bits = jax.eval_shape(jax.random.key_data, key)
    return jax.ShapeDtypeStruct(bits.shape, bits.dtype, sharding=key.sharding)


def _implementation(key: Any) -> Any:
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), key)
    return found[0]


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}


def _stored(position: Position) -> list[Any]:
    """A loader's state is written as a Python literal, which runs no code when it is read."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, np.generic) or not hasattr(leaf, "dtype"):
            return leaf.item() if isinstance(leaf, np.generic) else leaf
        return {"": (type(leaf).__module__, np.asarray(leaf).dtype.name, leaf.tolist())}

    try:
        ast.literal_eval(state := repr(jax.tree.map(plain, position.state)))
    except (ValueError, SyntaxError, TypeError):  # the batches are then skipped instead
        state = "None"
    last = position.last
    if last is not None and not isinstance(last, str):
        last = digest(last, whole=False)
    return [position.offset, position.epoch, state, last]


def _position(offset: int, epoch: int, state: str, last: str | None) -> Position:
    def is_array(node: Any) -> bool:
        return isinstance(node, dict) and [*node] == [""]

    def array(node: Any) -> Any:
        if not is_array(node):
            return node
        module, dtype, values = node[""]
        found = np.array(values, dtype)
        return sys.modules["torch"].from_numpy(found) if module == "torch" else found

    return Position(
        offset, epoch, jax.tree.map(array, ast.literal_eval(state), is_leaf=is_array), last
    )
