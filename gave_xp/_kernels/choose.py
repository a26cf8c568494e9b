"""The one table of kernels: for each operation, the compiled twin that suits the data, or else the array-API code.

The CUDA rows are imported where a GPU has been found, since no one else should wait for them.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend
from .._backends.gpu import Gpu, gpu_of
from .._operators import Operator, Storage
from .._types import Counts, HostArray, Indices, Vectors
from . import fallback
from .cpu import twins
from .cpu.compressed_copy import CompressedRows
from .cpu.steppers import DenseStepper, LocalEquation, SparseStepper
from .reference import survey as reference_survey
from .reference.relaxation import ColouredSweeps
from .reference.step import Rule, Stepper
from .small import Definition, Iteration, SmallProblems, Twin

if TYPE_CHECKING:
    from .cuda.first_use import Record


_is_wanted = contextvars.ContextVar("compiling", default=True)


@contextlib.contextmanager
def compiling(is_wanted: bool) -> Iterator[None]:
    """For one solve: whether any compiled loop or CUDA kernel of ours may run."""
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def may_compile() -> bool:
    return _is_wanted.get() and not fallback.is_switched_off


def _compiles(M: Operator) -> bool:
    return M.backend.on_host and may_compile()


@functools.cache
def _compiled(module: str, name: str) -> Any:
    """Importing Numba is slow, so it waits for the first use."""
    return getattr(importlib.import_module(f".cpu.{module}", __package__), name)


# Whole methods, on the host. Each twin is built on the matrices, and has `solve` and `solve_many`, which give an
# `Answer`, or None to decline.

_TWINS = {
    "SmallNewton": "equation.dense",
    "KeptInverse": "equation.inverse",
    "DensePivoting": "lcp.dense",
    "LemkePath": "lcp.lemke",
    "TridiagonalPivoting": "lcp.banded",
    "BandPivoting": "lcp.banded",
    "BandInterior": "lcp.banded",
    "DualPivoting": "program.dual",
    "SparseInterior": "program.interior",
    "GramPivoting": "nnls.dense",
    "LawsonHanson": "nnls.dense",
    "GeneralFitTwin": "nnls.general",  # which has `improve` instead
}


@functools.cache
def twin(name: str) -> Any:
    return _compiled(_TWINS[name], name)


def band_of(M: Any, most_diagonals: int) -> tuple[HostArray, int] | None:
    """A dense or CSR matrix as the band twins take it; None if it has more diagonals."""
    if type(M) is np.ndarray:
        middle = M.shape[-1] // 2
        if M.size > M.shape[-1] ** 2:
            return None
        M = M.reshape(M.shape[-2:])
        if M[middle, : middle - most_diagonals].any() or M[middle, middle + most_diagonals :].any():
            return None
        import scipy.sparse

        M = scipy.sparse.csr_array(M)
    return _compiled("lcp.bands", "of_csr")(M.astype(np.float64, copy=False), most_diagonals)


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
    if not (fused and _is_wanted.get()) or rule.jacobian:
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
    if not _is_wanted.get():
        return None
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


def tridiagonal_step(A: Operator) -> Callable[..., HostArray | None] | None:
    return _compiled("tridiagonal_newton", "step") if _is_large_sparse(A) and A.backend.bits == 64 else None


def small_systems(P: Operator, count: int) -> twins.SmallSystems | None:
    """For `count` Jacobians that are small enough for the first-level cache, and so many as to repay compiling."""
    m, n = P.shape
    is_many_small = m == n <= tuning.SMALL_SYSTEM_ORDER and count * n * n >= tuning.SMALL_SYSTEMS_ENTRIES
    return twins.solve_small_systems if _compiles(P) and is_many_small else None


def _has_one_pass(L: Operator, z: Vectors) -> bool:
    return _is_large_sparse(L) and z.shape[:2] == (1, 1)


def misfit_descent(L: Operator, c: Vectors, z: Vectors) -> Vectors:
    """Lᵀ(c − Lz)."""
    if not _has_one_pass(L, z):
        return L.rmatvec(L.residual(c, z))
    backend = L.backend
    descent = _compiled("misfit", "descent")(L.to_scipy(), backend.get(c)[0, 0], backend.get(z)[0, 0])
    return backend.put(descent[None, None])


def gram_product(L: Operator, z: Vectors) -> Vectors:
    """LᵀLz."""
    if not _has_one_pass(L, z):
        return L.rmatvec(L.matvec(z))
    return -misfit_descent(L, L.backend.full((1, 1, L.shape[0]), 0), z)


def summaries(sides: Any, L: HostArray, sample: Indices) -> tuple[HostArray, HostArray, HostArray]:
    return _compiled("misfit", "summaries")(sides, L, sample)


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
    if graph.nnz >= tuning.COMPILED_SPARSE_ENTRIES and graph.dtype == np.float64 and may_compile():
        return _compiled("survey", "components")(graph)
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph != 0, directed=False)


def fill_counter() -> Callable[[Any, float], tuple[float, float, Counts]] | None:
    """What counts the entries and flops of a sparse factorisation. In Python that would cost more than it saves."""
    return _compiled("minimum_degree", "count_fill") if may_compile() else None


def sparse_ldl() -> Callable[..., Any] | None:
    """What orders and factorises a sparse matrix whose rows times some signs are symmetric. It has no definition."""
    return None if fallback.is_switched_off else _compiled("factorisations.ldl", "SparseLDL")


@functools.cache
def program_conditions() -> Any:
    """The module that poses one float64 program as an LCP."""
    return importlib.import_module(".cpu.program.conditions", __package__)
