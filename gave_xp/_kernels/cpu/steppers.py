"""The compiled twins of `Stepper`. The loops are imported on first use, since importing Numba is slow."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._backends import Backend
from ..._operators import Operator
from ..._types import Array, HostArray, Indices, Vectors
from ..reference.step import Equation, Partition, Rule, Stepper
from . import threads
from .threads import frozen

_LARGEST_GRAM = 256  # rows; on more, BLAS is quicker than the compiled block norms
_SINGLE_PASS_DISCOUNT = 8  # on the work of a residual: helpers must be woken for one pass


class LocalEquation(Equation, Protocol):
    """A problem as the kernel table sees it."""

    quick_residual: Callable[[Vectors], Vectors] | None

    @property
    def is_plain(self) -> bool: ...

    @property
    def batch(self) -> tuple[int, int]: ...

    @property
    def shape(self) -> tuple[int, int]: ...


def residual(A: HostArray, B: HostArray, b: HostArray, rows: Indices, x: HostArray) -> HostArray:
    """The entries `rows` of Ax − B|x| − b, on the threads that sweep, since BLAS's would spin against them."""
    from .blocks import dense

    out = np.empty(rows.size, x.dtype)
    chunks = threads.chunk_count(rows.size * x.size // _SINGLE_PASS_DISCOUNT)
    threads.share(dense.residual, chunks, threads.thread_limit(), frozen(A), frozen(B), frozen(b), rows, x.copy(), out)
    return out


class _CompiledStepper(Stepper[LocalEquation]):
    def run(self, x: Vectors, partition: Partition, order: Indices, keep: bool = True) -> tuple[Vectors, Vectors]:
        backend = self.problem.backend
        points = np.array(backend.get(x), order="C")
        b = backend.get(self.problem.b)
        squares = np.zeros((*x.shape[:2], 1))
        entries_per_step = partition.height * self.problem.A.entries / self.problem.shape[0]
        at_once = max(1, int(threads.ENTRIES_PER_CALL / entries_per_step))
        for group, member in np.ndindex(x.shape[:2]):
            blocks = frozen(order[group % len(order)])
            factors = self._factors(partition, group, blocks)
            for first in range(0, blocks.size, at_once):
                span = slice(first, first + at_once)
                plan = (frozen(b[group, member]), partition.rows, partition.bounds, blocks[span], factors[span])
                squares[group, member] += self._steps(group, partition.height, plan, points[group, member])
        return backend.put(points), backend.put(np.sqrt(squares))

    def _factors(self, partition: Partition, group: int, blocks: Indices) -> HostArray:
        """For each step, all of α that is known ahead."""
        factors = np.full(blocks.size, self.rule.factor)
        norms = partition.norms_squared
        if not self.rule.polyak and norms is not None:
            factors /= norms[group % len(norms), blocks] + self.problem.backend.tiny
        return factors

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: HostArray) -> float:
        """Step in place, and return the sum of ‖s‖²."""
        raise NotImplementedError


class DenseStepper(_CompiledStepper):
    def __init__(self, problem: LocalEquation, rule: Rule) -> None:
        super().__init__(problem, rule)
        self._stacks = [frozen(stored(M)) for M in (problem.A, problem.B)]
        self._threads = threads.thread_limit()
        problem.quick_residual = functools.partial(_residuals, problem.backend, self._stacks, problem.b)

    def block_norms_squared(self, blocks: Indices) -> Array:
        count, size = blocks.shape
        stack = self._stacks[0]
        n = stack.shape[2]
        if size > min(_LARGEST_GRAM, 2 * n):
            return super().block_norms_squared(blocks)
        from .blocks import norms

        out = np.empty((len(stack), count))
        chunks = threads.chunk_count(blocks.size * n)
        work = threads.aligned_matrices(chunks, size + 4, size + 2, np.float64)
        at_once = max(chunks, 8 * threads.ENTRIES_PER_CALL // (size * size * n))  # the entries stay in the cache
        for A, found in zip(stack, out, strict=True):
            for first in range(0, count, at_once):
                span = slice(first, first + at_once)
                threads.share(norms.block_norms, chunks, self._threads, A, frozen(blocks[span]), found[span], work)
        return self.problem.backend.put(out)

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: HostArray) -> float:
        from .blocks import dense

        A, B = (stack[group % len(stack)] for stack in self._stacks)
        chunks = threads.chunk_count(height * x.size * B.ndim)
        g = threads.aligned_rows(chunks, x.size, x.dtype)
        squares = np.zeros(chunks + 1)
        threads.share(dense.steps, chunks, self._threads, A, B, *plan, self.rule.polyak, x, g, squares)
        return squares[chunks]


def stored(M: Operator) -> HostArray:
    """The array of a matrix that is known to have one on the host."""
    array = M.host_array()
    assert array is not None
    return array


def _residuals(backend: Backend, stacks: list[HostArray], b: Vectors, x: Vectors) -> Vectors:
    right_sides = backend.get(b)
    points = backend.get(x)
    out = np.empty(right_sides.shape, right_sides.dtype)
    rows = np.arange(out.shape[2])
    for group, member in np.ndindex(out.shape[:2]):
        A, B = (stack[group % len(stack)] for stack in stacks)
        out[group, member] = residual(A, B, right_sides[group, member], rows, points[group, member])
    return backend.put(out)


class SparseStepper(_CompiledStepper):
    def __init__(self, problem: LocalEquation, rule: Rule) -> None:
        super().__init__(problem, rule)
        self._A = _csr(problem.A)
        self._B = _csr(problem.B)
        self._longest_row = int(np.diff(self._A[2]).max())
        self._g = np.zeros(problem.shape[1], problem.backend.host_dtype)

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: HostArray) -> float:
        from .blocks import sparse

        moved = np.empty(min(height * self._longest_row, self._A[0].size), x.dtype)
        return sparse.steps(self._A, self._B, *plan, self.rule.polyak, x, self._g, moved)


def _csr(M: Operator) -> tuple[HostArray, ...]:
    matrix = M.to_scipy()
    # Unsigned indices spare the loop a test for negative ones at every access.
    indices = (array.view(f"u{array.itemsize}") for array in (matrix.indices, matrix.indptr))
    return tuple(map(frozen, (matrix.data, *indices)))
