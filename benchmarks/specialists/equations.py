"""Work of the form Ax − B|x| = b."""

from functools import partial

import numpy as np

import gave_xp as gx

from .. import checks, peers, problems
from ..contest import Contest, default_call
from ..harness import Answer

KAPPA_B = 2
LARGEST_FOR_NEWTON = 300  # beyond this, one factorisation is always quicker than several


def dense(bench, rng, m, n, kappa, order="C"):
    """A problem from the paper. Only gave_xp gets the matrices in `order`; the peers get the order that suits them."""
    if bench.quick and n > 50:
        m, n = 50 * m // n, 50
    A, B, b, _ = gx.gallery.paper(m, n, kappa, KAPPA_B, rng=rng)
    rivals = [peers.picard]
    if m == n <= LARGEST_FOR_NEWTON:
        rivals.append(peers.bare_newton)
    ours = default_call(bench, gx.solve, np.asarray(A, order=order), np.asarray(B, order=order), b)
    return Contest(ours, rivals, (A, B, b), checks.gave(A, B, b))


def sequence(bench, rng):
    """Step k solves for b = loads[k] + feedback · x, with the x of the step before, so steps cannot be batched."""
    n = bench.size(400, 30)
    steps = bench.size(100, 5)
    feedback = 0.1
    A, B, mean_load, _ = gx.gallery.paper(n, n, 30, KAPPA_B, rng=rng)
    typical_entry = np.linalg.norm(mean_load) / np.sqrt(n)
    loads = mean_load + 0.05 * typical_entry * rng.standard_normal((steps, n))

    def check(x):
        previous = np.vstack([np.zeros(n), x[:-1]])
        return checks.gave(A, B, loads + feedback * previous)(x)

    ours = default_call(bench, _march, A, B, loads, np.zeros(n), feedback)
    return Contest(ours, [peers.picard_in_time], (A, B, loads, feedback), check)


def _march(A, B, loads, x, feedback):
    solver = gx.Solver(A, B)
    path = Answer([], [])
    for load in loads:
        result = solver.solve(load + feedback * x, x0=x)
        x = result.x
        path.x.append(x)
        path.success.append(result.success)
    return path


def mesh(bench, rng):
    """Ax − |x| = b for convection, diffusion and decay on a square grid: the usual test in papers on this equation."""
    side = bench.size(700, 15)
    A = problems.convection(side)
    x = rng.standard_normal(side**2)
    b = A @ x - np.abs(x)
    return Contest(default_call(bench, gx.solve, A, 1, b), [peers.gauss_seidel], (A, b), checks.gave(A, 1, b))


WORK = {
    "Equation, 12×12": partial(dense, m=12, n=12, kappa=4),
    "Equation, 80×80": partial(dense, m=80, n=80, kappa=4),
    "Equation, 300×300": partial(dense, m=300, n=300, kappa=4),
    "Equation, 1200×1200, κ_A = 10³": partial(dense, m=1200, n=1200, kappa=1e3),
    "Equation, 2000×1000, κ_A = 10⁴": partial(dense, m=2000, n=1000, kappa=1e4),
    "Equation, 3000×1500 in Fortran order": partial(dense, m=3000, n=1500, kappa=4, order="F"),
    "Equation, 100 time steps of 400×400": sequence,
    "Equation, mesh of 700²": mesh,
}
