"""Nonsmooth Newton multigrid."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import Members
from .._linear import coarsening
from .._linear.masked_multigrid import Box, Kink
from .._linear.multigrid import Hierarchy
from .._operators import Operator
from .._problems import Complementarity, Problem
from .._types import Array, Vectors
from ._base import Method, Run, Step


@dataclasses.dataclass(frozen=True)
class Multigrid(Method):
    """Sweeps that find which unknowns are at their bounds, then V-cycles for Newton's correction in the others.

    It works on PyAMG's Ruge–Stüben hierarchy, and on a mesh its time and memory are in proportion to n. Without an x0,
    coarse levels supply the start. An equation needs a diagonal B, and its signs take the place of the bounds.
    """

    name = "multigrid"

    @property
    def needs_entries(self) -> bool:
        return True

    @staticmethod
    def is_useful(problem: Problem) -> bool:
        """Whether it applies, and the coarse levels stay sparse, as a mesh's do and a random graph's do not."""
        return coarsening.is_available() and _applies(problem) and all(each.is_useful for each in _hierarchies(problem))

    def advice(self, problem: Problem) -> str:
        return f"Multigrid needs a matrix like that of a diffusion on a mesh. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if not _applies(problem):
            raise ValueError(
                "method 'multigrid' needs an LCP or NNLS with a positive diagonal, or one square A whose diagonal "
                "outweighs a diagonal B; use 'auto' with others"
            )
        if not coarsening.is_available():
            raise RuntimeError("method 'multigrid' needs PyAMG 5: run `pip install 'pyamg<6'`, or use method='auto'")
        if isinstance(problem, Complementarity):
            points = self._box(problem, problem.clip(x) if run.has_guess else None)
        else:
            points = self._equation(problem, x if run.has_guess else None)
        return map(Step, points)

    def _box(self, problem: Complementarity, start: Vectors | None) -> Iterator[Vectors]:
        x_unit, w_unit = _natural_units(problem)
        given = [problem.b * w_unit, problem.lower * x_unit, problem.upper * x_unit]
        start = None if start is None else start * x_unit
        hierarchies = _hierarchies(problem)
        runs = []
        for group, hierarchy in enumerate(hierarchies):
            b, lower, upper, x = (_of_group(vectors, group, len(hierarchies)) for vectors in (*given, start))
            runs.append(hierarchy.iterate(b, Box(lower, upper), x))
        for points in zip(*runs, strict=True):
            yield problem.clip((points[0] if len(points) == 1 else problem.backend.xp.concat(points)) / x_unit)

    def _equation(self, problem: Problem, start: Vectors | None) -> Iterator[Vectors]:
        """With rows signed so that A's diagonal is positive, Ax − B|x| is (A − |B|)x plus x times |B| ∓ B."""
        signs = problem.backend.xp.sign(problem.traits.survey.diagonal)
        B = signs * problem.B.diagonal()
        return _hierarchies(problem)[0].iterate(signs * problem.b, Kink(abs(B) + B, abs(B) - B), start)


def _applies(problem: Problem) -> bool:
    if isinstance(problem, Complementarity):
        return problem.traits.has_positive_diagonal
    A, B = problem.matrices
    return (
        A is problem.A
        and A.groups == B.groups == 1
        and problem.traits.has_diagonal_second
        and problem.traits.outweighs_second
    )


def _of_group(vectors: Array, group: int, groups: int) -> Array:
    is_shared = vectors is None or groups == 1 or vectors.shape[0] == 1
    return vectors if is_shared else vectors[group : group + 1, ...]


def _natural_units(problem: Complementarity) -> list[Vectors]:
    """For x and w. Interpolation takes smooth errors to be nearly constant, which equilibration spoils."""
    system = problem.system
    return system.kept("natural units", lambda: [unit / system.backend.max_abs(unit) for unit in system.natural_units])


def _hierarchies(problem: Problem) -> list[Hierarchy]:
    """One for each group's matrix."""
    return problem.system.kept("multigrid", lambda: [Hierarchy(problem.backend, M) for M in _host_matrices(problem)])


def _host_matrices(problem: Problem) -> Iterator[object]:
    backend = problem.backend
    if not isinstance(problem, Complementarity):
        A = problem.A.to_scipy()
        signs = np.sign(backend.get(problem.traits.survey.diagonal)).ravel()
        yield (A if signs.min() > 0 else A.multiply(signs[:, None]).tocsr()) - abs(problem.B.to_scipy())
        return
    x_unit, w_unit = _natural_units(problem)
    M: Operator = problem.M if x_unit.shape[-1] == 1 else problem.M.scaled(w_unit, 1 / x_unit)
    for group in range(M.groups):
        yield M.select(Members(backend, (M.groups, 1), np.array([group]))).to_scipy()
