"""Solves with each member's own principal submatrix of a dense M, for a whole batch at once."""

from .._backends import Backend
from .._types import Array, Matrices, Vectors
from .guard import Solve


def factor(backend: Backend, M: Matrices, is_free: Array, is_symmetric: bool, identity: Array) -> Solve:
    """Solves on the entries that are free, with zeros for the others. A singular face gives garbage.

    The identity fills the other rows and columns, so that all members have one order, and one call serves them all.
    """
    xp = backend.xp
    g, s, n = is_free.shape
    is_kept = is_free[:, :, :, None] & is_free[:, :, None, :]
    faces = xp.reshape(xp.where(is_kept, M[:, None, :, :], identity), (g * s, n, n))
    solve = backend.factor_definite(faces) if is_symmetric else backend.factor(faces)

    def solve_on_face(r: Vectors) -> Vectors:
        return xp.reshape(solve(xp.reshape(xp.where(is_free, r, 0.0), (g * s, 1, n))), (g, s, n))

    return solve_on_face
