"""The test of success for an LCP. This is its one definition.

In equilibrated units, let tᵢ = (|q| + |M||x|)ᵢ be the terms of row i. Its violation may be as large as

    min(rtol · drive, √rtol · tᵢ),

where the drive is the largest violation at a corner of the box, within the row's own block of M. Neither a loose
constraint nor a block in other units can raise that. It is floored at the rounding of the row's terms; in a row whose
terms are all noise, the rounding of its block's largest unknown stands in for √rtol · tᵢ. But only the
rounding of the data can take it over √rtol · drive: that of a huge x, which a singular M allows, would hide anything.
Whatever comes out is capped at rtol ‖q‖∞ in the caller's units, and a violation within atol always passes.
"""

import dataclasses
import functools
import math

import numpy as np

from .._types import Numbers, Vectors
from .lcp_system import LCPSystem
from .verdict import FAR_OFF, ROUNDINGS, Verdict


@dataclasses.dataclass(eq=False, kw_only=True)
class LCPVerdict(Verdict):
    system: LCPSystem
    b: Vectors
    drive: Vectors
    corner: Vectors  # where the drive was measured
    w_unit: Vectors
    cap: Vectors
    # Where the bounds drive a problem and q is lost in the rounding of Mx, no x could meet rtol ‖q‖∞. Each row's own
    # rtol |M||x| is then its cap, between this share of `cap` and all of it.
    least_share: Vectors | None = None

    @functools.cached_property
    def _b_magnitudes(self) -> Vectors:
        return abs(self.b)

    @functools.cached_property
    def _loosest_without_x(self) -> Vectors:
        xp = self.backend.xp
        limit = xp.maximum(self.tolerances.rtol * self.drive, 2 * self.rounding * self._b_magnitudes)
        return self._or_atol(xp.minimum(limit, self.cap)) + self.backend.tiny

    @functools.cached_property
    def _ceiling(self) -> Vectors:
        """The most that rounding may excuse."""
        largest_at_corner = self.system.blocks.largest_entry(self.corner)
        data = self._b_magnitudes + self.system.row_sums * largest_at_corner
        # Twice, since near the corner a row's products cancel its q, and are as large.
        return self.backend.xp.maximum(math.sqrt(self.tolerances.rtol) * self.drive, 2 * self.rounding * data)

    def limits(self, z: Vectors) -> tuple[Vectors, Vectors]:
        """The violation that each row may have at z, and the level of its rounding."""
        xp = self.backend.xp
        rtol = self.tolerances.rtol
        products = self.system.magnitudes.matvec(abs(z))
        terms = self._b_magnitudes + products
        floor = self.rounding * terms
        noise = self.system.row_sums * (ROUNDINGS * self.backend.eps * self.system.blocks.largest_entry(z))

        own = noise if self.to_rounding else xp.maximum(math.sqrt(rtol) * terms, noise)
        limit = xp.maximum(xp.minimum(rtol * self.drive, own), xp.minimum(floor, self._ceiling))
        cap = self.cap
        if self.least_share is not None:
            cap = xp.minimum(xp.maximum(rtol * products, self.least_share * cap), cap)
        return self._or_atol(xp.minimum(limit, cap)), xp.maximum(floor, noise)

    def loosest_limits(self, z: Vectors) -> Vectors:
        """An upper bound on `limits` that needs no product: a sum of two terms is at most twice the larger."""
        xp = self.backend.xp
        most_products = self.system.largest_row_sum * self.backend.max_abs(z)
        return xp.maximum(self._loosest_without_x, xp.minimum(2 * self.rounding * most_products, self.cap))

    def _or_atol(self, limit: Vectors) -> Vectors:
        atol = self.tolerances.atol
        return self.backend.xp.maximum(limit, atol / self.w_unit) if atol else limit

    def error(self, z: Vectors, violation: Vectors) -> Numbers:
        ratio = self.worst(violation, self.loosest_limits(z))
        is_near = ratio <= FAR_OFF
        if is_near.any():
            ratio = np.maximum(ratio, is_near * self.lateness(violation, *self.limits(z)))
        return ratio * self.tolerance
