"""The matrix of an LCP, equilibrated."""

import dataclasses
import functools

from .._linear.blocks import Blocks
from .._operators import Operator
from .._types import Vectors
from .equilibration import equilibrate
from .system import StoredSystem


@dataclasses.dataclass(eq=False, kw_only=True)
class LCPSystem(StoredSystem):
    """M is the caller's with x in units of `x_unit` and w in units of `w_unit`."""

    x_unit: Vectors
    w_unit: Vectors
    blocks: Blocks

    @classmethod
    def of(cls, M: Operator, divisors: Vectors) -> "LCPSystem":
        """From the caller's matrix over each group's divisor."""
        rows, columns = equilibrate(M)
        if rows.shape[-1] == 1:
            balanced = M.divided(1 / (rows[0, 0, 0] if M.groups == 1 else rows))
        else:
            balanced = M.scaled(rows, columns)
        return cls(M=balanced, x_unit=columns, w_unit=divisors / rows, blocks=Blocks.of_square(M))

    @property
    def natural_units(self) -> tuple[Vectors, Vectors]:
        return self.x_unit, self.w_unit

    @functools.cached_property
    def has_large_units(self) -> bool:
        """Whether a q in the normal range might underflow to zero in these units."""
        return bool(self.backend.xp.any(self.w_unit > self.backend.eps**-0.5))

    @functools.cached_property
    def row_sums(self) -> Vectors:
        return self.magnitudes.matvec(self.backend.full((self.M.groups, 1, self.M.shape[0]), 1))

    @functools.cached_property
    def largest_row_sum(self) -> Vectors:
        return self.backend.max_abs(self.row_sums)

    @functools.cached_property
    def has_zero_rows(self) -> bool:
        return self.M.has_entries and bool(self.backend.xp.any(self.row_sums == 0))
