"""An LCP with any bounds, written as one with the bounds 0 and ∞, which is what Lemke's method takes."""

import numpy as np

from .._types import HostArray


class StandardForm:
    """x = corner + Cy for y ≥ 0, where each column of C has one entry, which is 1 or −1.

    A free variable is the difference of two entries of y. A second bound becomes a constraint, whose multiplier
    follows y among the unknowns of `M` and `q`.
    """

    def __init__(self, M: HostArray, q: HostArray, lower: HostArray, upper: HostArray) -> None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        free = np.flatnonzero(~has_lower & ~has_upper)
        boxed = np.flatnonzero(has_lower & has_upper)
        self._corner = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        self._upper = upper
        self._boxed = boxed
        self._places = np.concatenate([np.arange(q.size), free])
        self._signs = np.concatenate([np.where(has_upper & ~has_lower, -1.0, 1.0), -np.ones(free.size)])

        count = self._places.size
        multipliers = np.arange(count, count + boxed.size)
        self.M = np.zeros((count + boxed.size, count + boxed.size))
        self.M[:count, :count] = self._signs[:, None] * M[self._places][:, self._places] * self._signs
        self.M[boxed, multipliers] = 1
        self.M[multipliers, boxed] = -1
        w = M @ self._corner + q
        self.q = np.concatenate([self._signs * w[self._places], upper[boxed] - lower[boxed]])

    def restore(self, solution: HostArray) -> HostArray:
        """The x that a solution of the standard problem stands for."""
        count = self._places.size
        x = self._corner + np.bincount(self._places, self._signs * solution[:count])
        at_upper = self._boxed[solution[count:] > 0]
        x[at_upper] = self._upper[at_upper]  # the sum may miss it by a rounding
        return x
