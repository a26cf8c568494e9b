"""Accelerated projected gradients: a start from which Newton's method needs few factorisations."""

import dataclasses
import math
from collections.abc import Iterator

from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step

STEPS_PER_READ = 25  # a read makes the host wait for the device, and costs a product of its own
_MOMENTUM_DELAY = 3  # the momentum k steps after a restart is k/(k + 3), which is close to Nesterov's sequence
_SETTLED = 1000  # once the active set changes so many times less than it did at most, Newton's method is quicker


@dataclasses.dataclass(frozen=True)
class ProjectedGradient(Method):
    """FISTA with gradient restarts on a convex LCP, until the set of active bounds has nearly settled.

    On a mesh, Newton's method moves the edge of the contact region by a cell or so for each factorisation. This moves
    it by a cell for each few products.
    """

    name = "projected-gradient"
    takes = Complementarity
    patience = math.inf

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        xp = backend.xp
        M = problem.M
        # Each row's step is one over its sum of magnitudes, which bounds M from above.
        step_size = 1 / (M.row_bounds() + backend.eps)

        z = problem.clip(x)
        ahead = z  # where the next gradient is taken
        since_restart = xp.zeros_like(x[..., :1])
        inside = problem.inside(z)
        most_changes = 0
        while True:
            steps = int(min(STEPS_PER_READ, run.left))
            for _ in range(steps):
                origin = ahead
                previous = z
                z = problem.clip(origin - step_size * (M.matvec(origin) - problem.b))
                move = z - previous
                since_restart = since_restart + 1
                ahead = z + since_restart / (since_restart + _MOMENTUM_DELAY) * move

            # A member restarts if its momentum has carried it uphill.
            slope = xp.sum((origin - z) * move / step_size, axis=-1, keepdims=True)
            since_restart = xp.where(slope > 0, 0.0, since_restart)

            was_inside = inside
            inside = problem.inside(z)
            changes = backend.read(xp.sum(xp.abs(inside - was_inside), axis=-1))[run.active].max()
            most_changes = max(most_changes, changes)
            yield Step(problem.from_feasible(z), steps)
            if changes <= most_changes / _SETTLED:
                return
