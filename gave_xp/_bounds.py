"""The box lower ≤ z ≤ upper, and what it asks of a gradient w."""

import math
from typing import NamedTuple

from ._backends import Backend
from ._batch import Members
from ._types import Array, Vectors

# A bound so many drives away most likely stands for none, as 1e20 does in many files.
FAR_BOUND = 1e8


class Bounds(NamedTuple):
    lower: Vectors
    upper: Vectors
    are_standard: bool  # 0 and ∞
    has_upper: bool  # whether any upper bound is finite

    def in_units(self, backend: Backend, unit: Vectors) -> "Bounds":
        lower = backend.cast(self.lower)
        upper = backend.cast(self.upper)
        return self._replace(
            lower=lower if self.are_standard else lower / unit,
            upper=upper / unit if self.has_upper else upper,
        )

    def clip(self, backend: Backend, t: Vectors) -> Vectors:
        z = backend.xp.maximum(t, self.lower)
        return backend.xp.minimum(z, self.upper) if self.has_upper else z

    def is_free(self, z: Vectors) -> Array:
        """Where z is strictly between its bounds."""
        is_above = z > self.lower
        return is_above & (z < self.upper) if self.has_upper else is_above

    def violation(self, backend: Backend, z: Vectors, w: Vectors) -> Vectors:
        """The size of the part of w that no bound accounts for. It is never less than the natural residual."""
        xp = backend.xp
        # Masks are as good as random, and on a CPU a product with one is several times quicker than `where`.
        too_high = w * backend.cast(z > self.lower)
        too_low = -w * backend.cast(z < self.upper) if self.has_upper else -w
        return xp.maximum(too_high, too_low)

    def excess(self, backend: Backend, z: Vectors, w: Vectors) -> Vectors:
        """The same where that is positive. At a bound that w presses on, it is minus the margin."""
        xp = backend.xp
        too_low = xp.where(z < self.upper, -w, -math.inf) if self.has_upper else -w
        return xp.where(z > self.lower, xp.maximum(w, too_low), too_low)

    def natural_residual(self, backend: Backend, z: Vectors, w: Vectors) -> Vectors:
        """z − clip(z − w), in a form that does not lose a small w beside a large z."""
        xp = backend.xp
        residual = xp.minimum(w, backend.cast(z if self.are_standard else z - self.lower))
        return xp.maximum(residual, backend.cast(z - self.upper)) if self.has_upper else residual

    def select(self, members: Members) -> "Bounds":
        return self._replace(lower=members.of_vectors(self.lower), upper=members.of_vectors(self.upper))
