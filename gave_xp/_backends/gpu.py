"""What a CUDA kernel needs of an array library: the device, the current stream, and where an array lies."""

import dataclasses
from typing import NamedTuple

from .._types import Array, Shape
from .base import Backend


class Location(NamedTuple):
    address: int  # of the first entry
    strides: Shape  # in entries


@dataclasses.dataclass(frozen=True)
class Gpu:
    """One of NVIDIA's devices, as one library sees it. Both libraries work in the device's primary context."""

    index: int

    def stream(self) -> int:
        """The handle of the library's current stream. A kernel launched on it is in order with the library's work."""
        raise NotImplementedError

    def locate(self, array: Array) -> Location:
        raise NotImplementedError

    def cuda_version(self) -> str:
        """Of the toolkit that the library uses, such as "13.0"."""
        raise NotImplementedError

    def name(self) -> str:
        raise NotImplementedError


class CuPyGpu(Gpu):
    def stream(self) -> int:
        import cupy

        return cupy.cuda.get_current_stream(self.index).ptr

    def locate(self, array: Array) -> Location:
        return Location(array.data.ptr, tuple(stride // array.dtype.itemsize for stride in array.strides))

    def cuda_version(self) -> str:
        import cupy

        try:
            version = cupy.cuda.get_local_runtime_version()
        except (OSError, RuntimeError):  # NVRTC can be installed without the runtime's own library
            version = cupy.cuda.runtime.runtimeGetVersion()  # the one that CuPy was linked with
        major, rest = divmod(version, 1000)
        return f"{major}.{rest // 10}"

    def name(self) -> str:
        import cupy

        return cupy.cuda.runtime.getDeviceProperties(self.index)["name"].decode()


class TorchGpu(Gpu):
    def stream(self) -> int:
        import torch

        return torch.cuda.current_stream(self.index).cuda_stream

    def locate(self, array: Array) -> Location:
        return Location(array.data_ptr(), array.stride())

    def cuda_version(self) -> str:
        import torch

        return str(torch.version.cuda)

    def name(self) -> str:
        import torch

        return torch.cuda.get_device_name(self.index)


def gpu_of(backend: Backend) -> Gpu | None:
    """None unless the backend is on one of NVIDIA's devices. Builds for AMD's call theirs "cuda" too."""
    if backend.name == "cupy":
        import cupy

        return None if cupy.cuda.runtime.is_hip else CuPyGpu(backend.device.id)
    if backend.name == "torch" and backend.device.type == "cuda":
        import torch

        return None if torch.version.hip else TorchGpu(backend.device.index)
    return None
