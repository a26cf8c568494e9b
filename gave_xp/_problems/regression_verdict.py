"""The test of success for a regression. This is its one definition.

Entry j of the gradient Lᵀr is a sum of terms whose magnitudes add up to pⱼ = (|L|ᵀ|r|)ⱼ. The part of it that no bound
or penalty accounts for may be as large as rtol · pⱼ, floored at its rounding. A column passes as well if each of its
rows is fitted to rtol of that row's own terms. Neither depends on a column's units or on another block's. The limit
is capped at rtol ‖c‖₂ times the column's length, and a violation within atol times that length always passes.

The rounding of a very heavy row can hide the gradient of all the others. A column that passes by such a floor alone
proves nothing, so the fit must then also agree, row by row, with that of a QR factorisation.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Mask, Numbers, Vectors
from .regression_system import RegressionSystem
from .verdict import ROUNDINGS, Verdict


class Fit(NamedTuple):
    z: Vectors
    r: Vectors  # Lz − c
    violation: Vectors
    penalty: Vectors | None  # the magnitude of the penalty's part of the gradient


@dataclasses.dataclass(eq=False, kw_only=True)
class RegressionVerdict(Verdict):
    system: RegressionSystem
    c: Vectors
    full_scale: Vectors  # ‖c‖₂ times each column's length: a gradient of this size has an `optimality` of 1

    def optimality(self, violation: Vectors) -> Numbers:
        return self.worst(violation, self.full_scale)

    def error(self, fit: Fit, solve_by_qr: Callable[[Mask], Vectors], atol_share: Vectors) -> Numbers:
        """`atol_share` is atol over ‖c‖₂."""
        backend = self.backend
        xp = backend.xp
        rtol = self.tolerances.rtol
        magnitudes = self.system.magnitudes
        terms, noise = self._row_terms(fit.z)
        pull = magnitudes.rmatvec(abs(fit.r))
        floor = magnitudes.rmatvec(noise)
        if fit.penalty is not None:
            pull = pull + fit.penalty
            floor = floor + self.rounding * fit.penalty

        limit = floor
        if not self.to_rounding:
            is_unfitted = self._touches(fit, abs(fit.r) > xp.maximum(rtol * terms, noise))
            limit = xp.where(is_unfitted, xp.maximum(rtol * pull, floor), math.inf)
        by_atol = atol_share * self.full_scale
        limit = xp.maximum(xp.minimum(limit, rtol * self.full_scale), by_atol)
        error = np.maximum(self.optimality(fit.violation), self.lateness(fit.violation, limit, floor) * self.tolerance)

        in_plain_sight = xp.maximum(xp.maximum(rtol * pull, xp.minimum(floor, math.sqrt(rtol) * pull)), by_atol)
        is_hidden = fit.violation > in_plain_sight
        if not (self.system.can_use_qr and bool(xp.any(is_hidden))):
            return error
        is_hidden = is_hidden & self._touches(fit, abs(fit.r) > math.sqrt(rtol) * terms + noise)
        in_doubt = (error <= self.tolerance) & (backend.read(xp.any(is_hidden, axis=-1)) > 0)
        if not in_doubt.any():
            return error
        return np.maximum(error, in_doubt * self._disagreement(fit, solve_by_qr(in_doubt)) * self.tolerance)

    def _row_terms(self, z: Vectors) -> tuple[Vectors, Vectors]:
        """The sum of the magnitudes of each row's terms, and its rounding, which includes the noise in z's zeros."""
        blocks = self.system.blocks
        terms = self.system.magnitudes.matvec(abs(z)) + abs(self.c)
        z_noise = ROUNDINGS * self.backend.eps * blocks.largest(z, blocks.columns, blocks.rows)
        return terms, self.rounding * terms + self.system.row_sums * z_noise

    def _touches(self, fit: Fit, rows: Vectors) -> Vectors:
        """Whether each column has an entry in one of the marked rows. A penalty is a row that is never fitted."""
        touches = self.system.magnitudes.rmatvec(self.backend.cast(rows)) > 0
        return touches if fit.penalty is None else touches | (fit.penalty > 0)

    def _disagreement(self, fit: Fit, exact: Vectors) -> Numbers:
        """`lateness` of the fit beside an exact one. The fit is unique even where x is not, and so is a penalised x."""
        xp = self.backend.xp
        share = math.sqrt(self.tolerances.rtol)
        larger = xp.maximum(abs(fit.z), abs(exact))
        terms, noise = self._row_terms(larger)
        limit = share * terms + noise
        lateness = self.lateness(abs(self.system.L.matvec(fit.z - exact)), limit, limit)
        if fit.penalty is None:
            return lateness
        limit = max(share, self.rounding) * self.system.blocks.largest_entry(larger)
        moved = xp.where(fit.penalty > 0, abs(fit.z - exact), 0.0)
        return np.maximum(lateness, self.lateness(moved, limit, limit))
