"""A caller's equation, Ax − B|x| = b."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._batch import Members, spread, where
from .._linear.blocks import Blocks
from .._operators import Operator, Rows
from .._types import Mask, Numbers, Vectors
from .._verify import Tolerances, equation
from .base import Problem, Report, Rescaled
from .scaling import host_power_of_two, power_of_two, sinkhorn
from .system import System

_GATHERED_ENTRIES = 2**20  # of the rows whose terms are summed at once
# A block counts as unsolved if its own relative residual is this many times the tolerance. Blocks in like units
# stay well under that.
_UNSOLVED_BLOCK = 100
# A residual at rounding level means that x is near a solution only if it is also small beside b. The huge x of a
# singular Jacobian has one too.
_NEAR_SOLUTION = 0.1


@dataclasses.dataclass(eq=False, kw_only=True)
class EquationSystem(System):
    A: Operator
    B: Operator
    divisors: Numbers | None = None  # what each group's A and B were divided by, if anything
    late_check: Callable[[], object] | None = None  # the test for NaN, if it was put off

    @property
    def has_unchecked_entries(self) -> bool:
        return self.late_check is not None

    def check_entries(self) -> None:
        super().check_entries()
        if check := self.late_check:
            check()
            self.late_check = None

    @functools.cached_property
    def balanced(self) -> tuple["EquationSystem", Vectors, Vectors]:
        """The system with rows and columns of like size, and their factors. Positive ones commute with |·|."""
        rows, columns = sinkhorn(self.A, self.B)
        return EquationSystem(A=self.A.scaled(rows, columns), B=self.B.scaled(rows, columns)), rows, columns

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks.of_rectangular(self.A, self.B)

    def select(self, members: Members) -> Self:
        if members.batch[0] == 1:
            return self
        return type(self)(A=self.A.select(members), B=self.B.select(members), late_check=self.late_check)


@dataclasses.dataclass(eq=False, kw_only=True)
class Gave(Problem):
    system: EquationSystem
    rtol: float = 0.0
    is_extreme: bool = False  # whether the caller's x is near the ends of the floating-point range
    _measured: tuple[Vectors, Numbers] | None = dataclasses.field(default=None, init=False)  # the last x, and ‖r‖

    @classmethod
    def pose(
        cls, system: EquationSystem, b: Vectors, b_max_abs: Numbers, tolerances: Tolerances, **fields: Any
    ) -> Self:
        """The problem with b scaled to about 1."""
        backend = system.backend
        divisors = np.ones(1) if system.divisors is None else system.divisors
        if divisors.size > 1:
            divisors = np.repeat(divisors, b.shape[1])
        b_units = host_power_of_two(b_max_abs)
        x_units = b_units / divisors
        is_extreme = not backend.tiny**0.5 < x_units.min(initial=1) <= x_units.max(initial=1) < backend.huge**0.5
        if is_extreme:
            x_units = x_units.clip(backend.tiny, host_power_of_two(np.array(backend.huge)))
            b_units = x_units * divisors
        problem = cls(
            system=system,
            b=b / spread(backend, b_units, b),
            unit=spread(backend, x_units, b),
            tolerance=b_units,  # both are set below, from the problem's own norm
            reference=b_units,
            rtol=tolerances.rtol,
            is_extreme=is_extreme,
            **fields,
        )
        problem.reference = problem.b_norm * b_units * (b_max_abs > 0)
        problem.tolerance = tolerances.relative_to(problem.reference, backend.tiny)
        return problem

    @property
    def is_tall(self) -> bool:
        m, n = self.shape
        return m > n > 0

    def norm(self, r: Vectors) -> Numbers:
        if not self.is_extreme:
            return super().norm(r)
        # b could not be scaled to 1, so squares may leave the range.
        size = self.backend.max_abs(r) + self.backend.tiny
        return super().norm(r / size) * self.backend.read(size)

    def answer(self, x: Vectors) -> Vectors:
        return self.backend.narrow(x * self.unit) if self.is_extreme else x * self.unit

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        backend = self.backend
        zero = backend.full((*self.batch, self.shape[1]), 0)
        if x0 is None:
            self.remember(zero, -self.b)
            return zero
        x = x0 / self.unit
        is_usable = np.isfinite(backend.read(backend.norm(x)))
        if may_move:
            is_usable &= self.reference > 0  # with b = 0, only x = 0 is sure to pass
        return where(backend, is_usable, x, zero)

    def _delivered_norm(self, x: Vectors) -> Numbers:
        """‖r‖ for the x that the caller gets."""
        if self._measured is None or self._measured[0] is not x:
            delivered = self.answer(x) / self.unit if self.is_extreme else x
            if self.backend.widest is self.backend:
                self._measured = x, self.residual_norm(delivered)
            else:
                self._measured = x, self.norm(equation.wide_residual(self.A, self.B, self.b, delivered))
        return self._measured[1]

    def passes(self, x: Vectors) -> Mask:
        return equation.passes(self._delivered_norm(x), self.b_norm, self.tolerance)

    def report(self, x: Vectors) -> Report:
        return Report(self._delivered_norm(x) / self.b_norm * self.reference)

    def is_at_rounding(self, x: Vectors) -> Mask:
        terms = self.A.magnitudes().matvec(abs(x)) + self.B.magnitudes().matvec(abs(x)) + abs(self.b)
        error = self.error(x)
        return (error <= self.backend.eps * self.norm(terms) / self.b_norm) & (error < _NEAR_SOLUTION)

    @functools.cached_property
    def balanced(self) -> Rescaled:
        return self._rescaled(Blocks(self.backend)) if self.traits.has_entries else Rescaled(self)

    def _rescaled(self, blocks: Blocks) -> Rescaled:
        """On the balanced system, with the b of each block scaled to about 1."""
        backend = self.backend
        system, rows, columns = self.system.balanced
        b = self.b * rows
        row_sizes = power_of_two(backend, blocks.largest(b, blocks.rows, blocks.rows))
        unit = columns * power_of_two(backend, blocks.largest(b, blocks.rows, blocks.columns))
        return Rescaled(dataclasses.replace(self, system=system, b=b / row_sizes, unit=self.unit * unit), unit)

    def stricter(self, x: Vectors) -> Rescaled | None:
        """The norm test lets large rows excuse small ones. On the balanced problem no row or block is small."""
        if not (self.traits.has_entries and self.rtol and self._has_unsolved_row(x)):
            return None
        problem, unit = self._rescaled(self.system.blocks)
        is_rough = problem.error(x / unit) > _UNSOLVED_BLOCK * self.rtol
        problem.tolerance = np.where(is_rough, self.rtol, np.inf)
        return Rescaled(problem, unit) if is_rough.any() else None

    def _has_unsolved_row(self, x: Vectors) -> bool:
        """Whether some row's residual is over √rtol of its own terms. Few rows need more than b to show it is not."""
        backend = self.backend
        xp = backend.xp
        least_terms = abs(self.residual(x)) / math.sqrt(self.rtol) - abs(self.b)
        # A caller whose atol decides has said what is small enough.
        if (is_excused := self.tolerance > self.rtol).any():
            least_terms = where(backend, is_excused, xp.zeros_like(least_terms), least_terms)
        # On a device, a whole product costs less than to gather its rows.
        if not backend.on_host and (self.traits.is_sparse or sum(self.entries) <= backend.panel_entries):
            size = abs(x)
            return bool(xp.any(least_terms > self.A.magnitudes().matvec(size) + self.B.magnitudes().matvec(size)))
        doubtful = np.flatnonzero(backend.get(xp.any(least_terms > 0, axis=(0, 1))))
        at_once = max(1, _GATHERED_ENTRIES * self.shape[0] // max(1, sum(self.entries)))
        for first in range(0, doubtful.size, at_once):
            rows = Rows.of(backend, doubtful[first : first + at_once])
            terms = sum(M.rows(rows).magnitudes().matvec(abs(x)) for M in self.matrices)
            if bool(xp.any(rows.of_vectors(backend, least_terms) > terms)):
                return True
        return False

    def slopes_at(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """How ‖r‖²/2 changes as each entry of x moves up, and as it moves down. They differ in size only at 0."""
        xp = self.backend.xp
        r = self.residual(x)
        linear = self.A.rmatvec(r)
        kinked = self.B.rmatvec(r)
        return linear - xp.where(x < 0, -kinked, kinked), xp.where(x > 0, kinked, -kinked) - linear

    def is_least_squares(self, x: Vectors) -> Mask:
        """Whether ‖r‖ is well above rounding and no entry of x can lower it."""
        backend = self.backend
        xp = backend.xp
        if not self.traits.has_rmatvec:
            return np.zeros(self.tolerance.size, bool)
        norm = self.norm(self.residual(x))
        lengths = self.A.lengths(0) + self.B.lengths(0) + backend.tiny
        steepest = xp.clip(xp.minimum(*self.slopes_at(x)), max=0.0)
        descent = backend.read(backend.max_abs(steepest / lengths))
        # Near a minimum ‖r‖ changes with the square of the slope, so slopes under √ε change nothing. The factors of
        # ten leave room for the rounding of the sums.
        noise = 10 * backend.eps * (self.b_norm + backend.read(backend.norm(x * lengths)))
        return (norm > 10 * noise) & (descent <= 10 * backend.eps**0.5 * norm + noise)
