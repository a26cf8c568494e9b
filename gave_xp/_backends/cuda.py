"""CuPy."""

import contextlib
import math
import re
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from .._types import Array, HostArray, Rng, Shape
from .base import LARGEST_INT32, Backend, Solve
from .cuda_reductions import along_last_axis, sum_of_products, total

_OLDEST_MAJOR_VERSION = 14  # the arrays of older ones have no `mT`
# `cupy.asarray` pins a host copy of all that it sends, and keeps that memory. So larger arrays go in such pieces.
_PIECE_ENTRIES = 2**22
# Copying a matrix and reading the copy are three passes, so fewer vectors than this are better served without one.
_VECTORS_TO_REPAY_A_COPY = 3
_LARGEST_BATCHED_SOLVE = 256  # beyond this order, `cupy.linalg.solve` loops over a stack in Python


def _clip(array: Array, min: Array = -math.inf, max: Array = math.inf) -> Array:
    return cupy.clip(array, min, max)


# The wrapper's `clip` and `sign` index by a mask, which waits for the device to count the entries.
xp = types.SimpleNamespace(**vars(array_api_compat.cupy) | {"clip": _clip, "sign": cupy.sign, "sum": total})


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
    if int(cupy.__version__.partition(".")[0]) < _OLDEST_MAJOR_VERSION:
        raise RuntimeError(
            f"backend 'cupy' needs CuPy {_OLDEST_MAJOR_VERSION} or later, and this is {cupy.__version__}. "
            "Upgrade it, or pass backend='numpy'."
        )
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


def _send(host: HostArray, target: Array) -> None:
    """Fill a C-contiguous device array from a host array of any order and type, a piece at a time."""
    at_once = _PIECE_ENTRIES // math.prod(host.shape[1:])
    if at_once == 0:
        for index in range(len(host)):
            _send(host[index], target[index])
        return
    for start in range(0, len(host), at_once):
        span = slice(start, start + at_once)
        target[span].set(np.ascontiguousarray(host[span], dtype=target.dtype))


def current_stream() -> int:
    """The address of the stream on which CuPy launches."""
    return cupy.cuda.get_current_stream().ptr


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
    has_sparse = True
    most_factored_entries = LARGEST_INT32  # cuSOLVER counts them in 32 bits

    def __init__(self, device: Any, bits: int) -> None:
        super().__init__(xp, device, bits)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # CuPy launches on the current device, whatever the arrays' own. A caller's errstate could make it check
        # each factorisation's status, which waits for the device and raises on a singular matrix.
        with cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"):
            yield

    def free_memory(self) -> float:
        pool = cupy.get_default_memory_pool()
        unclaimed, _ = self.device.mem_info
        free = unclaimed + pool.free_bytes()
        if limit := pool.get_limit():  # 0 stands for none
            return min(free, limit - pool.used_bytes())
        return free

    def put(self, host: HostArray) -> Array:
        if host.size <= _PIECE_ENTRIES:
            return super().put(host)
        dtype = self.host_dtype if host.dtype.kind == "f" else host.dtype
        with cupy.cuda.Device(self.device.id):
            array = cupy.empty(host.shape, dtype=dtype)
            _send(host, array)
        return array

    def get(self, array: Array) -> HostArray:
        return to_numpy(array)

    def adopt(self, array: Array) -> Array:
        return self.cast(self.adopt_indices(array))

    def copy(self, array: Array) -> Array:
        return array.copy()

    def adopt_indices(self, indices: Array) -> Array:
        if indices.device == self.device:
            return indices
        return indices.copy()  # a copy lands on the current device

    def well_strided(self, matrices: Array) -> Array:
        # Products copy whatever is not contiguous, as a run of rows in any other order is. Do it once, given room.
        if matrices.flags.c_contiguous or not self.fits(matrices.nbytes):
            return matrices
        return cupy.ascontiguousarray(matrices)

    def normal(self, rng: Rng) -> Callable[[Shape], Array]:
        generator = cupy.random.default_rng(int(rng.integers(2**63)))
        return lambda shape: generator.standard_normal(size=shape, dtype=self.host_dtype)

    def matmul(self, left: Array, right: Array) -> Array:
        # CuPy hands a transpose to cuBLAS as it is only in two dimensions. A transposed stack it would copy.
        if len(right) == 1:
            return (left[0] @ right[0])[None]
        is_contiguous = right.flags.c_contiguous or right.mT.flags.c_contiguous  # a run of each matrix's rows is not
        if not is_contiguous and left.shape[1] < _VECTORS_TO_REPAY_A_COPY:
            return sum_of_products(left[:, :, None, :], right.mT[:, None, :, :], axis=3)
        is_transposed = right.strides[1] < right.strides[2]
        if is_transposed:
            return (right.mT @ left.mT).mT
        return left @ right

    def norm(self, vectors: Array) -> Array:
        return along_last_axis(cupy.linalg.norm, vectors)

    def max_abs(self, vectors: Array) -> Array:
        if vectors.shape[-1] == 0:
            return super().max_abs(vectors)
        return along_last_axis(cupy.max, abs(vectors))

    def largest_entry(self, matrices: Array) -> Array:
        # Row by row, or one thread block would read a whole matrix.
        highest = along_last_axis(cupy.max, matrices)
        lowest = along_last_axis(cupy.min, matrices)
        return along_last_axis(cupy.max, cupy.maximum(highest, -lowest).mT)

    def solve(self, matrices: Array, vectors: Array) -> Array:
        if len(matrices) == 1:  # up to 256 rows, even a stack of one would go to the LU that is meant for many
            return cupy.linalg.solve(matrices[0], vectors[0].T).T[None]
        if matrices.shape[-1] > _LARGEST_BATCHED_SOLVE:
            return self.factor(matrices)(vectors)
        return cupy.linalg.solve(matrices, vectors.mT).mT

    def factor(self, matrices: Array) -> Solve:
        if len(matrices) != 1 or matrices.size == 0:
            # CuPy keeps no factors of a stack. With inverses a solve is one launch, and not one for each matrix.
            transposed_inverses = cupy.linalg.inv(matrices.mT)  # unlike `solve`, it is batched at any order
            return lambda vectors: vectors @ transposed_inverses
        import cupyx.scipy.linalg

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Diagonal number .* is exactly zero")
            factors = cupyx.scipy.linalg.lu_factor(matrices[0], check_finite=False)
        return lambda vectors: cupyx.scipy.linalg.lu_solve(factors, vectors[0].T, check_finite=False).T[None]

    def gram(self, matrices: Array) -> Array:
        return self.matmul(matrices.mT, matrices)

    def csr_indices(self, indices: Array, pointers: Array, shape: Shape) -> tuple[Array, Array]:
        dtype = np.int32 if max(indices.size, *shape) <= LARGEST_INT32 else np.int64
        return cupy.ascontiguousarray(indices, dtype=dtype), cupy.ascontiguousarray(pointers, dtype=dtype)

    def csr(self, data: Array, indices: Array, pointers: Array, shape: Shape) -> Any:
        import cupyx.scipy.sparse

        # Given the three arrays, the constructor would wait for the device to check them, and so would the first
        # product. They are canonical: `csr_parts` made them so, and taking rows keeps them so.
        matrix = cupyx.scipy.sparse.csr_matrix(shape, dtype=data.dtype)
        matrix.data = cupy.ascontiguousarray(data)
        matrix.indices = indices
        matrix.indptr = pointers
        matrix.has_canonical_format = True
        return matrix

    def csr_transpose(self, matrix: Any, may_copy: bool) -> Any:
        view = matrix.T
        if view.indptr.itemsize < matrix.indptr.itemsize:
            raise ValueError(
                f"CuPy {cupy.__version__} cuts the indices of a transposed sparse matrix to 32 bits, and this one "
                "needs more. Upgrade CuPy, or pass backend='torch'."
            )
        # Products with the view are cuSPARSE's transposed ones, which are slow and add up in no fixed order.
        if not may_copy:
            return view
        transpose = view.tocsr()
        transpose.has_canonical_format = True  # or the first product would wait for a check
        return transpose
