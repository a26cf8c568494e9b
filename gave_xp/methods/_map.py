"""The method of alternating projections of Alcantara, Chen and Tam."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._linear import pseudo_inverse
from .._operators import side_by_side
from .._problems import Problem
from .._types import Mask, Vectors
from ._base import Method, Run, Step

_STEADY = 3  # iterations with the same signs before the linear solve
_RETRY_EVERY = 50  # further iterations; a solve costs many projections, and the same signs seldom do better
_REQUIRED_GAIN = 100  # an answer that is only a little better may lead the projections astray
_PROJECTION_RTOL = 1e-6  # where the projection is iterative; the next one corrects its error


@dataclasses.dataclass(frozen=True)
class MAP(Method):
    """With x = u − v, project in turn on (A − B)u − (A + B)v = b and on u, v ≥ 0, uv = 0.

    Once the signs are steady it tries the linear system that they give, and keeps an answer that is far better.
    """

    name = "map"
    limit = 5_000
    patience = 200

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if not problem.is_plain:
            raise ValueError("method 'map' needs the bounds 0 and infinity; use 'auto' or 'newton' with others")
        backend = problem.backend
        xp = backend.xp
        n = problem.shape[1]
        # (u − v, −(u + v)) is a rotation of (u, v), under which the plane's matrix is [A, B].
        to_plane = pseudo_inverse(side_by_side(problem.A, problem.B), rtol=_PROJECTION_RTOL)
        steady = np.zeros(run.active.size, int)
        while True:
            # On the plane, u − v and u + v are these.
            d = to_plane(problem.residual(x))
            difference = x - d[..., :n]
            total = xp.abs(x) + d[..., n:]

            # The nearest complementary pair keeps the larger of u and v, if that is positive.
            larger = xp.clip((total + xp.abs(difference)) / 2, min=0.0)
            previous = x
            x = xp.where(difference >= 0, larger, -larger)

            same_signs = backend.read(backend.max_abs(xp.sign(x) - xp.sign(previous))) == 0
            steady = np.where(same_signs, steady + 1, 0)
            ready = run.active & (steady % _RETRY_EVERY == _STEADY)
            if ready.any():
                x = _try_signs(problem, x, ready)
            yield Step(x)


def _try_signs(problem: Problem, x: Vectors, wanted: Mask) -> Vectors:
    """x, or for the `wanted` members the solution of the linear system with x's signs, if that is far better."""
    r = problem.residual(x)
    guess = x - problem.jacobian(x).solve(r, wanted)
    is_far_better = problem.norm(problem.residual(guess)) < problem.norm(r) / _REQUIRED_GAIN
    return where(problem.backend, wanted & is_far_better, guess, x)
