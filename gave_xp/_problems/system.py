"""The matrices of a problem, and all that is derived from them alone."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from .._backends import Backend
from .._batch import Members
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

    M: Operator

    @property
    def natural_units(self) -> tuple[Vectors, Vectors]:
        """The factors that turn x and w into the caller's, up to a number for each block."""
        raise NotImplementedError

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


def select_fields(instance: Any, members: Members) -> Any:
    """A dataclass with each field cut down to some members of the batch."""

    def part_of(value: Any) -> Any:
        if hasattr(value, "ndim"):
            is_per_member = isinstance(value, np.ndarray) and value.ndim == 1
            return value[members.positions] if is_per_member else members.of_vectors(value)
        return value.select(members) if hasattr(value, "select") else value

    names = [field.name for field in dataclasses.fields(instance) if field.init]
    return dataclasses.replace(instance, **{name: part_of(getattr(instance, name)) for name in names})
