"""The test of success for a regression. This is its one definition.

Entry j of the gradient Lᵀr is a sum of terms whose magnitudes add up to pⱼ = (|L|ᵀ|r|)ⱼ. The part of it that no bound
or penalty accounts for may be as large as rtol · pⱼ, floored at its rounding. A column passes as well if each of its
rows is fitted to rtol of that row's own terms. Neither depends on a column's units or on another block's. The limit
is capped at rtol ‖c‖₂ times the column's length, and a violation within atol times that length always passes.

The rounding of a very heavy row can hide the gradient of all the others. A column that passes by such a floor alone
proves nothing, so the fit must then also agree, row by row, with that of a QR factorisation; where L is too large for
one, such a column fails if it touches a row that is not fitted.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array, Mask, Numbers, Vectors
from .regression_system import RegressionSystem
from .verdict import ROUNDINGS, Verdict

_ORDINARY_CANCELLATION = 1e4  # by which the terms of Lx may exceed c
_LOAD_SHARE = 0.01  # of a column's pull; a row that is merely fitted has a share of about rtol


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
    demands_proof: bool = True  # whether a hidden gradient fails where L is too large for a QR factorisation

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
            # An entry that should be 0 may be noise on the side of the larger penalty, all of which is then rounding.
            is_noise = abs(fit.z) <= ROUNDINGS * backend.eps * self.system.blocks.largest_entry(fit.z)
            floor = floor + xp.where(is_noise, fit.penalty, self.rounding * fit.penalty)

        limit = floor
        if not self.to_rounding:
            is_unfitted = self._touches(fit, abs(fit.r) > xp.maximum(rtol * terms, noise))
            limit = xp.where(is_unfitted, xp.maximum(rtol * pull, floor), math.inf)
        by_atol = atol_share * self.full_scale
        limit = xp.maximum(xp.minimum(limit, rtol * self.full_scale), by_atol)
        error = np.maximum(self.optimality(fit.violation), self.lateness(fit.violation, limit, floor) * self.tolerance)

        harmless_floor = xp.minimum(xp.minimum(floor, self._ordinary_floor), math.sqrt(rtol) * pull)
        in_plain_sight = xp.maximum(xp.maximum(rtol * pull, harmless_floor), by_atol)
        is_hidden = fit.violation > in_plain_sight
        if not bool(xp.any(is_hidden)):
            return error
        is_misfit = abs(fit.r) > math.sqrt(rtol) * terms + noise
        if not self.system.can_use_qr:
            return np.maximum(error, self._unprovable(is_hidden, is_misfit) * self.tolerance)
        is_hidden = is_hidden & self._touches(fit, self._suspect_rows(fit, is_misfit, pull, noise))
        in_doubt = (error <= self.tolerance) & (backend.read(xp.any(is_hidden, axis=-1)) > 0)
        if not in_doubt.any():
            return error
        disagreement = self._disagreement(fit, solve_by_qr(in_doubt))
        return np.where(in_doubt, np.maximum(error, disagreement * self.tolerance), error)

    @functools.cached_property
    def _ordinary_floor(self) -> Vectors:
        """The gradient's rounding at an x of ordinary size. That of a huge x hides as much as a heavy row's."""
        return _ORDINARY_CANCELLATION * self.rounding * self.system.magnitudes.rmatvec(abs(self.c))

    def _suspect_rows(self, fit: Fit, is_misfit: Vectors, pull: Vectors, noise: Vectors) -> Vectors:
        """The rows that are not fitted, and two kinds that only look so beside their terms."""
        xp = self.backend.xp
        misfit = abs(fit.r)
        # A huge x, which dependent columns allow, makes any residual small beside the terms.
        misses_c = (self.c != 0) & (misfit > math.sqrt(self.tolerances.rtol) * abs(self.c) + noise)
        # A heavy row balances a misfit elsewhere with a tiny residual, and passes that force on to its other columns.
        per_pull = xp.where(self._touches(fit, is_misfit) & (pull > 0), 1 / pull, 0.0)
        bears_load = misfit * self.system.magnitudes.matvec(per_pull) > _LOAD_SHARE
        return is_misfit | misses_c | bears_load

    def _unprovable(self, is_hidden: Vectors, is_misfit: Vectors) -> Numbers:
        """2 for a member in which a hidden gradient meets a row that is not fitted, and else 0."""
        backend = self.backend
        # An operator shows no rows, and its test is one of norms.
        if not (self.demands_proof and self.system.L.has_entries):
            return np.zeros(self.tolerance.size)
        is_touched = self._has_entry_in(is_misfit)
        return np.where(backend.read(backend.xp.any(is_hidden & is_touched, axis=-1)) > 0, 2.0, 0.0)

    def _row_terms(self, z: Vectors) -> tuple[Vectors, Vectors]:
        """The sum of the magnitudes of each row's terms, and its rounding, which includes the noise in z's zeros."""
        blocks = self.system.blocks
        terms = self.system.magnitudes.matvec(abs(z)) + abs(self.c)
        z_noise = ROUNDINGS * self.backend.eps * blocks.largest(z, blocks.columns, blocks.rows)
        return terms, self.rounding * terms + self.system.row_sums * z_noise

    def _has_entry_in(self, rows: Vectors) -> Array:
        """Whether each column has an entry in one of the marked rows."""
        return self.system.magnitudes.rmatvec(self.backend.cast(rows)) > 0

    def _touches(self, fit: Fit, rows: Vectors) -> Vectors:
        """The same, with a penalty counted as a row that is never fitted."""
        touches = self._has_entry_in(rows)
        return touches if fit.penalty is None else touches | (fit.penalty > 0)

    def _disagreement(self, fit: Fit, exact: Vectors) -> Numbers:
        """`lateness` of the fit beside an exact one. The fit is unique even where x is not, and so is a penalised x."""
        xp = self.backend.xp
        share = math.sqrt(self.tolerances.rtol)
        terms, noise = self._row_terms(exact)  # not the fit's own, which dependent columns let grow without limit
        limit = share * terms + noise
        lateness = self.lateness(abs(self.system.L.matvec(fit.z - exact)), limit, limit)
        if fit.penalty is None:
            return lateness
        limit = max(share, self.rounding) * self.system.blocks.largest_entry(xp.maximum(abs(fit.z), abs(exact)))
        moved = xp.where(fit.penalty > 0, abs(fit.z - exact), 0.0)
        return np.maximum(lateness, self.lateness(moved, limit, limit))
