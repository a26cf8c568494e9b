"""The method of alternating projections of Alcantara, Chen and Tam."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._batch import where
from .._linear import pseudo_inverse
from .._operators import side_by_side
from .._problems import Problem
from ._base import Method, Run, Step

_STEADY = 3  # iterations with the same signs before the linear solve


@dataclasses.dataclass(frozen=True)
class MAP(Method):
    """With x = u − v, project in turn on (A − B)u − (A + B)v = b and on u, v ≥ 0, uv = 0.

    Once the signs are steady it tries the linear system that they give, and keeps an answer that is far better.
    """

    name = "map"
    limit = 5_000
    patience = 200

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        if not problem.is_plain:
            raise ValueError("method 'map' needs the bounds 0 and infinity; use 'auto' or 'newton' with others")
        backend, xp, n = problem.backend, problem.backend.xp, problem.shape[1]
        # (u − v, −(u + v)) is a rotation of (u, v), under which the plane's matrix is [A, B].
        to_plane = pseudo_inverse(side_by_side(problem.A, problem.B), rtol=1e-6)
        steady = np.zeros(run.active.size, int)
        while True:
            d = to_plane(problem.residual(x))
            difference, total = x - d[..., :n], xp.abs(x) + d[..., n:]
            larger = xp.clip((total + xp.abs(difference)) / 2, min=0.0)
            previous, x = x, xp.where(difference >= 0, larger, -larger)
            steady = np.where(backend.read(backend.max_abs(xp.sign(x) - xp.sign(previous))) == 0, steady + 1, 0)
            if (ready := run.active & (steady >= _STEADY) & (steady % 50 == _STEADY)).any():
                r = problem.residual(x)
                guess = x - problem.jacobian(x).solve(r, ready)
                x = where(backend, ready & (problem.norm(problem.residual(guess)) < problem.norm(r) / 100), guess, x)
            yield Step(x)
