"""SIGTERM, which is also how a scheduler gives notice of a preemption."""

import contextlib
import dataclasses
import faulthandler
import os
import signal
import threading
from collections.abc import Iterator

import jax

_STDERR = 2


@dataclasses.dataclass
class Notice:
    """Whether this process has been asked to stop."""

    received: bool = False


def terminated() -> SystemExit:
    """With the status that a shell reports for a process that the signal has ended."""
    return SystemExit(128 + signal.SIGTERM)


@contextlib.contextmanager
def noticed(has_folder: bool) -> Iterator[Notice]:
    """Turns SIGTERM into a notice, so that a run can save before it stops.

    Further signals change nothing, since a launcher such as `uv run` may pass one on twice. A
    handler of the user's is called once the block has ended.
    Without a folder the signal acts as ever, except under `jax.distributed`, which swallows it.
    """
    notice = Notice()
    previous = signal.getsignal(signal.SIGTERM)
    distributed = jax.distributed.is_initialized()
    may_listen = threading.current_thread() is threading.main_thread()
    if not (has_folder or distributed) or not may_listen or previous is signal.SIG_IGN:
        yield notice
        return

    process = os.getpid()

    def on_signal(*_: object) -> None:
        if os.getpid() != process:  # a loader's worker, which has inherited the handler
            signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
            return
        notice.received = True

    def pass_on() -> None:
        if notice.received and callable(previous):
            previous(signal.SIGTERM, None)

    with contextlib.ExitStack() as stack:
        stack.callback(pass_on)
        if distributed:
            # JAX's handler is in C, where `signal` cannot see it. `faulthandler` can put it back.
            faulthandler.register(signal.SIGTERM, _STDERR)
            stack.callback(faulthandler.unregister, signal.SIGTERM)
        stack.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
        signal.signal(signal.SIGTERM, on_signal)
        yield notice
    if notice.received:  # it came after the last step
        raise terminated()
