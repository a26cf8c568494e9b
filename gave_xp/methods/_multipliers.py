"""The search for the multiplier of a fit's total, between solves of its plain form."""

import math

from .._problems.fit import PlainForm
from .._types import Vectors

_MOST_GROWTH = 30  # of a step over the last, where the sum hardly answers


class TotalSearch:
    """The secant method on the aim, kept within a bracket.

    The sum of the plain answer rises with the aim, at a slope of at most 1. So the method of multipliers' own step,
    which is the shortfall, never overshoots. On one face x is linear in the aim, and a secant step is exact.
    """

    def __init__(self, form: PlainForm) -> None:
        self._form = form
        self._backend = form.backend
        self._last: tuple[Vectors, Vectors] | None = None
        self._too_low = form.backend.full((1, 1, 1), -math.inf)
        self._too_high = -self._too_low

    def _sum(self, x: Vectors) -> Vectors:
        return self._backend.xp.sum(x, axis=-1, keepdims=True)

    def shortfall(self, x: Vectors) -> Vectors:
        return self._form.total - self._sum(x)

    def step(self, x: Vectors, aim: Vectors) -> tuple[Vectors, Vectors]:
        """From the plain answer for `aim`: a point that meets the total if its free entries can, and the next aim."""
        xp = self._backend.xp
        shortfall = self.shortfall(x)
        safe = aim + shortfall
        # An end of the bracket that a safe step passes came from an inexact solve.
        low = self._too_low = xp.where(shortfall > 0, safe, xp.where(self._too_low < safe, self._too_low, -math.inf))
        high = self._too_high = xp.where(shortfall < 0, safe, xp.where(self._too_high > safe, self._too_high, math.inf))
        last, self._last = self._last, (x, aim)
        if last is None:
            return self._onto_total(x), safe

        last_step = aim - last[1]
        slope = self._sum(x - last[0]) / last_step
        step = shortfall / xp.clip(xp.where(xp.isfinite(slope), slope, 1.0), self._backend.eps, 1.0)
        longest = xp.maximum(_MOST_GROWTH * abs(last_step), abs(shortfall))
        secant = aim + xp.maximum(-longest, xp.minimum(step, longest))
        is_inside = (low <= secant) & (secant <= high)
        share = (secant - aim) / last_step
        share = xp.where(is_inside & (abs(share) <= _MOST_GROWTH), share, 0.0)
        return self._onto_total(x + share * (x - last[0])), xp.where(is_inside, secant, (low + high) / 2)

    def past_vertex(self, x: Vectors, aim: Vectors, threshold: Vectors) -> Vectors:
        """The aim, but where no entry of x is free, at least the `threshold` at which one would meet the total."""
        xp = self._backend.xp
        is_short = (threshold - aim) * self.shortfall(x) > 0
        return xp.where(is_short & ~xp.any(self._form.bounds.is_free(x), axis=-1, keepdims=True), threshold, aim)

    def _onto_total(self, x: Vectors) -> Vectors:
        """The free entries share the shortfall, by the inverse squares of their columns' lengths."""
        backend = self._backend
        xp = backend.xp
        bounds = self._form.bounds
        x = bounds.clip(backend, x)
        lengths = self._form.lengths / (backend.max_abs(self._form.lengths) + backend.tiny)
        shares = xp.where(bounds.is_free(x), 1 / (lengths + backend.eps) ** 2, 0.0)
        shares = shares / (self._sum(shares) + backend.tiny)
        for _ in range(2):  # the second makes up for the rounding of a large first
            x = bounds.clip(backend, x + self.shortfall(x) * shares)
        return x
