"""Newton's method for a large dense Ax − B|x| = b, in rounds of chord steps on one factorisation each.

The factors are in float32 until that proves too coarse, and the residuals in float64. When the steps slow down they
are mixed by Anderson's method, which removes the few slow directions that coarse factors or wrong signs leave.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ...._types import HostArray
from ...answer import Answer
from ..scalars import EPSILON
from .factors import Equation, Factors
from .verdict import measure

_PROGRESS = 0.5  # a residual counts as reduced once it is this share of an earlier one
_FEWER_FLIPS = 0.8  # the same for the number of signs that a round changes, which also varies by chance
_PATIENCE = 4  # rounds with neither, after which the method is wandering
_TALL_PATIENCE = 2  # here a residual that stays put most often means that there is no solution
_LAG_REDUCTION = 1e-4  # lagging rows have no common goal; this is about what they need at the default rtol
_COARSE = 0.1  # factors whose steps have a larger relative error than this are what holds the steps back
_SLOW = 0.3  # a step that leaves more of the residual than this starts the mixing
_REACH = 2e-5  # how far to reduce a residual before taking it again; float32 factors go little further
_DEPTH = 8  # earlier steps that are mixed: more would seldom be taken on one factorisation
_MIXING_CUTOFF = 1e-10  # relative singular value under which their residuals count as dependent
_WINDOW = 4  # steps over which the rate is taken, since mixed steps stand still and then leap
_DIVERGING = 2.0  # a residual that grows by this factor ends a round at once

# Two or three more factorisations, which usually finish, cost about as much as 10 + n/20 chord steps.
_BASE_STEPS = 10
_STEPS_PER_ORDER = 0.05


class _Point(NamedTuple):
    x: HostArray
    r: HostArray
    r_norm: float
    passes: bool
    error: float  # what is left to reduce: first the norm, then the rows that lag
    target: float  # for the error
    loaded: bool  # false if that is only rows with bᵢ = 0


class _Progress:
    """Tells when to stop factorising. Newton's residual is not monotone, and its signs can settle first."""

    def __init__(self, error: float, n: int, tall: bool) -> None:
        self.patience = _TALL_PATIENCE if tall else _PATIENCE
        self.least_error = error
        self.fewest_flips = 0 if tall else n  # a tall problem's signs settle even if it has no solution
        self.setbacks = 0
        self.tried: set[bytes] = set()

    def note(self, signs: HostArray, error: float, flips: int) -> None:
        self.tried.add(signs.tobytes())
        self.setbacks += 1
        if error < _PROGRESS * self.least_error:
            self.least_error = error
            self.setbacks = 0
        if flips < _FEWER_FLIPS * self.fewest_flips:
            self.fewest_flips = flips
            self.setbacks = 0

    def is_stuck(self, signs: HostArray) -> bool:
        return self.setbacks == self.patience or (self.setbacks > 0 and signs.tobytes() in self.tried)


class Search:
    """One solve. `kept` holds A's factors from one solve to the next, or is None."""

    def __init__(
        self, equation: Equation, kept: dict[Any, Factors] | None, b: HostArray, rtol: float, atol: float,
        maxiter: int, single: bool,
    ) -> None:  # fmt: skip
        self.equation = equation
        self.kept = kept
        self.b = b
        self.rtol = rtol
        self.atol = atol
        self.maxiter = maxiter
        self.single = single
        self.nit = 0
        self.method = "picard"
        self.dtype: Any = np.float64 if kept and np.float64 in kept else np.float32  # of the next factors

    def run(self, x: HostArray) -> Answer:
        with np.errstate(all="ignore"):
            start = self._start(x)
            end = start
            if self.kept is not None and x.any() and not self._is_final(start):
                end = self._try_kept_factors(start)
            end, solved = self._newton(end)
        return Answer(end.x, solved, self.nit, start.r_norm, end.r_norm, self.method)

    def _start(self, x: HostArray) -> _Point:
        if not x.any():
            point = self._judge(x, -self.b)
            if not point.passes:  # otherwise the product is needed, to show a NaN in the matrices
                return point
        return self._evaluate(x)

    def _evaluate(self, x: HostArray) -> _Point:
        if self.single:
            x = x.astype(np.float32).astype(np.float64)
        r = self.equation.product(x, abs(x))
        r -= self.b
        return self._judge(x, r)

    def _judge(self, x: HostArray, r: HostArray) -> _Point:
        goal, r_norm, error, loaded = measure(self.equation.A, self.equation.B, self.b, x, r, self.rtol, self.atol)
        if math.isnan(goal):
            return _Point(x, r, r_norm, False, math.inf, goal, loaded)
        if r_norm <= goal:
            return _Point(x, r, r_norm, True, error, _LAG_REDUCTION * error, loaded)
        return _Point(x, r, r_norm, False, error, max(goal, EPSILON * error), loaded)

    def _is_final(self, point: _Point) -> bool:
        return not 0 < point.error < math.inf or self.nit >= self.maxiter

    def _try_kept_factors(self, start: _Point) -> _Point:
        """Picard's steps from a warm start. If they fail they are forgotten, so as not to change the outcome."""
        _, end = self._round(None, start)
        if end.error == 0:
            return end
        self.nit = 0
        return start

    def _newton(self, point: _Point) -> tuple[_Point, bool]:
        m, n = self.equation.A.shape
        progress = _Progress(point.error, n, tall=m > n)
        while not self._is_final(point):
            signs = np.sign(point.x)
            if progress.is_stuck(signs):
                return point, False
            usable, end = self._round(signs if signs.any() else None, point)
            if not usable:
                return point, False
            flips = int(np.count_nonzero(np.sign(end.x) != signs))
            if _PROGRESS * point.error < end.error < math.inf and (flips == 0 or not end.loaded):
                return end, end.passes  # only rounding is left, or else there is no solution with these signs
            progress.note(signs, end.error, flips)
            point = end
        return point, point.passes and point.error < math.inf

    def _round(self, signs: HostArray | None, start: _Point) -> tuple[bool, _Point]:
        """Whether the Jacobian with these signs could be factorised, and where its chord steps lead."""
        while True:
            factors = self._factors(signs)
            end = start
            if factors.usable:
                end = self._chord_steps(factors, start)
            if self.dtype is np.float64 or self.nit >= self.maxiter or not _is_too_coarse(factors, start, end):
                return factors.usable, end
            self.dtype = np.float64

    def _factors(self, signs: HostArray | None) -> Factors:
        if signs is not None:
            self.method = "newton"
        if signs is not None or self.kept is None:
            return Factors(self.equation, signs, self.dtype)
        if self.dtype not in self.kept:
            self.kept[self.dtype] = Factors(self.equation, None, self.dtype)
        return self.kept[self.dtype]

    def _chord_steps(self, factors: Factors, start: _Point) -> _Point:
        """Step on one factorisation until the end is reached, or new ones would reach it sooner."""
        points = [start]
        images: list[HostArray] = []
        residuals: list[HostArray] = []
        mixing = False
        while not _has_slowed(points):
            point = points[-1]
            x = point.x - factors.solve(point.r, point.r_norm)
            self.nit += 1
            if mixing and not point.passes:  # the mixture would be blind to lagging rows
                images = [*images[-_DEPTH:], x]
                residuals = [*residuals[-_DEPTH:], point.r]
                x = _anderson(images, residuals)
            elif factors.signs is None and not (factors.tall or point.passes):
                x = self._quick_steps(factors, point, x)
            else:
                images = [x]
                residuals = [point.r]
            end = self._evaluate(x)
            if self._is_final(end):
                return end
            mixing |= end.error > _SLOW * point.error
            points.append(end)

        # Chord steps that led nowhere would spoil the signs that the first step, a true Newton step, has found.
        best = min(points[1:], key=lambda point: point.error)
        if best.error < _PROGRESS * min(start.error, points[1].error):
            return best
        return points[1]

    def _quick_steps(self, factors: Factors, start: _Point, x: HostArray) -> HostArray:
        """Go on from x, where a step from `start` on a square A's factors led, for as long as that converges fast.

        But for the factors' error, such a step leaves the residual B(|x_before| − |x|), so A is not read.
        """
        enough = max(start.target, _REACH * start.r_norm)
        before = abs(start.x)
        last_norm = start.r_norm
        while self.nit < self.maxiter:
            kinks = abs(x)
            r = self.equation.B_product(before - kinks)
            r_norm = blas.dnrm2(r)
            if not enough < r_norm < _PROGRESS * last_norm:
                break
            x -= factors.solve(r, r_norm)
            self.nit += 1
            if r_norm * (r_norm / last_norm) < _PROGRESS * enough:  # no product is needed to tell that this is the end
                break
            before = kinks
            last_norm = r_norm
        return x


def _has_slowed(points: list[_Point]) -> bool:
    """Whether the steps through these points diverge, or will take longer than new factorisations."""
    last = points[-1]
    if len(points) > 1 and last.error > _DIVERGING * points[-2].error:
        return True
    if len(points) <= _WINDOW:
        return False
    rate = (last.error / points[-1 - _WINDOW].error) ** (1 / _WINDOW)
    affordable = _BASE_STEPS + _STEPS_PER_ORDER * len(last.x)
    return rate >= 1 or last.error * rate**affordable > last.target


def _is_too_coarse(factors: Factors, start: _Point, end: _Point) -> bool:
    """Whether it was their precision that ended the steps on these factors."""
    if not (factors.usable and end.error < math.inf):
        return True
    if end.error == 0:
        return False
    # Lagging rows are too small to show in the error of a step, so there a stall is evidence enough.
    if end.passes and end.loaded and end.error > _PROGRESS * start.error:
        return True
    return not factors.error(end.r) < _COARSE


def _anderson(images: list[HostArray], residuals: list[HostArray]) -> HostArray:
    """The affine combination of the steps' ends whose weights give the least combination of their residuals."""
    if len(images) == 1:
        return images[0]
    changes = np.diff(residuals, axis=0)
    lengths = np.sqrt(np.square(changes).sum(axis=1))
    if not lengths.all():
        return images[-1]
    changes /= lengths[:, None]
    weights = lapack.dgelss(changes.T, residuals[-1], cond=_MIXING_CUTOFF, overwrite_a=True)[1]
    return images[-1] - blas.dgemv(1.0, np.diff(images, axis=0).T, weights[: len(lengths)] / lengths)
