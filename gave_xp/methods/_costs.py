"""A model of time, from bytes moved, flops, launches and syncs. It sets block sizes, and what "auto" tries first."""

import math

from .. import _tuning as tuning
from .._kernels import choose as kernels
from .._linear import LinearSolver
from .._problems import Problem
from .._tuning import Machine
from ._gradient import STEPS_PER_READ


def machine(problem: Problem) -> Machine:
    return tuning.HOST if problem.backend.on_host else tuning.DEVICE


def _read_seconds(problem: Problem) -> float:
    """For the memory traffic of a sweep."""
    A_entries, B_entries = problem.entries
    passes_over_A = 1 if problem.backend.on_host else 2  # an unfused step reads it again for g
    return (passes_over_A * A_entries + B_entries) * problem.backend.bits / 8 / machine(problem).bandwidth


def _flops(problem: Problem) -> float:
    costs = machine(problem)
    return costs.flops * costs.double if problem.backend.bits == 64 else costs.flops


def block_size(problem: Problem) -> int:
    """Rows in a block of accelerated sweeps."""
    m, n = problem.shape
    rows = _rows_that_hide_launches(problem)
    if not problem.backend.on_host or problem.ranks > 1:
        blocks = max(m // max(rows, 1), tuning.FEWEST_BLOCKS)
        return max(1, math.ceil(m / blocks))
    # The sweeps needed hardly depend on the size up to a fifth of n, if there are eight blocks or more.
    harmless = min(max(n // 5, m // 64), m // 8)
    if problem.matrices[0].entries < m * n / 10:  # an unfused step's vectors outweigh a small sparse block
        wanted = n // 5
    else:
        wanted = max(128, min(tuning.HOST_BLOCK_ENTRIES // n, m // 48))
    return max(1, min(max(rows, wanted), harmless))


def _rows_that_hide_launches(problem: Problem) -> int:
    costs = machine(problem)
    overhead = tuning.LAUNCHES_PER_STEP * costs.launch
    if problem.ranks > 1:
        overhead += costs.all_reduce
    shortest_step = overhead * (1 / tuning.LAUNCH_SHARE - 1)
    return math.ceil(problem.shape[0] * shortest_step / max(_read_seconds(problem), 1e-12))


def sweep_seconds(problem: Problem, size: int) -> float:
    steps = math.ceil(problem.shape[0] / size)
    # It does not ask whether the kernel is wanted or works, so that the checks fall at the same steps either way.
    if fused_step := kernels.fused_step_seconds(problem, size):
        return steps * fused_step + tuning.LAUNCHES_PER_SWEEP * machine(problem).launch
    launches = tuning.LAUNCHES_PER_STEP * steps + tuning.LAUNCHES_PER_SWEEP
    flops = 6 * problem.members_per_matrix * problem.entries[0]  # three products
    return max(_read_seconds(problem), flops / _flops(problem)) + launches * machine(problem).launch


def sweeps_per_check(problem: Problem, size: int) -> int:
    """Enough to hide the waits for the device."""
    waits = tuning.SYNCS_PER_CHECK * machine(problem).sync
    return max(1, math.ceil(waits / tuning.SYNC_SHARE / sweep_seconds(problem, size)))


def most_sweeps_per_check(problem: Problem, size: int) -> int:
    """Enough to hide the driver's own work as well."""
    hiding_driver = math.ceil(tuning.CHECK_SECONDS / tuning.SYNC_SHARE / sweep_seconds(problem, size))
    return max(sweeps_per_check(problem, size), hiding_driver)


def factor_seconds(problem: Problem) -> float:
    """For a dense factorisation of each group's A, through its Gram matrix unless it is square."""
    short, long = sorted(problem.shape)
    flops = 2 / 3 * short**3
    if long > short:
        flops += long * short**2
    return problem.batch[0] * flops / _flops(problem)


def first_step_seconds(problem: Problem) -> float:
    """For a method that begins with a factorisation."""
    if problem.traits.linear_solver is LinearSolver.DENSE:
        return factor_seconds(problem)
    return problem.traits.sparse_factor_flops / tuning.SUPERLU_FLOPS


def sweeps_per_factorisation(problem: Problem, compressed_share: float | None = None) -> float:
    """How many sweeps cost as much as a factorisation and the passes after it.

    `compressed_share` is the share of the rows in a 16-bit copy, if the sweeps are on one.
    """
    if compressed_share is None:
        return factor_seconds(problem) / sweep_seconds(problem, block_size(problem)) + tuning.PICARD_SWEEPS
    read = _read_seconds(problem)
    by_factors = factor_seconds(problem) + tuning.PICARD_READS * read + tuning.STAGE_SECONDS
    return tuning.FORECAST_SHARE * by_factors / (tuning.COMPRESSED_SWEEP_READS * read * compressed_share)


def gradient_stretches(problem: Problem) -> float:
    """How many stretches of projected gradients cost as much as the interior-point method that they might spare."""
    flops = problem.traits.sparse_factor_flops
    if not flops:
        return math.inf
    stretch = STEPS_PER_READ * tuning.KRYLOV_FLOPS_PER_ENTRY * problem.entries[0]
    return max(1.0, tuning.INTERIOR_POINT_FACTORISATIONS * flops / stretch)


def factors_sooner_than_sweeps(problem: Problem) -> bool:
    """Whether it is square and sparse, too small for compiled sweeps, and has factors that cost next to nothing."""
    m, n = problem.shape
    entries = problem.entries[0]
    if m != n or entries >= tuning.COMPILED_SPARSE_ENTRIES:
        return False
    return 0 < problem.traits.sparse_factor_flops <= tuning.slight_flops(entries)
