"""Anderson acceleration of a map x ↦ G(x), safeguarded member by member with no read back from the device.

With the move f = G(x) − x, the next x is G(x) − ΔGγ, where γ minimises ‖f − ΔFγ‖, and the columns of ΔF and ΔG are the
latest differences of successive moves and of successive ends G(x).
"""

from typing import NamedTuple

from ..._backends import Backend
from ..._types import Array, Vectors

_REJECTED_GROWTH = 3.0  # errors do not fall steadily, so only so large a rise is blamed on the extrapolation
_RIDGE = 100  # relative to the Gram matrix's diagonal, in units of ε: above its rounding errors


class _Evaluation(NamedTuple):
    """One use of G. Here every member is a group of its own, so arrays are (members, 1, length)."""

    move: Vectors
    end: Vectors
    error: Vectors


class Anderson:
    def __init__(self, backend: Backend, like: Vectors, memory: int) -> None:
        """For vectors shaped `like` these, combining the latest `memory` differences."""
        groups, members_per_group, n = like.shape
        members = groups * members_per_group
        self.backend = backend
        self.memory = memory
        self.recorded = 0
        # ΔF and ΔG are rings with a row for each difference. `held` is 1 for the rows that count, and else 0.
        self.moves = backend.full((members, memory, n), 0)
        self.ends = backend.full((members, memory, n), 0)
        self.held = backend.full((members, memory, 1), 0)
        self.eye = backend.eye(memory)
        self.previous: _Evaluation | None = None

    def extrapolate(self, start: Vectors, end: Vectors, error: Vectors) -> Vectors:
        """The next start, given that G took `start` to `end` and met residuals of size `error` on the way.

        A member whose error grew forgets its history. If it grew much, the extrapolation that led there is undone.
        """
        xp = self.backend.xp
        shape = end.shape
        start, end, error = (xp.reshape(array, (-1, 1, array.shape[-1])) for array in (start, end, error))
        previous = self.previous
        latest = _Evaluation(end - start, end, error)
        self.previous = latest
        if previous is None:
            return xp.reshape(end, shape)

        grew_much = ~(error <= _REJECTED_GROWTH * previous.error)  # in this form, also true of a NaN
        was_extrapolated = xp.any(self.held > 0, axis=1, keepdims=True)
        self._record(previous, latest)
        extrapolated = end - self._weights(latest.move) @ self.ends
        return xp.reshape(xp.where(grew_much & was_extrapolated, previous.end, extrapolated), shape)

    def _record(self, previous: _Evaluation, latest: _Evaluation) -> None:
        oldest = self.recorded % self.memory
        slot = slice(oldest, oldest + 1)
        self.recorded += 1
        self.moves[:, slot, :] = latest.move - previous.move
        self.ends[:, slot, :] = latest.end - previous.end
        self.held[:, slot, :] = 1.0
        self.held = self.held * self.backend.cast(latest.error <= previous.error)

    def _weights(self, move: Vectors) -> Array:
        """γ, from the normal equations."""
        backend = self.backend
        xp = backend.xp
        gram = (self.moves @ self.moves.mT) * self.held * self.held.mT
        # A row that does not count gets a 1 on the diagonal, and so the weight 0.
        ridge = gram * (_RIDGE * backend.eps) + backend.cast(gram < backend.tiny)
        weights = backend.solve(gram + self.eye * ridge, (move @ self.moves.mT) * self.held.mT)
        return xp.where(xp.isfinite(weights), weights, 0.0)
