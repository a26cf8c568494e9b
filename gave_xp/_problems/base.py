"""What methods and the driver know of a problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from .._backends import Backend
from .._batch import Members, select_fields
from .._linear import Jacobian
from .._operators import Operator
from .._types import Array, Indices, Mask, Numbers, Vectors
from .system import System
from .traits import Traits


class Report(NamedTuple):
    """The fields of a result that depend on the kind of problem, in the caller's units."""

    residual_norm: Numbers
    extra: Any = None  # w for an LCP, and `optimality` for a regression


class Rescaled(NamedTuple):
    """A problem in other units."""

    problem: "Problem"
    unit: Vectors | None = None  # its x times this is the original's; None if they are the same


@dataclasses.dataclass(eq=False, kw_only=True)
class Problem:
    """Ax − Bφ(x) = b, for a piecewise linear φ that acts on each entry, in units that keep the numbers near 1.

    Units differ from the caller's by powers of two alone. Scaling by them is exact, so a residual computed here is
    the caller's own, digit for digit. Errors are relative to `reference`.
    """

    system: System
    b: Vectors
    unit: Vectors  # the caller's x is this one's times `unit`
    tolerance: Numbers  # the error within which a member is worth a verdict
    reference: Numbers  # the norm, in the caller's units, that `rtol` multiplies

    # Scratch: a kernel's own residual function, and the last point with its residual.
    quick_residual: Callable[[Vectors], Vectors] | None = dataclasses.field(default=None, init=False)
    _last: tuple[Vectors, Vectors] | None = dataclasses.field(default=None, init=False)
    _last_norm: tuple[Vectors, Numbers] | None = dataclasses.field(default=None, init=False)

    # The matrices

    @property
    def backend(self) -> Backend:
        return self.system.backend

    @property
    def traits(self) -> Traits:
        return self.system.traits

    @property
    def A(self) -> Operator:
        return self.system.A

    @property
    def B(self) -> Operator:
        return self.system.B

    @property
    def matrices(self) -> tuple[Operator, Operator]:
        return self.system.matrices

    @property
    def shape(self) -> tuple[int, int]:
        return self.system.shape

    @property
    def entries(self) -> tuple[int, int]:
        """What one pass over each matrix reads, for all groups."""
        first, second = self.matrices
        return first.entries * first.groups, second.entries * second.groups

    @property
    def stored_bytes(self) -> int:
        return sum(self.entries) * self.backend.bits // 8

    # The batch

    @property
    def batch(self) -> tuple[int, int]:
        """The groups, and the members in each."""
        return self.b.shape[:2]

    @property
    def members_per_matrix(self) -> int:
        return self.b.shape[1]

    def select(self, members: Members) -> Self:
        return select_fields(self, members)

    # The equation

    @property
    def is_plain(self) -> bool:
        """Whether φ = |·| and all rows are in this process."""
        return True

    def kink(self, x: Vectors) -> Vectors:
        """φ(x)."""
        return abs(x)

    def slope(self, x: Vectors) -> Vectors:
        return self.backend.xp.sign(x)

    def piece(self, x: Vectors) -> Vectors:
        """For each entry, the number of the linear piece of φ that it lies on: −1, 0 or 1."""
        return self.backend.xp.sign(x)

    def towards(self, x: Vectors, target: Vectors) -> Vectors:
        """`target`, but for entries that would skip a piece on the way from x: they stop on that piece."""
        return target

    def residual(self, x: Vectors) -> Vectors:
        """Ax − Bφ(x) − b. The last one is kept, so a method and the driver share it."""
        if self._last is None or self._last[0] is not x:
            self._last = x, (self.quick_residual or self._residual)(x)
        return self._last[1]

    def residual_norm(self, x: Vectors) -> Numbers:
        """The last one is kept too, which spares a wait."""
        if self._last_norm is None or self._last_norm[0] is not x:
            self._last_norm = x, self.norm(self.residual(x))
        return self._last_norm[1]

    def remember(self, x: Vectors, residual: Vectors) -> None:
        self._last = x, residual
        self._last_norm = None

    def _residual(self, x: Vectors) -> Vectors:
        return self.A.matvec(x) - self.B.matvec(self.kink(x)) - self.b

    def jacobian(self, x: Vectors) -> Jacobian:
        return Jacobian(self.A, self.B, None, -self.slope(x))

    def newton_point(self, x: Vectors, active: Mask, rtol: float) -> Vectors:
        """x − J⁺r(x): the solution of the linear system that holds on the piece of x. It is the one Newton step.

        Members that are not `active` may get anything finite. An iterative solve, if it comes to one, stops at `rtol`.
        """
        return x - self.jacobian(x).solve(self.residual(x), active, rtol=rtol)

    def smoothed(self, x: Vectors, mu: Vectors) -> tuple[Vectors, Jacobian]:
        """The residual and its Jacobian, with each corner of φ rounded over a width `mu`."""
        rounded = self.backend.xp.sqrt(x * x + mu * mu)
        residual = self.A.matvec(x) - self.B.matvec(rounded) - self.b
        return residual, Jacobian(self.A, self.B, None, -x / rounded)

    def norm(self, r: Vectors) -> Numbers:
        return self.backend.read(self.backend.norm(r))

    @functools.cached_property
    def b_norm(self) -> Numbers:
        """‖b‖, or 1 where that is zero."""
        norm = self.norm(self.b)
        return np.where(norm > 0, norm, 1.0)

    # Rows on several processes. These defaults are for one.

    @property
    def ranks(self) -> int:
        """How many processes hold rows."""
        return 1

    def on_any_rank(self, holds: bool) -> bool:
        return holds

    def over_ranks(self, g: Vectors, length: Vectors) -> tuple[Vectors, Vectors]:
        """A step's g and ‖s‖ over all processes that hold rows."""
        return g, length

    def own_rows(self, rows: Indices, bounds: Indices) -> tuple[Indices, Indices]:
        """A list of rows and the bounds of its blocks, cut down to the rows that this process holds."""
        return rows, bounds

    def block_norms_squared(self, blocks: Indices) -> Array:
        return self.A.block_norms_squared(blocks)

    # Steering, and the verdict

    @property
    def goal(self) -> Numbers:
        """The error that methods aim at: the tolerance, unless that is out of all reach."""
        return np.maximum(self.tolerance, self.backend.eps)

    def error(self, x: Vectors) -> Numbers:
        """The relative error that steers a solve."""
        return self.residual_norm(x) / self.b_norm

    def passes(self, x: Vectors) -> Mask:
        """The verifier's verdict on `answer(x)`."""
        raise NotImplementedError

    def badness(self, x: Vectors) -> Numbers:
        """What the caller would compare two failed answers by."""
        return self.report(x).residual_norm

    def is_at_rounding(self, x: Vectors) -> Mask:
        """Whether the residual is as small as the precision allows, so that no method could lower it."""
        return np.zeros(self.tolerance.size, bool)

    def stricter(self, x: Vectors) -> Rescaled | None:
        """The problem with an error that x fails if more steps would give it more digits; None if they would not."""
        return None

    def recentred(self, x: Vectors) -> Rescaled | None:
        """The problem with its error measured from x, if that shows a distant origin to have loosened it; else None."""
        return None

    @property
    def balanced(self) -> Rescaled:
        """The problem with rows and columns of like size."""
        return Rescaled(self)

    # The caller's terms

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        """The iterate for a guess in the caller's variables.

        If it `may_move`, a part of the problem that has a solution at sight, and no room for error, is put there.
        """
        raise NotImplementedError

    def opening(self, x: Vectors) -> Vectors:
        """The point from which a method goes on from the iterate x."""
        return x

    def answer(self, x: Vectors) -> Vectors:
        """The caller's variables."""
        return x * self.unit

    def report(self, x: Vectors) -> Report:
        raise NotImplementedError
