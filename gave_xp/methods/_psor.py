"""Projected successive over-relaxation."""

import dataclasses
from collections.abc import Iterator

from .._kernels import choose as kernels
from .._kernels.reference.relaxation import Progress
from .._operators import Operator
from .._problems import Complementarity, Problem
from .._problems.traits import Traits
from .._types import Vectors
from ._base import Method, Run, Step, check_choice


@dataclasses.dataclass(frozen=True)
class PSOR(Method):
    """Solve each row for its own unknown in turn, go ω times as far, and keep within the bounds (Cryer).

    ω is found from the observed rate. It converges if M is symmetric positive definite or diagonally dominant. On an
    equation, which needs a square A whose diagonal outweighs B's, it is the Gauss–Seidel method. An iteration is a
    sweep.

    Parameters
    ----------
    fused : bool
        Whether the sweeps may be compiled loops, on a CPU.
    """

    fused: bool = True

    name = "psor"
    limit = 100_000
    patience = 2_000

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))

    @property
    def needs_entries(self) -> bool:
        return True

    def advice(self, problem: Problem) -> str:
        return f"Relaxation needs a matrix that is definite or diagonally dominant. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if isinstance(problem, Complementarity):
            return _box(problem, x, run, self.fused)
        return _equation(problem, x, run, self.fused)


def _step(problem: Problem, progress: Progress) -> Step:
    estimate = None if progress.estimate is None else progress.estimate * problem.goal
    return Step(progress.x, progress.sweeps, estimate, progress.sweeps, progress.remaining)


def _relaxation(
    problem: Problem, M: Operator, traits: Traits, fused: bool, B: Operator | None = None
) -> kernels.Relaxation:
    return problem.system.kept(("relaxation", fused), lambda: kernels.relaxation(M, traits.survey.diagonal, fused, B))


def _box(problem: Complementarity, x: Vectors, run: Run, fused: bool) -> Iterator[Step]:
    traits = problem.traits
    if not traits.has_positive_diagonal:
        raise ValueError("method 'psor' needs a stored matrix with a positive diagonal; use 'auto' with others")
    relaxation = _relaxation(problem, problem.M, traits, fused)
    z = problem.clip(x)
    sweeps = relaxation.box(problem.b, problem.lower, problem.upper, z, problem.limits(z, is_near=False), run.left)
    new_limits = None
    has_own_limits = False
    while True:
        try:
            progress = sweeps.send(new_limits)
        except StopIteration:
            return
        yield _step(problem, progress)
        # The loosest limits were met, and did not suffice. Each row's own are known now that x is near.
        new_limits = None
        if not has_own_limits and progress.estimate is not None and (progress.estimate <= 1).all():
            new_limits = problem.limits(progress.x, is_near=True)
            has_own_limits = True


def relaxable(problem: Problem, name: str) -> Traits:
    """The traits of A and B, which must let each row be solved for its own unknown."""
    traits = problem.system.traits_as_equation
    if isinstance(problem, Complementarity) or not traits.outweighs_second:
        raise ValueError(
            f"method '{name}' needs an equation with a square A whose diagonal is larger than B's, entry by entry; "
            "use 'auto' with others"
        )
    return traits


def _equation(problem: Problem, x: Vectors, run: Run, fused: bool) -> Iterator[Step]:
    traits = relaxable(problem, PSOR.name)
    B = None if traits.has_diagonal_second else problem.B
    relaxation = _relaxation(problem, problem.A, traits, fused, B)
    for progress in relaxation.equation(traits.second_diagonal, problem.b, x, problem.goal * problem.b_norm, run.left):
        yield _step(problem, progress)
