"""The linear solves for a general fit, from those of its plain form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._batch import Layout
from .._problems import BoundedRegression, RegressionSystem
from .._problems.fit import GeneralFit, PlainForm, near_one
from .._types import Indices, Vectors
from .._verify import Tolerances
from .._verify.base import precision_of
from .quick import Attempt
from .solution import Solution

_PROXIMAL = 1e-9  # its square adds nothing to a Hessian in float64
_TOLERANCES = Tolerances(1.0, 0.0)  # no verdict is asked for

Solve = Callable[[Vectors, bool, bool], Vectors]


class ByPlainForm:
    """With a total, the inverse is that on the directions which keep the sum: J⁻¹ − eeᵀ/Σe, for e = J⁻¹1."""

    def __init__(self, solution: Solution, solve_at: Callable[[Solution], Solve]) -> None:
        self._solution = solution
        self._solve_at = solve_at
        self._fit: Any = solution.pose(solution.arrays)
        self._kept: tuple[Indices, Solve] | None = None  # the last part's only, so that memory is bounded

    def solve(self, positions: Indices, r: Vectors, transposed: bool, is_tangent: bool) -> Attempt:
        """For some members, given the vectors (members, k, n) of all."""
        given = self._solution.given
        xp = given.xp
        steps = []
        order = []
        for members, part in self._fit.parts(positions):
            if self._kept is None or not np.array_equal(self._kept[0], members.positions):
                x = xp.reshape(members.of_vectors(self._solution.x), (*part.batch, -1))
                self._kept = members.positions, self._solve_at(self._plain_solution(part, x))
            v = given.take(r, given.put(members.positions), 0)
            if part.total is not None:
                v = xp.concat([v, xp.ones_like(v[:, :1, :])], axis=1)
            d = self._kept[1](v, transposed, is_tangent)
            if part.total is not None:
                d, e = d[:, :-1, :], d[:, -1:, :]
                e_sum = xp.sum(e, axis=-1, keepdims=True)  # it is 0 at a vertex, where d is too
                d = d - xp.sum(d, axis=-1, keepdims=True) * (e / xp.where(e_sum > 0, e_sum, 1.0))
            steps.append(d)
            order.append(members.positions)
        d = given.take(xp.concat(steps), given.put(np.argsort(np.concatenate(order))), 0)
        return Attempt(d, np.ones(positions.size, bool), set())

    def _plain_solution(self, fit: GeneralFit, x: Vectors) -> Solution:
        given = self._solution.given
        form = PlainForm(fit, given, _PROXIMAL, heaviness=1.0)
        L = form.matrix

        def system() -> RegressionSystem:
            wide = precision_of(L)
            return RegressionSystem.of(*near_one(L if wide.bits == given.bits else L.entrywise(wide.cast, wide)))

        c = form.right_side(
            x, None if fit.total is None else given.cast(form.measure(system(), given, x, _TOLERANCES).aim)
        )
        lower, upper = (given.xp.broadcast_to(bound, x.shape) for bound in (fit.bounds.lower, fit.bounds.upper))
        return Solution(
            given=given,
            layout=Layout(given, fit.batch, (fit.batch[0], 1)),
            arrays={"c": c, "lower": lower, "upper": upper},
            kind=BoundedRegression,
            operators=[L],
            x=x,
            solved=np.ones(fit.batch, bool).ravel(),
            pose=lambda _: BoundedRegression.pose(system(), given, c, fit.bounds, _TOLERANCES),
            load=lambda: [L],
        )
