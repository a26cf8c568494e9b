"""A model of time, from bytes moved, flops, launches and syncs. It sets block sizes and the spacing of checks."""

import math

from .. import _tuning as tuning
from .._kernels import choose as kernels
from .._problems import Problem
from .._tuning import Machine


def machine(problem: Problem) -> Machine:
    return tuning.HOST if problem.backend.on_host else tuning.DEVICE


def read_seconds(problem: Problem) -> float:
    """For the memory traffic of a sweep."""
    A_entries, B_entries = problem.entries
    passes_over_A = 1 if problem.backend.on_host else 2  # an unfused step reads it again for g
    return (passes_over_A * A_entries + B_entries) * problem.backend.bits / 8 / machine(problem).bandwidth


def flop_rate(problem: Problem) -> float:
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
    return math.ceil(problem.shape[0] * shortest_step / max(read_seconds(problem), 1e-12))


def sweep_seconds(problem: Problem, size: int) -> float:
    steps = math.ceil(problem.shape[0] / size)
    # It does not ask whether the kernel is wanted or works, so that the checks fall at the same steps either way.
    if fused_step := kernels.fused_step_seconds(problem, size):
        return steps * fused_step + tuning.LAUNCHES_PER_SWEEP * machine(problem).launch
    launches = tuning.LAUNCHES_PER_STEP * steps + tuning.LAUNCHES_PER_SWEEP
    flops = 6 * problem.members_per_matrix * problem.entries[0]  # three products
    return max(read_seconds(problem), flops / flop_rate(problem)) + launches * machine(problem).launch


def sweeps_per_check(problem: Problem, size: int) -> int:
    """Enough to hide the waits for the device."""
    waits = tuning.SYNCS_PER_CHECK * machine(problem).sync
    return max(1, math.ceil(waits / tuning.SYNC_SHARE / sweep_seconds(problem, size)))


def most_sweeps_per_check(problem: Problem, size: int) -> int:
    """Enough to hide the driver's own work as well."""
    hiding_driver = math.ceil(tuning.CHECK_SECONDS / tuning.SYNC_SHARE / sweep_seconds(problem, size))
    return max(sweeps_per_check(problem, size), hiding_driver)
