"""The route for a sparse LCP in which few unknowns have bounds, as in the contact of an elastic body."""

import math
from collections.abc import Iterator

from .. import _tuning as tuning
from .._linear import LinearSolver
from .._problems import LCP, Complementarity
from .._tuning import Budget
from ..methods import Newton
from ..methods._condensation import Condensation
from ..methods._projected_cg import ProjectedCG
from . import program
from .stage import Stage


def route(problem: Complementarity, most_flops: float = math.inf) -> Iterator[Stage]:
    """It is empty for any other problem, and if the factorisation would cost more than `most_flops`."""
    traits = problem.traits
    if not isinstance(problem, LCP) or problem.bounds.are_standard or traits.linear_solver is not LinearSolver.SPARSE:
        return
    if Condensation.candidates(problem).size > min(tuning.CONDENSED_SHARE * problem.shape[0], tuning.PIVOTING_ORDER):
        return
    if most_flops < math.inf and 2 * traits.fill.flops > most_flops:
        return
    fill = Condensation.fill(problem)
    if not problem.system.has_kept(Condensation.name):
        if not fill.is_affordable(problem.backend):
            return
        yield from _instead_of_factors(problem, fill.flops)
    most_touching = max(tuning.CONDENSED_ORDER, (tuning.CONDENSED_FLOPS * fill.flops) ** (1 / 3))
    yield Stage(Condensation(most_touching), is_final_at_rounding=True)
    # What is left is most often a slender body that lies flat. Newton's method would peel it off a node at a time.
    if traits.symmetric_form is not None and not (traits.is_dominant or program.is_large_program(problem)):
        yield from program.interior_point(problem, tries_guess=True)


def _instead_of_factors(problem: Complementarity, flops: float) -> Iterator[Stage]:
    """A compact solid fills in much, and is well conditioned. So iterate, until that has cost what the factors would.

    Each solve of a prepared solver leaves less for the next.
    """
    asked: list[int] = problem.system.kept(_instead_of_factors, list)
    asked.append(problem.tolerance.size)
    steps = flops / (tuning.DESCENT_FLOPS_PER_ENTRY * problem.entries[0] * sum(asked))
    if steps < tuning.LEAST_DESCENT_STEPS:
        return
    if problem.traits.is_convex:
        yield Stage(ProjectedCG(), Budget(limit=steps))
    else:
        yield Stage(Newton(), tuning.BRIEF_NEWTON, is_final_at_rounding=True)  # on Krylov solves, at such a fill
