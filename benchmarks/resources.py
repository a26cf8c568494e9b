"""Memory, growth with size, and the cost of a first call."""

import os
import subprocess
import sys
import tempfile
import tracemalloc

import gave_xp as gx

from . import checks, machine, problems
from .harness import OURS, in_new_process
from .tables import Table, duration, factor, goal, megabytes, timing

FIRST_CALL = """
import time, numpy
start = time.perf_counter()
import gave_xp as gx
imported = time.perf_counter()
A, B, b, _ = gx.gallery.{problem}
built = time.perf_counter()
assert gx.solve(A, B, b).success
print(imported - start, time.perf_counter() - built)
"""


def traced(call):
    """The most bytes that a call allocates through Python and NumPy. The compiled loops allocate none."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stored_bytes(M):
    return M.data.nbytes + M.indices.nbytes + M.indptr.nbytes if hasattr(M, "indptr") else M.nbytes


def scaling(bench):
    """Time and extra memory at ten times the size."""
    bench.require_numpy()
    table = Table(
        "Growth and memory",
        "The default call. Extra memory is the peak of what it allocates, and its share is of A and B's size.",
        ("Case", "Time", "Growth", "Extra memory", "Growth", "Share"),
    )
    m, n = bench.size((6000, 1000), (400, 50))
    dense = [("dense", problems.tall_gaussian(rows, n, bench.seed)) for rows in (m, 10 * m)]
    sizes = bench.size((10**4, 10**5, 10**6), (100, 1000))
    sparse = (("sparse", gx.gallery.sparse(4 * n, n, rng=bench.seed)[:3]) for n in sizes)
    for series in (dense, sparse):
        before = None
        for kind, (A, B, b) in series:
            ours, extra = bench.ours(checks.gave(A, B, b), gx.solve, A, B, b), traced(bench.call(gx.solve, A, B, b))
            slower, larger = (factor(ours.seconds / before[0]), factor(extra / before[1])) if before else ("", "")
            share, before = extra / (stored_bytes(A) + stored_bytes(B)), (ours.seconds, extra)
            case = "{} {:,}×{:,}".format(kind, *A.shape)
            table.add(case, timing(ours), slower, megabytes(extra), larger, f"{share:.0%}")
    yield table


def startup(bench):
    """Importing, and the first call of a process."""
    bench.require_numpy()
    table = Table(
        "The first call",
        "In a new process: cold, with an empty cache of compiled loops, and then with the cache that it left.",
        ("Problem", "Import after NumPy", "Cold", "With the cache", "Target"),
    )
    for problem in ["paper(10, 10)", "paper(2000, 1000)", "sparse(40000, 10000)"][: bench.size(None, 1)]:
        with tempfile.TemporaryDirectory() as cache:
            command, env = [sys.executable, "-c", FIRST_CALL.format(problem=problem)], {"NUMBA_CACHE_DIR": cache}
            runs = [subprocess.check_output(command, env=os.environ | env).split() for _ in range(2)]
        (_, cold), (imported, warm) = (map(float, run) for run in runs)
        table.add(f"`{problem}`", *map(duration, (imported, cold, warm)), goal("cold under 10 s", cold < 10))
    yield table


def _solve_obstacle(bench, size):
    M, q, lower = gx.gallery.obstacle(size)
    seconds, result = bench.once(bench.call(gx.solve_lcp, M, q, lower=lower))
    peak = machine.linux_field("/proc/self/status", "VmHWM")
    return bench.judge(OURS, seconds, result, checks.lcp(M, q, lower)), peak and 1024 * int(peak.split()[0])


def large_obstacle(bench):
    """The obstacle problem with a million unknowns."""
    bench.require_numpy()
    size = bench.size(1000, 20)
    outcome, peak = in_new_process(_solve_obstacle, bench.fresh(), size)
    bench.outcomes.append(outcome)
    table = Table(
        "A large obstacle problem", "One run in a new process.", ("Case", "Time", "The process's peak memory")
    )
    table.add(f"{size}×{size} grid", timing(outcome), megabytes(peak) if peak else "–")
    yield table
