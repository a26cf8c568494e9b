"""What the array API standard lacks, written in the standard alone. Each library overrides what it does better."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .. import _tuning as tuning
from .._types import Array, HostArray, Matrices, Numbers, Rng, Shape, Vectors
from .memory import free_host_memory

# Solves with factorised matrices, for the rows of each one's (s, n) block of vectors.
Solve = Callable[[Vectors], Vectors]

# They raise a matrix to the power 2²⁰, which leaves only the eigenvalues within about 10⁻⁶ of the largest.
_SQUARINGS = 20

# The entries of a panel. On the host, its float64 copy is still in the last-level cache when it is used. On a device it
# is 128 MB, which by `tuning.DEVICE` takes some 25 times as long to read as a kernel takes to launch.
_HOST_PANEL_ENTRIES = 2**20
_DEVICE_PANEL_ENTRIES = 2**24

LARGEST_INT32 = 2**31 - 1


class Backend:
    """An array library, one of its devices and a floating type."""

    name = "other"
    on_host = False  # whether NumPy can view the arrays without a copy
    has_sparse = False  # whether `csr` works
    most_factored_entries: float = math.inf  # of one dense matrix, whatever the memory

    def __init__(self, xp: Any, device: Any, bits: int) -> None:
        self.xp = xp
        self.device = device
        self._set_precision(bits)
        self._by_bits: dict[int, Any] = {bits: self}  # which all its precisions share

    def _set_precision(self, bits: int) -> None:
        self.bits = bits
        self.dtype = getattr(self.xp, f"float{bits}")
        self.host_dtype = np.float32 if bits == 32 else np.float64
        limits = np.finfo(self.host_dtype)
        self.eps = float(limits.eps)
        self.tiny = float(limits.tiny)
        self.huge = float(limits.max)

    def with_bits(self, bits: int) -> Self:
        """The same library and device in another precision."""
        if bits not in self._by_bits:
            other = copy.copy(self)
            other._set_precision(bits)
            self._by_bits.setdefault(bits, other)
        return self._by_bits[bits]

    @functools.cached_property
    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    @property
    def widest(self) -> Self:
        """In float64 if the device has it. It is this very object if that changes nothing."""
        if self.bits == 32 and self.has_float64:
            return self.with_bits(64)
        return self

    @property
    def is_cpu(self) -> bool:
        return "cpu" in str(self.device).lower()

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which a solve runs."""
        return contextlib.nullcontext()

    def free_memory(self) -> float:
        """The bytes that the device can still give."""
        return free_host_memory()

    def fits(self, size: float) -> bool:
        """Whether so many more bytes can be taken, with some to spare."""
        return size <= tuning.SURELY_FREE_BYTES or size <= tuning.MEMORY_SHARE * self.free_memory()

    @property
    def panel_entries(self) -> int:
        """How much of a matrix is copied at once, where it is worked through by runs of rows."""
        return _HOST_PANEL_ENTRIES if self.is_cpu else _DEVICE_PANEL_ENTRIES

    # Placement

    def put(self, host: HostArray) -> Array:
        """A host array on the device. Floats take the working type; masks and indices keep theirs."""
        if host.dtype.kind == "f":
            host = host.astype(self.host_dtype, copy=False)
        return self.xp.asarray(host, device=self.device)

    def get(self, array: Array) -> np.ndarray:
        """An array as NumPy sees it: a view on the host, and a copy that waits for the device elsewhere."""
        default_device = self.xp.__array_namespace_info__().default_device()
        return np.asarray(self.xp.asarray(array, device=default_device))

    def read(self, values: Array) -> Numbers:
        """One number for each member of a batch, as a flat host array."""
        return self.get(values).astype(np.float64).ravel()

    def adopt(self, array: Array) -> Array:
        """One of this library's own arrays, on the device and in the working type."""
        return self.xp.asarray(self.cast(array), device=self.device)

    def adopt_indices(self, indices: Array) -> Array:
        """The same for integers, which keep their type."""
        return self.xp.asarray(indices, device=self.device)

    def well_strided(self, matrices: Matrices) -> Matrices:
        """A stack of matrices in a memory order that products can use as it is."""
        return matrices

    def cast(self, array: Array) -> Array:
        return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def copy(self, array: Array) -> Array:
        return self.xp.asarray(array, copy=True)

    def narrow(self, array: Array) -> Array:
        """`cast`, with anything too large for the working type held at its largest number."""
        return self.cast(self.xp.clip(array, -self.huge, self.huge))

    def full(self, shape: Shape, value: float) -> Array:
        return self.xp.full(shape, float(value), dtype=self.dtype, device=self.device)

    def eye(self, n: int) -> Array:
        return self.xp.eye(n, dtype=self.dtype, device=self.device)

    def normal(self, rng: Rng) -> Callable[[Shape], Array]:
        """A source of standard normal arrays, seeded from `rng`."""
        return lambda shape: self.put(rng.standard_normal(shape, dtype=self.host_dtype))

    def probe(self, shape: Shape) -> Vectors:
        """One fixed random vector for every member of a batch, so that no answer depends on the batch or on `rng`."""
        vector = np.random.default_rng(0).standard_normal(shape[-1])
        return self.put(vector) * self.full(shape, 1)

    # The operations of a block step

    def matmul(self, left: Array, right: Array) -> Array:
        """The product of two stacks of matrices of the same depth."""
        return left @ right

    def norm(self, vectors: Array) -> Array:
        """Euclidean lengths along the last axis, which is kept."""
        return self.xp.linalg.vector_norm(vectors, axis=-1, keepdims=True)

    def dot(self, left: Vectors, right: Vectors) -> Vectors:
        """Inner products along the last axis, which is kept."""
        return self.xp.sum(left * right, axis=-1, keepdims=True)

    def least(self, left: Vectors, right: Vectors) -> Vectors:
        """The least entries of both along the last axis, which is kept."""
        return self.xp.min(self.xp.minimum(left, right), axis=-1, keepdims=True)

    def max_abs(self, vectors: Array) -> Array:
        """The largest magnitudes along the last axis, which is kept."""
        if vectors.shape[-1] == 0:
            return self.full((*vectors.shape[:-1], 1), 0)
        return self.xp.max(self.xp.abs(vectors), axis=-1, keepdims=True)

    def largest_entry(self, matrices: Matrices) -> Vectors:
        """The largest magnitude in each matrix, as (g, 1, 1). It takes two passes, where `abs` would make a copy."""
        highest = self.xp.max(matrices, axis=(1, 2), keepdims=True)
        lowest = self.xp.min(matrices, axis=(1, 2), keepdims=True)
        return self.xp.maximum(highest, -lowest)

    def multiply_add(self, base: Array, left: Array, right: Array, sign: int = 1) -> Array:
        """base + left·right entry by entry, or with a `sign` of −1 the difference. It is one launch where it can be."""
        return base + left * right if sign > 0 else base - left * right

    def along(self, start: Array, end: Array, share: Array) -> Array:
        """start + share·(end − start), which is `start` itself for a share of 0. It is one launch where it can be."""
        return start + share * (end - start)

    def take(self, array: Array, index: Array, axis: int) -> Array:
        return self.xp.take(array, index, axis=axis)

    def take_rows(self, matrices: Matrices, index: Array) -> Matrices:
        """From each matrix of a stack, or from the only one, the rows that a row of `index` lists."""
        return self.xp.take_along_axis(matrices, index[:, :, None], axis=1)

    def largest_eigenvalue(self, gram: Array) -> Array:
        """Of each positive semidefinite matrix, as (..., 1, 1).

        Repeated squaring needs products alone, where an eigensolver would wait for the device's status word.
        """
        xp = self.xp
        power = gram
        for _ in range(_SQUARINGS):
            power = power / (xp.linalg.trace(power)[..., None, None] + self.tiny)
            power = power @ power
        # The power is now a multiple of the projector on the leading eigenvectors, and this is a Rayleigh quotient.
        weight = xp.linalg.trace(power)[..., None, None] + self.tiny
        return xp.sum(gram * power, axis=(-2, -1), keepdims=True) / weight

    # Factorisations. None of them raises: a singular matrix gives an answer that is not finite.

    def solve(self, matrices: Matrices, vectors: Vectors) -> Vectors:
        """Solve each (n, n) matrix of a stack against the rows of its (s, n) block of `vectors`."""
        xp = self.xp
        try:
            return xp.linalg.solve(matrices, vectors.mT).mT
        except np.linalg.LinAlgError:
            # One singular matrix fails the whole stack, so the identity takes the place of each.
            signs = xp.linalg.slogdet(matrices)[0]
            is_singular = (signs == 0)[:, None, None]
            regular = xp.where(is_singular, self.eye(matrices.shape[-1]), matrices)
            return xp.where(is_singular, np.nan, xp.linalg.solve(regular, vectors.mT).mT)

    def factor(self, matrices: Matrices) -> Solve:
        """Prepare `solve` for many calls on the same matrices. The standard has no LU, so this forms the inverses."""
        identities = self.xp.broadcast_to(self.eye(matrices.shape[-1]), matrices.shape)
        transposed_inverses = self.solve(matrices, identities)
        return lambda vectors: vectors @ transposed_inverses

    def factor_both_ways(self, matrices: Matrices) -> tuple[Solve, Solve]:
        """Solves with the matrices, and with their transposes."""
        return functools.partial(self.solve, matrices), functools.partial(self.solve, matrices.mT)

    def factor_definite(self, matrices: Matrices) -> Solve:
        """`factor` for symmetric positive definite matrices. Any other may give garbage."""
        return self.factor(matrices) if matrices.shape[0] == 1 else functools.partial(self.solve, matrices)

    def gram(self, matrices: Matrices) -> Matrices:
        """MᵀM for each matrix of a stack."""
        return matrices.mT @ matrices

    def factor_gram(self, matrices: Matrices) -> Solve:
        """`factor` for MᵀM. Zero columns are common and harmless, so they get a 1 on the diagonal."""
        gram = self.gram(matrices)
        is_zero_column = self.cast(self.xp.linalg.diagonal(gram) == 0)
        return self.factor(gram + self.eye(gram.shape[-1]) * is_zero_column[:, None, :])

    # Sparse matrices on a device

    def csr_indices(self, indices: Array, pointers: Array, shape: Shape) -> tuple[Array, Array]:
        """Column indices and row pointers in the type that `csr` uses, so that they are held only once."""
        return indices, pointers

    def csr(self, data: Array, indices: Array, pointers: Array, shape: Shape) -> Any:
        """The library's own CSR matrix."""
        raise TypeError(f"{self.xp.__name__} has no sparse matrices: pass dense arrays, or use NumPy, CuPy or torch")

    def csr_transpose(self, matrix: Any, may_copy: bool) -> Any:
        """The transpose of what `csr` gave, ready for products; None if that takes a copy which may not be made."""
        raise NotImplementedError

    def csr_residual(self, b: Array, matrix: Any, x: Array) -> Array:
        """b − matrix @ x, for vectors or for matrices of columns."""
        return b - matrix @ x
