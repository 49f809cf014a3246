"""A search on disk, through Orbax.

Format 1: `fit.json` holds the format's number and what identifies the call. Each numbered folder
is a checkpoint, of which the newest is kept. It has `runs`, their records as JSON, and `arrays`,
the leaves of the `Carry`, the run's best weights and the leader's, under their numbers. Orbax
renames a checkpoint into place when it is whole, so a process may die at any point.
"""

import dataclasses
import json
import math
import os
import pathlib
from typing import Any

import jax

from polyax._base import extras, trees
from polyax._base.aliases import Tree
from polyax._fit.arrays import is_key
from polyax._fit.result import Run

FORMAT = 1
_HEADER, _DRAFT = "fit.json", "fit.json.part"
_ROUNDING = 1e-4  # by which another machine's numbers may differ


class Folder:
    """A `checkpoint_dir`.

    Attributes:
        header: What an earlier call stored to identify itself, or nothing in a new folder.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with extras.needs_extra("checkpoints"):
            import orbax.checkpoint as ocp

        self._ocp, self._path = ocp, pathlib.Path(path).expanduser().resolve()
        self._manager: Any = None
        self.header = self._read_header()

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint_dir` {self._path} {reason}. Nothing in it was changed. "
            "Name a new folder, or delete this one to start again."
        )

    def _read_header(self) -> dict[str, Any]:
        if not (self._path / _HEADER).exists():
            if self._path.is_file() or set(self._path.glob("*")) - {self._path / _DRAFT}:
                raise self._refuse("holds files that `fit` did not write")
            return {}
        try:
            header = json.loads((self._path / _HEADER).read_text())
            version = header["format"]
        except (ValueError, TypeError, KeyError):
            raise self._refuse(f"has a {_HEADER} that cannot be read") from None
        if version != FORMAT:
            raise self._refuse(f"has format {version}, and this version of Polyax reads {FORMAT}")
        return header

    def claim(self, identity: dict[str, Any]) -> None:
        """Marks a new folder as this call's, and refuses one that is another's."""
        identity = json.loads(json.dumps({"format": FORMAT} | identity))
        if not self.header:
            self._path.mkdir(parents=True, exist_ok=True)
            (self._path / _DRAFT).write_text(json.dumps(identity, indent=1))
            (self._path / _DRAFT).replace(self._path / _HEADER)
        elif differing := [k for k, v in identity.items() if not _same(v, self.header.get(k))]:
            raise self._refuse(f"is from another call, which differs in: {', '.join(differing)}")
        options = self._ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = self._ocp.CheckpointManager(self._path, options=options)

    def save(self, runs: list[Run], arrays: Tree) -> None:
        args, records = self._ocp.args, {"runs": [dataclasses.asdict(run) for run in runs]}
        self._manager.save(
            (self._manager.latest_step() or 0) + 1,
            args=args.Composite(
                runs=args.JsonSave(records), arrays=args.StandardSave(_flat(arrays))
            ),
        )

    def load(self, like: Tree) -> tuple[list[Run], Tree] | None:
        """The newest checkpoint, with the shardings of `like`."""
        if (step := self._manager.latest_step()) is None:
            return None
        args = self._ocp.args
        found = self._manager.restore(
            step,
            args=args.Composite(runs=args.JsonRestore(), arrays=args.StandardRestore(_flat(like))),
        )

        def restored(number: int, leaf: jax.Array) -> jax.Array:
            if (array := found["arrays"].get(str(number), leaf)) is not leaf and is_key(leaf):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
            return array

        leaves = [restored(*pair) for pair in enumerate(jax.tree.leaves(like))]
        runs = [Run(**_with_tuples(run)) for run in found["runs"]["runs"]]
        return runs, trees.structure(like).unflatten(leaves)

    def check_score(self, recorded: float, found: float) -> None:
        """Losses that start alike, as those of all classifiers do, differ once they are trained."""
        if not math.isclose(recorded, found, rel_tol=100 * _ROUNDING, abs_tol=1e-12):
            raise self._refuse(
                f"is from another model: its best parameters had a score of {recorded:.5g}, and "
                f"have {found:.5g} in this call"
            )

    def close(self) -> None:
        if self._manager is not None:
            self._manager.close()


def _flat(tree: Tree) -> dict[str, jax.Array]:
    """Orbax refuses an empty array."""
    leaves = enumerate(jax.tree.leaves(tree))
    return {str(i): jax.random.key_data(x) if is_key(x) else x for i, x in leaves if x.size}


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=_ROUNDING)
    return bool(ours == theirs)
