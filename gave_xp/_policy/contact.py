"""The route for a sparse LCP in which few unknowns have bounds, as in the contact of an elastic body."""

import math
from collections.abc import Iterator

from .. import _tuning as tuning
from .._linear import LinearSolver
from .._problems import LCP, Complementarity
from ..methods._condensation import Condensation
from . import program
from .stage import Stage


def route(problem: Complementarity, most_flops: float = math.inf) -> Iterator[Stage]:
    """It is empty for any other problem, and if the factorisation would cost more than `most_flops`."""
    traits = problem.traits
    if not isinstance(problem, LCP) or problem.bounds.are_standard or traits.linear_solver is not LinearSolver.SPARSE:
        return
    if Condensation.candidates(problem).size > min(tuning.CONDENSED_SHARE * problem.shape[0], tuning.PIVOTING_ORDER):
        return
    if not 0 < traits.sparse_factor_flops <= most_flops:
        return
    most_touching = max(tuning.CONDENSED_ORDER, (tuning.CONDENSED_FLOPS * traits.sparse_factor_flops) ** (1 / 3))
    yield Stage(Condensation(most_touching), is_final_at_rounding=True)
    # What is left is most often a slender body that lies flat. Newton's method would peel it off a node at a time.
    if traits.symmetric_form is not None and not (traits.is_dominant or program.is_large_program(problem)):
        yield from program.interior_point(problem, tries_guess=True)
