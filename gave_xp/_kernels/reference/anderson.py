"""Anderson acceleration of a map x ↦ G(x), safeguarded member by member with no read back from the device."""

from ..._backends import Array, Backend

_REJECTED_GROWTH = 3.0


class Anderson:
    def __init__(self, backend: Backend, like: Array, memory: int) -> None:
        self.backend, self.memory, self.calls = backend, memory, 0
        count, n = like.shape[0] * like.shape[1], like.shape[2]
        # Differences of successive moves G(x) − x, and of successive ends G(x), in rings.
        self.moves, self.ends = backend.full((count, memory, n), 0), backend.full((count, memory, n), 0)
        self.held = backend.full((count, memory, 1), 0)
        self.eye = backend.eye(memory)
        self.previous: tuple[Array, Array, Array] | None = None

    def extrapolate(self, start: Array, end: Array, error: Array) -> Array:
        """The next start, given that G took `start` to `end` and met residuals of size `error` on the way.

        A member whose error grew forgets its history. If it grew much, the extrapolation that led there is undone.
        """
        backend, xp, shape = self.backend, self.backend.xp, end.shape
        start, end, error = (xp.reshape(array, (-1, 1, array.shape[-1])) for array in (start, end, error))
        move, previous = end - start, self.previous
        self.previous = move, end, error
        if previous is None:
            return xp.reshape(end, shape)
        last_move, last_end, last_error = previous
        undo = ~(error <= _REJECTED_GROWTH * last_error) & xp.any(self.held > 0, axis=1, keepdims=True)
        slot = slice(self.calls % self.memory, self.calls % self.memory + 1)
        self.calls += 1
        self.moves[:, slot, :], self.ends[:, slot, :], self.held[:, slot, :] = move - last_move, end - last_end, 1.0
        self.held = self.held * backend.cast(error <= last_error)

        gram = (self.moves @ self.moves.mT) * self.held * self.held.mT
        gram = gram + self.eye * (gram * (100 * backend.eps) + backend.cast(gram < backend.tiny))
        weights = backend.solve(gram, (move @ self.moves.mT) * self.held.mT)
        weights = xp.where(xp.isfinite(weights), weights, 0.0)
        return xp.reshape(xp.where(undo, last_end, end - weights @ self.ends), shape)
