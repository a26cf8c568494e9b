"""A model of time, from bytes moved, flops, launches and syncs. It sets block sizes, and what "auto" tries first.

Only its ratios matter. The host's figures are a desktop core pair's; the device's are assumed, for a workstation GPU.
"""

import math
from typing import NamedTuple

from .._problems import Problem

LAUNCHES_PER_STEP = 16
LAUNCHES_PER_SWEEP = 30  # Anderson's update
SYNCS_PER_CHECK = 3
LAUNCH_SHARE = 0.2  # of a step's time, at most
SYNC_SHARE = 0.05  # of a stretch's time, at most
_BLOCK_ENTRIES = 2**21  # on a CPU, enough for long streams of reads and few waits between threads
_STAGE_SECONDS, _CHECK_SECONDS = 1.5e-3, 3e-4  # the bookkeeping of one more stage, and of one more check
_FEWEST_BLOCKS = 4  # with fewer, the sweeps needed grow faster than their cost falls


class Machine(NamedTuple):
    bandwidth: float  # bytes a second
    flops: float  # a second, in a float32 factorisation; float64 runs at `double` times that
    double: float
    launch: float  # seconds
    sync: float
    all_reduce: float


HOST = Machine(bandwidth=40e9, flops=100e9, double=1 / 2, launch=1e-6, sync=0, all_reduce=1e-3)
DEVICE = Machine(bandwidth=1e12, flops=10e12, double=1 / 16, launch=5e-6, sync=50e-6, all_reduce=50e-6)


def machine(problem: Problem) -> Machine:
    return HOST if problem.backend.on_host else DEVICE


def _read_seconds(problem: Problem) -> float:
    """For the memory traffic of a sweep. Unfused, it reads A twice."""
    entries = (1 if problem.backend.on_host else 2) * problem.entries[0] + problem.entries[1]
    return entries * problem.backend.bits / 8 / machine(problem).bandwidth


def block_size(problem: Problem) -> int:
    """Rows in a block of accelerated sweeps, whose number hardly depends on it up to a fifth of n."""
    (m, n), costs = problem.shape, machine(problem)
    shortest_step = (LAUNCHES_PER_STEP * costs.launch + costs.all_reduce * (problem.ranks > 1)) * (1 / LAUNCH_SHARE - 1)
    rows = math.ceil(m * shortest_step / max(_read_seconds(problem), 1e-12))
    if problem.backend.on_host and problem.ranks == 1:
        sparse = problem.matrices[0].entries < m * n / 10  # then an unfused step's vectors outweigh a small block
        wanted = max(rows, n // 5 if sparse else max(128, min(_BLOCK_ENTRIES // n, m // 48)))
        return max(1, min(wanted, max(n // 5, m // 64), m // 8))
    return max(1, math.ceil(m / max(m // max(rows, 1), _FEWEST_BLOCKS)))


def sweep_seconds(problem: Problem, size: int) -> float:
    costs, m, shared = machine(problem), problem.shape[0], problem.batch[1]
    launches = LAUNCHES_PER_STEP * math.ceil(m / size) + LAUNCHES_PER_SWEEP
    return max(_read_seconds(problem), 6 * shared * problem.entries[0] / _flops(problem)) + (launches * costs.launch)


def sweeps_per_check(problem: Problem, size: int) -> int:
    return max(1, math.ceil(SYNCS_PER_CHECK * machine(problem).sync / SYNC_SHARE / sweep_seconds(problem, size)))


def most_sweeps_per_check(problem: Problem, size: int) -> int:
    """Enough to hide the driver's own work as well."""
    return max(sweeps_per_check(problem, size), math.ceil(_CHECK_SECONDS / SYNC_SHARE / sweep_seconds(problem, size)))


def _flops(problem: Problem) -> float:
    costs = machine(problem)
    return costs.flops * (costs.double if problem.backend.bits == 64 else 1)


def factor_seconds(problem: Problem) -> float:
    """For a dense factorisation of each group's A, through its Gram matrix unless it is square."""
    short, long = sorted(problem.shape)
    flops = 2 / 3 * short**3 + (long * short**2 if long > short else 0)
    return problem.batch[0] * flops / _flops(problem)


def sweeps_per_factorisation(problem: Problem, compressed_share: float | None = None) -> float:
    """How many sweeps cost as much as a factorisation and the passes after it.

    `compressed_share` is the share of the rows in a 16-bit copy, if the sweeps are on one.
    """
    if compressed_share is None:
        return factor_seconds(problem) / sweep_seconds(problem, block_size(problem)) + 10
    read = _read_seconds(problem)
    # Such a sweep takes half a read. Its rate tends to fall, so a forecast counts for 0.6 of the truth.
    return 0.6 * (factor_seconds(problem) + 15 * read + _STAGE_SECONDS) / (read / 2 * compressed_share)
