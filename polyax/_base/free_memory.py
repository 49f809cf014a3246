"""How much memory there is to use. Where the system does not tell, the answer is None."""

import os
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class _GroupFiles(NamedTuple):
    """Where one version of cgroups reports a group's memory.

    `cache_keys` are the entries of `memory.stat` for the file cache, which the kernel gives up
    before it kills a process. The totals `file` and `cache` would not do: they include shared
    memory and tmpfs, which stay.
    """

    mount: str
    limit: str
    usage: str
    cache_keys: tuple[str, ...]


_VERSION_1 = _GroupFiles(
    mount="memory",
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    cache_keys=("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _GroupFiles(
    mount="",
    limit="memory.max",
    usage="memory.current",
    cache_keys=("active_file", "inactive_file"),
)


def free_on_device() -> int | None:
    """The free bytes of JAX's default device."""
    device = jax.local_devices()[0]
    stats = device.memory_stats()
    if device.platform != "cpu" and stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return free_on_host()


def free_on_host(root: pathlib.Path = pathlib.Path("/")) -> int | None:
    """The free bytes of the machine, or fewer if a container or a job scheduler sets a limit."""
    return min([*_machine(root), *_control_groups(root)], default=None)


def check_fits(size: int, free: int | None, what: str, advice: str) -> None:
    """Raises before an allocation that would fail, or have the system kill the process."""
    if free is not None and size > free:
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB, but {free / 2**30:,.1f} GiB are free. {advice}"
        )


def _lines(path: pathlib.Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _number(path: pathlib.Path, key: str | None = None) -> int | None:
    """The number in a file, or the one after `key` in a table."""
    for words in map(str.split, _lines(path)):
        if key is None and words and words[0].isdigit():
            return int(words[0])
        if words[:1] == [key]:
            return int(words[1])
    return None


def _machine(root: pathlib.Path) -> Iterator[int]:
    if (kibibytes := _number(root / "proc/meminfo", "MemAvailable:")) is not None:
        yield 1024 * kibibytes
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _control_groups(root: pathlib.Path) -> Iterator[int]:
    """What is left in the process's own group, and in each group around it."""
    for line in _lines(root / "proc/self/cgroup") or ["0::/"]:
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _VERSION_1 if controllers else _VERSION_2
        own = pathlib.PurePath(place.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / files.mount / group
            limit = _number(folder / files.limit)
            if limit is not None:
                yield max(limit - _in_use(folder, files), 0)


def _in_use(folder: pathlib.Path, files: _GroupFiles) -> int:
    """The bytes of a group that the kernel cannot reclaim."""
    usage = _number(folder / files.usage) or 0
    cache = sum(_number(folder / "memory.stat", key) or 0 for key in files.cache_keys)
    return max(usage - cache, 0)
