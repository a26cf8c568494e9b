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

SWEEPS = 30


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


def sweep_and_read(bench, A, B, b, threads):
    """Sweeps and plain reads take turns, so that both meet the same load on the machine. Returns the best of each.

    On a CPU the checks of a solve are one sweep apart, and with no tolerance none adds a pass for the true residual.
    """
    parts, sweeps, resumed = [np.array_split(M.ravel(), threads) for M in (A, B)], [], [0.0]
    reads = {sum_two_streams: [], sum_eight_streams: []}

    def between_sweeps(state):
        sweeps.append(time.perf_counter() - resumed[0])
        for loop, runs in reads.items():
            runs.append(bench.once(lambda loop=loop: Answer(sum(pool.map(loop, *parts)), True)))
        if len(sweeps) == SWEEPS:
            raise StopIteration
        resumed[0] = time.perf_counter()

    bench.pause()
    with ThreadPoolExecutor(threads) as pool:
        _, result = bench.once(bench.call(gx.solve, A, B, b, method="accelerated", rtol=0, callback=between_sweeps))
    expected = A.sum() + B.sum()
    return bench.judge(OURS, min(sweeps), result, checks.gave(A, B, b)), [
        bench.judge("plain read", *min(runs), lambda total: abs(total - expected) <= 1e-10 * A.size)
        for runs in reads.values()
    ]


def bandwidth(bench):
    """One fused sweep against a plain read of A and B."""
    if bench.device != "cpu":
        raise Skip("measures the fused CPU kernel")
    table = Table(
        "Memory bandwidth",
        'The quickest sweep of a solve by `"accelerated"`, against compiled sums of A and B that read them in two '
        "streams and in eight. The target is on the quicker sum.",
        ("Case", "Threads", "Sweep", "Share of two streams", "Share of eight streams", "Target"),
    )
    for m, n in bench.size([(100_000, 1000), (20_000, 5000)], [(1000, 200)]):
        A, B, b = problems.tall_gaussian(m, n, bench.seed)
        for threads in sorted({1, machine.threads()}):
            with threadpool_limits(threads):
                sweep, reads = sweep_and_read(bench, A, B, b, threads)
            shares = [read.seconds / sweep.seconds for read in reads]
            rate = f"{timing(sweep)}, {2 * A.nbytes / sweep.seconds / 1e9:.0f} GB/s"
            cells = rate, *(f"{share:.0%}" for share in shares), goal("≥ 80%", min(shares) >= 0.8)
            table.add(f"{m:,}×{n:,}, {megabytes(2 * A.nbytes)}", threads, *cells)
    yield table
