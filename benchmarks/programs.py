"""Quadratic programs from files, beside PIQP."""

import numpy as np
import scipy.sparse

import gave_xp as gx

from . import problems
from .harness import Answer, optional
from .tables import Table

# PIQP's default tolerances are 1e-8 and 1e-9, on scaled data. Its answers are held to far less.
FEASIBILITY_RTOL = 1e-6
OBJECTIVE_RTOL = 1e-6


def piqp(program):
    """PIQP."""
    library = optional("piqp")
    solver = library.SparseSolver() if scipy.sparse.issparse(program["P"]) else library.DenseSolver()
    solver.setup(*(program.get(name) for name in ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")))
    status = solver.solve()
    return Answer(np.array(solver.result.x), status == library.PIQP_SOLVED)


def is_optimal(program, reference):
    """A test of x: it is feasible, and its objective is no worse than the reference point's."""

    def objective(x):
        return x @ (program["P"] @ x) / 2 + program["q"] @ x

    def check(x):
        rows = [
            (scipy.sparse.eye_array(len(x)), "lb", "ub"),
            (program.get("G"), "h_lower", "h"),
            (program.get("A"), "b", "b"),
        ]
        for matrix, lower, upper in rows:
            if matrix is not None:
                excess = np.maximum(program.get(lower, -np.inf) - matrix @ x, matrix @ x - program.get(upper, np.inf))
                if not (excess <= FEASIBILITY_RTOL * (1 + abs(matrix) @ abs(x))).all():
                    return False
        return objective(x) <= objective(reference) + OBJECTIVE_RTOL * (1 + abs(objective(reference)))

    return check


def programs(bench):
    """Maros–Mészáros and control programs, against PIQP. Needs --data."""
    bench.require_numpy()
    sets = {"Sparse quadratic programs": "programs", "Control programs": "control"}
    files = {title: problems.stored(bench, folder) for title, folder in sets.items()}
    optional("piqp")
    for title, stored in files.items():
        table = Table(
            title,
            "Both times include the set-up, and both solvers have their default settings. An answer must be feasible, "
            "with an objective that is no worse than the other's, to 1e-6.",
        )
        for name, program in stored:
            ours = bench.ours(is_optimal(program, piqp(program).x), gx.solve_qp, **program)
            peer = bench.peer(is_optimal(program, gx.solve_qp(**program).x), piqp, program)
            table.compare(f"{name}, n = {program['q'].size}", ours, peer)
        table.add_mean(target=0.5)
        yield table
