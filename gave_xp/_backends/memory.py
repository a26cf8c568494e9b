"""How much more memory this process may take."""

import contextlib
import os
import sys
from pathlib import Path

_UNKNOWN = 8e9
_CGROUP_FILES = (("memory.max", "memory.stat", "anon"), ("memory/memory.limit_in_bytes", "memory/memory.stat", "rss"))


def _field(path: Path | str, name: str) -> float:
    for line in Path(path).read_text().splitlines():
        if line.split()[:1] == [name]:
            return float(line.split()[1])
    raise ValueError(name)


def free_host_memory() -> float:
    """In bytes: the least that the machine, a container's limit and the process's own limits leave."""
    if sys.platform != "linux":
        with contextlib.suppress(AttributeError, OSError, ValueError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
        return _UNKNOWN
    import resource

    room = []
    with contextlib.suppress(OSError, ValueError):
        room.append(1024 * _field("/proc/meminfo", "MemAvailable:"))
        for limit, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                room.append(most - 1024 * _field("/proc/self/status", used))
    for ceiling, usage, name in _CGROUP_FILES:
        with contextlib.suppress(OSError, ValueError):
            root = Path("/sys/fs/cgroup")
            room.append(float((root / ceiling).read_text()) - _field(root / usage, name))
    return min(room, default=_UNKNOWN)
