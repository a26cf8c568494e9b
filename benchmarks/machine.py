"""The hardware and the versions that a run used."""

import contextlib
import importlib.metadata
import os
import platform
from pathlib import Path

import threadpoolctl

import gave_xp as gx

from .tables import Table


def threads():
    """The threads that a solver may use here."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = [os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]
    return min([cores, *(pool["num_threads"] for pool in _blas()), *(int(text) for text in settings if text.isdigit())])


def linux_field(path, name):
    """The value of a ``name: value`` line in one of Linux's status files, or None."""
    with contextlib.suppress(OSError):
        for key, _, value in (line.partition(":") for line in Path(path).read_text().splitlines()):
            if key.strip() == name:
                return value.strip()
    return None


def describe(bench):
    table = Table(
        "Set-up",
        "Every solver pays for its own set-up, and the benchmark checks each answer itself. Unless a table says "
        "otherwise, the work is in float64 to a relative residual of 1e-8, a time is the best of the runs that follow "
        "a warm-up, and peers run on the CPU in the same process. gave_xp's arrays are on its device beforehand.",
        ("Item", "Value"),
    )
    if bench.quick:
        table.note += " **This is a quick run: the sizes are cut, and the times and targets mean nothing.**"
    processor = linux_field("/proc/cpuinfo", "model name") or platform.processor()
    cache = linux_field("/proc/cpuinfo", "cache size")
    table.add("Processor", f"{processor}, {threads()} threads" + (f", reported cache {cache}" if cache else ""))
    if memory := linux_field("/proc/meminfo", "MemTotal"):
        table.add("Memory", f"{int(memory.split()[0]) / 2**20:.0f} GiB")
    table.add("System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}")
    table.add("Backend", f"{bench.backend} {bench.library.__version__} on {_device_name(bench)}")
    table.add("Versions", ", ".join([f"gave_xp {gx.__version__}", *_versions()]))
    table.add("BLAS", ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in _blas()})))
    table.add("Seed", bench.seed)
    return table


def _blas():
    return [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]


def _versions():
    for name in ("numpy", "scipy", "numba", "quantecon", "daqp"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            yield f"{name} {importlib.metadata.version(name)}"


def _device_name(bench):
    if not bench.device.startswith("cuda"):
        return bench.device
    cuda = bench.library.cuda
    if bench.backend == "torch":
        return cuda.get_device_name(bench.device)
    return cuda.runtime.getDeviceProperties(cuda.Device().id)["name"].decode()
