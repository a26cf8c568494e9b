"""The linear solves of implicit differentiation, and the tests that tell whether they can be trusted."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._types import Array, Mask, Vectors
from .._warn import warn
from .inverse import Inverse, tolerance
from .linearisation import Linearisation, Piece, pieces

_ROUGH = 1e-3  # a relative error in x beyond which its derivative comes with a warning
_KINK_ROUNDINGS = 100  # an entry within so many ε of a kink, beside the largest, may lie on it
_GRADIENT_ROUNDINGS = 100  # the gradient of the problem's own objective is zero to so many ε of its terms
_DATA_ROUNDINGS = 1000  # float32 data tilt a null vector by ε times a condition number, which may be this large

_FAILED = "x has no gradient where the solve failed: leave those members out of the loss"
_OUT_OF_RANGE = "x has no gradient within the floating-point range: rescale the data"
_APPROXIMATE = "x is far from an exact solution, so its gradient is only approximate: lower the tolerances"
_KINK = "x lies on a kink, where it is not differentiable: the gradient is a generalized one"
_LEAST_NORM = (
    "x is not unique, or nearly so: its tangent is the one of least norm, "
    "which is right only for quantities that all solutions share"
)


class _Studied(NamedTuple):
    """What is known of some members before any derivative is asked for."""

    piece: Piece
    inverse: Inverse
    is_rough: Mask
    has_kink: Mask
    is_in_range: Mask


class Sensitivity:
    """Solves with the caller's Jacobian at the solution. An equation has `weights`, a number for each member."""

    def __init__(self, given: Backend, solved: Mask, linearise: Callable[[], Linearisation], weights: Array) -> None:
        self._given = given
        self._solved = solved
        self._linearise = linearise
        self._weights = weights
        self._kept: _Studied | None = None  # the last piece only, so that memory is bounded

    def __call__(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array:
        """J⁺r or (Jᵀ)⁺r, for vectors (..., length). Every member appears equally often in `members`."""
        with self._given.scope(), np.errstate(all="ignore"):
            at = self._linearise()
            xp = self._given.xp
            shape = (*members.shape, at.J.shape[0 if transposed else 1])
            if 0 in (*shape, r.shape[-1]):
                return self._given.full(shape, 0)
            order = xp.argsort(xp.reshape(members, (-1,)))
            flat = xp.reshape(xp.broadcast_to(r, (*members.shape, r.shape[-1])), (-1, r.shape[-1]))
            by_member = xp.reshape(flat[order], (self._solved.size, -1, r.shape[-1]))
            d = self._solve(at, at.problem.backend.cast(by_member), transposed, is_tangent)
            return xp.reshape(xp.reshape(d, (-1, shape[-1]))[xp.argsort(order)], shape)

    def of_normal_equations(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array:
        """The same for the symmetric matrix weight · JᵀJ."""
        half = self(r, members, transposed=True, is_tangent=is_tangent) / self._weights[members][..., None]
        return self(half, members, transposed=False, is_tangent=is_tangent)

    def of_constant_entries(self, r: Array, members: Array, *, transposed: bool, is_tangent: bool) -> Array:
        """Zeros, for the entries that the active set holds still. A failure or a kink concerns them too."""
        xp = self._given.xp
        zeros = self._given.full((*members.shape, r.shape[-1]), 0)
        if is_tangent:
            return xp.where(self._given.put(self._solved)[members][..., None], zeros, math.nan)
        is_used = np.zeros(self._solved.size, bool)
        is_used[self._given.get(members[xp.any(r + zeros != 0, axis=-1)])] = True
        if (is_used & ~self._solved).any():
            raise RuntimeError(_FAILED)
        at = self._linearise()
        if (is_used & _may_be_on_kink(at.problem.backend, at.x, at.gap, abs(at.problem.residual(at.x)))).any():
            warn(_KINK, RuntimeWarning)
        return zeros

    def _solve(self, at: Linearisation, r: Vectors, transposed: bool, is_tangent: bool) -> Vectors:
        """For vectors (members, k, length). Where the solve failed, a tangent is NaN."""
        backend = at.problem.backend
        is_used = backend.read(backend.max_abs(backend.max_abs(r).mT)) != 0
        if not is_tangent and (is_used & ~self._solved).any():
            raise RuntimeError(_FAILED)
        d = backend.full((*r.shape[:2], at.J.shape[0 if transposed else 1]), 0)
        if is_tangent:
            d[np.flatnonzero(~self._solved)] = math.nan

        doubts: dict[str, bool] = {}  # a batch gives each warning once
        for studied in self._studied(at, is_used & self._solved):
            positions = studied.piece.positions
            if not studied.is_in_range.all():
                raise RuntimeError(_OUT_OF_RANGE)
            d[positions] = self._solve_piece(at, studied, r[positions], transposed, is_tangent)
            applies = {
                _APPROXIMATE: studied.is_rough,
                _KINK: studied.has_kink & ~studied.is_rough,
                _LEAST_NORM: studied.inverse.is_singular & is_tangent,
            }
            doubts |= {message: True for message, mask in applies.items() if mask.any()}
        for message in doubts:
            warn(message, RuntimeWarning)
        return d

    def _studied(self, at: Linearisation, wanted: Mask) -> Iterator[_Studied]:
        for piece in pieces(at.J, at.problem.batch, wanted):
            kept = self._kept
            if kept is None or not np.array_equal(kept.piece.positions, piece.positions):
                kept = self._kept = _study(at, piece)
            yield kept

    def _solve_piece(
        self, at: Linearisation, studied: _Studied, r: Vectors, transposed: bool, is_tangent: bool
    ) -> Vectors:
        backend = at.problem.backend
        xp = backend.xp
        d_unit = studied.piece.of(at.d_unit)
        r_unit = studied.piece.of(at.r_unit)
        v = r * d_unit if transposed else r / r_unit
        size = backend.max_abs(v) + backend.tiny  # so that no norm overflows, and a NaN only passes through
        v = xp.where(xp.isfinite(size), v / size, 0.0)
        d = studied.inverse.solve(v, transposed)
        if studied.inverse.is_singular.any() and not is_tangent:
            noise: Array = 0
            if transposed and r.shape[-1] == d.shape[-1]:
                noise = self._gradient_noise(r_unit) * d_unit / size
            self._check_consistent(studied.inverse, v, d, noise, transposed)
        return d * size / r_unit if transposed else d * size * d_unit

    def _gradient_noise(self, r_unit: Vectors) -> Vectors:
        """A loss such as the misfit itself is stationary in x, and its gradient is rounding that points anywhere.

        The size of its terms is taken to be the problem's own. The cap keeps large units from excusing a real gradient.
        """
        eps = self._given.eps
        return self._given.xp.clip(_GRADIENT_ROUNDINGS * eps * r_unit, max=math.sqrt(eps))

    def _check_consistent(self, inverse: Inverse, v: Vectors, d: Vectors, noise: Array, transposed: bool) -> None:
        """Raise if a singular system has no solution. A gradient then has a part along the other solutions."""
        backend = inverse.backend
        m, n = inverse.J.shape
        if m > n and not transposed:  # it is meant in the least-squares sense
            return
        image = inverse.J.rmatvec(d) if transposed else inverse.J.matvec(d)
        allowed = max(tolerance(backend.eps), _DATA_ROUNDINGS * self._given.eps)
        is_met = abs(image - v) <= allowed + noise
        if backend.get(backend.xp.all(is_met, axis=(1, 2)))[inverse.is_singular].all():
            return
        cause = f"{m} equations do not determine {n} unknowns" if m < n else "the Jacobian is singular or nearly so"
        if not transposed:
            raise RuntimeError(f"x has no second derivative: {cause}, and this change of the data makes x jump")
        raise RuntimeError(
            f"x has no gradient: {cause}, and the loss depends on the part of x that is not unique. "
            "Use a quantity that all solutions share, or regularise the problem."
        )


def _may_be_on_kink(backend: Backend, x: Vectors, gap: Vectors, error: Vectors) -> Mask:
    is_near = gap <= 2 * error + _KINK_ROUNDINGS * backend.eps * backend.max_abs(x)
    return backend.read(backend.max_abs(backend.cast(is_near))) > 0


def _study(at: Linearisation, piece: Piece) -> _Studied:
    problem = at.problem
    backend = problem.backend
    inverse = at.inverse(piece)

    # A Newton step shows how far each entry is from exact. On a tall problem, what it leaves counts too.
    error = abs(inverse.solve(piece.of(problem.residual(at.x))))
    size = backend.max_abs(piece.of(at.x))
    is_rough = backend.read(backend.max_abs(error) - _ROUGH * size) > 0
    if problem.traits.is_tall:
        is_rough |= (problem.norm(problem.residual(at.x)) / problem.b_norm)[piece.positions] > _ROUGH
    has_kink = _may_be_on_kink(backend, piece.of(at.x), piece.of(at.gap), error)

    scale = backend.read(backend.max_abs(piece.of(at.d_unit)))
    derivative_size = scale / backend.read(backend.max_abs(piece.of(at.r_unit)))
    is_in_range = (backend.tiny < derivative_size) & (derivative_size < backend.huge)
    return _Studied(piece, inverse, is_rough, has_kink, is_in_range | (scale == 0))
