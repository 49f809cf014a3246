"""How much memory there is to use."""

import os
import pathlib

import jax


def available_bytes() -> int | None:
    """The free memory of the default device, or None where the system does not tell."""
    device = jax.local_devices()[0]
    stats = device.memory_stats()
    if device.platform != "cpu" and stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [limit for limit in (_host_bytes(), _container_bytes()) if limit is not None]
    return min(limits, default=None)


def check_fits(size: int, what: str, advice: str) -> None:
    """Raises before an allocation that would fail, or have the system kill the process."""
    if (free := available_bytes()) is not None and size > free:
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB, but {free / 2**30:,.1f} GiB are free. {advice}"
        )


def _host_bytes() -> int | None:
    try:
        for line in pathlib.Path("/proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                return 1024 * int(line.split()[1])
    except OSError:
        pass
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return None


def _container_bytes() -> int | None:
    try:
        return int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return None
