"""Truncated nonsmooth Newton multigrid."""

import dataclasses
from collections.abc import Iterator

from .._linear import box_multigrid
from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step


@dataclasses.dataclass(frozen=True)
class Multigrid(Method):
    """A projected sweep, one V-cycle on the unknowns that are off their bounds, a projection and a line search.

    It is the method of Gräser and Kornhuber (*Multigrid methods for obstacle problems*), on PyAMG's Ruge–Stüben
    hierarchy. On a mesh its time and memory are in proportion to n. Without an x0, coarse levels supply the start.
    """

    name = "multigrid"
    on_host = True

    @property
    def needs_entries(self) -> bool:
        return True

    @staticmethod
    def is_useful(problem: Complementarity) -> bool:
        """Whether the matrix has coarse levels that stay sparse, as a mesh has and a random graph has not."""
        return box_multigrid.is_available() and _hierarchies(problem).is_useful

    def advice(self, problem: Problem) -> str:
        return f"Multigrid needs a matrix like that of a diffusion on a mesh. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if not (isinstance(problem, Complementarity) and problem.traits.has_positive_diagonal):
            raise ValueError("method 'multigrid' needs an LCP or NNLS with a positive diagonal; use 'auto' with others")
        start = problem.clip(x) if run.has_guess else None
        for z in _hierarchies(problem).iterate(problem.b, problem.lower, problem.upper, start):
            yield Step(problem.clip(z))


def _hierarchies(problem: Complementarity) -> box_multigrid.Hierarchies:
    system = problem.system
    return system.kept("multigrid", lambda: box_multigrid.Hierarchies(system.M, *system.natural_units))
