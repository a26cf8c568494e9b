"""What a prepared solver saves."""

import numpy as np

import gave_xp as gx

from . import checks
from .harness import Answer
from .tables import Table

SOLVES = 12


def one_by_one(solve, right_hand_sides, **options):
    results = [solve(b, **options) for b in right_hand_sides]
    return Answer([result.x for result in results], all(result.success for result in results))


def through_one_solver(A, B, right_hand_sides, **options):
    return one_by_one(gx.Solver(A, B).solve, right_hand_sides, **options)


def separate_calls(A, B, right_hand_sides):
    """As many calls of `gx.solve`."""
    return one_by_one(lambda b: gx.solve(A, B, b), right_hand_sides)


def prepared(bench):
    """Twelve solves through one Solver, against twelve calls."""
    bench.require_numpy()
    n = bench.size(700, 60)
    A, B, _, _ = gx.gallery.paper(n, n, 40, rng=bench.seed)
    b = np.random.default_rng(bench.seed).standard_normal((SOLVES, n))
    check = checks.gave(A, B, b)
    table = Table("A prepared solver", "From `gallery.paper`. Its time includes building it.")
    ours = bench.ours(check, through_one_solver, A, B, b)
    table.compare(f"{SOLVES} solves, {n}×{n}, κ_A = 40", ours, bench.peer(check, separate_calls, A, B, b), target=2)
    yield table
