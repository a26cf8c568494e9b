"""A caller's LCP."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from .._backends import Backend
from .._batch import spread
from .._bounds import Bounds
from .._types import Mask, Numbers, Vectors
from .._verify import LCPTest, Tolerances, Verdict
from .._verify.base import ROUNDINGS, all_rows
from .._verify.lcp import least_drive, q_norm_ceiling, rounded_zeros
from . import steering
from .base import Report, Rescaled
from .complementarity import Complementarity
from .lcp_system import LCPSystem
from .scaling import power_of_two
from .steering import FAR_OFF

# q is lost in Mx if the default rtol of ‖q‖∞ is under the rounding of Mx. These are the defaults, by bits.
_LOSING_RTOL = {32: 1e-5, 64: 1e-8}
# A bound that is nearer to x than this share of its distance from 0 looks to have been shifted along with it.
_ANCHOR_SHARE = 0.01


@dataclasses.dataclass(eq=False, kw_only=True)
class LCP(Complementarity):
    system: LCPSystem
    test: LCPTest
    corner: Vectors  # where the drive was measured
    dropped_q: Vectors | None  # the caller's entries of q that are 0 in `b`, if there are any
    lost_q: Vectors | None  # those among them that are too small for these units
    aims_at_rounding: bool = False  # whether `error` asks for all the digits
    _judged: tuple[Vectors, Verdict] | None = dataclasses.field(default=None, init=False)  # the last t
    _steered: tuple[Vectors, Numbers] | None = dataclasses.field(default=None, init=False)

    @classmethod
    def pose(
        cls, system: LCPSystem, given: Backend, q: Vectors, q_max_abs: Numbers, bounds: Bounds, tolerances: Tolerances
    ) -> Self:
        """The problem with each block in the units of its drive."""
        backend = system.backend
        xp = backend.xp
        q = backend.cast(q)
        b = q / -system.w_unit
        dropped_q = lost_q = _lost_to_underflow(system, q, b)
        bounds = bounds.in_units(backend, system.x_unit)
        nearest = bounds.clip(backend, xp.zeros_like(b))
        drive, corner = least_drive(system, b, bounds, nearest)
        if system.has_zero_rows:
            b = xp.where(rounded_zeros(system, given, b, drive), 0.0, b)
            dropped_q = q + b * system.w_unit
            drive, corner = least_drive(system, b, bounds, nearest)
        size = _block_sizes(system, b, drive, corner)
        reference = _reference(system, given, q_max_abs, bounds, nearest)
        q_norm = spread(backend, np.where(reference > 0, reference, 1.0), b)
        q_norm = xp.minimum(q_norm, q_norm_ceiling(system, b, bounds, nearest))

        b = b / size
        bounds = bounds.in_units(backend, size)
        w_unit = system.w_unit * size
        test = LCPTest(
            system=system,
            given=given,
            b=b,
            bounds=bounds,
            drive=drive / size,
            rtol=tolerances.rtol,
            q_norm=q_norm / w_unit,
            atol=tolerances.atol / w_unit if tolerances.atol else None,
        )
        return cls(
            system=system,
            given=given,
            b=b,
            bounds=bounds,
            unit=system.x_unit * size,
            w_unit=w_unit,
            test=test,
            corner=corner / size,
            dropped_q=dropped_q,
            lost_q=lost_q,
            reference=reference,
            tolerance=tolerances.relative_to(reference, given.tiny),
        )

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        xp = self.backend.xp
        z = self.guess(x0)
        is_driven = self.test.drive > 0
        if may_move and not bool(xp.all(is_driven)):
            # No iteration could meet a limit of zero, so a block without a drive starts at its corner, which solves it.
            verdict = self.test.judge(z, self._wide_gradient(z))
            is_wrong = self.backend.cast(~(verdict.violation <= verdict.limit))
            z = xp.where(is_driven | (self.system.blocks.largest_entry(is_wrong) == 0), z, self.corner)
        return self.at_feasible(z)

    # The verdict

    def _wide_gradient(self, z: Vectors) -> Vectors:
        return self.M.wide_matvec(z) - self.backend.widest.cast(self.b)

    def _delivered(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """The z that the caller gets, in this problem's units, and its w in the widest precision."""
        backend = self.backend
        z = backend.cast(self.answer(x)) / self.unit
        if backend.widest is backend and bool(backend.xp.all(z == self.point(x)[0])):
            return self.point(x)
        return z, self._wide_gradient(z)

    def _verdict(self, x: Vectors) -> Verdict:
        if self._judged is None or self._judged[0] is not x:
            self._judged = x, self.test.judge(*self._delivered(x))
        return self._judged[1]

    def passes(self, x: Vectors) -> Mask:
        passes = self._verdict(x).passes(self.backend)
        return passes if self.lost_q is None else passes & self._answers_lost_q(self._delivered(x)[0])

    def _answers_lost_q(self, z: Vectors) -> Mask:
        """A row whose q was lost is wrong if no bound accounts for it, and it has no other term to be lost beside."""
        assert self.lost_q is not None
        backend = self.backend
        is_alone = self.system.magnitudes.matvec(abs(z)) == 0
        violation = backend.xp.where(is_alone, self.bounds.violation(backend, z, self.lost_q), 0.0)
        return all_rows(backend, violation <= (0.0 if self.test.atol is None else self.test.atol * self.w_unit))

    # Steering

    @functools.cached_property
    def _aim(self) -> LCPTest:
        has_tolerance = self.test.rtol or self.test.atol is not None
        return self.test if has_tolerance else dataclasses.replace(self.test, rtol=steering.DEFAULT_RTOL)

    def error(self, x: Vectors) -> Numbers:
        if self._steered is None or self._steered[0] is not x:
            backend = self.backend
            z, w = self.point(x)
            violation = self.bounds.violation(backend, z, w)
            # The error is measured without x's own rounding, or a huge x would look better than a modest one.
            limits = self._limits_without_x, self.limits(z, is_near=False)
            ratio, least_ratio = steering.worst(backend, violation, backend.xp.stack(limits)).reshape(2, -1)
            if (is_near := least_ratio <= FAR_OFF).any():
                verdict = self._verdict(x) if self._aim is self.test else self._aim.judge(*self._delivered(x))
                shortfall = steering.shortfall(backend, verdict, self.aims_at_rounding)
                ratio = np.where(
                    is_near & (shortfall == 0), np.minimum(ratio, 1), np.maximum(ratio, is_near * shortfall)
                )
            self._steered = x, ratio * self._error_at_limit
        return self._steered[1]

    @property
    def _error_at_limit(self) -> Numbers:
        return np.where(self.tolerance > 0, self.tolerance, steering.DEFAULT_RTOL)

    @property
    def error_weights(self) -> Vectors:
        return self.backend.narrow(spread(self.backend, self._error_at_limit, self.b) / self._limits_without_x)

    def limits(self, z: Vectors, is_near: bool) -> Vectors:
        xp = self.backend.xp
        aim = self._aim
        if is_near:
            terms = aim.terms(z)
            noise = aim.noise(z)
            limit = aim.accuracy(terms, noise)
            if self.aims_at_rounding:
                limit = xp.minimum(limit, xp.maximum(aim.rounding * terms, noise))
            return limit if aim.atol is None else xp.maximum(limit, aim.atol)
        # No product is needed for a bound: a sum of two terms is at most twice the larger.
        of_x = self.system.largest_row_sum * self.backend.max_abs(z) * (2 * min(aim.rounding, aim.rtol))
        return xp.maximum(self._limits_without_x, xp.minimum(of_x, self._most_rounding))

    @functools.cached_property
    def _limits_without_x(self) -> Vectors:
        xp = self.backend.xp
        aim = self._aim
        limit = xp.maximum(aim.tolerated, 2 * min(aim.rounding, aim.rtol) * aim.b_magnitudes) + self.backend.tiny
        return limit if aim.atol is None else xp.maximum(limit, aim.atol)

    @functools.cached_property
    def _most_rounding(self) -> Vectors:
        """Beyond this, a huge x would look near to passing."""
        aim = self._aim
        at_corner = aim.b_magnitudes + self.system.row_sums * self.system.blocks.largest_entry(self.corner)
        return self.backend.xp.maximum(math.sqrt(aim.rtol) * aim.drive, 2 * aim.rounding * at_corner)

    def is_at_rounding(self, x: Vectors) -> Mask:
        return self.test.is_at_rounding(self._delivered(x)[0], self._verdict(x))

    def stricter(self, x: Vectors) -> Rescaled | None:
        strict = dataclasses.replace(self, aims_at_rounding=True)
        strict._point = self._point
        strict._judged = self._judged
        return Rescaled(strict)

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
        is_inflated = has_anchor & (drive < self.test.drive / FAR_OFF)
        if not bool(xp.any(is_inflated)):
            return None
        test = dataclasses.replace(self.test, drive=xp.where(is_inflated, drive, self.test.drive))
        return Rescaled(dataclasses.replace(self, test=test))

    def report(self, x: Vectors) -> Report:
        wide = self.backend.widest
        z, w = self._delivered(x)
        w = w * wide.cast(self.w_unit)
        if self.dropped_q is not None:
            w = w + wide.cast(self.dropped_q)
        natural = self.bounds.in_units(self.backend, 1 / self.unit).natural_residual(wide, z * self.unit, w)
        return Report(wide.read(wide.max_abs(natural)), self.given.narrow(w))


def _lost_to_underflow(system: LCPSystem, q: Vectors, b: Vectors) -> Vectors | None:
    xp = system.backend.xp
    if not system.has_large_units:
        return None
    is_lost = (abs(b) < system.backend.tiny) & (q != 0)
    return xp.where(is_lost, q, 0.0) if bool(xp.any(is_lost)) else None


def _block_sizes(system: LCPSystem, b: Vectors, drive: Vectors, corner: Vectors) -> Vectors:
    """The power of two near each block's drive, unless that would take its other numbers out of range."""
    backend = system.backend
    xp = backend.xp
    largest = system.blocks.largest_entry(xp.maximum(abs(b), abs(corner)))
    if not bool(xp.all(xp.isfinite(drive + largest))):
        raise ValueError("q or the bounds are so large beside M that x is beyond the floating-point range: rescale")
    return power_of_two(backend, xp.where(drive > 0, xp.maximum(drive, math.sqrt(backend.tiny) * largest), largest))


def _reference(system: LCPSystem, given: Backend, q_max_abs: Numbers, bounds: Bounds, nearest: Vectors) -> Numbers:
    """‖q‖∞; or, where the bounds drive the problem and q is lost in the rounding of Mx, the size of Mx."""
    if bounds.are_standard:
        return q_max_abs
    backend = system.backend
    terms = backend.read(backend.max_abs(system.magnitudes.matvec(abs(nearest)) * system.w_unit))
    is_lost = _LOSING_RTOL[given.bits] * q_max_abs < ROUNDINGS * given.eps * terms
    return np.where(is_lost, terms, q_max_abs)
