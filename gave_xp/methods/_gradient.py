"""Accelerated projected gradients: a start from which Newton's method needs few factorisations."""

import dataclasses
import math
from collections.abc import Iterator

from .._backends import Array
from .._problems import Complementarity, Problem
from ._base import Method, Run, Step

_STEPS_PER_READ = 25


@dataclasses.dataclass(frozen=True)
class ProjectedGradient(Method):
    """FISTA with gradient restarts on a convex LCP, until the set of active bounds has nearly settled.

    On a mesh, Newton's method moves the edge of the contact region by a cell or so for each factorisation. This moves
    it by a cell for each few products.
    """

    name = "projected-gradient"
    patience = math.inf

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend, xp, M = problem.backend, problem.backend.xp, problem.M
        # Each row's step is one over its sum of magnitudes, which bounds M from above.
        step = 1 / (M.entrywise(xp.abs).matvec(xp.ones_like(x)) + backend.eps)
        z = ahead = problem.clip(x)
        age, inside, most = xp.zeros_like(x[..., :1]), problem.inside(z), 0
        while True:
            steps = int(min(_STEPS_PER_READ, run.left))
            for _ in range(steps):
                previous, z = z, problem.clip(ahead - step * (M.matvec(ahead) - problem.b))
                age, move, behind = age + 1, z - previous, ahead
                ahead = z + age / (age + 3) * move
            age = xp.where(xp.sum((behind - z) * move / step, axis=-1, keepdims=True) > 0, 0.0, age)
            was_inside, inside = inside, problem.inside(z)
            changes = backend.read(xp.sum(xp.abs(inside - was_inside), axis=-1))[run.active].max()
            most = max(most, changes)
            yield Step(problem.from_feasible(z), steps)
            if changes <= most / 1000:
                return
