"""What the first call of a process costs, with and without compiled loops on disk."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import gave_xp as gx

from . import checks, problems
from .harness import OURS, Answer
from .tables import Table, duration, goal, timing

# Targets, in seconds.
COLD_SMALL = 5
COLD_LARGE = 10
WARM = 1

# The new process imports nothing of the benchmarks, which would load Numba and SciPy before the clock starts.
SCRIPT = """
import pickle, sys, time
from pathlib import Path
import numpy

start = time.perf_counter()
import gave_xp
import_seconds = time.perf_counter() - start

folder = Path(sys.argv[1])
function, arrays, bounds = pickle.loads((folder / "call").read_bytes())
start = time.perf_counter()
result = getattr(gave_xp, function)(*arrays, **bounds)
call_seconds = time.perf_counter() - start
(folder / "report").write_bytes(pickle.dumps((import_seconds, call_seconds, result.x, result.success)))
"""


class Call(NamedTuple):
    name: str
    function: str
    arrays: tuple
    bounds: dict
    check: Callable
    cold_target: float


def calls(rng):
    """One problem for each route, since each compiles loops of its own."""
    equation = gx.gallery.paper(10, 10, rng=rng)[:3]
    yield Call("Equation, 10×10", "solve", equation, {}, checks.gave(*equation), COLD_SMALL)

    G = rng.standard_normal((10, 20))
    lcp = G @ G.T, rng.standard_normal(10)
    yield Call("LCP, n = 10", "solve_lcp", lcp, {}, checks.lcp(*lcp), COLD_SMALL)

    lcp = G[:, :3] @ G[:, :3].T, G[:, :3] @ np.ones(3)
    yield Call("LCP, singular, n = 10", "solve_lcp", lcp, {}, checks.lcp(*lcp), COLD_SMALL)

    fit = rng.random((30, 8)), rng.random(30)
    check = checks.fits_as_well(*fit, scipy.optimize.nnls(*fit)[0])
    yield Call("NNLS, 30×8", "nnls", fit, {}, check, COLD_SMALL)

    M = scipy.sparse.csr_array(scipy.sparse.eye_array(1000) + problems.laplacian(1000, dimensions=1))
    lcp = M, rng.standard_normal(1000)
    yield Call("LCP, tridiagonal, n = 1000", "solve_lcp", lcp, {}, checks.lcp(*lcp), COLD_LARGE)

    M, q, lower = gx.gallery.obstacle(200)
    yield Call("LCP, obstacle on 200²", "solve_lcp", (M, q), {"lower": lower}, checks.lcp(M, q, lower), COLD_LARGE)

    equation = gx.gallery.paper(2000, 1000, rng=rng)[:3]
    yield Call("Equation, 2000×1000", "solve", equation, {}, checks.gave(*equation), COLD_LARGE)

    equation = gx.gallery.sparse(40_000, 10_000, rng=rng)[:3]
    yield Call("Equation, sparse, 40,000×10,000", "solve", equation, {}, checks.gave(*equation), COLD_LARGE)


def first_call(bench):
    """Importing, and the first call of a process, for one problem of each route."""
    bench.require_numpy()
    table = Table(
        "The first call",
        "In a new process: cold, with an empty cache of compiled loops, and then with the cache that it left. "
        "A call's time includes whatever it imports.",
        ("Problem", "Import after NumPy", "Cold", "With the cache", "Target"),
    )
    for call in calls(np.random.default_rng(bench.seed)):
        with tempfile.TemporaryDirectory() as folder:
            _, cold = _in_new_interpreter(bench, call, Path(folder))
            import_seconds, warm = _in_new_interpreter(bench, call, Path(folder))
        met = cold.verified and warm.verified and cold.seconds <= call.cold_target and warm.seconds <= WARM
        target = goal(f"{call.cold_target} s and {WARM} s", met)
        table.add(call.name, duration(import_seconds), timing(cold), timing(warm), target)
        if bench.quick:  # small sizes would not make compiling any quicker
            break
    yield table


def _in_new_interpreter(bench, call, folder):
    """The seconds that the import takes, and the call's outcome. Numba's cache is in `folder`."""
    (folder / "call").write_bytes(pickle.dumps((call.function, call.arrays, call.bounds)))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    subprocess.run([sys.executable, "-c", SCRIPT, str(folder)], env=environment, check=True)
    import_seconds, call_seconds, x, success = pickle.loads((folder / "report").read_bytes())
    return import_seconds, bench.judge(OURS, call_seconds, Answer(x, success), call.check)
