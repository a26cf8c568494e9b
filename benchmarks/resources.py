"""How time and memory grow with a problem's size."""

import math
import tracemalloc

import gave_xp as gx

from . import checks, machine, problems
from .harness import in_new_process
from .tables import Table, factor, goal, megabytes, timing

MOST_OBSTACLE_GROWTH = 20  # in time, for 11 times the unknowns


def traced(call):
    """The most bytes that a call allocates through Python and NumPy. The compiled loops allocate none."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stored_bytes(M):
    if hasattr(M, "indptr"):
        return M.data.nbytes + M.indices.nbytes + M.indptr.nbytes
    return M.nbytes


def scaling(bench):
    """Time and peak memory of an obstacle problem, at eleven times the size."""
    bench.require_numpy()
    table = Table(
        "Growth of an obstacle problem",
        "The default call on `gallery.obstacle`, each size in a new process. Extra memory is the peak of what the call "
        "allocates through NumPy. The process's peak also counts the interpreter, the problem and any C library.",
        ("Grid", "Unknowns", "Time", "Extra memory", "The process's peak", "Target"),
    )
    measured = []
    for side in bench.size((300, 1000), (9, 30)):
        outcome, extra, peak = in_new_process(_measure_obstacle, bench.fresh(), side)
        bench.outcomes.append(outcome)
        table.add(f"{side}×{side}", f"{side**2:,}", timing(outcome), megabytes(extra), megabytes(peak), "")
        measured.append((side**2, outcome.seconds if outcome.verified else math.nan, extra, peak))

    unknowns, seconds, extra, peak = (large / small for small, large in zip(*measured, strict=True))
    target = goal(f"time ≤ {MOST_OBSTACLE_GROWTH}×", seconds <= MOST_OBSTACLE_GROWTH)
    table.add("**ratio**", *map(factor, (unknowns, seconds, extra, peak)), target)
    yield table


def _measure_obstacle(bench, side):
    """The outcome, the bytes that the call allocates, and the most that the process has held (NaN except on Linux)."""
    M, q, lower = gx.gallery.obstacle(side)
    outcome = bench.ours(checks.lcp(M, q, lower), gx.solve_lcp, M, q, lower=lower)
    high_water_mark = machine.linux_field("/proc/self/status", "VmHWM")  # read before tracing adds to it
    peak = 1024 * int(high_water_mark.split()[0]) if high_water_mark else math.nan
    return outcome, traced(bench.call(gx.solve_lcp, M, q, lower=lower)), peak


def growth(bench):
    """Time and extra memory of dense and sparse equations, at ten times the size."""
    bench.require_numpy()
    table = Table(
        "Growth and memory",
        "The default call. Extra memory is the peak of what it allocates, and its share is of A and B's size.",
        ("Case", "Time", "Growth", "Extra memory", "Growth", "Share"),
    )
    m, n = bench.size((6000, 1000), (400, 50))
    _add_series(bench, table, "dense", (problems.tall_gaussian(rows, n, bench.seed) for rows in (m, 10 * m)))
    sizes = bench.size((10**4, 10**5, 10**6), (100, 1000))
    _add_series(bench, table, "sparse", (gx.gallery.sparse(4 * size, size, rng=bench.seed)[:3] for size in sizes))
    yield table


def _add_series(bench, table, kind, equations):
    """A row for each equation, with its growth over the one before."""
    previous_seconds = previous_extra = math.nan
    for A, B, b in equations:
        ours = bench.ours(checks.gave(A, B, b), gx.solve, A, B, b)
        extra = traced(bench.call(gx.solve, A, B, b))
        share = extra / (stored_bytes(A) + stored_bytes(B))
        m, n = A.shape
        slower = factor(ours.seconds / previous_seconds)
        larger = factor(extra / previous_extra)
        table.add(f"{kind} {m:,}×{n:,}", timing(ours), slower, megabytes(extra), larger, f"{share:.0%}")
        previous_seconds = ours.seconds
        previous_extra = extra
