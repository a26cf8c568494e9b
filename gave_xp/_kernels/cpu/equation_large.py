"""Newton's method for a large dense Ax − B|x| = b, in rounds of chord steps on one factorisation each.

The factors are in float32 until that proves too coarse, and the residuals in float64. When the steps slow down they
are mixed by Anderson's method, which removes the few slow directions that coarse factors or wrong signs leave.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..._types import HostArray
from ..answer import Answer
from .equation_check import EPSILON, measure
from .equation_factors import Equation, Factors

_PROGRESS = 0.5  # a residual counts as reduced once it is this share of an earlier one
_PATIENCE = 5  # factorisations without progress: Newton's residual is not monotone, but by then it is wandering
_TALL_PATIENCE = 2  # here a residual that stays put most often means that there is no solution
_LAG_REDUCTION = 1e-4  # lagging rows have no common goal; this is about what they need at the default rtol
_COARSE = 0.1  # factors whose steps have a larger relative error than this are what holds the steps back
_SLOW = 0.3  # a step that leaves more of the residual than this starts the mixing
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
        factors = self._factors(None, np.float32)
        if not factors.usable or (self.kept and np.float64 in self.kept):
            factors = self._factors(None, np.float64)
        if factors.usable:
            end = self._chord_steps(factors, start)
            if end.error == 0:
                return end
        self.nit = 0
        return start

    def _newton(self, point: _Point) -> tuple[_Point, bool]:
        m, n = self.equation.A.shape
        patience = _TALL_PATIENCE if m > n else _PATIENCE
        dtype: Any = np.float32
        if self.kept and np.float64 in self.kept:
            dtype = np.float64
        tried = set()
        best = point.error
        setbacks = 0
        while not self._is_final(point):
            signs = np.sign(point.x)
            pattern = signs.astype(np.int8).tobytes()
            if setbacks == patience or (setbacks > 0 and pattern in tried):
                return point, False
            factors = self._factors(signs if signs.any() else None, dtype)
            end = point
            if factors.usable:
                end = self._chord_steps(factors, point)
            if dtype is np.float32 and self._needs_float64(factors, point, end):
                dtype = np.float64
                if end.error < point.error and factors.signs is not None:
                    point = end
                continue
            if not factors.usable:
                return point, False

            tried.add(pattern)
            stalled = end.error > _PROGRESS * point.error
            if stalled and end.error < math.inf and (not end.loaded or (np.sign(end.x) == signs).all()):
                return end, end.passes  # only rounding is left, or else there is no solution with these signs
            setbacks += 1
            if end.error < _PROGRESS * best:
                best = end.error
                setbacks = 0
            point = end
        return point, point.passes and point.error < math.inf

    def _factors(self, signs: HostArray | None, dtype: Any) -> Factors:
        if signs is not None:
            self.method = "newton"
        if signs is not None or self.kept is None:
            return Factors(self.equation, signs, dtype)
        if dtype not in self.kept:
            self.kept[dtype] = Factors(self.equation, None, dtype)
        return self.kept[dtype]

    def _needs_float64(self, factors: Factors, start: _Point, end: _Point) -> bool:
        if not (factors.usable and end.error < math.inf):
            return True
        if self._is_final(end):
            return False
        # Lagging rows are too small to show in the error of a step, so there a stall is evidence enough.
        if end.passes and end.loaded and end.error > _PROGRESS * start.error:
            return True
        return not factors.error(end.r) < _COARSE

    def _chord_steps(self, factors: Factors, point: _Point) -> _Point:
        """Step on one factorisation until the end is reached, or new ones would reach it sooner."""
        affordable = _BASE_STEPS + _STEPS_PER_ORDER * len(point.x)
        errors = [point.error]
        images: list[HostArray] = []
        residuals: list[HostArray] = []
        mixing = False
        while True:
            x = point.x - factors.solve(point.r, point.r_norm)
            images.append(x)
            residuals.append(point.r)
            if mixing and not point.passes:  # the mixture would be blind to lagging rows
                x = _anderson(images[-_DEPTH - 1 :], residuals[-_DEPTH - 1 :])
            previous = point
            point = self._evaluate(x)
            self.nit += 1
            if self._is_final(point) or point.error > _DIVERGING * previous.error:
                return point
            mixing |= point.error > _SLOW * previous.error
            errors.append(point.error)
            if len(errors) > _WINDOW:
                rate = (point.error / errors[-1 - _WINDOW]) ** (1 / _WINDOW)
                if rate >= 1 or point.error * rate**affordable > point.target:
                    return point


def _anderson(images: list[HostArray], residuals: list[HostArray]) -> HostArray:
    """The affine combination of the steps' ends whose weights give the least combination of their residuals."""
    changes = np.diff(residuals, axis=0)
    lengths = np.sqrt(np.square(changes).sum(axis=1))
    if not lengths.all():
        return images[-1]
    changes /= lengths[:, None]
    weights = lapack.dgelss(changes.T, residuals[-1], cond=_MIXING_CUTOFF, overwrite_a=True)[1]
    return images[-1] - blas.dgemv(1.0, np.diff(images, axis=0).T, weights[: len(lengths)] / lengths)
