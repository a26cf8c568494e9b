"""How much more memory this process may take."""

import contextlib
import os
import sys
from pathlib import Path

from . import cgroups

_UNKNOWN = 8e9  # half of an ordinary laptop's
_KILOBYTE = 1024  # the unit of /proc


def free_host_memory() -> float:
    """In bytes: the least that the machine, a container's limit and the process's own limits leave."""
    if sys.platform != "linux":
        return _half_of_physical_memory()
    try:
        available = _KILOBYTE * cgroups.read_field(Path("/proc/meminfo"), "MemAvailable:")
    except (OSError, ValueError):
        available = _UNKNOWN
    return min(available, cgroups.memory_left(), *_left_under_own_limits())


def _half_of_physical_memory() -> float:
    """A guess, for systems that do not tell what is free."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, OSError, ValueError):
        return _UNKNOWN


def _left_under_own_limits() -> list[float]:
    import resource  # Windows has none

    left = []
    for kind, used_field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, ValueError):
                left.append(limit - _KILOBYTE * cgroups.read_field(Path("/proc/self/status"), used_field))
    return left
