"""The linear solves of implicit differentiation, and the tests that tell whether they can be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Layout, where
from .._problems import Problem
from .._types import Array, Mask, Vectors
from .warn import warn

_ROUGH = 1e-3  # a relative error in x beyond which its derivative comes with a warning
_KINK_ROUNDINGS = 100  # an entry within so many ε of a kink, beside the largest, may lie on it


class Solution(NamedTuple):
    """What a derivative needs, in a problem's own units."""

    problem: Problem
    x: Vectors
    rates: list[Vectors]  # how each differentiable field of the result moves with x
    r_unit: Vectors  # the caller's F is the problem's residual times this
    gap: Vectors  # from each entry of x to its nearest kink


class Sensitivity(NamedTuple):
    backend: Backend
    layout: Layout
    solved: Mask
    find_solution: Callable[[], Solution]

    def pull_back(self, *gradients: Array) -> Array:
        """From gradients in the result's fields to the one in the caller's F."""
        backend = self.backend
        with backend.scope(), np.errstate(all="ignore"):
            solution = self.find_solution()
            parts = [self.layout.vectors(backend.cast(gradient)) for gradient in gradients]
            used = backend.read(sum(map(backend.max_abs, parts))) != 0
            if (used & ~self.solved).any():
                raise RuntimeError("x has no gradient where the solve failed: leave those members out of the loss")
            if not used.any():
                return self.layout.restore(backend.full(solution.problem.b.shape, 0))
            v: Array = sum(part * rate for part, rate in zip(parts, solution.rates, strict=True))
            return self.layout.restore(-_solve(solution, v, used, transposed=True) / solution.r_unit)

    def push_forward(self, tangent: Array) -> list[Array]:
        """From the tangent of the caller's F to those of the fields. Where the solve failed they are NaN."""
        backend = self.backend
        with backend.scope(), np.errstate(all="ignore"):
            solution = self.find_solution()
            v = self.layout.vectors(backend.cast(tangent)) / solution.r_unit
            moves = backend.read(backend.max_abs(v)) != 0
            dx = backend.xp.zeros_like(solution.x)
            if (used := moves & self.solved).any():
                dx = -_solve(solution, v, used, transposed=False)
            dx = where(backend, self.solved, dx, dx + math.nan)
            return [self.layout.restore(dx * rate) for rate in solution.rates]


def _solve(solution: Solution, v: Vectors, used: Mask, transposed: bool) -> Vectors:
    """J⁻¹v or J⁻ᵀv for the `used` members, and zero for the others."""
    backend = solution.problem.backend
    xp = backend.xp
    _check_regular(solution, used, transposed)
    _check_exact(solution, used)
    size = backend.max_abs(v) + backend.tiny  # so that no norm overflows, and a NaN only passes through
    unit_v = xp.where(xp.isfinite(size), v / size, 0.0)
    d = solution.problem.jacobian(solution.x).solve(unit_v, used, transposed=transposed) * size
    return where(backend, used, d, xp.zeros_like(d))


def _check_regular(solution: Solution, used: Mask, transposed: bool) -> None:
    """Raise if one of the `used` members has no derivative."""
    problem = solution.problem
    backend = problem.backend
    m, n = problem.shape
    if m < n:
        raise RuntimeError(f"x has no gradient: {m} equations do not determine {n} unknowns")
    J = problem.jacobian(solution.x)
    probe = backend.probe(solution.x.shape)
    if J.has_rmatvec and (transposed or m > n):
        image = J.rmatvec(J.solve(probe, used, transposed=True))
    elif m == n:
        image = J.matvec(J.solve(probe, used))
    else:
        image = J.solve(J.matvec(probe), used)
    miss = problem.norm(image - probe) / problem.norm(probe)
    if (used & ~(miss < min(backend.eps ** (1 / 3), _ROUGH))).any():
        raise RuntimeError("x has no reliable gradient: the Jacobian is singular or nearly so, and x may not be unique")

    scale = backend.read(sum(map(backend.max_abs, solution.rates)))
    derivative_size = scale / backend.read(backend.max_abs(solution.r_unit))
    is_in_range = (backend.tiny < derivative_size) & (derivative_size < backend.huge)
    if (used & (scale > 0) & ~is_in_range).any():
        raise RuntimeError("x has no gradient within the floating-point range: rescale the data")


def _check_exact(solution: Solution, used: Mask) -> None:
    """Warn if the derivative of one of the `used` members is in doubt."""
    problem = solution.problem
    backend = problem.backend
    x = solution.x
    # A Newton step shows how far each entry is from exact. On a tall problem, what it leaves counts too.
    error = abs(problem.jacobian(x).solve(problem.residual(x), used))
    size = backend.max_abs(x)
    is_rough = backend.read(backend.max_abs(error) - _ROUGH * size) > 0
    if problem.traits.is_tall:
        is_rough |= problem.error(x) > _ROUGH
    may_be_on_kink = solution.gap <= 2 * error + _KINK_ROUNDINGS * backend.eps * size
    has_kink = backend.read(backend.max_abs(backend.cast(may_be_on_kink))) > 0
    if (used & is_rough).any():
        warn(
            "x is far from an exact solution, so its gradient is only approximate: lower the tolerances", RuntimeWarning
        )
    elif (used & has_kink).any():
        warn("x lies on a kink, where it is not differentiable: the gradient is a generalized one", RuntimeWarning)
