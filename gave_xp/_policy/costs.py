"""What the model of time says of one method beside another, and of the host beside a device."""

import math

from .. import _tuning as tuning
from .._operators import Operator, Storage
from .._problems import Problem
from ..methods._costs import block_size, flop_rate, read_seconds, sweep_seconds


def has_many_right_hand_sides(problem: Problem) -> bool:
    return problem.members_per_matrix >= tuning.MANY_RIGHT_HAND_SIDES


def shares_factors(n: int, members_per_matrix: int) -> bool:
    """Whether one factorisation for all, and then matrix products, beats a solve for each (relu-layer).

    That is so from 8 members at n = 300, 16 at n = 128 and a few hundred at n = 64, and never at n = 32.
    """
    return n > 48 and members_per_matrix >= tuning.MANY_RIGHT_HAND_SIDES and members_per_matrix * n**4 >= 2**32


def is_quicker_on_host(M: Operator, members: int) -> bool:
    """Whether the host's compiled solves of a small dense problem end before a device's launches would."""
    is_stored = M.storage in (Storage.DENSE, Storage.DEVICE_SPARSE)
    return is_stored and members * math.prod(M.shape) * tuning.HOST_SECONDS_PER_ENTRY <= tuning.LEAST_DEVICE_SECONDS


def factor_seconds(problem: Problem) -> float:
    """For a dense factorisation of each group's A, through its Gram matrix unless it is square."""
    short, long = sorted(problem.shape)
    flops = 2 / 3 * short**3
    if long > short:
        flops += long * short**2
    return problem.batch[0] * flops / flop_rate(problem)


def sweeps_per_factorisation(problem: Problem, compressed_share: float | None = None) -> float:
    """How many sweeps cost as much as a factorisation and the passes after it.

    `compressed_share` is the share of the rows in a 16-bit copy, if the sweeps are on one.
    """
    if compressed_share is None:
        return factor_seconds(problem) / sweep_seconds(problem, block_size(problem)) + tuning.PICARD_SWEEPS
    read = read_seconds(problem)
    by_factors = factor_seconds(problem) + tuning.PICARD_READS * read + tuning.STAGE_SECONDS
    return tuning.FORECAST_SHARE * by_factors / (tuning.COMPRESSED_SWEEP_READS * read * compressed_share)


def gradient_steps(problem: Problem) -> float:
    """How many steps of projected gradients cost as much as the interior-point method that they might spare."""
    flops = problem.traits.sparse_factor_flops
    if not flops:
        return math.inf
    step = tuning.KRYLOV_FLOPS_PER_ENTRY * problem.entries[0]
    return max(1.0, tuning.INTERIOR_POINT_FACTORISATIONS * flops / step)


def factors_sooner_than_sweeps(problem: Problem) -> bool:
    """Whether it is square and sparse, too small for compiled sweeps, and has factors that cost next to nothing."""
    m, n = problem.shape
    entries = problem.entries[0]
    if m != n or entries >= tuning.COMPILED_SPARSE_ENTRIES:
        return False
    return 0 < problem.traits.sparse_factor_flops <= tuning.slight_flops(entries)
