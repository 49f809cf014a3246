"""The folder itself: its header, its lock, and when a checkpoint is due."""

import contextlib
import errno
import json
import os
import pathlib
import time
import uuid
from typing import NamedTuple

from polyax._base import extras
from polyax._fit.folder import checkpoints, moments
from polyax._fit.folder.checkpoints import Path, Records, Writer
from polyax._fit.hosts import Hosts
from polyax._fit.model.cost import Choice
from polyax._fit.search.standing import Moment

LAYOUT = 3
_HEADER = "fit.json"
_DRAFT = "fit.json.part"
_LOCK = "fit.lock"
_CHECKPOINTS = "fit.checkpoints"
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


class Folder:
    """A `checkpoint_dir`, which all the processes see. The first one writes the files they share.

    Attributes:
        path: Where it is.
        forced: Whether the user has overruled its refusals.
        header: That of an earlier call, if there is one and it has left a checkpoint.
        stored: The checkpoints that were there, from the oldest to the newest.
        last_of_the_leader: The newest of those that has the end of a run which then led, or None.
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
            path = pathlib.Path(path).expanduser().resolve()
        self.path: Path = epath.Path(path)
        self.forced = forced
        self.header: Header | None = None
        self.stored: list[Path] = []
        self.last_of_the_leader: Path | None = None
        self._hosts = hosts
        self._period = period
        self._writer = Writer(self.path / _CHECKPOINTS, hosts)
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
        """Takes the folder for this call, and reads what is in it."""
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file", can_be_forced=False)
        if self._hosts.rank == 0:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock()
        self._hosts.meet()
        self.stored = checkpoints.find(self.path / _CHECKPOINTS)
        header = self._read_header()
        if header is not None and header.first_layout < LAYOUT:  # which had them at the top
            self.stored = checkpoints.find(self.path) + self.stored
        self.header = header if self.stored else None
        self.last_of_the_leader = next(filter(moments.ends_the_leader, self.stored[::-1]), None)
        self._writer.pinned = self.last_of_the_leader
        names = [path.name for path in self.stored]
        self._hosts.check_same({"what `checkpoint_dir` holds": json.dumps([self.header, names])})

    def _lock(self) -> None:
        """The system frees a file's lock when its process dies. A bucket has none, so there the
        later call writes its token over that of the earlier one, which stops at its next save.
        """
        import filelock

        if self._in_a_bucket:
            self._token = uuid.uuid4().hex
            (self.path / _LOCK).write_text(self._token)
            return
        try:
            self._locks.enter_context(filelock.FileLock(str(self.path / _LOCK), timeout=0))
        except filelock.Timeout:
            if not self.forced:
                raise self.refusal("is in use by another call of `fit`") from None
        except OSError as error:  # a folder that cannot be written can still give its result
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise

    def _read_header(self) -> Header | None:
        try:
            identity = json.loads((self.path / _HEADER).read_text())
            layout = identity.pop("format")
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError) as error:
            missing = isinstance(error, FileNotFoundError)
            if (missing and not self.stored) or (self.stored and self.forced):
                return None
            reason = f"has no {_HEADER} that `fit` can read"
            raise self.refusal(reason, can_be_forced=bool(self.stored)) from None
        if layout not in range(1, LAYOUT + 1):
            reason = f"has format {layout}, and this Polyax reads 1 to {LAYOUT}"
            raise self.refusal(reason, can_be_forced=False)
        if layout < LAYOUT:
            return Header(layout, layout, identity.get("metric"), identity)
        return Header(layout, identity["first_format"], identity["choice"], identity["identity"])

    def claim(self, choice: Choice | None, identity: Records, readable: list[Path]) -> None:
        """Makes the folder this call's. One with checkpoints is only changed by the next save."""
        first_layout = LAYOUT if self.header is None else self.header.first_layout
        self._unwritten = Header(LAYOUT, first_layout, choice, identity)
        self._writer.readable = [path for path in readable if path.parent.name == _CHECKPOINTS]
        if not self.stored:
            self._write_header()

    def _write_header(self) -> None:
        header = self._unwritten
        if header is None:
            return
        self._unwritten = None
        if self._hosts.rank == 0:
            content = {
                "format": header.layout,
                "first_format": header.first_layout,
                "choice": header.choice,
                "identity": header.identity,
            }
            (self.path / _CHECKPOINTS).mkdir(exist_ok=True)
            (self.path / _DRAFT).write_text(json.dumps(content))
            (self.path / _DRAFT).replace(self.path / _HEADER)
        self._hosts.meet()
        if not all(self._hosts.gather((self.path / _HEADER).exists())):
            raise ValueError(f"`checkpoint_dir` {self.path} must be one folder for all processes.")

    def is_due(self) -> bool:
        """A write that has failed counts too, since the next save tells all the processes."""
        return self._writer.has_failed or time.monotonic() - self._saved_at >= self._period

    def save(self, moment: Moment) -> None:
        """Returns once the arrays are off the devices."""
        if self._token is not None and (self.path / _LOCK).read_text() != self._token:
            raise RuntimeError(f"Another call of `fit` has taken over {self.path}.")
        self._write_header()
        records = moments.records(moment, self._hosts)
        self._writer.save(records, moments.arrays(moment), pin=records[moments.ENDS_THE_LEADER])
        self._saved_at = time.monotonic()

    def wait(self) -> None:
        """For the last checkpoint. It raises if that could not be written."""
        self._writer.wait()

    def close(self) -> None:
        with self._locks:
            self._writer.close()
