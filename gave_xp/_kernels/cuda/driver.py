"""Loading and launching through NVIDIA's driver, which is the same beneath CuPy and torch."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._backends.gpu import Gpu
from . import nvrtc
from .nvrtc import CudaError

WARP = 32
# The shared memory that a thread block can have on every device from sm_70 on. Earlier ones have 48 KiB.
MOST_SHARED_BYTES = 2**16
# This many thread blocks fill any device. The kernels loop over what is left.
MOST_BLOCKS = 2**16

# From cuda.h
CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75
CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR = 76
CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN = 97
CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES = 8


class Launch(NamedTuple):
    kernel: str  # without the suffix for its precision
    tasks: int  # each is one thread block's
    warps: int  # in a thread block
    shared_bytes: int


@functools.cache
def library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise CudaError(f"NVIDIA's driver was not found ({error})") from error


def _call(name: str, *arguments: Any) -> None:
    """Python's integers go as C's `int`, so every handle must come as a `c_void_p`."""
    if status := getattr(library(), name)(*arguments):
        text = ctypes.c_char_p()
        library().cuGetErrorString(status, ctypes.byref(text))
        raise CudaError(f"{name} failed with status {status}: {(text.value or b'unknown error').decode()}")


def _ask(name: str, kind: Any, *arguments: Any) -> Any:
    """Call a function whose first argument takes its result."""
    result = kind()
    _call(name, ctypes.byref(result), *arguments)
    return result


def _device(gpu: Gpu) -> ctypes.c_int:
    _call("cuInit", 0)
    return _ask("cuDeviceGet", ctypes.c_int, gpu.index)


def architecture(gpu: Gpu) -> int:
    """The compute capability, such as 86."""
    device = _device(gpu)
    major = _ask("cuDeviceGetAttribute", ctypes.c_int, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, device)
    minor = _ask("cuDeviceGetAttribute", ctypes.c_int, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, device)
    return 10 * major.value + minor.value


def _most_shared_bytes(gpu: Gpu) -> int:
    """For one thread block of ours."""
    offered = _ask(
        "cuDeviceGetAttribute", ctypes.c_int, CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN, _device(gpu)
    )
    return min(offered.value, MOST_SHARED_BYTES)


def version() -> str:
    """The newest CUDA that the driver supports, such as "13.0"."""
    major, rest = divmod(_ask("cuDriverGetVersion", ctypes.c_int).value, 1000)
    return f"{major}.{rest // 10}"


class Module:
    """The kernels of one .cu file in one precision, built and loaded on one device for the life of the process."""

    def __init__(self, gpu: Gpu, source: str, kernels: tuple[str, ...], bits: int) -> None:
        self.gpu = gpu
        self.launches = 0
        self.fault: str | None = None  # why it is no longer to be used
        compiled = nvrtc.build(nvrtc.library(gpu.cuda_version()), source, architecture(gpu), f"-DBITS={bits}")
        self._context = _ask("cuDevicePrimaryCtxRetain", ctypes.c_void_p, _device(gpu))
        self.most_shared_bytes = _most_shared_bytes(gpu)
        self._functions: dict[str, ctypes.c_void_p] = {}
        with self._in_context():
            module = _ask("cuModuleLoadData", ctypes.c_void_p, compiled.cubin)
            for kernel in kernels:
                function = _ask("cuModuleGetFunction", ctypes.c_void_p, module, f"{kernel}_{bits}".encode())
                # Unasked, a thread block gets no more than 48 KiB.
                _call(
                    "cuFuncSetAttribute",
                    function,
                    CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES,
                    self.most_shared_bytes,
                )
                self._functions[kernel] = function

    @contextlib.contextmanager
    def _in_context(self) -> Iterator[None]:
        """The thread may have another device's context, as under torch, or none yet."""
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _ask("cuCtxPopCurrent_v2", ctypes.c_void_p)

    @contextlib.contextmanager
    def launcher(self, arguments: ctypes.Structure) -> Iterator[Callable[[Launch], None]]:
        """A function that queues kernels on the library's current stream, each with `arguments` as they then are.

        Arrays may be dropped once their kernels are queued, since both libraries reuse memory in the stream's order.
        If the driver refuses a call, the module is marked with the fault.
        """
        stream = ctypes.c_void_p(self.gpu.stream())
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))

        def queue(launch: Launch) -> None:
            grid = (min(launch.tasks, MOST_BLOCKS), 1, 1)
            block = (launch.warps * WARP, 1, 1)
            function = self._functions[launch.kernel]
            _call("cuLaunchKernel", function, *grid, *block, launch.shared_bytes, stream, parameters, None)
            self.launches += 1

        try:
            with self._in_context():
                yield queue
        except CudaError as error:
            self.fault = str(error)
            raise
