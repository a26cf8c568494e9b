"""What the tests of success share."""

from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._operators import Operator
from .._types import Mask, Numbers, Vectors

# The rounding of a row's sum, in ε of its terms. A backward stable solve stays within it (Arioli, Demmel and Duff).
ROUNDINGS = 16
# The same for x in the caller's type: half an ε for storing it, and a few for a solve in that type.
GIVEN_ROUNDINGS = 4


class Tolerances(NamedTuple):
    rtol: float
    atol: float

    def relative_to(self, reference: Numbers, tiny: float) -> Numbers:
        """max(atol, rtol · reference), over the reference."""
        if not self.atol:
            return np.full(reference.size, float(self.rtol))
        return np.maximum(self.rtol, self.atol / reference.clip(tiny)).clip(max=1e300)


class Verdict(NamedTuple):
    """For each row, its violation, the limit on that, and the violation that rounding alone could leave."""

    violation: Vectors
    limit: Vectors
    rounding: Vectors

    def passes(self, backend: Backend) -> Mask:
        return all_rows(backend, self.violation <= self.limit)


def all_rows(backend: Backend, holds: Vectors) -> Mask:
    """For each member, whether all of its rows are marked."""
    return backend.get(backend.xp.all(holds, axis=-1)).ravel()


def precision_of(M: Operator) -> Backend:
    """That of a verdict's sums: the device's widest. An operator's products have the precision that they have."""
    return M.backend.widest if M.has_entries else M.backend


def rounding_share(given: Backend, M: Operator) -> float:
    """ρ, the share of a row's terms that rounding accounts for."""
    return GIVEN_ROUNDINGS * given.eps + ROUNDINGS * precision_of(M).eps
