"""One fused sweep against the time that memory takes to deliver A and B."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import gave_xp as gx

from . import checks, machine, problems
from .harness import OURS, Answer, Skip
from .tables import Table, goal, megabytes, timing

SWEEPS = 20


@numba.njit(nogil=True, fastmath=True)
def sum_two_streams(a, b):
    total = 0.0
    for i in range(a.size):
        total += a[i] + b[i]
    return total


@numba.njit(nogil=True, fastmath=True)
def sum_eight_streams(a, b):
    """Several streams keep more loads in flight, which is quicker on most processors."""
    k, total = a.size // 4, 0.0
    a0, a1, a2, a3 = a[:k], a[k : 2 * k], a[2 * k : 3 * k], a[3 * k :]
    b0, b1, b2, b3 = b[:k], b[k : 2 * k], b[2 * k : 3 * k], b[3 * k :]
    for i in range(k):
        total += a0[i] + a1[i] + a2[i] + a3[i] + b0[i] + b1[i] + b2[i] + b3[i]
    for i in range(4 * k, a.size):
        total += a[i] + b[i]
    return total


def plain_read(bench, A, B, threads):
    parts = [np.array_split(M.ravel(), threads) for M in (A, B)]
    with ThreadPoolExecutor(threads) as pool:
        loops = sum_two_streams, sum_eight_streams
        runs = [bench.best(lambda loop=loop: Answer(sum(pool.map(loop, *parts)), True)) for loop in loops]
    expected = A.sum() + B.sum()
    return bench.judge("plain read", *min(runs), lambda total: abs(total - expected) <= 1e-10 * A.size)


def fused_sweep(bench, A, B, b):
    """The shortest time between two convergence checks, which on a CPU are one sweep of a large problem apart.

    With no tolerance, a check never adds a pass for the true residual.
    """
    stamps = {}

    def stamp(state):
        stamps.setdefault(int(state.nit), time.perf_counter())
        if len(stamps) == SWEEPS:
            raise StopIteration

    bench.pause()
    _, result = bench.once(bench.call(gx.solve, A, B, b, method="accelerated", rtol=0, callback=stamp))
    return bench.judge(OURS, np.diff(list(stamps.values())).min(), result, checks.gave(A, B, b))


def bandwidth(bench):
    """One fused sweep against a plain read of A and B."""
    if bench.device != "cpu":
        raise Skip("measures the fused CPU kernel")
    table = Table(
        "Memory bandwidth",
        'The quickest sweep of a solve by `"accelerated"`, against the quicker of two compiled sums of A and B.',
        ("Case", "A and B", "Threads", "Sweep", "Plain read", "Read's bandwidth", "Share", "Target"),
    )
    for m, n in bench.size([(100_000, 1000), (20_000, 5000)], [(1000, 200)]):
        A, B, b = problems.tall_gaussian(m, n, bench.seed)
        size = A.nbytes + B.nbytes
        for threads in sorted({1, machine.threads()}):
            with threadpool_limits(threads):
                sweep, read = fused_sweep(bench, A, B, b), plain_read(bench, A, B, threads)
            share, rate = read.seconds / sweep.seconds, f"{size / read.seconds / 1e9:.1f} GB/s"
            cells = timing(sweep), timing(read), rate, f"{share:.0%}", goal("≥ 80%", share >= 0.8)
            table.add(f"{m:,}×{n:,}", megabytes(size), threads, *cells)
    yield table
