"""What each method solves."""

import functools
import statistics
import time

import numpy as np
import scipy.optimize
import scipy.sparse

import gave_xp as gx

from . import checks, problems
from .harness import OURS
from .tables import Table, duration, goal

METHODS = [
    "auto",
    "newton",
    "smoothing-newton",
    "picard",
    "map",
    "sla",
    "accelerated",
    "rabk-ps",
    "rimus-ps",
    "rimgs-ps",
    "rabk",
    "rimus",
    "rimgs",
]
CELL_SECONDS, RUN_SECONDS = 3, 10
FAMILIES = {
    "paper 200×100, κ_A = 4": (gx.gallery.paper, 200, 100, 4),
    **{f"paper {m}×100, κ_A = 10⁶": (gx.gallery.paper, m, 100, 1e6) for m in (50, 100, 200)},
    **{f"badly scaled {m}×100": (gx.gallery.badly_scaled, m, 100) for m in (100, 200)},
    **{f"Mangasarian, n = {n}": (gx.gallery.mangasarian, n) for n in (100, 1000)},
    **{f"Gaussian {m}×100": (gx.gallery.gaussian, m, 100) for m in (50, 100, 135, 160, 200, 500)},
}


def _stop_after(deadline, state):
    if time.perf_counter() > deadline:
        raise StopIteration


def cell(bench, instances, method):
    outcomes = []
    for problem in instances:
        callback = None if method == "auto" else functools.partial(_stop_after, time.perf_counter() + RUN_SECONDS)
        seconds, result = bench.once(bench.call(gx.solve, *problem, method=method, callback=callback))
        outcomes.append(bench.judge(OURS, seconds, result, checks.gave(*problem)))
        if method != "auto" and sum(outcome.seconds for outcome in outcomes) > CELL_SECONDS:
            break
    median = statistics.median(outcome.seconds for outcome in outcomes)
    return f"{sum(outcome.solved for outcome in outcomes)}/{len(outcomes)}, {duration(median)}"


def families(bench):
    """The solved rate and the time of each method on each family."""
    note = (
        "Solved/tried, and the median time of single runs, failures included. Each family has 20 seeded instances; "
        f"a named method gets no more of them after {CELL_SECONDS} s, and a run is stopped at its first check after "
        f"{RUN_SECONDS} s."
    )
    groups = {"the default and the factorising methods": METHODS[:6], "sweeps": METHODS[6:]}
    tables = [Table(f"Families: {title}", note, ("Family", *names)) for title, names in groups.items()]
    for name, (build, *sizes) in list(FAMILIES.items())[: bench.size(None, 1)]:
        instances = [build(*sizes, rng=bench.seed + seed)[:3] for seed in range(bench.size(20, 1))]
        for table in tables:
            table.add(name, *(cell(bench, instances, method) for method in table.header[1:]))
    yield from tables


def _equation(bench, arrays):
    problem = arrays["A"], arrays["B"], arrays["b"]
    return bench.call(gx.solve, *problem), checks.gave(*problem)


def _complementarity(bench, arrays):
    bounds = {name: arrays[name] for name in ("lower", "upper") if name in arrays}
    return bench.call(gx.solve_lcp, arrays["M"], arrays["q"], **bounds), checks.lcp(arrays["M"], arrays["q"], **bounds)


def _regression(bench, arrays):
    L, c = (arrays[name] for name in ("Lc" if "L" in arrays else "Ab"))
    dense = L.toarray() if scipy.sparse.issparse(L) else L
    reference = scipy.optimize.nnls(dense, c, maxiter=100 * L.shape[1])[0]
    return bench.call(gx.nnls, L, c), checks.fits_as_well(dense.astype(float), c, reference)


FOLDERS = {
    "gave": _equation,
    **dict.fromkeys(["lcp", "contact", "box", "qp", "no-solution"], _complementarity),
    **dict.fromkeys(["least-squares", "nnls"], _regression),
}


def real(bench):
    """Problems from public collections, with default settings. Needs --data."""
    table = Table(
        "Real problems",
        "Single warm runs. A regression counts if its residual is within 1e-7 ‖c‖ of `scipy.optimize.nnls`'s.",
        ("Folder", "Solved", "Median time", "Longest", "Target"),
    )
    for folder, prepare in FOLDERS.items():
        outcomes = []
        for _, arrays in problems.stored(bench, folder):
            call, check = prepare(bench, arrays)
            bench.once(functools.partial(call, maxiter=2))
            outcomes.append(bench.judge(OURS, *bench.once(call), check))
        solved, seconds = sum(outcome.solved for outcome in outcomes), [outcome.seconds for outcome in outcomes]
        target = goal("none", not solved) if folder == "no-solution" else goal("all", solved == len(outcomes))
        table.add(folder, f"{solved} of {len(outcomes)}", duration(np.median(seconds)), duration(max(seconds)), target)
    yield table
