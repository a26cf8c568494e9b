"""The shifted systems of a dense matrix [[P, Cᵀ], [−C, 0]], for a whole batch on any device.

With the multipliers eliminated, (M + D)d = r needs one Cholesky factorisation of P + D₁ + CᵀD₂⁻¹C. That squares the
condition number, so the work is in float64, and a solve keeps the bias of its ridge. The multipliers may stand
anywhere among the unknowns.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._operators import Dense, Operator
from .._types import Mask, Matrices, Vectors
from .shifted import ShiftedSolve

_MIRROR_RTOL = 1e-6  # of the largest entry: the rounding of data that were formed in float32
# The ridge's inverse weighs the active rows. Where P has no curvature, their rounding must be less than the ridge.
_RIDGE = 1e-7
_HELD = 1e60


def unknowns_of(M: Operator) -> Mask | None:
    """The rows of P, if all the dense matrices have that form in some order, with one multiplier at least."""
    if isinstance(M, Dense) and M.leading_unknowns:
        return np.arange(M.shape[0]) < M.leading_unknowns
    backend = M.backend
    data = M.dense()
    for is_unknown in _likely_unknowns(M):
        if is_unknown.all() or not is_unknown.any():
            continue
        signed = data * backend.put(np.where(is_unknown, 1.0, -1.0))
        excess = backend.largest_entry(signed - signed.mT) - _MIRROR_RTOL * backend.largest_entry(data)
        if bool(backend.xp.all(excess <= 0)):
            return is_unknown
    return None


def _likely_unknowns(M: Operator) -> Iterator[Mask]:
    """Those before the largest trailing block of zeros; then those with curvature, if the rest have such a block."""
    backend = M.backend
    xp = backend.xp
    pattern = xp.any(M.dense() != 0, axis=0)
    is_used = backend.get(xp.any(xp.tril(pattern), axis=0))  # by a column, from its diagonal down
    yield np.logical_or.accumulate(is_used[::-1])[::-1]
    is_flat = ~xp.linalg.diagonal(pattern)
    if not bool(xp.any(pattern & is_flat & is_flat[:, None])):
        yield ~backend.get(is_flat)


class NormalForm(NamedTuple):
    """`M` is the given matrix in the widest precision, with its rows and its columns times `scale`.

    `normals` is [I; C], and `signed` is [I; −C]. With the identity in them, no step has to split a vector.
    """

    M: Operator
    scale: Vectors
    P: Matrices
    normals: Dense
    signed: Dense
    signs: Vectors  # 1 for an unknown, and −1 for a multiplier

    @classmethod
    def of(cls, M: Operator, is_unknown: Mask) -> "NormalForm":
        """The unknowns' units bring the largest entries of their rows near 1, and then the multipliers' do."""
        wide = M.backend.widest
        xp = wide.xp
        data = wide.cast(M.dense())
        index = wide.put(np.flatnonzero(is_unknown))
        signs = wide.put(np.where(is_unknown, 1.0, -1.0)[None, None])
        is_of_P = signs > 0

        def largest(rows: Matrices) -> Vectors:
            maxima = wide.max_abs(rows).mT
            return xp.where(maxima > 0, maxima, 1.0)

        columns = wide.take(data, index, 2)
        of_unknowns = largest(columns.mT) ** -0.5
        identity = wide.take(wide.eye(is_unknown.size), index, 1)
        scale = xp.where(is_of_P, of_unknowns @ identity.mT, largest(columns * of_unknowns) ** -1)
        columns = columns * (scale.mT * of_unknowns)
        signed = xp.where(is_of_P.mT, identity, columns)
        scaled = Dense(wide, data * (scale.mT * scale))
        return cls(
            scaled, scale, wide.take(columns, index, 1), Dense(wide, signed * signs.mT), Dense(wide, signed), signs
        )


class NormalSystems:
    correctors = 0  # a solve is as many launches as the factorisation
    is_direct = True

    def __init__(self, form: NormalForm, size: Vectors) -> None:
        """`size` is each member's drive, in the units of the form."""
        self.M = form.M
        self.x_unit = form.scale * size
        self.w_unit = size / form.scale
        self._form = form
        self._is_unknown = (1 + form.signs) / 2
        self._is_multiplier = 1 - self._is_unknown
        self._is_shared = size.shape[1] > 1
        self._masks: tuple[Vectors, ...] = (size,)  # the last mask of movable entries, and what follows from it

    def factor(self, D: Vectors | None, movable: Vectors, near: Vectors, active: Mask) -> ShiftedSolve:
        _, _, P, normals, signed, _ = self._form
        matmul, multiply_add = normals.backend.matmul, normals.backend.multiply_add
        is_multiplier = self._is_multiplier
        if self._masks[0] is not movable:
            self._masks = movable, _HELD * (1 - movable) + _RIDGE, movable * self._is_unknown, movable * is_multiplier
        _, ridge, unknowns, multipliers = self._masks
        added = ridge if D is None else D + ridge
        inverses = multipliers / added
        weights = unknowns + inverses
        solve_normal = self._factor(P, normals, multiply_add(inverses, self._is_unknown, added))

        def solve(r: Vectors, _: object) -> Vectors:
            dx = solve_normal(matmul(weights * r, signed.data))
            return weights * multiply_add(matmul(dx, normals.transpose), is_multiplier, r)

        return solve

    def _factor(self, P: Matrices, normals: Dense, diagonal: Vectors) -> Callable[[Vectors], Vectors]:
        """Of P + Nᵀ diag(diagonal) N, for each member."""
        backend = normals.backend
        xp = backend.xp
        if not self._is_shared:
            return backend.factor_definite(P + backend.matmul(normals.transpose * diagonal, normals.data))
        g, s, order = diagonal.shape
        n = P.shape[-1]
        weighted = xp.reshape(normals.transpose[:, None, :, :] * diagonal[:, :, None, :], (g, s * n, order))
        H = P[:, None, :, :] + xp.reshape(backend.matmul(weighted, normals.data), (g, s, n, n))
        solve = backend.factor_definite(xp.reshape(H, (g * s, n, n)))
        return lambda r: xp.reshape(solve(xp.reshape(r, (g * s, 1, n))), (g, s, n))


def normal_entries(is_unknown: Mask, batch: tuple[int, int]) -> int:
    """Of the arrays that a factorisation holds at once."""
    n = int(is_unknown.sum())
    return math.prod(batch) * 2 * n * (is_unknown.size + n)
