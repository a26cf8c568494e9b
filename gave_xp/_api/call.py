"""One call's arguments: as the caller gave them, and loaded on a backend."""

from typing import Any, NamedTuple

from .._backends import Backend
from .._batch import Layout, Members
from .._bounds import Bounds
from .._clock import Clock
from .._types import HostArray, Numbers, Vectors
from .options import Options


class Call(NamedTuple):
    """They are checked for their shapes, but still the caller's own."""

    given: Backend  # the caller's library, device and floating type
    layout: Layout
    arrays: dict[str, Any]
    options: Options
    clock: Clock

    def numbers(self, values: HostArray) -> Any:
        """One number for each member, as the caller gets it."""
        if not self.layout.shape:
            return values.item()
        return self.given.put(self.layout.restore_flat(values).copy())


class Data(NamedTuple):
    """The vectors, checked for their values, and in the caller's units."""

    right_side: Vectors
    max_abs: Numbers  # of each member's right-hand side
    bounds: Bounds | None
    x0: Vectors | None

    def select(self, members: Members) -> "Data":
        bounds = self.bounds and self.bounds.select(members)
        x0 = None if self.x0 is None else members.of_vectors(self.x0)
        return Data(members.of_vectors(self.right_side), self.max_abs[members.positions], bounds, x0)

    def moved(self, source: Backend, target: Backend) -> "Data":
        def move(vectors: Any) -> Any:
            return None if vectors is None else target.put(source.get(vectors))

        bounds = self.bounds
        if bounds is not None:
            shape = (1, 1, bounds.lower.shape[-1])
            lower = target.full(shape, 0) if bounds.are_standard else move(bounds.lower)
            upper = move(bounds.upper) if bounds.has_upper else target.full(shape, float("inf"))
            bounds = bounds._replace(lower=lower, upper=upper)
        return Data(move(self.right_side), self.max_abs, bounds, move(self.x0))
