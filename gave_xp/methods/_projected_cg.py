"""Conjugate gradients within bounds, for a symmetric LCP that is indefinite, or known by its products alone."""

import dataclasses
import math
from collections.abc import Iterator

from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step

_STEPS_PER_CHECK = 25  # a check costs a few products of its own
_EXPANSION = 1.9  # over ‖M‖: the longest fixed step that is sure to descend is 2


@dataclasses.dataclass(frozen=True)
class ProjectedCG(Method):
    """MPRGP: conjugate gradients on the free entries, until a bound is met or it pays more to leave one.

    Unlike Newton's method it never leaves the box or climbs, so it meets only the conditioning of the faces near the
    solution. For a deconvolution that is far better than M's. See Dostál and Schöberl, *Minimizing quadratic functions
    subject to bound constraints with the rate of convergence and finite termination*.
    """

    name = "projected-cg"
    takes = Complementarity
    limit = 50_000
    patience = 5_000  # the objective falls all the time, but the largest violation by fits and starts

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        descent = _Descent(problem, problem.clip(x))
        while True:
            steps = int(min(_STEPS_PER_CHECK, run.left))
            for _ in range(steps):
                descent.step()
            yield Step(descent.z, steps, effort=steps)
            descent.w = problem.point(descent.z)[1]  # the recurrence drifts


class _Descent:
    def __init__(self, problem: Complementarity, z: Vectors) -> None:
        self.problem = problem
        self.backend = problem.backend
        self.fixed_step = _EXPANSION / (problem.M.row_bounds() + self.backend.eps)
        self.z = z
        self.w = problem.point(z)[1]
        self.direction = self.w * problem.inside(z)

    def step(self) -> None:
        problem = self.problem
        backend = self.backend
        xp = backend.xp
        inside = problem.inside(self.z)
        free_part = self.w * inside
        chopped_part = xp.sign(self.w) * problem.bounds.violation(backend, self.z, self.w) * (1 - inside)
        leaves_face = backend.dot(chopped_part, chopped_part) > backend.dot(free_part, free_part)
        p = xp.where(leaves_face, chopped_part, self.direction)

        Mp = problem.M.matvec(p)
        curvature = xp.clip(backend.dot(p, Mp), min=backend.tiny)
        best_length = backend.dot(self.w, p) / curvature
        room = xp.where(p > 0, self.z - problem.lower, problem.upper - self.z)
        feasible_length = xp.min(xp.where(p != 0, room / abs(p), math.inf), axis=-1, keepdims=True)
        is_blocked = feasible_length < best_length
        length = xp.minimum(best_length, feasible_length)
        self.z = problem.clip(self.z - length * p)
        self.w = self.w - length * Mp

        if bool(xp.any(is_blocked)):
            # A projected step of fixed length can bring many more entries to their bounds at once.
            moved = problem.clip(self.z - self.fixed_step * self.w * problem.inside(self.z))
            self.z = xp.where(is_blocked, moved, self.z)
            self.w = xp.where(is_blocked, problem.M.matvec(self.z) - problem.b, self.w)

        free_part = self.w * problem.inside(self.z)
        conjugation = xp.where(is_blocked | leaves_face, 0.0, backend.dot(free_part, Mp) / curvature)
        self.direction = free_part - conjugation * p
