"""The one table of kernels: for each operation, the compiled twin that suits the data, or else the array-API code.

The CUDA rows are imported where a GPU has been found, since no one else should wait for them.
"""

import functools
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend
from .._backends.gpu import Gpu, gpu_of
from .._operators import Operator, Storage
from .._types import HostArray, Indices, Vectors
from . import fallback
from .answer import Answer
from .cpu import twins
from .cpu.compressed_copy import CompressedRows
from .cpu.steppers import DenseStepper, LocalEquation, SparseStepper
from .reference import survey as reference_survey
from .reference.relaxation import ColouredSweeps
from .reference.step import Rule, Stepper
from .small import Definition, Iteration, SmallProblems, Twin

if TYPE_CHECKING:
    from .cuda.first_use import Record

_FLOAT64 = np.dtype(np.float64)


def _compiles(M: Operator) -> bool:
    return M.backend.on_host and not fallback.is_switched_off


@functools.cache
def _compiled(module: str, name: str) -> Any:
    """Importing Numba is slow, so it waits for the first use."""
    return getattr(importlib.import_module(f".cpu.{module}", __package__), name)


# Whole solves. They take matrices on the host, (m, n) for one problem and (g, m, n) for a batch, or SciPy's CSR.


class WholeSolver(Protocol):
    """Solves and verifies in one compiled call. What it leaves unsolved goes on to the driver."""

    def solve(self, *vectors_and_options: Any) -> Answer: ...
    def solve_many(self, *vectors_and_options: Any) -> Answer: ...


def _dense(M: Any) -> Any:
    """In float64, and dense; None for a sparse matrix that is too large for that."""
    if type(M) is np.ndarray:
        return M if M.dtype == _FLOAT64 else M.astype(np.float64, copy=False)
    if M.shape[0] * M.shape[1] > tuning.DENSIFIED_SPARSE_ENTRIES:
        return None
    return M.toarray().astype(np.float64, copy=False)


def equation_solver(A: Any, B: Any, members_per_matrix: int, earlier_solves: int) -> WholeSolver | None:
    m, n = A.shape[-2:]
    # A matrix that has come back is likely to come again, and then repays a factorisation that one solve would not.
    most_entries = tuning.KEPT_NEWTON_ENTRIES if earlier_solves else tuning.NEWTON_ENTRIES
    if fallback.is_switched_off or not 0 < n <= m or m * n > most_entries:
        return None
    if members_per_matrix > 1 and tuning.shares_factors(n, members_per_matrix):
        return None
    A = _dense(A)
    B = B if type(B) is float else _dense(B)
    if A is None or B is None:
        return None
    return _compiled("equation.dense", "DenseEquation")(A, B, earlier_solves > 0)


def chord_solver(problem: LocalEquation) -> Callable[[], WholeSolver] | None:
    """What builds the same kernel for one large problem that sweeps have left, so that its factors can be kept."""
    m, n = problem.shape
    has_stored_B = problem.B.entries > 0
    if m < n or not has_stored_B or compressed_rows(problem) is None:
        return None
    A, B = (M.host_array()[0] for M in (problem.A, problem.B))  # type: ignore[index]
    return lambda: _compiled("equation.dense", "DenseEquation")(A, B, True)


def lcp_solver(M: Any, members_per_matrix: int, earlier_solves: int) -> WholeSolver | None:
    n = M.shape[-1]
    if fallback.is_switched_off or n == 0:
        return None
    is_dense = type(M) is np.ndarray
    may_be_banded = not is_dense or (n > tuning.RELAXED_ORDER and _looks_banded(M))
    if may_be_banded and (banded := _banded_solver(M)):
        return banded
    if members_per_matrix > 1 and tuning.shares_factors(n, members_per_matrix):
        return None
    is_full = is_dense or M.nnz >= tuning.DENSIFIED_SHARE * n * n
    if n > (tuning.PIVOTING_ORDER if is_full else tuning.DENSIFIED_LCP_ORDER):
        return None
    return _compiled("lcp.dense", "DenseLCP")(M if is_dense else M.toarray())


def _looks_banded(M: HostArray) -> bool:
    """A glance at the middle row of one dense matrix."""
    if M.ndim > 2:
        return False
    middle = len(M) // 2
    reach = tuning.MOST_PIVOTED_DIAGONALS
    return not (M[middle, : middle - reach].any() or M[middle, middle + reach :].any())


def _banded_solver(M: Any) -> WholeSolver | None:
    if type(M) is np.ndarray:
        import scipy.sparse

        M = scipy.sparse.csr_array(M)
    M = M.astype(np.float64, copy=False)
    # A small matrix is quicker as a dense one, unless it is tridiagonal.
    most = tuning.MOST_PIVOTED_DIAGONALS if M.shape[0] > tuning.RELAXED_ORDER else 3
    below, above = _compiled("lcp.banded", "bandwidths")(M, most)
    return _compiled("lcp.banded", "BandedLCP")(M, below, above) if below + above < most else None


def nnls_solver(L: Any, members_per_matrix: int, earlier_solves: int) -> WholeSolver | None:
    m, n = L.shape[-2:]
    if fallback.is_switched_off or not m * n or min(m, n) > tuning.PIVOTING_ORDER:
        return None
    L = _dense(L)
    return None if L is None else _compiled("nnls.dense", "DenseNNLS")(L, earlier_solves > 0)


# Block steps


def _is_large_dense(problem: LocalEquation) -> bool:
    """Whether the dense compiled loops apply, memory order aside."""
    A = problem.A
    is_stored = _compiles(A) and A.host_array() is not None and problem.B.host_array() is not None
    is_large = A.entries >= tuning.COMPILED_DENSE_ENTRIES
    return is_stored and is_large and problem.is_plain and problem.batch[1] <= tuning.MOST_SWEPT_TOGETHER


def _is_large_sparse(M: Operator) -> bool:
    return _compiles(M) and M.storage is Storage.SPARSE and M.entries >= tuning.COMPILED_SPARSE_ENTRIES


def _is_row_major(problem: LocalEquation) -> bool:
    arrays = (problem.A.host_array(), problem.B.host_array())
    return all(array is None or array.flags.c_contiguous for array in arrays)


def _is_dense_pair(A: Operator, B: Operator) -> bool:
    return A.storage is Storage.DENSE and B.storage in (Storage.DENSE, Storage.DIAGONAL)


def _gpu_for_steps(problem: LocalEquation) -> Gpu | None:
    """The device, if the CUDA step applies. Whether it is favoured depends on the size of the blocks."""
    A = problem.A
    if A.backend.on_host or not problem.is_plain or A.groups * A.entries < tuning.FUSED_STEP_ENTRIES:
        return None
    gpu = gpu_of(A.backend)
    if gpu is None or not _is_dense_pair(A, problem.B):
        return None
    from .cuda import table as cuda

    return gpu if cuda.has_contiguous_rows(gpu, A, problem.B) else None


def fused_step_seconds(problem: LocalEquation, height: int) -> float | None:
    """The modelled time of a step on `height` rows, if the model gives it to the CUDA kernel. Nothing is built."""
    if _gpu_for_steps(problem) is None:
        return None
    from .cuda import table as cuda

    return cuda.step_seconds(problem, height)


def stepper(problem: LocalEquation, rule: Rule, fused: bool) -> Stepper[Any]:
    if not fused or rule.jacobian:
        return Stepper(problem, rule)
    if _is_large_dense(problem) and (_is_row_major(problem) or problem.stored_bytes <= tuning.COPIED_BYTES):
        return DenseStepper(problem, rule)
    if steps_on_single_rows(problem):
        return SparseStepper(problem, rule)
    if gpu := _gpu_for_steps(problem):
        from .cuda import table as cuda

        return cuda.stepper(gpu, problem, rule)
    return Stepper(problem, rule)


def steps_on_single_rows(problem: LocalEquation) -> bool:
    """Whether there is a compiled step that costs no more than its rows' entries, however few they are."""
    B = problem.B
    is_sparse = B.storage in (Storage.SPARSE, Storage.DIAGONAL) and B.groups == 1
    return _is_large_sparse(problem.A) and is_sparse and problem.is_plain


def runs_per_block(problem: LocalEquation, size: int) -> int:
    """Into how many runs of neighbouring rows a block can be scattered without slowing a step."""
    if not (problem.A.storage is Storage.DENSE and problem.backend.on_host and _is_row_major(problem)):
        return 1
    # Evenly spaced rows are still a plain view.
    return size if problem.stored_bytes <= tuning.CACHED_BYTES else tuning.MEMORY_STREAMS


def compressed_rows(problem: LocalEquation) -> CompressedRows | None:
    """Sweeps on a 16-bit copy, for one large dense float64 problem that is in memory."""
    is_in_memory = problem.A.storage is Storage.DENSE and problem.B.storage is not Storage.STREAMED
    if is_in_memory and problem.batch == (1, 1) and problem.backend.bits == 64 and _is_large_dense(problem):
        return CompressedRows(problem.A, problem.B, _is_row_major(problem))
    return None


# Whole iterations


def whole_iteration(iteration: Iteration, problems: SmallProblems, definition: Definition) -> Twin | None:
    """For many small square or tall problems on a GPU. On the host, whole solves do this work."""
    A = problems.A
    m, n = A.shape
    groups, members_per_group = problems.b.shape[:2]
    if A.backend.on_host or groups * members_per_group < tuning.FUSED_MEMBERS or not 0 < n <= m:
        return None
    gpu = gpu_of(A.backend)
    if gpu and _is_dense_pair(A, problems.B):
        from .cuda import table as cuda

        return cuda.whole_iteration(gpu, iteration, problems, definition)
    return None


# For ``gave-xp check``


def cuda_records(backend: Backend) -> "dict[str, Record]":
    """Each CUDA kernel's launches on the backend's device and in its precision, and any reason why it is not used."""
    if (gpu := gpu_of(backend)) is None:
        return {}
    from .cuda import table as cuda

    return cuda.records(gpu, backend.bits)


def describe_gpu(backend: Backend) -> dict[str, str] | None:
    if (gpu := gpu_of(backend)) is None:
        return None
    from .cuda import table as cuda

    return cuda.describe(gpu)


# Relaxation, small linear systems, and the study of a matrix


Relaxation: TypeAlias = ColouredSweeps | twins.CompiledSweeps


def relaxation(M: Operator, diagonal: Vectors, fused: bool, B: Operator | None = None) -> Relaxation:
    """`B` is an equation's, unless that is diagonal."""
    if fused and _compiles(M) and M.groups == 1 and (B is None or B.groups == 1):
        return twins.CompiledSweeps(M, diagonal, B)
    return ColouredSweeps(M, diagonal, B)


def small_systems(P: Operator, count: int) -> twins.SmallSystems | None:
    """For `count` Jacobians that are small enough for the first-level cache, and so many as to repay compiling."""
    m, n = P.shape
    is_many_small = m == n <= tuning.SMALL_SYSTEM_ORDER and count * n * n >= tuning.SMALL_SYSTEMS_ENTRIES
    return twins.solve_small_systems if _compiles(P) and is_many_small else None


def survey(M: Operator) -> reference_survey.Survey:
    if _is_large_sparse(M) and M.backend.bits == 64:
        return twins.survey(M)[0]
    return reference_survey.survey(M)


def line_maxima(M: Operator) -> tuple[Vectors, Vectors]:
    if _is_large_sparse(M) and M.backend.bits == 64 and M.shape[0] == M.shape[1]:
        return twins.survey(M)[1]
    return M.line_maxima()


def components(graph: Any) -> tuple[int, Indices]:
    """The number of weakly connected components of a CSR matrix, and each node's, numbered by their first nodes."""
    if graph.nnz >= tuning.COMPILED_SPARSE_ENTRIES and graph.dtype == np.float64 and not fallback.is_switched_off:
        return _compiled("survey", "components")(graph)
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph != 0, directed=False)


def fill_counter() -> Callable[[Any, float], tuple[float, float]] | None:
    """What counts the entries and flops of a sparse factorisation. In Python that would cost more than it saves."""
    return None if fallback.is_switched_off else _compiled("minimum_degree", "count_fill")


def sparse_ldl() -> Callable[[Any, HostArray], Any] | None:
    """What orders and factorises a sparse matrix whose rows times some signs are symmetric. It has no definition."""
    return None if fallback.is_switched_off else _compiled("factorisations.ldl", "SparseLDL")
