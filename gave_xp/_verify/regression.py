"""The test of success for a regression, and its quick test.

Let r = Lx − c. Column j has the violation vⱼ, which is the part of the gradient (Lᵀr)ⱼ that no bound or penalty
accounts for, and the terms pⱼ = (|L|ᵀ|r|)ⱼ. It passes if vⱼ ≤ atol ‖Lⱼ‖₂, or else if

    vⱼ ≤ min(rtol ‖c‖₂ ‖Lⱼ‖₂, max(rtol · pⱼ, the rounding of the gradient)).

The second limit is waived if each of the column's rows is fitted to rtol of its own terms. Neither depends on a
column's units or on another block's.

The rounding of a very heavy row, or of a huge x, can hide the gradient of all the other rows. Where a column passes
only so, x must also agree with a least-squares solve on its own face: see `face`. And no x passes that is so large
that the gradient is known to fewer than half the digits that rtol asks for.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Protocol, Self

from .._backends import Backend
from .._batch import Members, select_fields, spread
from .._bounds import Bounds
from .._linear.blocks import Blocks
from .._operators import Operator
from .._types import Array, Mask, Vectors
from . import face
from .base import ROUNDINGS, Tolerances, Verdict, all_rows, rounding_share

ORDINARY_CANCELLATION = 1e4  # by which the terms of Lx may exceed c
_MODEST = 100  # times the entry of x that would fit a column's rows by itself
_FORCE_SHARE = 0.01  # of a column's terms p; a row that is merely fitted has a share of about rtol


class UnitColumns(Protocol):
    """L with columns of about unit length."""

    L: Operator
    blocks: Blocks

    @property
    def magnitudes(self) -> Operator: ...

    @property
    def row_sums(self) -> Vectors: ...


class Fit(NamedTuple):
    z: Vectors
    r: Vectors  # Lz − c
    violation: Vectors
    bounds: Bounds | None = None
    curvature: Vectors | None = None  # of the penalty, on the side of 0 that z is on


@dataclasses.dataclass(eq=False, kw_only=True)
class RegressionTest:
    system: UnitColumns
    given: Backend
    c: Vectors
    rtol: float
    full_scale: Vectors  # ‖c‖₂ ‖Lⱼ‖₂: a gradient of this size has an `optimality` of 1
    atol: Vectors  # times ‖Lⱼ‖₂

    @functools.cached_property
    def rounding(self) -> float:
        return rounding_share(self.given, self.system.L)

    def judge(self, fit: Fit) -> Verdict:
        system = self.system
        backend = system.L.backend
        xp = backend.xp
        rtol = self.rtol
        misfit = abs(fit.r)
        row_terms, row_noise = self._row_terms(fit.z)
        terms = system.magnitudes.rmatvec(misfit)
        rounding = system.magnitudes.rmatvec(row_noise)
        if fit.curvature is not None:
            penalty = fit.curvature * abs(fit.z)
            terms = terms + penalty
            # An entry that should be 0 may be noise on the side of the larger penalty, all of which is then rounding.
            is_noise = abs(fit.z) <= ROUNDINGS * backend.eps * system.blocks.largest_entry(fit.z)
            rounding = rounding + xp.where(is_noise, penalty, self.rounding * penalty)

        def capped(limit: Vectors) -> Vectors:
            return xp.maximum(xp.minimum(limit, rtol * self.full_scale), self.atol) + backend.tiny

        is_unfitted = self._touches(fit, misfit > xp.maximum(rtol * row_terms, row_noise))
        limit = capped(xp.where(is_unfitted, xp.maximum(rtol * terms, rounding), math.inf))
        # Rounding hides nothing while x is of ordinary size, and half the digits of the terms are left.
        harmless = xp.minimum(xp.minimum(rounding, self._ordinary_rounding), math.sqrt(rtol) * terms)
        unaided_limit = capped(xp.maximum(rtol * terms, harmless))
        in_doubt = all_rows(backend, fit.violation <= limit) & ~all_rows(backend, fit.violation <= unaided_limit)
        if in_doubt.any():
            is_hidden = (fit.violation > unaided_limit) & self._is_refuted(fit, unaided_limit, terms, in_doubt)
            limit = xp.where(is_hidden, unaided_limit, limit)
        uncertain = rounding * (backend.eps / self.rounding)
        is_lost = uncertain > xp.maximum(self._significance, self.atol)
        return Verdict(xp.where(is_lost, xp.maximum(uncertain, 2 * limit), fit.violation), limit, rounding)

    @functools.cached_property
    def _significance(self) -> Vectors:
        """In these units a block's c is at most √m long, however long the whole of c is."""
        L = self.system.L
        scale = L.backend.xp.clip(self.full_scale, max=math.sqrt(L.shape[0]))
        return math.sqrt(max(self.rtol, L.backend.eps)) * scale

    def _is_refuted(self, fit: Fit, unaided_limit: Vectors, terms: Vectors, in_doubt: Mask) -> Array:
        """The columns whose hidden gradient does not pass."""
        system = self.system
        backend = system.L.backend
        xp = backend.xp
        share = math.sqrt(self.rtol)
        misfit = abs(fit.r)
        row_terms, row_noise = self._row_terms(fit.z)
        is_misfit = misfit > share * row_terms + row_noise
        if not face.can_solve(system.L, fit.z, fit.bounds):
            # An operator shows no rows, and its test is one of norms.
            return self._has_entry_in(is_misfit) & system.L.has_entries

        # A huge x, which dependent columns allow, makes any residual small beside the terms.
        misses_c = (self.c != 0) & (misfit > share * abs(self.c) + backend.tiny)
        # A heavy row balances a misfit elsewhere with a tiny residual, and passes that force on to its other columns.
        per_terms = xp.where(self._touches(fit, is_misfit) & (terms > 0), 1 / terms, 0.0)
        bears_force = misfit * system.magnitudes.matvec(per_terms) > _FORCE_SHARE
        is_suspect = (fit.violation > unaided_limit) & self._touches(fit, is_misfit | misses_c | bears_force)
        wanted = in_doubt & ~all_rows(backend, ~is_suspect)
        if wanted.any():
            # A huge x must not raise a row's limit beyond its own data's; or beyond its block's, whose largest c is 1.
            modest = xp.minimum(abs(fit.z), _MODEST * system.magnitudes.rmatvec(abs(self.c)))
            own_limit = share * (abs(self.c) + misfit) + self._row_terms(modest)[1]
            row_limit = xp.clip(xp.where(self.c != 0, own_limit, share * row_terms + row_noise), max=share)
            z_limit = max(share, self.rounding) * system.blocks.largest_entry(fit.z)
            limits = face.Limits(row_limit, z_limit, share, self.rounding * row_terms)
            wanted &= ~face.agrees(system.L, fit.z, fit.r, fit.bounds, fit.curvature, limits, wanted)
        return is_suspect & spread(backend, wanted, fit.z)

    @functools.cached_property
    def _ordinary_rounding(self) -> Vectors:
        return ORDINARY_CANCELLATION * self.rounding * self.system.magnitudes.rmatvec(abs(self.c))

    def _row_terms(self, z: Vectors) -> tuple[Vectors, Vectors]:
        """|L||z| + |c|, and its rounding, which includes the noise in z's zeros."""
        system = self.system
        blocks = system.blocks
        terms = system.magnitudes.matvec(abs(z)) + abs(self.c)
        z_noise = ROUNDINGS * system.L.backend.eps * blocks.largest(z, blocks.columns, blocks.rows)
        return terms, self.rounding * terms + system.row_sums * z_noise

    def _has_entry_in(self, rows: Vectors) -> Array:
        """Whether each column has an entry in one of the marked rows."""
        return self.system.magnitudes.rmatvec(self.system.L.backend.cast(rows)) > 0

    def _touches(self, fit: Fit, rows: Vectors) -> Vectors:
        """The same, with a penalty counted as a row that is never fitted."""
        touches = self._has_entry_in(rows)
        return touches if fit.curvature is None else touches | (fit.curvature * abs(fit.z) > 0)

    def select(self, members: Members) -> Self:
        return select_fields(self, members)


def quick_test(
    magnitudes: Operator, lengths: Vectors, c: Vectors, c_norm: Vectors, fit: Fit, tolerances: Tolerances
) -> Mask:
    """Whether x is not lost in its own rounding, and every column is within atol or else has

        vⱼ ≤ min(rtol ‖c‖₂ ‖Lⱼ‖₂, max(rtol · pⱼ, min(ρ (|L|ᵀ|c|)ⱼ, √rtol · pⱼ))).

    It takes the caller's own units, and the norms and the violations in the widest precision. The compiled twin is
    `_kernels/cpu/nnls/quick_test.py`.
    """
    backend = magnitudes.backend
    precise = backend.widest
    xp = backend.xp
    rtol, atol = tolerances
    tolerated = rtol * c_norm
    terms = magnitudes.rmatvec(abs(backend.cast(fit.r)))
    rounding = rounding_share(backend, magnitudes) * magnitudes.rmatvec(abs(c))
    limit = precise.cast(xp.maximum(rtol * terms, xp.minimum(rounding, math.sqrt(rtol) * terms)))
    limit = xp.minimum(limit, tolerated * lengths)
    if atol:
        limit = xp.maximum(limit, atol * lengths)
    uncertain = precise.eps * precise.norm(fit.z * lengths)
    return all_rows(backend, (fit.violation <= limit) & (uncertain <= tolerated + atol))
