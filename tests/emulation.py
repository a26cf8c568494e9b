"""An emulated GPU: NumPy arrays stand in for its memory, and emulator/driver.cpp for NVIDIA's driver.

The library's own launch code drives the package's own .cu files. That checks our logic, and nothing of a real device.
"""

import ctypes
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from gave_xp._backends import NumPyBackend
from gave_xp._backends.gpu import Gpu, Location
from gave_xp._kernels import choose
from gave_xp._kernels.cuda import driver, first_use, nvrtc

EMULATOR = Path(__file__).parent / "emulator"
FLAGS = ("-std=c++17", "-shared", "-fPIC", "-pthread", "-fno-strict-aliasing")
STREAM = 0x7F00_1234_5678  # it needs more than 32 bits, as a real handle does


class HostGpu(Gpu):
    def stream(self):
        return STREAM

    def locate(self, array):
        return Location(array.ctypes.data, tuple(stride // array.itemsize for stride in array.strides))

    def cuda_version(self):
        return "13.0"

    def name(self):
        return "host threads"


GPU = HostGpu(0)


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, encoding="utf-8", **options)


@functools.cache
def folder():
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def compile_probe(compiler, output, *flags):
    """Build a library with none of our code in it, so that a failure is the machine's."""
    return run(compiler, *FLAGS, *flags, "-xc++", "-", "-o", output, input="#include <thread>\nstd::thread idle;")


@functools.cache
def host_compiler():
    """A C++ compiler that works, or else the test is skipped."""
    compiler = shutil.which(os.environ.get("CXX", "c++"))
    if compiler is None or sys.platform != "linux":
        pytest.skip("the emulator needs Linux and a C++ compiler")
    probe = compile_probe(compiler, Path(folder().name) / "probe.so")
    if probe.returncode:
        pytest.skip(f"{compiler} does not work: {probe.stderr[:200]}")
    return compiler


def compile_emulator(output, *flags, sources=nvrtc.SOURCES):
    done = run(host_compiler(), *FLAGS, *flags, f"-I{sources}", EMULATOR / "driver.cpp", "-o", output)
    assert done.returncode == 0, done.stderr
    return output


@functools.cache
def emulator():
    return ctypes.CDLL(str(compile_emulator(Path(folder().name) / "driver.so", "-O1")))


def install(patch, library, with_nvrtc=False):
    """Make NumPy a device, on which no kernel has been used yet."""
    patch.setattr(driver, "library", lambda: library)
    patch.setattr(first_use, "_modules", {})
    patch.setattr(choose, "gpu_of", lambda backend: GPU)
    patch.setattr(NumPyBackend, "on_host", False)
    if not with_nvrtc:
        patch.setattr(nvrtc, "library", lambda version: None)
        patch.setattr(nvrtc, "build", lambda *arguments: nvrtc.Compiled(b"\x7fELF", ""))


def module_of(source, bits, gpu=GPU):
    return driver.Module(gpu, source.file, source.kernels, bits)
