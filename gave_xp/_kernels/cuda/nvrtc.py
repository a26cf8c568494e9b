"""NVRTC, NVIDIA's compiler as a library. It comes with CuPy's toolkit and with torch, and needs no device."""

import contextlib
import ctypes
import functools
import importlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

SOURCES = Path(__file__).parent


class CudaError(RuntimeError):
    """NVRTC or the driver is missing, or has refused a call."""


class Compiled(NamedTuple):
    cubin: bytes
    log: str


@functools.cache
def library(cuda_version: str) -> ctypes.CDLL:
    """Found as CuPy finds it, if its finder is installed, and else by name, as torch finds it."""
    major = cuda_version.partition(".")[0]
    name = f"nvrtc64_{major}0_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{major}"
    with contextlib.suppress(ImportError, OSError, RuntimeError):
        name = importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib("nvrtc").abs_path or name
    try:
        nvrtc = ctypes.CDLL(name)
    except OSError as error:
        package = "nvidia-cuda-nvrtc-cu12" if major == "12" else "nvidia-cuda-nvrtc"
        raise CudaError(f"NVRTC was not found ({error}): `pip install {package} cuda-pathfinder`") from error
    nvrtc.nvrtcGetErrorString.restype = ctypes.c_char_p
    return nvrtc


@functools.cache
def build(nvrtc: ctypes.CDLL, source: str, architecture: int, *options: str) -> Compiled:
    """Compile one of the package's .cu files for an architecture such as 86.

    The result is machine code, since a driver that is older than NVRTC would refuse its PTX.
    """
    headers = sorted(SOURCES.glob("*.cuh"))
    program = ctypes.c_void_p()
    status = nvrtc.nvrtcCreateProgram(
        ctypes.byref(program),
        (SOURCES / source).read_bytes(),
        source.encode(),
        len(headers),
        _strings([header.read_bytes() for header in headers]),
        _strings([header.name.encode() for header in headers]),
    )
    _check(nvrtc, status, source)
    try:
        flags = [flag.encode() for flag in (f"--gpu-architecture=sm_{architecture}", "--std=c++17", *options)]
        status = nvrtc.nvrtcCompileProgram(program, len(flags), _strings(flags))
        log = _output(nvrtc, program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        _check(nvrtc, status, f"{source} for sm_{architecture}: {log.strip()}")
        return Compiled(_output(nvrtc, program, "CUBIN"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def _strings(values: list[bytes]) -> Any:
    return (ctypes.c_char_p * len(values))(*values)


def _output(nvrtc: ctypes.CDLL, program: ctypes.c_void_p, kind: str) -> bytes:
    size = ctypes.c_size_t()
    _check(nvrtc, getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size)), kind)
    buffer = ctypes.create_string_buffer(size.value)
    _check(nvrtc, getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer), kind)
    return buffer.raw


def _check(nvrtc: ctypes.CDLL, status: int, subject: str) -> None:
    if status:
        raise CudaError(f"{nvrtc.nvrtcGetErrorString(status).decode()} in {subject}")
