"""The matrices of a problem, and all that is derived from them alone."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self, TypeVar

from .._backends import Backend
from .._batch import Members, select_fields
from .._operators import Diagonal, Operator, shifted
from .._types import Vectors
from .traits import Traits

_Built = TypeVar("_Built")


@dataclasses.dataclass(eq=False, kw_only=True)
class System:
    """Whatever it derives is built on first use and then kept, so it can change the speed but not an answer.

    Threads may share one. At worst two of them build the same thing.
    """

    if TYPE_CHECKING:  # fields of some systems, and built on demand by others

        @property
        def A(self) -> Operator: ...

        @property
        def B(self) -> Operator: ...

    @property
    def matrices(self) -> tuple[Operator, Operator]:
        """The two matrices that a Jacobian is made of."""
        return self.A, self.B

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices[0].shape

    @functools.cached_property
    def backend(self) -> Backend:
        return self.matrices[0].backend

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(*self.matrices)

    @functools.cached_property
    def traits_as_equation(self) -> Traits:
        """Of A and B, where the Jacobian is made of other matrices."""
        return self.traits if self.matrices[0] is self.A else Traits(self.A, self.B)

    @functools.cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def kept(self, name: Hashable, build: Callable[[], _Built]) -> _Built:
        """What a method built under this name, such as a factorisation. Names are few, so memory is bounded."""
        if name not in self._kept:
            self._kept[name] = build()
        return self._kept[name]

    def has_kept(self, name: Hashable) -> bool:
        return name in self._kept

    @property
    def has_unchecked_entries(self) -> bool:
        return False

    def check_entries(self) -> None:
        """Raise if the matrices hold NaN or infinity, in case that test was put off."""
        for M in self.matrices:
            M.check_products()

    def select(self, members: Members) -> Self:
        """The system of some members. If all share the matrices it is this one, with all that it has kept."""
        return self if members.batch[0] == 1 else select_fields(self, members)


@dataclasses.dataclass(eq=False, kw_only=True)
class SquareSystem(System):
    """One square M, as the equation (M + I)t/2 − (I − M)φ(t)/2 = b."""

    if TYPE_CHECKING:  # a field of some systems, and built on demand by others

        @property
        def M(self) -> Operator: ...

    @property
    def natural_units(self) -> tuple[Vectors, Vectors]:
        """The factors that turn x and w into the caller's, up to a number for each block."""
        raise NotImplementedError

    def product(self, z: Vectors) -> Vectors:
        """Mz."""
        return self.M.matvec(z)

    def jacobi(self, r: Vectors) -> Vectors:
        """r over M's diagonal, unless the units have seen to that."""
        return r

    @functools.cached_property
    def curvature_bounds(self) -> Vectors:
        """A positive diagonal that bounds a symmetric M from above."""
        return self.M.row_bounds() + self.backend.eps

    @functools.cached_property
    def least_curvature(self) -> float:
        """A share of `curvature_bounds` that bounds M from below, or 0 if none is known."""
        return 0.0

    @functools.cached_property
    def one(self) -> Vectors:
        return self.backend.full((1, 1, 1), 1)

    @functools.cached_property
    def identity(self) -> Diagonal:
        backend = self.M.backend
        return Diagonal(backend, backend.full((1, 1, self.M.shape[0]), 1))

    @functools.cached_property
    def A(self) -> Operator:
        return shifted(self.M.divided(2.0), self.identity.data / 2)

    @functools.cached_property
    def B(self) -> Operator:
        return shifted(self.M.divided(-2.0), self.identity.data / 2)

    @property
    def matrices(self) -> tuple[Operator, Operator]:
        return self.M, self.identity


@dataclasses.dataclass(eq=False, kw_only=True)
class StoredSystem(SquareSystem):
    """One whose M is at hand."""

    M: Operator

    @functools.cached_property
    def magnitudes(self) -> Operator:
        return self.M.magnitudes()

    @functools.cached_property
    def least_curvature(self) -> float:
        """By Gershgorin's theorem. It is positive for an implicit time step."""
        if not self.traits.is_sparse:
            return 0.0
        survey = self.traits.survey
        shares = 2 * survey.diagonal / (survey.row_sums + self.backend.tiny) - 1
        return max(0.0, float(self.backend.xp.min(shares)))

    @functools.cached_property
    def wide_M(self) -> Operator:
        wide = self.backend.widest
        return self.M if wide is self.backend or not self.M.has_entries else self.M.entrywise(wide.cast, wide)
