"""Picard iteration on one factorisation."""

import dataclasses
from collections.abc import Iterator

from .._kernels.reference.anderson import Anderson
from .._linear import pseudo_inverse
from .._operators import with_columns_mapped
from .._problems import Problem
from .._types import Vectors
from ._base import Method, Run, Step
from ._splitting import Splitting, correction

_INEXACT = 1e-3  # for a Krylov solve: Picard's own contraction is seldom better
# Forming A⁺B costs n solves and saves about ten for each right-hand side.
_SOLVES_SAVED = 10
_POOR_GAIN = 0.05  # good factors give a round four digits
_MEMORY = 5
_FACTORS = "float32 factors of A"


@dataclasses.dataclass(frozen=True)
class Picard(Method):
    """x ← x − A⁺r(x). It converges if ‖A⁺B‖ < 1, even if A is badly conditioned."""

    name = "picard"
    limit = 2_000
    patience = 20

    def advice(self, problem: Problem) -> str:
        return f"Picard iteration needs a solution to exist, and A to dominate B. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        solve = problem.system.kept("factors of A", lambda: pseudo_inverse(problem.A, rtol=_INEXACT))
        while True:
            x = x - solve(problem.residual(x))
            yield Step(x)


@dataclasses.dataclass(frozen=True)
class RefinedPicard(Picard):
    """The same for an equation, on a float32 factorisation. With many right-hand sides a step is one matrix product."""

    @staticmethod
    def has_factors(problem: Problem) -> bool:
        """Whether an earlier solve has left them."""
        return problem.system.has_kept(_FACTORS)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        splitting = _in_float32(problem)
        backend = problem.backend
        anderson = None
        while True:
            r = problem.residual(x)
            before = problem.residual_norm(x)
            d, steps = correction(splitting, backend, r, -x, None, problem.tolerance * problem.b_norm / before, run)
            x = x + d if anderson is None else anderson.extrapolate(x, x + d, backend.norm(r))
            yield Step(x, steps, effort=steps)
            # The factors of an ill-conditioned A are poor in a few directions, which extrapolation makes up for.
            if anderson is None and problem.batch == (1, 1) and problem.residual_norm(x) > _POOR_GAIN * before:
                anderson = Anderson(backend, x, _MEMORY)


def _in_float32(problem: Problem) -> Splitting:
    system = problem.system
    single = problem.backend.with_bits(32)
    solve = system.kept(_FACTORS, lambda: pseudo_inverse(problem.A.entrywise(single.cast, single), careful=False))
    B = system.kept("float32 B", lambda: problem.B.entrywise(single.cast, single))
    is_worth_forming = _SOLVES_SAVED * problem.members_per_matrix > problem.shape[1] and B.groups == problem.A.groups
    if not is_worth_forming:
        return Splitting(single, solve, lambda y: solve(B.matvec(y)), steps_per_read=1)
    coupling = system.kept("float32 A⁺B", lambda: with_columns_mapped(B, solve))
    return Splitting(single, solve, coupling.matvec, steps_per_read=2)
