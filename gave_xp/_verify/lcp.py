"""The test of success for an LCP, and its quick test.

Row i has the violation vᵢ, which is the part of wᵢ that no bound accounts for, and the terms tᵢ = (|q| + |M||x|)ᵢ.
It passes if vᵢ ≤ atol, or else if both of these hold.

    It is accurate:     vᵢ ≤ max(ρ tᵢ, min(rtol ‖q‖∞, rtol · drive, √rtol · tᵢ + noiseᵢ)).
    It is significant:  vᵢ + ε tᵢ ≤ max(rtol · drive, rtol · sᵢ, ρ t*ᵢ).

The drive is the largest violation at a corner of the box, with M equilibrated and within the row's own independent
block. So neither a loose constraint nor a block in other units can raise it.

The second condition keeps a huge x, which a singular M allows, from hiding anything in its rounding. x must be no
larger than the data make it: s are the terms that the data supply directly, and t* those of a solve on x's face.
"""

import dataclasses
import functools
import math
from typing import Protocol, Self

import numpy as np

from .._backends import Backend
from .._batch import Members, select_fields
from .._bounds import FAR_BOUND, Bounds
from .._clock import OutOfTime
from .._linear import Jacobian
from .._linear.blocks import Blocks
from .._operators import Diagonal, Operator
from .._types import Array, Mask, Vectors
from .base import Tolerances, Verdict, all_rows, precision_of, rounding_share

# A row whose terms have decayed to nothing has the noise of its block's largest unknown: Arioli, Demmel and Duff's
# second kind of row. A long elimination leaves about ε^(3/4) of it.
_LEAST_NOISE = 2e-12
# The solve on a face is shifted by so many ρ. Where the face is singular and has no solution, its t* then excuses only
# a tenth of the inconsistency, even with the margin.
_SHIFT = 100
_FACE_MARGIN = 10  # a solution within the bounds may be larger than the shortest one on its face
# Under this rtol, significance is still judged by this one: ε tᵢ is only a bound, and an exact answer must pass.
_LEAST_RTOL = 1e-8
# An entry of q that is so many times any violation at the point nearest to 0 belongs to a loose constraint.
LOOSENESS = 1e4
# The q of a row of zeros has been through an unknown computation, so it gets so many ε of the other rows.
_ZERO_ROW_ROUNDINGS = 100


class Equilibrated(Protocol):
    """M with rows and columns of like size. The caller's w is this one's times `w_unit`."""

    w_unit: Vectors
    blocks: Blocks

    @property
    def M(self) -> Operator: ...

    @property
    def magnitudes(self) -> Operator: ...

    @property
    def row_sums(self) -> Vectors: ...


@dataclasses.dataclass(eq=False, kw_only=True)
class LCPTest:
    """In the units of the equilibrated problem, with w = Mz − b."""

    system: Equilibrated
    given: Backend
    b: Vectors
    bounds: Bounds
    drive: Vectors
    rtol: float
    q_norm: Vectors  # ‖q‖∞, in each row's units
    atol: Vectors | None

    @functools.cached_property
    def rounding(self) -> float:
        return rounding_share(self.given, self.system.M)

    @functools.cached_property
    def b_magnitudes(self) -> Vectors:
        return abs(self.b)

    @functools.cached_property
    def tolerated(self) -> Vectors:
        """The two limits that do not depend on x."""
        return self.rtol * self.system.M.backend.xp.minimum(self.drive, self.q_norm)

    def terms(self, z: Vectors) -> Vectors:
        return self.b_magnitudes + self.system.magnitudes.matvec(abs(z))

    def noise(self, z: Vectors) -> Vectors:
        """The rounding of each row if all its entries met the block's largest unknown."""
        return self.system.row_sums * (self.rounding * self.system.blocks.largest_entry(z))

    def accuracy(self, terms: Vectors, noise: Vectors) -> Vectors:
        """The limit of the first condition. Rounding does not meet an rtol that is finer than itself."""
        backend = self.system.M.backend
        xp = backend.xp
        own = math.sqrt(self.rtol) * terms + max(1.0, _LEAST_NOISE / self.rounding) * noise
        tolerated = xp.minimum(self.tolerated, own)
        return xp.maximum(min(self.rounding, self.rtol) * terms, tolerated) + backend.tiny

    def judge(self, z: Vectors, w: Vectors) -> Verdict:
        """z is in the box, and w is its own, in the widest precision."""
        backend = self.system.M.backend
        wide = backend.widest
        xp = backend.xp
        terms = self.terms(z)
        noise = self.noise(z)
        excess = self.bounds.excess(wide, z, w)
        violation = xp.clip(excess, min=0.0)
        limit = wide.cast(self.accuracy(terms, noise))
        rounding = wide.cast(xp.maximum(self.rounding * terms, noise))

        uncertain = excess + wide.cast(precision_of(self.system.M).eps * terms)
        significance = self._significance(z, uncertain, violation <= limit)
        if significance is not None:
            is_hidden = (uncertain > significance) & (violation <= limit)
            if self.atol is not None:
                is_hidden = is_hidden & (violation > wide.cast(self.atol))
            violation = xp.where(is_hidden, uncertain, violation)
            limit = xp.where(is_hidden, significance, limit)
        if self.atol is not None:
            limit = xp.maximum(limit, wide.cast(self.atol))
        return Verdict(violation, limit, rounding)

    def _significance(self, z: Vectors, uncertain: Vectors, is_accurate: Array) -> Vectors | None:
        """The limit of the second condition, or None if it holds. Each part is found only if the last falls short."""
        system = self.system
        backend = system.M.backend
        wide = backend.widest
        xp = backend.xp
        rtol = max(self.rtol, _LEAST_RTOL)
        if not bool(xp.any(uncertain > wide.cast(rtol * self.drive + backend.tiny))):
            return None
        if not system.M.has_entries:  # an operator has no face to solve on, and its test is one of norms
            return wide.cast(math.sqrt(rtol) * xp.maximum(self.drive, self.b_magnitudes))

        supplied = _supplied(backend, self.bounds, z, self.b_magnitudes, system.magnitudes.diagonal())
        scale = xp.maximum(self.drive, self.b_magnitudes + system.magnitudes.matvec(supplied)) + backend.tiny / rtol
        limit = wide.cast(rtol * scale)
        ceiling = wide.cast(math.sqrt(rtol) * scale)  # an answer with fewer than half the digits is none
        could_pass = all_rows(backend, is_accurate & (uncertain <= ceiling))
        in_doubt = could_pass & ~all_rows(backend, uncertain <= limit)
        if not in_doubt.any():
            return limit
        forced = self._forced_rounding(z, in_doubt)
        return xp.maximum(limit, xp.minimum(forced, ceiling))

    def is_at_rounding(self, z: Vectors, verdict: Verdict) -> Mask:
        """Whether all that keeps z from passing is rounding that the data force. That of a huge x is not."""
        wide = self.system.M.backend.widest
        xp = wide.xp
        violation, limit, rounding = verdict
        is_rounding = all_rows(wide, violation <= xp.maximum(limit, rounding))
        if not is_rounding.any():
            return is_rounding
        has_face = self.system.M.has_entries
        forced = self._forced_rounding(z, is_rounding) if has_face else wide.cast(self.drive / _FACE_MARGIN)
        return is_rounding & all_rows(wide, violation <= xp.maximum(limit, forced))

    def _forced_rounding(self, z: Vectors, wanted: Mask) -> Vectors:
        """ρ t*, from the shortest point with w = 0 in z's free rows, and with z's own other entries."""
        system = self.system
        backend = system.M.backend
        xp = backend.xp
        free = backend.cast(self.bounds.is_free(z))
        held = z * (1 - free)
        shift = _SHIFT * self.rounding * (1 + system.row_sums)
        identity = Diagonal(backend, backend.full((1, 1, z.shape[-1]), 1))
        face = Jacobian(system.M, identity, free, 1 - free + free * shift)
        try:
            shortest = held + free * face.solve(free * (self.b - system.M.matvec(held)), wanted)
        except OutOfTime:  # z stays unconfirmed
            shortest = held
        size = system.blocks.largest_entry(xp.where(xp.isfinite(shortest), shortest, 0.0))
        return backend.widest.cast(_FACE_MARGIN * self.rounding * (self.b_magnitudes + system.row_sums * size))

    def select(self, members: Members) -> Self:
        return select_fields(self, members)


def _supplied(backend: Backend, bounds: Bounds, z: Vectors, q_magnitudes: Vectors, diagonal: Vectors) -> Vectors:
    """The part of |z| that the data supply directly: a bound, or what the entry's own qⱼ/Mⱼⱼ accounts for."""
    xp = backend.xp
    size = abs(z)
    own = xp.minimum(size, q_magnitudes / xp.where(diagonal > 0, diagonal, math.inf))
    return own if bounds.are_standard else xp.where(bounds.is_free(z), own, size)


def quick_test(
    M: Operator, magnitudes: Operator, b: Vectors, bounds: Bounds, z: Vectors, w: Vectors, tolerances: Tolerances
) -> Mask:
    """Whether every row has vᵢ ≤ min(ρ tᵢ, rtol ‖q‖∞) and vᵢ + ε tᵢ ≤ rtol · sᵢ, or is within atol.

    It takes the caller's own units, and a w in the widest precision. A direct solve of a well-conditioned problem
    passes. The compiled twin is `_kernels/cpu/lcp/quick_test.py`.
    """
    backend = M.backend
    xp = backend.xp
    rtol, atol = tolerances
    q_magnitudes = abs(b)
    members = z.shape[1]
    supplied = _supplied(backend, bounds, z, q_magnitudes, magnitudes.diagonal())
    both = magnitudes.matvec(xp.concat([abs(z), supplied], axis=1))  # one pass over M
    terms = q_magnitudes + both[:, :members, :]
    significance = rtol * (q_magnitudes + both[:, members:, :]) - precision_of(M).eps * terms
    accuracy = xp.minimum(rounding_share(backend, M) * terms, rtol * xp.max(q_magnitudes, axis=-1, keepdims=True))
    limit = xp.minimum(accuracy, significance)
    if atol:
        limit = xp.clip(limit, min=atol)
    # 0 · ∞ is NaN, so data that are not finite fail.
    return all_rows(backend, bounds.excess(backend.widest, z, w) <= backend.widest.cast(limit + 0 * terms))


def least_drive(system: Equilibrated, b: Vectors, bounds: Bounds, nearest: Vectors) -> tuple[Vectors, Vectors]:
    """For each row, the largest violation in its block at a corner of the box; and that corner.

    The corner is the one with the least: the point `nearest` to 0, which loose bounds do not move; that at the lower or
    the upper bounds unless they are far, which moves with a shift of x; or the first with each entry at any bound that
    w drives it to.
    """
    backend = system.M.backend
    xp = backend.xp

    def drive_at(z: Vectors, w: Vectors) -> Vectors:
        return system.blocks.largest_entry(bounds.violation(backend, z, w))

    if bounds.are_standard:
        return drive_at(nearest, -b), nearest
    w = system.M.matvec(nearest) - b
    drive = drive_at(nearest, w)
    corner = nearest
    sides = (bounds.lower, bounds.upper) if bounds.has_upper else (bounds.lower,)
    others = [xp.where(abs(bound - nearest) < FAR_BOUND * drive, bound, nearest) for bound in sides]
    # A loose constraint has a huge w, which counts as a violation until its variable is at the bound.
    stepped = nearest - w
    clipped = bounds.clip(backend, stepped)
    others.append(xp.where(clipped != stepped, clipped, nearest))
    for other in others:
        if bool(xp.any(other != nearest)):
            other_drive = drive_at(other, system.M.matvec(other) - b)
            is_less = other_drive < drive
            drive = xp.where(is_less, other_drive, drive)
            corner = xp.where(is_less, other, corner)
    return drive, corner


def q_norm_ceiling(system: Equilibrated, b: Vectors, bounds: Bounds, nearest: Vectors) -> Vectors:
    """The most that ‖q‖∞ counts for, in the caller's units, so that a limit such as 1e20 does not void that cap."""
    backend = system.M.backend
    w = -b if bounds.are_standard else system.M.matvec(nearest) - b
    violation = backend.max_abs(backend.xp.clip(bounds.violation(backend, nearest, w), min=0.0) * system.w_unit)
    return backend.xp.where(violation > 0, LOOSENESS * violation, math.inf)


def rounded_zeros(system: Equilibrated, given: Backend, b: Vectors, drive: Vectors) -> Array:
    """The rows of zeros whose q is rounding, and counts as 0.

    Such a row has no units of its own. It takes the median drive of the other rows, in the caller's units, which no
    loose constraint and no few rows in other units can move. If none has a drive, it takes their least q.
    """
    backend = system.M.backend
    shape = b.shape
    is_zero_row = np.broadcast_to(backend.get(system.row_sums == 0), shape)
    q = abs(backend.get(b * system.w_unit)).astype(np.float64)
    drives = np.broadcast_to(backend.get(drive * system.w_unit), shape)
    is_driven = (drives > 0) & ~is_zero_row
    count = is_driven.sum(axis=-1, keepdims=True)
    ascending = np.sort(np.where(is_driven, drives, np.inf), axis=-1)
    median = np.take_along_axis(ascending, np.maximum(count - 1, 0) // 2, axis=-1)
    least_q = np.where((q > 0) & ~is_zero_row, q, np.inf).min(axis=-1, keepdims=True)
    scale = np.nan_to_num(np.where(count > 0, median, least_q), posinf=0.0)
    return backend.put(is_zero_row & (q <= _ZERO_ROW_ROUNDINGS * given.eps * scale))
