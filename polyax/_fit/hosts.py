"""The processes of `jax.distributed` that train one model.

A process that left in the middle would leave the others waiting in their next collective. So they
exchange a message before each one that follows the user's code, and a process that fails sends its
error as that message. Ctrl-C, which could strike anywhere, is put off until then.
"""

import contextlib
import pickle
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit import findings
from polyax._fit.arrays import digest, is_spread

_SHORT = 1024  # bytes, which most messages fit in


class _Failure(NamedTuple):
    cause: str


class Hosts:
    """All the processes, unless the parameters are committed to this one's own devices."""

    def __init__(self, params: Tree) -> None:
        arrays = [x for x in jax.tree.leaves(params) if isinstance(x, jax.Array) and x.committed]
        alone = bool(arrays) and all(x.is_fully_addressable for x in arrays)
        self.count: int = 1 if alone else jax.process_count()
        self.rank: int = 0 if alone else jax.process_index()
        self._interrupted = self._failed = False
        if self.count < jax.process_count():
            warnings.warn(findings.ALONE, stacklevel=3)
        if self.count > 1:
            devices = [jax.local_devices(rank)[0] for rank in range(self.count)]
            self._mesh = jax.sharding.Mesh(np.array(devices), ("hosts",))
            everywhere = jax.NamedSharding(self._mesh, jax.P())
            self._share = jax.jit(lambda rows: rows, out_shardings=everywhere)

    def _stacked(self, message: bytes, length: int) -> list[bytes]:
        row = np.frombuffer(message[:length].ljust(length, b"\0"), np.uint8)[None]
        with jax.set_mesh(self._mesh):
            split = jax.NamedSharding(self._mesh, jax.P("hosts"))
            rows = jax.make_array_from_process_local_data(split, row, (self.count, length))
            return [row.tobytes() for row in np.asarray(self._share(rows).addressable_data(0))]

    def _exchange(self, message: Any) -> list[Any]:
        body = pickle.dumps(message)
        body = len(body).to_bytes(8) + body
        found = self._stacked(body, _SHORT)
        if (longest := 8 + max(int.from_bytes(row[:8]) for row in found)) > _SHORT:
            found = self._stacked(body, 2 ** (longest - 1).bit_length())  # few sizes to compile
        return [pickle.loads(row[8:]) for row in found]

    def gather(self, message: Any = None) -> list[Any]:
        """Every process's message. It raises if one of them has failed."""
        if self.count == 1:
            return [message]
        if self._interrupted:
            raise KeyboardInterrupt
        found = self._exchange(message)
        for rank, other in enumerate(found):
            if isinstance(other, _Failure):
                self._failed = True
                raise RuntimeError(f"Process {rank} has stopped, with {other.cause}")
        return found

    def check_same(self, settings: dict[str, Any]) -> None:
        found = self.gather(settings)
        if differing := [k for k, v in settings.items() if any(v != x.get(k) for x in found)]:
            raise ValueError(
                f"The processes differ in: {', '.join(differing)}. They train one model, so each "
                "must make the same call, with only its own share of the data."
            )

    def check_replicas(self, trees: dict[str, Tree]) -> None:
        """Arrays of which each process has its own copy must hold the same numbers."""

        def own(tree: Tree) -> str:
            leaves = [np.asarray(x) if np.isscalar(x) else x for x in jax.tree.leaves(tree)]
            return digest([x for x in leaves if hasattr(x, "dtype") and not is_spread(x)])

        if self.count > 1:
            self.check_same({name: own(tree) for name, tree in trees.items()})

    def _on_interrupt(self, *_: Any) -> None:
        if self._interrupted:  # the second one does not wait
            self._failed = True
            raise KeyboardInterrupt
        self._interrupted = True

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An exception in one process becomes one in all."""
        with contextlib.ExitStack() as stack:
            usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if self.count > 1 and usual and threading.current_thread() is threading.main_thread():
                before = signal.signal(signal.SIGINT, self._on_interrupt)
                stack.callback(signal.signal, signal.SIGINT, before)
            try:
                yield
                self.gather()
            except BaseException as error:
                if self.count > 1 and not self._failed:
                    self._failed = True
                    with contextlib.suppress(RuntimeError, ValueError):  # if another has died
                        self._exchange(_Failure(f"{type(error).__name__}: {error}"[:500]))
                raise
