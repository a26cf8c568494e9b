"""Accelerated projected gradients, for a convex problem that is large or known by its products alone."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step

# A read makes the host wait for the device. Restarts matter less as the run grows, so the stretches grow with it.
_LEAST_STRETCH = 10
_LONGEST_STRETCH = 50
_STRETCHES_PER_RUN = 12
_MOMENTUM_DELAY = 3  # the momentum k steps after a restart is k/(k + 3), which is close to Nesterov's sequence
_SETTLED = 1000  # once the active set changes so many times less than it did at most, Newton's method is quicker


@dataclasses.dataclass(frozen=True)
class ProjectedGradient(Method):
    """Beck and Teboulle's FISTA, with the gradient restarts of O'Donoghue and Candès and a step for each entry.

    On a mesh, Newton's method moves the edge of the contact region by a cell or so for each factorisation. This moves
    it by a cell for each few products, so with `until_settled` it gives Newton's method its start.
    """

    until_settled: bool = False

    name = "projected-gradient"
    takes = Complementarity
    limit = 100_000
    patience = math.inf  # the objective falls all the time, but the largest violation by fits and starts

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        xp = backend.xp
        curvature = problem.system.curvature_bounds
        step_size = 1 / curvature
        error_weights = problem.error_weights
        root = math.sqrt(problem.system.least_curvature)
        most_momentum = (1 - root) / (1 + root)  # Nesterov's for a strongly convex problem
        z = ahead = problem.clip(x)  # the next gradient is taken `ahead`
        since_restart = np.zeros((*problem.batch, 1))
        taken = most_changes = 0
        while True:
            steps = int(min(max(_LEAST_STRETCH, taken // _STRETCHES_PER_RUN), _LONGEST_STRETCH, run.left))
            ages = since_restart + np.arange(1, steps + 1)
            reach = backend.put(1 + np.minimum(ages / (ages + _MOMENTUM_DELAY), most_momentum))
            first = z
            for k in range(steps):
                origin = ahead
                previous = z
                z = problem.clip(backend.multiply_add(origin, step_size, problem.descent(origin)))
                ahead = backend.along(previous, z, reach[..., k : k + 1])
            taken += steps

            projected_gradient = (origin - z) * curvature
            readings = [
                backend.max_abs(projected_gradient * error_weights),
                backend.dot(projected_gradient, z - previous),
            ]
            if self.until_settled:
                readings.append(xp.sum(abs(problem.inside(z) - problem.inside(first)), axis=-1, keepdims=True))
            estimate, slope, *changes = backend.read(xp.stack(readings)).reshape(len(readings), -1)
            has_climbed = slope.reshape(since_restart.shape) > 0
            since_restart = np.where(has_climbed, 0, since_restart + steps)
            yield Step(z, steps, estimate, effort=steps)
            if self.until_settled:
                most_changes = max(most_changes, changes[0][run.active].max())
                if changes[0][run.active].max() <= most_changes / _SETTLED:
                    return
