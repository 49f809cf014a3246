"""The processes of `jax.distributed` that train one model.

A process that left in the middle would leave the others waiting in their next collective. So they
exchange a message before each one that follows the user's code, and a process that fails sends its
error as that message. Ctrl-C, which could strike anywhere, is put off until then.
"""

import contextlib
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from polyax._base.aliases import Tree
from polyax._fit.arrays import digest, is_spread
from polyax._fit.warn import warn

T = TypeVar("T")

_SHORT = 1024  # bytes, which most messages fit in
_PREFIX = 8  # bytes that give the length of a message
_ALONE = (
    "The parameters are committed to this process's own devices, so it trains a model of its own. "
    "For one model from all processes, pass NumPy arrays, or arrays on a mesh that spans them."
)


class _Failure(NamedTuple):
    cause: str


class Hosts:
    """All the processes, unless the parameters are committed to this one's own devices.

    Attributes:
        count: How many they are.
        rank: The number of this one among them.
        finish_steps: Waits for the steps that are under way. A message is a collective too, and a
            process must not be in two at once.
    """

    def __init__(self, params: Tree) -> None:
        arrays = [x for x in jax.tree.leaves(params) if isinstance(x, jax.Array) and x.committed]
        alone = bool(arrays) and not any(map(is_spread, arrays))
        self.count: int = 1 if alone else jax.process_count()
        self.rank: int = 0 if alone else jax.process_index()
        self.finish_steps: Callable[[], object] = lambda: None
        self._interrupted = False
        self._in_users_code = False
        self._failed = False
        if self.count < jax.process_count():
            warn(_ALONE)
        if self.count > 1:
            devices = [jax.local_devices(rank)[0] for rank in range(self.count)]
            self._mesh = jax.sharding.Mesh(np.array(devices), ("hosts",))
            everywhere = jax.NamedSharding(self._mesh, jax.P())
            self._share = jax.jit(lambda rows: rows, out_shardings=everywhere)

    def _stacked(self, message: bytes, length: int) -> list[bytes]:
        """The first bytes of every process's message."""
        row = np.frombuffer(message[:length].ljust(length, b"\0"), np.uint8)[None]
        with jax.set_mesh(self._mesh):
            split = jax.NamedSharding(self._mesh, jax.P("hosts"))
            rows = jax.make_array_from_process_local_data(split, row, (self.count, length))
            return [row.tobytes() for row in np.asarray(self._share(rows).addressable_data(0))]

    def _exchange(self, message: T) -> list[T]:
        self.finish_steps()
        body = pickle.dumps(message)
        packet = len(body).to_bytes(_PREFIX) + body
        packets = self._stacked(packet, _SHORT)
        longest = _PREFIX + max(int.from_bytes(other[:_PREFIX]) for other in packets)
        if longest > _SHORT:
            packets = self._stacked(packet, 2 ** (longest - 1).bit_length())  # few sizes to compile
        return [pickle.loads(other[_PREFIX:]) for other in packets]

    def gather(self, message: T) -> list[T]:
        """Every process's message. It raises if one of them has failed."""
        if self.count == 1:
            return [message]
        if self._interrupted:
            raise KeyboardInterrupt
        messages = self._exchange(message)
        for rank, other in enumerate(messages):
            if isinstance(other, _Failure):
                self._failed = True
                raise RuntimeError(f"Process {rank} has stopped, with {other.cause}")
        return messages

    def meet(self) -> None:
        """Waits for all the processes, and raises if one of them has failed."""
        self.gather(None)

    def check_same(self, settings: Mapping[str, object]) -> None:
        others = self.gather(settings)
        differing = [
            name for name, own in settings.items() if any(own != x.get(name) for x in others)
        ]
        if differing:
            raise ValueError(
                f"The processes differ in: {', '.join(differing)}. They train one model, so each "
                "must make the same call, with only its own share of the data."
            )

    def check_replicas(self, trees: Mapping[str, Tree]) -> None:
        """Arrays of which each process has its own copy must hold the same numbers."""

        def own_digest(tree: Tree) -> str:
            leaves = [np.asarray(x) if np.isscalar(x) else x for x in jax.tree.leaves(tree)]
            return digest([x for x in leaves if hasattr(x, "dtype") and not is_spread(x)])

        if self.count > 1:
            self.check_same({name: own_digest(tree) for name, tree in trees.items()})

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """For the user's code that a message follows, which Ctrl-C may stop at once."""
        self._in_users_code = True
        try:
            yield
        finally:
            self._in_users_code = False

    def _on_interrupt(self, *_: object) -> None:
        if self._interrupted:  # the second one does not wait for the others
            self._failed = True
            raise KeyboardInterrupt
        self._interrupted = True
        if self._in_users_code:
            raise KeyboardInterrupt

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
                self.meet()
            except BaseException as error:
                if self.count > 1 and not self._failed:
                    self._failed = True
                    with contextlib.suppress(RuntimeError, ValueError):  # if another has died
                        self._exchange(_Failure(f"{type(error).__name__}: {error}"[:500]))
                raise
