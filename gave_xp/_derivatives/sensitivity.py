"""The linear solves of implicit differentiation: a quick one for all members, and a study of those that it leaves."""

import functools
import math

import numpy as np

from .._operators import Fingerprint
from .._problems import LCP, Gave, Problem
from .._problems.fit import GeneralFit
from .._types import Array, Vectors
from .._warn import warn
from .doubts import FAILED
from .face import point_of
from .fit import ByPlainForm
from .quick import Quick
from .solution import Solution
from .study import Study


def jacobian_shape(kind: type[Problem], shape: tuple[int, int]) -> tuple[int, int]:
    """From that of the problem's first matrix."""
    m, n = shape
    if issubclass(kind, Gave):
        return m, n
    return n, 2 * n if issubclass(kind, LCP) else n


class Sensitivity:
    """Solves with the caller's Jacobian at the solution. Nothing is prepared before a derivative is asked for.

    Between bounds it is that of the free unknowns, and x does not move where it is held. An LCP's is [M, I], whose
    unknowns are the changes in x and in w.
    """

    def __init__(self, solution: Solution, may_change: bool = True) -> None:
        """The caller's arrays `may_change` between now and a solve."""
        self._solution = solution.with_own_vectors() if may_change else solution
        self._fingerprints = [Fingerprint(M) for M in solution.operators] if may_change else []
        self._given = solution.given
        self._shape = jacobian_shape(solution.kind, solution.operators[0].shape)

        layout = solution.layout
        numbers = self._given.xp.arange(solution.solved.size, device=self._given.device)
        if layout.order == tuple(range(len(layout.shape))):
            self.members = self._given.xp.reshape(numbers, layout.shape)
        else:
            self.members = layout.restore(self._given.xp.reshape(numbers, (layout.groups, layout.shared, 1)))[..., 0]

    @functools.cached_property
    def weights(self) -> Array:
        """For each member of an equation, 1 over the size of its matrices."""
        xp = self._given.xp
        A, B = self._solution.operators
        size = xp.maximum(A.max_abs(), B.max_abs())
        weights = 1 / xp.where(size > self._given.tiny, size, 1.0)
        return xp.reshape(xp.broadcast_to(weights, (*self._solution.x.shape[:2], 1)), (-1,))

    def __call__(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array:
        """J⁺r or (Jᵀ)⁺r, for vectors (..., length). Every member appears equally often in `members`."""
        given = self._given
        xp = given.xp
        layout = self._solution.layout
        count = self._solution.solved.size
        length = r.shape[-1]
        shape = (*members.shape, self._shape[0 if transposed else 1])
        with given.scope(), np.errstate(all="ignore"):
            self._check_unchanged()
            if 0 in (*shape, length):
                return given.full(shape, 0)
            if members is self.members:
                d = self._solve(xp.reshape(layout.vectors(r), (count, 1, length)), transposed, is_tangent)
                return layout.restore(xp.reshape(d, (layout.groups, layout.shared, -1)))
            order = xp.argsort(xp.reshape(members, (-1,)))
            flat = xp.reshape(xp.broadcast_to(r, (*members.shape, length)), (-1, length))
            d = self._solve(xp.reshape(flat[order], (count, -1, length)), transposed, is_tangent)
            return xp.reshape(xp.reshape(d, (-1, shape[-1]))[xp.argsort(order)], shape)

    def of_normal_equations(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array:
        """The same for the symmetric matrix weight · JᵀJ."""
        half = self(r, members, transposed=True, is_tangent=is_tangent) / self.weights[members][..., None]
        return self(half, members, transposed=False, is_tangent=is_tangent)

    def _check_unchanged(self) -> None:
        """The matrices may be the caller's own, and autograd does not see every change to them."""
        if not self._fingerprints:
            return
        names = self._solution.arrays  # which begin with the matrices
        for name, before, M in zip(names, self._fingerprints, self._solution.load(), strict=False):
            if not before.matches(M):
                raise RuntimeError(f"x has no gradient: {name} was modified in place after the solve")

    @functools.cached_property
    def _quick(self) -> Quick | ByPlainForm | None:
        if issubclass(self._solution.kind, GeneralFit):
            return ByPlainForm(self._solution, lambda plain: Sensitivity(plain, may_change=False)._solve)
        point = point_of(self._solution)
        return point and Quick(point, self._given, has_w=issubclass(self._solution.kind, LCP))

    @functools.cached_property
    def _study(self) -> Study:
        return Study(self._solution)

    def _solve(self, r: Vectors, transposed: bool, is_tangent: bool) -> Vectors:
        """For vectors (members, k, length). Where the solve failed a tangent is NaN, and a NaN only passes through."""
        given = self._given
        solved = self._solution.solved
        r = given.cast(r)
        sizes = given.get(given.max_abs(r))[..., 0]
        is_used = (sizes != 0).any(axis=1)
        if not is_tangent and (is_used & ~solved).any():
            raise RuntimeError(FAILED)
        is_void = ~np.isfinite(sizes).any(axis=1) | (~solved & is_tangent)
        left = np.flatnonzero(is_used & solved & ~is_void)

        d = None
        warnings: set[str] = set()  # a batch gives each once
        for solver in (lambda: self._quick, lambda: self._study):
            if left.size == 0 or (way := solver()) is None:
                continue
            attempt = way.solve(left, r, transposed, is_tangent)
            if left.size == solved.size:
                d = attempt.d
            else:
                d = self._blank(r, transposed, is_void) if d is None else d
                d[left] = attempt.d
            left = left[~attempt.is_settled]
            warnings |= attempt.warnings
        for message in sorted(warnings):
            warn(message, RuntimeWarning)
        return self._blank(r, transposed, is_void) if d is None else d

    def _blank(self, r: Vectors, transposed: bool, is_void: np.ndarray) -> Vectors:
        d = self._given.full((*r.shape[:2], self._shape[0 if transposed else 1]), 0)
        if is_void.any():
            d[np.flatnonzero(is_void)] = math.nan
        return d
