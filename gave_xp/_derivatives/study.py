"""Derivatives where the Jacobian is singular, badly scaled or not square: on the equilibrated problem, with care."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._problems import LCP
from .._types import Array, Indices, Mask, Vectors
from .doubts import APPROXIMATE, KINK, KINK_ROUNDINGS, LEAST_NORM, NOT_CONVERGED, OUT_OF_RANGE, ROUGH
from .inverse import Inverse, tolerance
from .linearisation import Linearisation, linearise
from .pieces import Piece, pieces
from .quick import Attempt
from .solution import Solution

_GRADIENT_ROUNDINGS = 100  # the gradient of the problem's own objective is zero to so many ε of its terms
_DATA_ROUNDINGS = 1000  # float32 data tilt a null vector by ε times a condition number, which may be this large
_REFINEMENTS = 4  # of a solve that falls short
_HARDER_THAN_PROBE = 10  # factors pass if a probe meets the tolerance, and another vector may miss it so far


class _Studied(NamedTuple):
    """What is known of some members before any derivative is asked for."""

    piece: Piece
    inverse: Inverse
    is_rough: Mask
    has_kink: Mask
    is_in_range: Mask


class Study:
    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._given = solution.given
        self._problem = solution.pose(solution.arrays)
        self._at: Linearisation | None = None
        self._is_linearised = np.zeros(solution.solved.size, bool)
        self._kept: _Studied | None = None  # the last piece only, so that memory is bounded

    def _linearised(self, wanted: Mask) -> Linearisation:
        if self._at is None or (wanted & ~self._is_linearised).any():
            self._is_linearised |= wanted
            self._at = linearise(self._problem, self._solution.x, self._is_linearised)
        return self._at

    def solve(self, positions: Indices, r: Vectors, transposed: bool, is_tangent: bool) -> Attempt:
        """For some members, given the vectors (members, k, length) of all. It settles them all, or raises."""
        wanted = np.zeros(self._is_linearised.size, bool)
        wanted[positions] = True
        at = self._linearised(wanted)
        backend = at.problem.backend
        xp = backend.xp
        n = at.J.shape[1]
        parts = []
        warnings: set[str] = set()
        for studied in self._studied(at, wanted):
            if not studied.is_in_range.all():
                raise RuntimeError(OUT_OF_RANGE)
            piece = studied.piece
            v = backend.cast(r[piece.positions])
            # J has one unknown for each entry: x if it is free, and else w.
            is_free = piece.J.p > 0 if isinstance(at.problem, LCP) and piece.J.p is not None else None
            if is_free is not None and transposed:
                v = xp.where(is_free, v[..., :n], v[..., n:])
            d = self._solve_piece(at, studied, v, transposed, is_tangent)
            if is_free is not None and not transposed:
                d = xp.concat([xp.where(is_free, d, 0.0), xp.where(is_free, 0.0, d)], axis=-1)
            parts.append(d)
            applies = {
                APPROXIMATE: studied.is_rough,
                KINK: studied.has_kink & ~studied.is_rough,
                LEAST_NORM: studied.inverse.is_singular & is_tangent,
            }
            warnings |= {message for message, mask in applies.items() if mask.any()}
        return Attempt(self._given.cast(xp.concat(parts)), np.ones(positions.size, bool), warnings)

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
        d = _checked_solve(studied.inverse, v, transposed, is_tangent)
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
        if inverse.is_iterative:
            cause += ", as far as an iterative solve can tell"
        if not transposed:
            raise RuntimeError(f"x has no second derivative: {cause}, and this change of the data makes x jump")
        raise RuntimeError(
            f"x has no gradient: {cause}, and the loss depends on the part of x that is not unique. "
            "Use a quantity that all solutions share, or regularise the problem."
        )


def _checked_solve(inverse: Inverse, v: Vectors, transposed: bool, is_tangent: bool) -> Vectors:
    """J⁺v or (Jᵀ)⁺v, refined until its residual is small, for vectors whose largest entry is 1."""
    backend = inverse.backend
    J = inverse.J
    product, adjoint = (J.rmatvec, J.matvec) if transposed else (J.matvec, J.rmatvec)
    is_tall = J.shape[0] > J.shape[1] and not transposed
    # Where J is singular there may be no solution. An SVD then gives the least-squares one, and a gradient is refused.
    is_excused = inverse.is_singular & (not inverse.is_iterative or not (is_tangent or is_tall))
    may_leave_residual = inverse.is_singular | is_tall
    allowed = tolerance(backend.eps) * (1 if inverse.is_iterative else _HARDER_THAN_PROBE)

    def size(vectors: Vectors) -> np.ndarray:
        return backend.get(backend.norm(vectors))[..., 0]

    lengths = size(v)
    d = inverse.solve(v, transposed)
    for _ in range(_REFINEMENTS):
        miss = v - product(d)
        is_met = size(miss) <= allowed * lengths
        if may_leave_residual.any():
            gain = size(adjoint(backend.probe((v.shape[0], 1, v.shape[-1])))) / math.sqrt(v.shape[-1])
            is_met |= may_leave_residual[:, None] & (size(adjoint(miss)) <= allowed * gain * lengths)
        if (is_met.all(axis=1) | is_excused).all():
            return d
        d = d + inverse.solve(miss, transposed) * backend.put(~is_excused[:, None, None])
    raise RuntimeError(NOT_CONVERGED)


def _may_be_on_kink(backend: Backend, x: Vectors, gap: Vectors, error: Vectors) -> Mask:
    is_near = gap <= 2 * error + KINK_ROUNDINGS * backend.eps * backend.max_abs(x)
    return backend.read(backend.max_abs(backend.cast(is_near))) > 0


def _study(at: Linearisation, piece: Piece) -> _Studied:
    problem = at.problem
    backend = problem.backend
    inverse = at.inverse(piece)

    # A Newton step shows how far each entry is from exact. On a tall problem, what it leaves counts too.
    error = abs(inverse.solve(piece.of(problem.residual(at.x))))
    size = backend.max_abs(piece.of(at.x))
    is_rough = backend.read(backend.max_abs(error) - ROUGH * size) > 0
    if problem.traits.is_tall:
        is_rough |= (problem.norm(problem.residual(at.x)) / problem.b_norm)[piece.positions] > ROUGH
    has_kink = _may_be_on_kink(backend, piece.of(at.x), piece.of(at.gap), error)

    scale = backend.read(backend.max_abs(piece.of(at.d_unit)))
    derivative_size = scale / backend.read(backend.max_abs(piece.of(at.r_unit)))
    is_in_range = (backend.tiny < derivative_size) & (derivative_size < backend.huge)
    return _Studied(piece, inverse, is_rough, has_kink, is_in_range | (scale == 0))
