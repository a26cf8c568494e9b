"""The compiled twins of `Stepper`, and the one place that chooses between them and it."""

import functools
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._operators import Dense, Diagonal, Operator, Sparse, Streamed
from .._problems import Problem
from .cpu import threads
from .cpu.threads import frozen
from .reference.step import Partition, Rule, Stepper

# Smaller problems are solved sooner than the compiled loops are even loaded.
_DENSE_ENTRIES = 2**16
_SPARSE_ENTRIES = 2**14
_COPIED_BYTES = 2**25  # matrices in another memory order are copied into rows only while they are this small
_LARGEST_GRAM = 256  # rows; on more, BLAS is quicker than the compiled block norms
_MOST_SHARED = 3  # more right-hand sides than this are quicker as matrix products


def host_array(M: Operator) -> np.ndarray | None:
    """The stored numbers as (g, m, n), or (g, n) for a diagonal, if NumPy can view them as they are."""
    if not M.backend.on_host:
        return None
    if isinstance(M, Dense | Diagonal):
        return M.backend.get(M.data if isinstance(M, Dense) else M.data[:, 0, :])
    if isinstance(M, Streamed) and not M.edits and M.source.dtype == M.backend.host_dtype:
        return M.source[None] if M.source.flags.c_contiguous else None
    return None


def is_large_dense(problem: Problem) -> bool:
    """Whether the dense compiled loops apply, memory order aside."""
    stored = all(host_array(M) is not None for M in (problem.A, problem.B))
    return stored and problem.is_plain and problem.A.entries >= _DENSE_ENTRIES and problem.batch[1] <= _MOST_SHARED


def is_large_sparse(problem: Problem) -> bool:
    A, B = problem.A, problem.B
    stored = isinstance(A, Sparse) and isinstance(B, Sparse | Diagonal) and B.groups == 1
    return stored and problem.is_plain and A.entries >= _SPARSE_ENTRIES


def is_row_major(problem: Problem) -> bool:
    return all(array is None or array.flags.c_contiguous for array in map(host_array, (problem.A, problem.B)))


def fuses_dense(problem: Problem) -> bool:
    return is_large_dense(problem) and (is_row_major(problem) or problem.stored_bytes <= _COPIED_BYTES)


def compiles_norms(problem: Problem, size: int) -> bool:
    """Whether a fused solve takes its block norms from the compiled loop, which a NaN passes through, or LAPACK."""
    return size <= min(_LARGEST_GRAM, 2 * problem.shape[1])


def residual(A: np.ndarray, B: np.ndarray, b: np.ndarray, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The entries `rows` of Ax − B|x| − b, on the threads that sweep, since BLAS's would spin against them."""
    from .cpu import dense

    out, chunks, x = np.empty(rows.size, x.dtype), threads.chunk_count(rows.size * x.size // 8), x.copy()
    threads.share(dense.residual, chunks, threads.thread_limit(), frozen(A), frozen(B), frozen(b), rows, x, out)
    return out


def choose_stepper(problem: Problem, rule: Rule, fused: bool) -> Stepper:
    if fused and not rule.jacobian:
        if fuses_dense(problem):
            return _DenseStepper(problem, rule)
        if is_large_sparse(problem):
            return _SparseStepper(problem, rule)
    return Stepper(problem, rule)


class _FusedStepper(Stepper):
    def run(self, x: Array, partition: Partition, order: np.ndarray, keep: bool = True) -> tuple[Array, Array]:
        backend, rule = self.problem.backend, self.rule
        x, b = np.array(backend.get(x), order="C"), backend.get(self.problem.b)
        squares = np.zeros((*x.shape[:2], 1))
        height = partition.height
        at_once = max(1, threads.ENTRIES_PER_CALL * self.problem.shape[0] // (height * self.problem.A.entries))
        for group, member in np.ndindex(x.shape[:2]):
            blocks, rhs = frozen(order[group % len(order)]), frozen(b[group, member])
            factors = np.full(blocks.size, rule.factor)
            if not rule.polyak and (norms := partition.norms_squared) is not None:
                factors /= norms[group % len(norms), blocks] + backend.tiny
            for part in (slice(at, at + at_once) for at in range(0, blocks.size, at_once)):
                plan = rhs, partition.rows, partition.bounds, blocks[part], factors[part], rule.polyak
                squares[group, member] += self._steps(group, height, plan, x[group, member])
        return backend.put(x), backend.put(np.sqrt(squares))

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: np.ndarray) -> float:
        raise NotImplementedError


class _DenseStepper(_FusedStepper):
    def __init__(self, problem: Problem, rule: Rule) -> None:
        super().__init__(problem, rule)
        self._stacks = [frozen(array) for array in map(host_array, (problem.A, problem.B)) if array is not None]
        self._threads = threads.thread_limit()
        problem.quick_residual = functools.partial(_residuals, problem.backend, self._stacks, problem.b)

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        (count, size), stack = blocks.shape, self._stacks[0]
        if not compiles_norms(self.problem, size):
            return super().block_norms_squared(blocks)
        from .cpu import norms

        out, chunks = np.empty((len(stack), count)), threads.chunk_count(blocks.size * stack.shape[2])
        work = threads.aligned_matrices(chunks, size + 4, size + 2, np.float64)
        at_once = max(chunks, 8 * threads.ENTRIES_PER_CALL // (size * size * stack.shape[2]))
        for A, found in zip(stack, out, strict=True):
            for part in (slice(at, at + at_once) for at in range(0, count, at_once)):
                threads.share(norms.block_norms, chunks, self._threads, A, frozen(blocks[part]), found[part], work)
        return self.problem.backend.put(out)

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: np.ndarray) -> float:
        from .cpu import dense

        A, B = (stack[group % len(stack)] for stack in self._stacks)
        chunks = threads.chunk_count(height * x.size * B.ndim)
        g, squares = threads.aligned_rows(chunks, x.size, x.dtype), np.zeros(chunks + 1)
        threads.share(dense.steps, chunks, self._threads, A, B, *plan, x, g, squares)
        return squares[chunks]


def _residuals(backend: Backend, stacks: list[np.ndarray], b: Array, x: Array) -> Array:
    b, x = backend.get(b), backend.get(x)
    out, rows = np.empty(b.shape, b.dtype), np.arange(b.shape[2])
    for group, member in np.ndindex(b.shape[:2]):
        A, B = (stack[group % len(stack)] for stack in stacks)
        out[group, member] = residual(A, B, b[group, member], rows, x[group, member])
    return backend.put(out)


class _SparseStepper(_FusedStepper):
    def __init__(self, problem: Problem, rule: Rule) -> None:
        super().__init__(problem, rule)
        self._A, self._B = _csr(problem.A), _csr(problem.B)
        self._longest_row = int(np.diff(self._A[2]).max())
        self._g = np.zeros(problem.shape[1], problem.backend.host_dtype)

    def _steps(self, group: int, height: int, plan: tuple[Any, ...], x: np.ndarray) -> float:
        from .cpu import sparse

        moved = np.empty(min(height * self._longest_row, self._A[0].size), x.dtype)
        return sparse.steps(self._A, self._B, *plan, x, self._g, moved)


def _csr(M: Any) -> tuple[np.ndarray, ...]:
    matrix = M.to_scipy()
    # Unsigned indices spare the loop a test for negative ones at every access.
    indices = (array.view(f"u{array.itemsize}") for array in (matrix.indices, matrix.indptr))
    return tuple(map(frozen, (matrix.data, *indices)))
