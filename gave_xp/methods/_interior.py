"""A primal-dual interior-point method for LCPs: how "auto" treats degenerate linear and quadratic programs."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._problems import Complementarity, Problem
from ._base import Method, Run, Step
from ._smoothing import polished

_TO_BOUNDARY = 0.99
_FIRST_POLISH, _POLISH_EVERY = 1e-7, 30  # in the mean product of slack and multiplier


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """Newton steps on Mz + q = λ − ν, (z − lower)λ = μ and (upper − z)ν = μ, while μ falls to zero.

    It converges if M is positive semidefinite, symmetric or not, however singular. Arrays of slacks and multipliers
    have a leading axis for the lower and the upper bound.
    """

    name = "interior-point"
    limit = 150
    patience = 60

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend, xp, zero = problem.backend, problem.backend.xp, problem.backend.xp.zeros_like(x)
        lower, upper, sign = problem.lower + zero, problem.upper + zero, xp.stack([zero + 1, zero - 1])
        bounds, movable = xp.stack([lower, upper]), backend.cast(lower < upper)
        # The problem is balanced, so slacks and multipliers of 1 are a fair start.
        margin = xp.clip((upper - lower) / 2, max=1.0)
        z, bounded = xp.minimum(xp.maximum(zero, lower + margin), upper - margin), xp.isfinite(bounds) & (lower < upper)
        counted, slack = backend.cast(bounded), xp.where(bounded, sign * (z - bounds), 1.0)
        force = counted / xp.clip(slack, min=1.0)
        count = xp.clip(xp.sum(counted, axis=(0, 3))[..., None], min=1.0)
        centring, due = zero[..., :1] + 0.3, np.full(run.active.size, _FIRST_POLISH)
        while True:
            mu = xp.sum(slack * force, axis=(0, 3))[..., None] / count
            pull = counted * centring * mu / slack
            stiffness = xp.sum(force / slack, axis=0)
            p = movable / (1 + stiffness)
            J = problem.pencil(p, 1 - movable + p * stiffness + problem.least_ridge)
            dz = p * J.solve(xp.sum(sign * pull, axis=0) - problem.M.matvec(z) + problem.b, run.active, rtol=1e-8)
            d_slack = counted * sign * dz
            d_force = pull - force - force / slack * d_slack
            falls = xp.maximum(-d_slack / slack, -d_force / (force + backend.tiny))
            length = _TO_BOUNDARY / xp.clip(xp.max(falls, axis=(0, 3))[..., None], min=_TO_BOUNDARY)
            z, slack, force = z + length * dz, slack + length * d_slack, force + length * d_force
            centring = xp.clip((1 - length) ** 2, min=0.03, max=0.5)
            reached = backend.read(mu)
            ready = run.active & (reached < due)
            due = np.where(ready, reached / _POLISH_EVERY, due)
            yield Step(polished(problem, z - (problem.M.matvec(z) - problem.b), ready))
