"""CuPy."""

import contextlib
import math
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from .._types import Array, HostArray, Indices, Shape
from .base import Backend


def _clip(array: Array, min: float = -math.inf, max: float = math.inf) -> Array:
    return cupy.clip(array, min, max)


# The wrapper's `clip` and `sign` index by a mask, which waits for the device to count the entries.
xp = types.SimpleNamespace(**vars(array_api_compat.cupy) | {"clip": _clip, "sign": cupy.sign})


def _device_count() -> int:
    try:
        return cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError:
        return 0


def devices() -> list[str]:
    return [f"cuda:{index}" for index in range(_device_count())]


def _index_named(device: Any) -> int | None:
    """None stands for the current device."""
    if device is None or str(device) == "cuda":
        return None
    if isinstance(device, cupy.cuda.Device):
        return device.id
    if match := re.fullmatch(r"(?:cuda:)?(\d+)", str(device)):
        return int(match[1])
    raise ValueError(f"device={device!r} is not a CuPy device; expected 'cuda', 'cuda:0' or an index")


def find_device(device: Any) -> Any:
    """The device that a user's name for it means, checked to exist."""
    index = _index_named(device)
    count = _device_count()
    if count == 0:
        raise RuntimeError(
            "backend 'cupy' needs a CUDA device, and CuPy finds none. "
            "Install an NVIDIA driver that suits this CuPy build, or pass backend='numpy'."
        )
    if index is not None and index >= count:
        raise RuntimeError(f"CuPy has no device 'cuda:{index}'; it finds {', '.join(devices())}")
    return cupy.cuda.Device(index)


def to_numpy(array: Array) -> HostArray:
    return cupy.asnumpy(array)


def csr_parts(matrix: Any) -> tuple[Array, Array, Array]:
    """The values, column indices and row pointers of a sparse matrix of any format."""
    with matrix.data.device:
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    return matrix.data, matrix.indices, matrix.indptr


class CuPyBackend(Backend):
    name = "cupy"
    has_float64 = True

    def __init__(self, device: Any, bits: int) -> None:
        super().__init__(xp, device, bits)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # CuPy launches on the current device, whatever the arrays' own. A caller's errstate could make it check
        # each factorisation's status, which waits for the device and raises on a singular matrix.
        with cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"):
            yield

    def free_memory(self) -> float:
        return self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    def get(self, array: Array) -> HostArray:
        return to_numpy(array)

    def adopt(self, array: Array) -> Array:
        return self.cast(self.adopt_indices(array))

    def adopt_indices(self, indices: Array) -> Array:
        if indices.device == self.device:
            return indices
        return indices.copy()  # a copy lands on the current device

    def well_strided(self, matrices: Array) -> Array:
        # Products copy whatever is not contiguous, as a run of rows in any other order is. Do it once, given room.
        if matrices.flags.c_contiguous or 2 * matrices.nbytes > self.free_memory():
            return matrices
        return cupy.ascontiguousarray(matrices)

    def normal(self, rng: np.random.Generator) -> Callable[[Shape], Array]:
        generator = cupy.random.default_rng(int(rng.integers(2**63)))
        return lambda shape: generator.standard_normal(size=shape, dtype=self.host_dtype)

    def matmul(self, left: Array, right: Array) -> Array:
        # CuPy hands a transpose to cuBLAS as it is only in two dimensions. A transposed stack it would copy.
        if len(right) == 1:
            return (left[0] @ right[0])[None]
        is_transposed = right.strides[1] < right.strides[2]
        if is_transposed:
            return (right.mT @ left.mT).mT
        return left @ right

    def norm(self, vectors: Array) -> Array:
        return cupy.linalg.norm(vectors, axis=-1, keepdims=True)

    def solve(self, matrices: Array, vectors: Array) -> Array:
        if len(matrices) == 1:  # up to 256 rows, even a stack of one would go to the LU that is meant for many
            return cupy.linalg.solve(matrices[0], vectors[0].T).T[None]
        return cupy.linalg.solve(matrices, vectors.mT).mT

    def gram(self, matrices: Array) -> Array:
        return self.matmul(matrices.mT, matrices)

    def csr(self, data: Array, indices: Array, indptr: Indices, shape: Shape) -> Any:
        import cupyx.scipy.sparse

        # Given the three arrays, the constructor would wait for the device to check them, and so would the first
        # product. They are canonical: `csr_parts` made them so, and taking rows keeps them so.
        index = np.int32 if max(data.size, *shape) < 2**31 else np.int64
        matrix = cupyx.scipy.sparse.csr_matrix(shape, dtype=data.dtype)
        matrix.data = cupy.ascontiguousarray(data)
        matrix.indices = cupy.ascontiguousarray(indices, dtype=index)
        matrix.indptr = self.put(indptr.astype(index))
        matrix.has_canonical_format = True
        return matrix
