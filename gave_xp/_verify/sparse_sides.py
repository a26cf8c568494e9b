"""The regression's quick test for a dense L and many sparse right-hand sides, on the host, without their residuals.

The gradient comes from LᵀL and Lᵀc. Its limit grows with |L|ᵀ|r| and |L|ᵀ|c|, so lower bounds on those keep the test
strict: the part of the first that a few rows give, and |Lᵀc| for the second.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends import NumPyBackend
from .._bounds import Bounds
from .._types import HostArray, Mask, Numbers
from .base import GIVEN_ROUNDINGS, ROUNDINGS, Tolerances

_EPS = float(np.finfo(np.float64).eps)
# ‖r‖² is a difference of squares. One that is under this share of ‖c‖² keeps fewer than ten digits.
_LEAST_MISFIT = 1e-6


class Fits(NamedTuple):
    """In float64, with a row for each member."""

    gram: HostArray
    right_sides: HostArray  # Lᵀc
    c_norms: Numbers
    sampled_L: HostArray
    sampled_c: HostArray

    @property
    def condition(self) -> float:
        """Of LᵀL, for columns of length 1."""
        lengths = np.sqrt(np.diagonal(self.gram))
        cosines = self.gram / lengths / lengths[:, None]
        return float(np.linalg.cond(cosines)) if np.isfinite(cosines).all() else math.inf

    def quick_test(self, x: HostArray, bounds: Bounds, tolerances: Tolerances) -> tuple[Mask, Numbers, Numbers]:
        """For x (1, members, n) in the caller's type: which members pass, their ‖r‖ and their `optimality`."""
        rtol, atol = tolerances
        rounding_share = GIVEN_ROUNDINGS * float(np.finfo(x.dtype).eps) + ROUNDINGS * _EPS
        z = x[0].astype(np.float64)
        lengths = np.sqrt(np.diagonal(self.gram))
        gradient = z @ self.gram - self.right_sides
        violation = bounds.violation(NumPyBackend(64), z[None], gradient[None])[0].clip(min=0)
        optimality = (violation / lengths).max(axis=-1) / self.c_norms.clip(min=np.finfo(np.float64).tiny)
        misfit_squared = self.c_norms**2 + np.vecdot(z, gradient - self.right_sides)

        terms = abs(z @ self.sampled_L.T - self.sampled_c) @ abs(self.sampled_L)
        limit = np.maximum(rtol * terms, np.minimum(rounding_share * abs(self.right_sides), math.sqrt(rtol) * terms))
        limit = np.maximum(np.minimum(limit, rtol * self.c_norms[:, None] * lengths), atol * lengths)
        passes = (violation <= limit).all(axis=-1) & (misfit_squared >= _LEAST_MISFIT * self.c_norms**2)
        is_in_range = np.isfinite(misfit_squared) & ((self.c_norms > 0) | ~self.right_sides.any(axis=-1))
        return passes & is_in_range, np.sqrt(misfit_squared.clip(min=0)), optimality
