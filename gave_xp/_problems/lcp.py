"""A caller's LCP."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from .._backends import Backend
from .._batch import spread
from .._types import Mask, Numbers, Vectors
from .base import Rescaled, Tolerances
from .complementarity import FAR_BOUND, Bounds, Complementarity
from .lcp_system import LCPSystem
from .lcp_verdict import LCPVerdict
from .scaling import power_of_two
from .verdict import FAR_OFF, ROUNDINGS

# q is lost in Mx if the default rtol of ‖q‖∞ is under the rounding of Mx. These are the defaults, by bits.
_LOSING_RTOL = {32: 1e-5, 64: 1e-8}
# A bound that is nearer to x than this share of its distance from 0 looks to have been shifted along with it.
_ANCHOR_SHARE = 0.01


@dataclasses.dataclass(eq=False, kw_only=True)
class LCP(Complementarity):
    system: LCPSystem
    verdict: LCPVerdict
    lost_q: Vectors | None  # the caller's entries of q that are too small for these units, if there are any

    _judged: tuple[Vectors, Numbers] | None = dataclasses.field(default=None, init=False)  # the last t and its error

    @classmethod
    def pose(
        cls, system: LCPSystem, given: Backend, q: Vectors, q_max_abs: Numbers, bounds: Bounds, tolerances: Tolerances
    ) -> Self:
        """The problem with each block in the units of its drive."""
        backend = system.backend
        b = backend.cast(q) / -system.w_unit
        lost_q = _lost_to_underflow(system, backend.cast(q), b)
        bounds = bounds.in_units(backend, system.x_unit)
        nearest = bounds.clip(backend, backend.xp.zeros_like(b))
        drive, corner = _least_drive(system, b, bounds, nearest)
        size = _block_sizes(system, b, drive, corner)
        reference, least_share = _reference(system, given, q_max_abs, bounds, nearest)

        b = b / size
        w_unit = system.w_unit * size
        steering = LCPVerdict.steering(tolerances)
        verdict = LCPVerdict(
            backend=backend,
            given=given,
            tolerances=steering,
            tolerance=steering.relative_to(reference, given.tiny),
            system=system,
            b=b,
            drive=drive / size,
            corner=corner / size,
            w_unit=w_unit,
            cap=steering.rtol * (spread(backend, np.where(reference > 0, reference, 1.0), b) / w_unit),
            least_share=least_share,
        )
        return cls(
            system=system,
            given=given,
            b=b,
            bounds=bounds.in_units(backend, size),
            unit=system.x_unit * size,
            w_unit=w_unit,
            lost_q=lost_q,
            verdict=verdict,
            reference=reference,
            tolerance=tolerances.relative_to(reference, given.tiny),
        )

    def start(self, x0: Vectors | None) -> Vectors:
        xp = self.backend.xp
        z = self.guess(x0)
        is_driven = self.verdict.drive > 0
        if not bool(xp.all(is_driven)):
            # No iteration could meet a limit of zero, so a block without a drive starts at its corner, which solves it.
            violation = self.bounds.violation(self.backend, z, self.M.matvec(z) - self.b)
            is_wrong = self.backend.cast(~(violation <= self.verdict.limits(z)[0]))
            z = xp.where(is_driven | (self.system.blocks.largest_entry(is_wrong) == 0), z, self.verdict.corner)
        return self.from_feasible(z)

    def error(self, x: Vectors) -> Numbers:
        if self._judged is None or self._judged[0] is not x:
            z, w = self.point(x)
            self._judged = x, self.verdict.error(z, self.bounds.violation(self.backend, z, w))
        return self._judged[1]

    def limits(self, z: Vectors, is_near: bool) -> Vectors:
        return self.verdict.limits(z)[0] if is_near else self.verdict.loosest_limits(z)

    def _delivered(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """The z that the caller gets, in this problem's units, and its w in the widest precision."""
        backend = self.backend
        z = backend.cast(self.answer(x)) / self.unit
        if backend.widest is backend and bool(backend.xp.all(z == self.point(x)[0])):
            return self.point(x)
        return z, self.M.wide_matvec(z) - backend.widest.cast(self.b)

    def verified_error(self, x: Vectors) -> Numbers:
        z, w = self._delivered(x)
        if w is self.point(x)[1]:
            error = self.error(x)
        else:
            error = self.verdict.error(z, self.bounds.violation(self.backend, z, w))
        return error if self.lost_q is None else np.where(self._answers_lost_q(z), error, np.inf)

    def _answers_lost_q(self, z: Vectors) -> Mask:
        """A row whose q was lost is wrong if no bound accounts for it, and it has no other term to be lost beside."""
        assert self.lost_q is not None
        backend = self.backend
        is_alone = self.system.magnitudes.matvec(abs(z)) == 0
        violation = backend.xp.where(is_alone, self.bounds.violation(backend, z, self.lost_q), 0.0)
        return backend.read(backend.max_abs(violation)) <= self.verdict.tolerances.atol

    def is_at_rounding(self, x: Vectors) -> Mask:
        z, w = self.point(x)
        floor = self.verdict.limits(z)[1] / ROUNDINGS
        violation = self.bounds.violation(self.backend, z, w)
        # The huge x of a singular Jacobian has a violation at rounding level too, but not one far under the drive.
        return (
            self.verdict.worst(violation, self.backend.xp.minimum(floor, self.verdict.drive / 10) + self.backend.tiny)
            <= 1
        )

    def stricter(self, x: Vectors) -> Rescaled | None:
        return self._judged_by(dataclasses.replace(self.verdict, to_rounding=True))

    def recentred(self, x: Vectors) -> Rescaled | None:
        """A variable that is free, or has only loose bounds, has no corner that moves with a shift of x.

        It is put at 0, so the shift counts as drive. Near the answer it can stay where it is instead.
        """
        if self.bounds.are_standard:
            return None
        backend = self.backend
        xp = backend.xp
        blocks = self.system.blocks
        z, _ = self.point(x)
        bound = self.lower
        if self.bounds.has_upper:
            bound = xp.where(self.upper - z < z - self.lower, self.upper, self.lower)
        is_anchored = abs(z - bound) < _ANCHOR_SHARE * abs(z)
        corner = xp.where(is_anchored, bound, z)
        drive = blocks.largest_entry(self.M.matvec(corner) - self.b)

        # With no anchor, all that is left of the drive is the violation itself.
        has_anchor = blocks.largest_entry(backend.cast(is_anchored)) > 0
        is_inflated = has_anchor & (drive < self.verdict.drive / FAR_OFF)
        if not bool(xp.any(is_inflated)):
            return None
        return self._judged_by(
            dataclasses.replace(self.verdict, drive=xp.where(is_inflated, drive, self.verdict.drive))
        )

    def _judged_by(self, verdict: LCPVerdict) -> Rescaled:
        problem = dataclasses.replace(self, verdict=verdict)
        problem._point = self._point
        return Rescaled(problem)

    def report(self, x: Vectors, error: Numbers) -> dict[str, Any]:
        wide = self.backend.widest
        xp = self.backend.xp
        z, w = self._delivered(x)
        w = w * wide.cast(self.w_unit)
        natural = xp.minimum(w, wide.cast((z - self.lower) * self.unit))
        if self.bounds.has_upper:
            natural = xp.maximum(natural, wide.cast((z - self.upper) * self.unit))
        return {"residual_norm": wide.read(wide.max_abs(natural)), "w": self.given.narrow(w)}


def _lost_to_underflow(system: LCPSystem, q: Vectors, b: Vectors) -> Vectors | None:
    xp = system.backend.xp
    if not system.has_large_units:
        return None
    is_lost = (abs(b) < system.backend.tiny) & (q != 0)
    return xp.where(is_lost, q, 0.0) if bool(xp.any(is_lost)) else None


def _least_drive(system: LCPSystem, b: Vectors, bounds: Bounds, nearest: Vectors) -> tuple[Vectors, Vectors]:
    """For each row, the largest violation in its block at a corner of the box; and that corner.

    The corner is the one with the least: the point nearest to 0, which loose bounds do not move; that at the lower or
    the upper bounds unless they are far, which moves with a shift of x; or the first with each entry at any bound that
    w drives it to.
    """
    backend = system.backend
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


def _block_sizes(system: LCPSystem, b: Vectors, drive: Vectors, corner: Vectors) -> Vectors:
    """The power of two near each block's drive, unless that would take its other numbers out of range."""
    backend = system.backend
    xp = backend.xp
    largest = system.blocks.largest_entry(xp.maximum(abs(b), abs(corner)))
    if not bool(xp.all(xp.isfinite(drive + largest))):
        raise ValueError("q or the bounds are so large beside M that x is beyond the floating-point range: rescale")
    return power_of_two(backend, xp.where(drive > 0, xp.maximum(drive, math.sqrt(backend.tiny) * largest), largest))


def _reference(
    system: LCPSystem, given: Backend, q_max_abs: Numbers, bounds: Bounds, nearest: Vectors
) -> tuple[Numbers, Vectors | None]:
    """The norm that caps all limits, and `LCPVerdict.least_share`. It is ‖q‖∞, unless q is lost in Mx."""
    if bounds.are_standard:
        return q_max_abs, None
    backend = system.backend
    terms = backend.read(backend.max_abs(system.magnitudes.matvec(abs(nearest)) * system.w_unit))
    roundings = ROUNDINGS / _LOSING_RTOL[given.bits]
    is_lost = q_max_abs < roundings * given.eps * terms
    if not is_lost.any():
        return q_max_abs, None
    least_share = np.where(is_lost, np.maximum(q_max_abs / terms, roundings * backend.eps), 1)
    return np.where(is_lost, terms, q_max_abs), spread(backend, least_share, nearest)
