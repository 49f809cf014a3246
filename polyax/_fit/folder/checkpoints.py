"""Numbered checkpoints of some records and some arrays, through Orbax.

A thread writes each in the background. The records come last and mark it as whole, so a process may
die at any point. Orbax's `CheckpointManager` is not used: when a write fails in one process, it
holds all of them at a barrier, and hides the error until that times out.
"""

import json
import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from polyax._base import versions
from polyax._fit.hosts import Hosts

Path: TypeAlias = Any  # of `etils.epath`, which comes with Orbax
Records: TypeAlias = dict[str, Any]  # what JSON can hold

_KEPT = 2
_POLL = 0.02  # seconds
# Orbax refuses the arrays of a process that trains by itself under `jax.distributed`.
_OWN_ARRAYS = "arrays.npz"


def _records_of(checkpoint: Path) -> Path:
    return checkpoint / "runs" / "metadata"


def _numbered(folder: Path) -> list[Path]:
    paths = [path for path in folder.iterdir() if path.name.isdigit()] if folder.exists() else []
    return sorted((path for path in paths if path.is_dir()), key=lambda path: int(path.name))


def find(folder: Path) -> list[Path]:
    """The checkpoints in a folder that have their records, from the oldest to the newest."""
    return [path for path in _numbered(folder) if _records_of(path).exists()]


def read_records(checkpoint: Path) -> Records:
    return json.loads(_records_of(checkpoint).read_text())


def read_arrays(
    checkpoint: Path, wanted: Mapping[str, jax.ShapeDtypeStruct]
) -> dict[str, jax.Array]:
    """With the shardings of `wanted`. No process waits for another here."""
    import orbax.checkpoint as ocp

    if not wanted:
        return {}
    if not (checkpoint / _OWN_ARRAYS).exists():
        handler = ocp.StandardCheckpointHandler()
        return handler.restore(checkpoint / "arrays", args=ocp.args.StandardRestore(wanted))
    with (checkpoint / _OWN_ARRAYS).open("rb") as file, np.load(file) as stored:
        return {
            name: jax.device_put(stored[name].view(like.dtype).reshape(like.shape), like.sharding)
            for name, like in wanted.items()
        }


def read_shapes(
    checkpoint: Path, sharding: jax.sharding.Sharding
) -> dict[str, jax.ShapeDtypeStruct]:
    """Those of the arrays that Orbax has stored. A process that trained by itself stored none."""
    import orbax.checkpoint as ocp

    if not (checkpoint / "arrays").exists():
        return {}
    stored = ocp.StandardCheckpointHandler().metadata(checkpoint / "arrays")
    return {
        name: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)
        for name, array in stored.items()
    }


class Writer:
    """Adds checkpoints to a folder that is `fit`'s own, and removes the older ones there.

    Attributes:
        readable: The checkpoints that have not proved damaged, from the oldest to the newest.
        pinned: One more that is kept, or None.
    """

    def __init__(self, folder: Path, hosts: Hosts, when_whole: Callable[[], None]) -> None:
        """The first process calls `when_whole` after each, before it removes older ones."""
        self._when_whole = when_whole
        self.pinned: Path | None = None
        self.readable: list[Path] = []
        self._folder = folder
        self._hosts = hosts
        self._checkpointer: Any = None
        self._off_the_devices = threading.Event()
        self._written = threading.Event()
        self._written.set()
        self._error: BaseException | None = None
        self._abandoned = False

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def save(self, records: Records, arrays: Mapping[str, jax.Array], pin: bool) -> None:
        """Returns once the arrays are off the devices."""
        self.wait()
        earlier = _numbered(self._folder) if self._hosts.rank == 0 else []
        number = 1 + max((int(path.name) for path in earlier), default=0)
        path = self._folder / str(self._hosts.gather(number)[0])
        self.readable = [*self.readable, path][-_KEPT:]
        self.pinned = path if pin else self.pinned
        alone = self._hosts.count < jax.process_count()
        write = self._write_alone if alone else self._write_by_orbax
        x64 = jnp.result_type(int) == np.int64
        self._off_the_devices.clear()
        self._written.clear()
        # As a daemon, it and the threads that Orbax starts from it cannot hold up an exit.
        arguments = write, path, records, dict(arrays), x64
        threading.Thread(target=self._write, args=arguments, daemon=True).start()
        self._wait_for(self._off_the_devices)

    def wait(self) -> None:
        """Until the last checkpoint is whole. If a write has failed, all processes raise."""
        self._wait_for(self._written)

    def close(self) -> None:
        if not self._abandoned:
            self._written.wait()
            if self._checkpointer is not None and self._error is None:
                self._checkpointer.close()

    def _wait_for(self, event: threading.Event) -> None:
        while True:
            done = event.wait(_POLL)
            failure = self._error and f"{type(self._error).__name__}: {self._error}"[:500]
            states = self._hosts.gather((done, failure))
            for rank, (_, cause) in enumerate(states):
                if cause:
                    self._abandoned = True
                    message = f"Process {rank} could not write to {self._folder}, with {cause}"
                    raise OSError(message) from self._error
            if all(done for done, _ in states):
                return

    def _write(
        self,
        write: Callable[[Path, dict[str, jax.Array]], None],
        path: Path,
        records: Records,
        arrays: dict[str, jax.Array],
        x64: bool,
    ) -> None:
        try:
            with versions.enable_x64(x64):
                if arrays:
                    write(path, arrays)
            if self._hosts.rank == 0:
                self._finish(path, records)
        except BaseException as error:
            self._error = error
        finally:
            self._off_the_devices.set()
            self._written.set()

    def _finish(self, path: Path, records: Records) -> None:
        draft = _records_of(path).with_suffix(".part")
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps(records))
        draft.replace(_records_of(path))
        self._when_whole()
        for older in _numbered(self._folder):
            if older not in self.readable and older != self.pinned:
                older.rmtree()

    def _write_by_orbax(self, path: Path, arrays: dict[str, jax.Array]) -> None:
        import orbax.checkpoint as ocp

        if self._checkpointer is None:
            # With the processes named, its barriers are no collectives, which would cross ours.
            ranks = set(range(self._hosts.count)) if self._hosts.count > 1 else None
            options = ocp.options.MultiprocessingOptions(active_processes=ranks)
            self._checkpointer = ocp.StandardCheckpointer(multiprocessing_options=options)
        self._checkpointer.save(path / "arrays", dict(arrays))
        arrays.clear()  # or the old weights would stay on the devices
        self._off_the_devices.set()
        self._checkpointer.wait_until_finished()

    def _write_alone(self, path: Path, arrays: dict[str, jax.Array]) -> None:
        raw: Any = {name: np.array(x).reshape(-1).view(np.uint8) for name, x in arrays.items()}
        arrays.clear()
        self._off_the_devices.set()
        path.mkdir(parents=True)
        with (path / _OWN_ARRAYS).open("wb") as file:
            np.savez(file, **raw)
