"""The limits that Linux's control groups put on this process. A limit on any enclosing group binds it too."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")

# The file with the limit, and the field of memory.stat that counts what cannot be evicted: in version 2, then in 1.
_MEMORY_FILES = (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))
_UNLIMITED_BYTES = 2**62  # version 1 writes nearly 2⁶³ for no limit


def read_field(path: Path, name: str) -> float:
    """The number after `name` in a file with a name and a number on each line."""
    for line in path.read_text().splitlines():
        words = line.split()
        if words[:1] == [name]:
            return float(words[1])
    raise ValueError(f"{path} has no field {name}")


def _folders(controller: str) -> Iterator[Path]:
    """Of this process's group and of all that enclose it. A container may show only the outer ones."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all
            root = _MOUNT
        elif controller in controllers.split(","):
            root = _MOUNT / controller
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for enclosing in (group, *group.parents):
            yield root / enclosing


@functools.cache  # free memory is asked for several times in a solve, and most groups have no limit
def _memory_limits() -> list[tuple[float, Path, str]]:
    """Each limit, with the file and the field that tell how much of it is used."""
    limits = []
    for folder in _folders("memory"):
        for limit_file, used_field in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):  # the other version's file, or the limit "max"
                limit = float((folder / limit_file).read_text())
                if limit < _UNLIMITED_BYTES:
                    limits.append((limit, folder / "memory.stat", used_field))
    return limits


def memory_left() -> float:
    """In bytes; infinite without a limit."""
    least = math.inf
    for limit, statistics, used_field in _memory_limits():
        with contextlib.suppress(OSError, ValueError):
            least = min(least, limit - read_field(statistics, used_field))
    return least


def cpu_quota() -> float:
    """How many cores' worth of time the process may use; infinite without a limit."""
    least = math.inf
    for folder in _folders("cpu"):
        with contextlib.suppress(OSError, ValueError):  # no such group, or the quota "max"
            quota, period = _quota_and_period(folder)
            if quota > 0:  # version 1 writes −1 for none
                least = min(least, quota / period)
    return least


def _quota_and_period(folder: Path) -> tuple[float, float]:
    if (folder / "cpu.max").exists():
        quota, period = (folder / "cpu.max").read_text().split()
    else:
        quota = (folder / "cpu.cfs_quota_us").read_text()
        period = (folder / "cpu.cfs_period_us").read_text()
    return float(quota), float(period)
