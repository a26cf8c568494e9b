"""PyTorch, on any of its devices."""

import contextlib
import functools
import math
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat.torch
import torch

from .._types import Array, HostArray, Rng, Shape
from .base import LARGEST_INT32, Backend, Solve

# With several threads, MKL's batched LU can return invalid pivots or hang on matrices of a larger order.
_LARGEST_BATCHED_LU = 128


def _take_along_axis(array: Array, indices: Array, axis: int) -> Array:
    return torch.take_along_dim(array, indices, axis)


def _on_tensors(name: str) -> Callable[[Array, Array], Array]:
    """torch's own function of two tensors, and the wrapper's if one is a number."""
    own = getattr(torch, name)
    wrapped = getattr(array_api_compat.torch, name)
    return lambda left, right: (own if type(left) is type(right) else wrapped)(left, right)


def _astype(array: Array, dtype: Any) -> Array:
    return array.to(dtype, copy=True)


# The wrappers spend launches on NaN and on negative indices, which no caller here needs. Older ones clip by a mask.
# Others take as long as a launch to turn numbers into tensors, and to promote types as torch itself does.
_DIRECT = {
    "astype": _astype,
    "broadcast_to": torch.broadcast_to,
    "clip": torch.clamp,
    "maximum": _on_tensors("maximum"),
    "minimum": _on_tensors("minimum"),
    "reshape": torch.reshape,
    "sign": torch.sign,
    "take_along_axis": _take_along_axis,
    "where": torch.where,
}
xp = types.SimpleNamespace(**vars(array_api_compat.torch) | _DIRECT)


def devices() -> list[str]:
    if not torch.cuda.is_available():  # `device_count` includes GPUs that it cannot use
        return ["cpu"]
    return ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]


def find_device(device: Any) -> Any:
    """The device that a user's name for it means, checked to exist."""
    name = f"cuda:{device}" if isinstance(device, int) else device
    try:
        device = torch.device(name or "cpu")
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not a torch device; expected one such as 'cpu' or 'cuda:0'") from error
    if device.type == "cuda" and not torch.cuda.is_available():
        raise RuntimeError(
            f"device '{device}' needs CUDA, and torch {torch.__version__} finds none. "
            "Install an NVIDIA driver and a CUDA build of torch, or pass device='cpu'."
        )
    try:
        return torch.empty(0, device=device).device  # which gives a bare "cuda" its index
    except (AssertionError, ImportError, RuntimeError) as error:
        raise RuntimeError(f"torch has no device '{device}'; it finds {', '.join(devices())}") from error


def refuse_tracing() -> None:
    """A trace would keep the first answer, or the first choice of steps, for all later inputs."""
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if getattr(torch.compiler, "is_exporting", bool)():
        tracer = "torch.export"
    elif torch.jit.is_tracing():
        tracer = "torch.jit.trace"
    elif getattr(proxies, "get_proxy_mode", lambda: None)() is not None:
        tracer = "make_fx, which torch.export and torch.func.linearize use"
    else:
        return
    raise RuntimeError(
        f"a solve cannot be traced by {tracer}: its steps depend on the data. "
        "Call it outside the traced code, or use torch.compile."
    )


def to_numpy(tensor: Array) -> HostArray:
    if tensor.dtype == torch.bfloat16:  # NumPy has no such type
        tensor = tensor.float()
    return tensor.numpy(force=True)


@contextlib.contextmanager
def quiet_sparse() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CS[RC] tensor support|invariant checks)")
        yield


def csr_parts(tensor: Array) -> tuple[Array, Array, Array]:
    """The values, column indices and row pointers of a sparse tensor of any layout."""
    with quiet_sparse():
        matrix = tensor.detach()
        if matrix.layout != torch.sparse_csr:
            matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        return matrix.values(), matrix.col_indices(), matrix.crow_indices()


class TorchBackend(Backend):
    name = "torch"
    has_sparse = True

    def __init__(self, device: Any, bits: int) -> None:
        super().__init__(xp, device, bits)
        self.on_host = device.type == "cpu"
        self.has_float64 = device.type != "mps"
        if device.type == "cuda":
            self.most_factored_entries = LARGEST_INT32  # cuSOLVER counts them in 32 bits

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        if self.device.type not in ("cpu", "cuda"):
            return contextlib.nullcontext()
        return torch.autocast(self.device.type, enabled=False)  # a caller's autocast would round products to 16 bits

    def free_memory(self) -> float:
        if self.device.type != "cuda":
            return super().free_memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    def put(self, host: HostArray) -> Array:
        if host.dtype.kind == "f":
            host = host.astype(self.host_dtype, copy=False)
        if not host.flags.writeable or min(host.strides, default=0) < 0:  # torch can view neither
            host = host.copy()
        # A blocking copy waits for all queued work. CUDA stages pageable memory before it returns, so none is needed.
        return torch.from_numpy(host).to(self.device, non_blocking=self.device.type == "cuda")

    def get(self, array: Array) -> HostArray:
        return to_numpy(array)

    def adopt(self, array: Array) -> Array:
        return array.detach().to(self.device, self.dtype)

    def copy(self, array: Array) -> Array:
        return array.clone()

    def adopt_indices(self, indices: Array) -> Array:
        return indices.to(self.device)

    def well_strided(self, matrices: Array) -> Array:
        has_unit_stride = min(matrices.stride()[1:]) == 1
        return matrices if has_unit_stride else matrices.contiguous()

    def normal(self, rng: Rng) -> Callable[[Shape], Array]:
        generator = None  # the meta device has none
        if self.device.type != "meta":
            generator = torch.Generator(self.device).manual_seed(int(rng.integers(2**63)))
        return lambda shape: torch.randn(shape, generator=generator, dtype=self.dtype, device=self.device)

    def matmul(self, left: Array, right: Array) -> Array:
        return torch.bmm(left, right)

    def least(self, left: Array, right: Array) -> Array:
        return torch.minimum(left, right).amin(-1, True)

    def norm(self, vectors: Array) -> Array:
        return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)

    def dot(self, left: Array, right: Array) -> Array:
        if left.shape == right.shape == (1, 1, left.shape[-1]):  # one launch, in place of two
            return torch.dot(left.view(-1), right.view(-1)).view(1, 1, 1)
        return super().dot(left, right)

    def max_abs(self, vectors: Array) -> Array:
        if self.on_host or vectors.shape[-1] == 0:  # where this norm is several times slower than its two parts
            return super().max_abs(vectors)
        return torch.linalg.vector_norm(vectors, math.inf, dim=-1, keepdim=True)

    def multiply_add(self, base: Array, left: Array, right: Array, sign: int = 1) -> Array:
        return torch.addcmul(base, left, right, value=sign)

    def along(self, start: Array, end: Array, share: Array) -> Array:
        return torch.lerp(start, end, share)

    def take(self, array: Array, index: Array, axis: int) -> Array:
        return torch.index_select(array, axis, index)

    def take_rows(self, matrices: Array, index: Array) -> Array:
        one_for_each = matrices.expand(len(index), -1, -1)
        row_of_entry = index[:, :, None].expand(-1, -1, matrices.shape[2])
        return torch.gather(one_for_each, 1, row_of_entry)

    def largest_eigenvalue(self, gram: Array) -> Array:
        if self.on_host:
            return torch.linalg.eigvalsh(gram)[..., -1:, None]
        return super().largest_eigenvalue(gram)

    def solve(self, matrices: Array, vectors: Array) -> Array:
        return self.factor(matrices)(vectors)

    def factor(self, matrices: Array) -> Solve:
        return self.factor_both_ways(matrices)[0]

    def factor_both_ways(self, matrices: Array) -> tuple[Solve, Solve]:
        if self.device.type == "mps":  # it has no `lu_solve` before torch 2.14
            inverses = torch.linalg.inv_ex(matrices).inverse
            return lambda vectors: vectors @ inverses.mT, lambda vectors: vectors @ inverses
        if self.on_host and len(matrices) > 1 and matrices.shape[-1] > _LARGEST_BATCHED_LU:
            factors = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices]
            lu = torch.stack([factor.LU for factor in factors])
            pivots = torch.stack([factor.pivots for factor in factors])
        else:
            lu, pivots, _ = torch.linalg.lu_factor_ex(matrices)

        def solve(adjoint: bool, vectors: Array) -> Array:
            return torch.linalg.lu_solve(lu, pivots, vectors.mT, adjoint=adjoint).mT

        return functools.partial(solve, False), functools.partial(solve, True)

    def factor_definite(self, matrices: Array) -> Solve:
        if self.device.type == "mps":
            return super().factor_definite(matrices)
        triangles = torch.linalg.cholesky_ex(matrices)[0]
        return lambda vectors: torch.cholesky_solve(vectors.mT, triangles).mT

    def csr_indices(self, indices: Array, pointers: Array, shape: Shape) -> tuple[Array, Array]:
        dtype = torch.promote_types(indices.dtype, pointers.dtype)  # they must match
        return indices.to(dtype), pointers.to(dtype)

    def csr(self, data: Array, indices: Array, pointers: Array, shape: Shape) -> Any:
        with quiet_sparse():
            return torch.sparse_csr_tensor(pointers, indices, data, shape, device=self.device, check_invariants=False)

    def csr_residual(self, b: Array, matrix: Any, x: Array) -> Array:
        return (torch.addmv if x.ndim == 1 else torch.addmm)(b, matrix, x, alpha=-1)

    def csr_transpose(self, matrix: Any, may_copy: bool) -> Any:
        with quiet_sparse():
            return matrix.t().to_sparse_csr() if may_copy else None
