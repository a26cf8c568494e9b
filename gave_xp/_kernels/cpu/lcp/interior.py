"""A guess at the active set of a banded LCP, by Mehrotra's predictor–corrector interior-point method.

On a fine grid, pivoting moves a free boundary by one node a solve. The central path takes a few dozen solves with the
same band, almost whatever the grid, and needs no sign pattern.
"""

import numpy as np

from ...._types import HostArray
from .bands import BandAlgebra
from .pivots import NOISE
from .steps import Run
from .table import DIAGONAL, LOWER, UPPER, T, W, X

_MOST_STEPS = 60
_TO_BOUNDARY = 0.995  # the share of the way that a step may go
_SHORT_STEP = 0.02  # several in a row that are shorter mean that the path is lost: there may be no solution
_MOST_SHORT_STEPS = 4


class _Path:
    """For each finite bound, a slack s = sign · (x − bound) and a multiplier z, both positive, with w = Σ sign · z."""

    def __init__(self, table: HostArray, algebra: BandAlgebra) -> None:
        self.table = table
        self.algebra = algebra
        x = table[X]
        lower = table[LOWER]
        upper = table[UPPER]
        self.movable = np.flatnonzero(lower < upper)
        has_lower = np.flatnonzero(np.isfinite(lower[self.movable]))
        has_upper = np.flatnonzero(np.isfinite(upper[self.movable]))
        self.owners = np.concatenate([has_lower, has_upper])  # as places in `movable`
        self.entries = self.movable[self.owners]
        self.signs = np.repeat([1.0, -1.0], [len(has_lower), len(has_upper)])
        self.bounds = np.where(self.signs > 0, lower[self.entries], upper[self.entries])

        # Start far from the boundary, in the units that make the diagonal 1.
        np.clip(x, lower, upper, out=x)
        algebra.evaluate(table)
        units = np.sqrt(abs(table[DIAGONAL]))
        units[units == 0] = 1.0
        size = max(abs(x * units).max(), abs(table[W] / units).max())
        self.s = np.maximum(self._gaps(), size / units[self.entries])
        self.z = size * size / self.s

    def _gaps(self) -> HostArray:
        return self.signs * (self.table[X].take(self.entries) - self.bounds)

    def _sum_by_owner(self, values: HostArray) -> HostArray:
        return np.bincount(self.owners, values, len(self.movable))

    def _direction(self, products: HostArray | float, mismatch: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """Newton's step in x, s and z towards s · z = `products`."""
        pull = (products - self.z * mismatch) / self.s
        dx = self.algebra.solve(self._sum_by_owner(self.signs * pull) - self.table[W].take(self.movable))
        ds = self.signs * dx.take(self.owners) + mismatch
        dz = (products - self.z * ds) / self.s - self.z
        return dx, ds, dz

    def _longest(self, ds: HostArray, dz: HostArray) -> float:
        """The length of the step, at most 1, that keeps s and z positive."""
        return _TO_BOUNDARY / max(_TO_BOUNDARY, -(ds / self.s).min(), -(dz / self.z).min())

    def advance(self) -> tuple[float, HostArray] | None:
        """Take a step. Returns its length and an indicator that is positive for active bounds, or None on failure."""
        while not self.algebra.factor(self.movable, self._sum_by_owner(self.z / self.s)):
            if not self.algebra.drop_shortcut():
                return None
        mismatch = self._gaps() - self.s
        _, ds, dz = self._direction(0.0, mismatch)
        # Tapia's indicator: of each pair, the one that vanishes shrinks faster. It does not depend on the units.
        indicator = dz / self.z - ds / self.s

        length = self._longest(ds, dz)
        mu = np.mean(self.s * self.z)
        predicted_mu = np.mean((self.s + length * ds) * (self.z + length * dz))
        dx, ds, dz = self._direction((predicted_mu / mu) ** 3 * mu - length * ds * dz, mismatch)
        if not np.isfinite(dx).all():
            return None
        length = self._longest(ds, dz)
        self.table[X, self.movable] += length * dx
        self.s += length * ds
        self.z += length * dz
        self.algebra.evaluate(self.table)
        return length, indicator

    def has_ended(self) -> bool:
        """Whether one of each pair is noise. On a fine grid the indicator looks steady long before it is right."""
        smaller = np.minimum(self.z, self.s * abs(self.table[DIAGONAL].take(self.entries)))
        return bool((smaller <= NOISE * self.table[T].take(self.entries)).all())

    def hold(self, is_active: HostArray) -> None:
        """Leave the table so that pivoting starts with just those bounds."""
        table = self.table
        np.clip(table[X], np.nextafter(table[LOWER], table[UPPER]), np.nextafter(table[UPPER], table[LOWER]), table[X])
        table[X, self.entries[is_active]] = self.bounds[is_active]
        table[W] = 0.0


def guess_by_central_path(run: Run, algebra: BandAlgebra) -> bool:
    """Put a guess in the table, and leave at least one of the run's solves unspent. False if it does not get so far."""
    path = _Path(run.table, algebra)
    if not path.owners.size:
        return False
    indicator = np.zeros_like(path.s)
    short_steps = 0
    for _ in range(min(_MOST_STEPS, run.maxiter - run.nit - 1)):
        if not run.may_go_on():
            return False
        step = path.advance()
        run.nit += 1
        if step is None:
            return False
        length, indicator = step
        short_steps = short_steps + 1 if length < _SHORT_STEP else 0
        if short_steps > _MOST_SHORT_STEPS:
            return False
        if path.has_ended():
            break
    path.hold(indicator > 0)
    return True
