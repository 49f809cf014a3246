"""The folder itself: its header, its lock, and when a checkpoint is due."""

import contextlib
import errno
import json
import os
import pathlib
import re
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

from polyax._base import extras
from polyax._fit.folder import checkpoints, moments
from polyax._fit.folder.behaviour import Probe
from polyax._fit.folder.checkpoints import Path, Records, Writer
from polyax._fit.hosts import Hosts
from polyax._fit.model.cost import Choice
from polyax._fit.model.model import Weights
from polyax._fit.result import UNDER_WAY
from polyax._fit.search.standing import Moment

LAYOUT = 3
_HEADER = "fit.json"
_DRAFT = "header.part"  # among the checkpoints
_LOCK = "fit.lock"
_CHECKPOINTS = "fit.checkpoints"
_TOKEN = re.compile(rb"([0-9a-f]{32})?")
_NO_LOCKS = errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524  # the last is the kernel's ENOTSUPP
_FORCE = " To go on from it all the same, pass `force_resume=True`."


class Header(NamedTuple):
    """What the call that wrote the checkpoints has said of itself.

    Attributes:
        layout: That of the header.
        first_layout: That in which the folder was begun.
        choice: The keywords that `fit` chose for `auto`, or None for a user's optimizer.
        identity: The rest, whose form depends on the layout.
    """

    layout: int
    first_layout: int
    choice: Choice | None
    identity: Records


class _Contents(NamedTuple):
    """The header, the names of the checkpoints, and the number of one among those."""

    header: Header | None
    checkpoints: list[str]
    last_of_the_leader: int | None


def _parsed(text: str) -> Header:
    """It raises for a file that lacks what its layout always has, and so is the user's own."""
    content = json.loads(text)
    layout = content.pop("format")
    if layout in range(1, LAYOUT):
        if not {"num_steps", "key", "params", "data"} <= content.keys():
            raise KeyError("params")
        return Header(layout, layout, content["metric"], content)
    if layout > LAYOUT:
        return Header(layout, layout, None, content)
    return Header(layout, content["first_format"], content["choice"], content["identity"])


class Folder:
    """A `checkpoint_dir`, which all the processes see. The first one writes the files they share.

    Attributes:
        path: Where it is.
        forced: Whether the user has overruled its refusals.
        header: That of an earlier call, if there is one and it has left a checkpoint.
        stored: The checkpoints that were there, from the oldest to the newest.
        last_of_the_leader: The newest of those that has the end of a run which then led, or None.
        probe: Tells how the loss behaves near some weights.
    """

    def __init__(
        self, path: str | os.PathLike[str], hosts: Hosts, period: float, forced: bool
    ) -> None:
        with extras.needs_extra("checkpoints"):
            import filelock  # noqa: F401
            import orbax.checkpoint  # noqa: F401
            from etils import epath

        self._in_a_bucket = "://" in str(path)
        if not self._in_a_bucket:
            path = os.path.abspath(pathlib.Path(path).expanduser())
        self.path: Path = epath.Path(path)
        self.forced = forced
        self.header: Header | None = None
        self.stored: list[Path] = []
        self.last_of_the_leader: Path | None = None
        self.probe: Callable[[Weights], list[Probe]] = lambda weights: []
        self._hosts = hosts
        self._period = period
        self._writer = Writer(self.path / _CHECKPOINTS, hosts, self._write_header)
        self._saved_at = time.monotonic()
        self._unwritten: Header | None = None
        self._token: str | None = None
        self._locks = contextlib.ExitStack()

    def refusal(self, reason: str, can_be_forced: bool = True) -> ValueError:
        advice = "Name a new folder to start again." + (_FORCE if can_be_forced else "")
        return ValueError(
            f"`checkpoint_dir` {self.path} {reason}. Nothing in it was changed. {advice}"
        )

    def open(self) -> None:
        """Takes the folder for this call, and reads what is in it.

        Only the first process looks. NFS would remember for the others that a file was missing.
        """
        contents = self._hosts.gather(self._contents() if self._hosts.rank == 0 else None)[0]
        assert contents is not None
        self.stored = [self.path / name for name in contents.checkpoints]
        self.header = contents.header if self.stored else None
        if contents.last_of_the_leader is not None:
            self.last_of_the_leader = self.stored[contents.last_of_the_leader]
        self._writer.pinned = self.last_of_the_leader
        if self.stored:
            self._check_shared(self.stored[-1])

    def _contents(self) -> _Contents:
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file", can_be_forced=False)
        self._check_no_foreign_files()
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock()
        stored = checkpoints.find(self.path / _CHECKPOINTS)
        header = self._read_header(has_checkpoints=bool(stored))
        names = [f"{_CHECKPOINTS}/{path.name}" for path in stored]
        if header is not None and header.first_layout < LAYOUT:  # which had them at the top
            names = [path.name for path in checkpoints.find(self.path)] + names
        ends = [i for i, name in enumerate(names) if moments.ends_the_leader(self.path / name)]
        return _Contents(header, names, max(ends, default=None))

    def _check_no_foreign_files(self) -> None:
        """A lock would empty a file of that name, and a save would delete numbered folders."""
        lock = self.path / _LOCK
        if lock.exists() and not _TOKEN.fullmatch(lock.read_bytes()):
            raise self.refusal(f"has a {_LOCK} that `fit` has not made", can_be_forced=False)
        own = self.path / _CHECKPOINTS
        is_claimed = (self.path / _HEADER).exists() or checkpoints.find(own)
        if own.exists() and not is_claimed and any(x.name != _DRAFT for x in own.iterdir()):
            raise self.refusal(f"has a {_CHECKPOINTS} that `fit` has not made", can_be_forced=False)

    def _lock(self) -> None:
        """The system frees a file's lock when its process dies. Where there are no locks, as in a
        bucket, the later call writes its token over that of the earlier one, which stops at its
        next save.
        """
        import filelock

        try:
            if not self._in_a_bucket:
                # Its fallback is a marker, which would outlive a job that is killed.
                lock = filelock.FileLock(str(self.path / _LOCK), timeout=0, fallback_to_soft=False)
                self._locks.enter_context(lock)
                return
        except filelock.Timeout:
            if not self.forced:
                raise self.refusal("is in use by another call of `fit`") from None
            return
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EROFS):  # it can still give its result
                return
            if error.errno not in _NO_LOCKS:
                raise
        self._token = uuid.uuid4().hex
        (self.path / _LOCK).write_text(self._token)

    def _read_header(self, has_checkpoints: bool) -> Header | None:
        try:
            header = _parsed((self.path / _HEADER).read_text())
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError) as error:
            missing = isinstance(error, FileNotFoundError)
            if (missing and not has_checkpoints) or (has_checkpoints and self.forced):
                return None
            reason = f"has no {_HEADER} that `fit` can read"
            raise self.refusal(reason, can_be_forced=has_checkpoints) from None
        if header.layout > LAYOUT:
            reason = f"has format {header.layout}, and this Polyax reads 1 to {LAYOUT}"
            raise self.refusal(reason, can_be_forced=False)
        return header

    def claim(self, choice: Choice | None, identity: Records, readable: list[Path]) -> None:
        """Makes the folder this call's. One with checkpoints changes once the next is whole."""
        first_layout = LAYOUT if self.header is None else self.header.first_layout
        self._unwritten = Header(LAYOUT, first_layout, choice, identity)
        self._writer.readable = [path for path in readable if path.parent.name == _CHECKPOINTS]
        if not self.stored:
            if self._hosts.rank == 0:
                self._write_header()
            self._check_shared(self.path / _HEADER)

    def _write_header(self) -> None:
        header = self._unwritten
        if header is None:
            return
        content = {
            "format": header.layout,
            "first_format": header.first_layout,
            "choice": header.choice,
            "identity": header.identity,
        }
        draft = self.path / _CHECKPOINTS / _DRAFT
        draft.parent.mkdir(exist_ok=True)
        draft.write_text(json.dumps(content))
        draft.replace(self.path / _HEADER)
        self._unwritten = None

    def _check_shared(self, written: Path) -> None:
        self._hosts.meet()
        if not all(self._hosts.gather(written.exists())):
            raise ValueError(f"`checkpoint_dir` {self.path} must be one folder for all processes.")

    def is_due(self) -> bool:
        """A write that has failed counts too, since the next save tells all the processes."""
        return self._writer.has_failed or time.monotonic() - self._saved_at >= self._period

    def save(self, moment: Moment) -> None:
        """Returns once the arrays are off the devices."""
        if self._token is not None and (self.path / _LOCK).read_text() != self._token:
            raise RuntimeError(f"Another call of `fit` has taken over {self.path}.")
        records = moments.records(moment, self._hosts)
        if moment.runs[-1].end != UNDER_WAY:
            records[moments.PROBES] = self.probe(moment.best)
        self._writer.save(records, moments.arrays(moment), pin=records[moments.ENDS_THE_LEADER])
        self._saved_at = time.monotonic()

    def wait(self) -> None:
        """For the last checkpoint. It raises if that could not be written."""
        self._writer.wait()

    def close(self) -> None:
        with self._locks:
            self._writer.close()
