"""Restarted GMRES (Saad and Schultz) on any backend, for a whole batch at once."""

import math

import numpy as np

from .. import _clock
from .._operators import Operator
from .._types import Vectors

# Steps between restarts. The basis holds one more vector than this, and is most of a matrix-free solve's memory.
_STEPS = 16
# A cycle that leaves more than this share of the residual has stagnated: restarts will not cure that.
_STAGNATED = 0.995


def solve(M: Operator, r: Vectors, rtol: float | None, most_steps: int = 0) -> tuple[Vectors, bool]:
    """An approximation to M⁻¹r, and whether every member's residual fell by `rtol`."""
    backend = M.backend
    norm = backend.read(backend.norm(r))
    goal = norm * max(rtol or 0.0, 10 * backend.eps)
    d = backend.xp.zeros_like(r)
    left = r
    for _ in range(math.ceil(most_steps / _STEPS) or 30 + math.isqrt(r.shape[-1])):  # as many cycles as a mesh needs
        _clock.require()
        d = d + _cycle(M, left)
        left = r - M.matvec(d)
        previous = norm
        norm = backend.read(backend.norm(left))
        if not ((norm > goal) & (norm < _STAGNATED * previous)).any():
            break
    return d, bool((norm <= goal).all())


def _cycle(M: Operator, r: Vectors) -> Vectors:
    """The d in the Krylov space of r that leaves the least residual."""
    backend = M.backend
    xp = backend.xp
    g, s, n = r.shape
    steps = min(_STEPS, n)
    basis = backend.full((g * s, steps + 1, n), 0)
    hessenberg = backend.full((g * s, steps, steps + 1), 0)  # transposed: a row for each step
    v = xp.reshape(r, (g * s, 1, n))
    r_norm = backend.norm(v)
    v = v / (r_norm + backend.tiny)
    for k in range(steps):
        basis[:, k : k + 1, :] = v
        known = basis[:, : k + 1, :]
        v = xp.reshape(M.matvec(xp.reshape(v, r.shape)), v.shape)
        # Classical Gram–Schmidt: a cycle is short, and the restart repairs its loss.
        overlaps = backend.matmul(v, known.mT)
        v = v - backend.matmul(overlaps, known)
        length = backend.norm(v)
        hessenberg[:, k : k + 1, : k + 2] = xp.concat([overlaps, length], axis=-1)
        v = v / (length + backend.tiny)
    # The small least-squares problem min ‖Hy − e₁‖ is solved on the host, where a breakdown is just a lower rank.
    small = np.nan_to_num(backend.get(hessenberg), posinf=0, neginf=0)
    y = backend.put(np.linalg.pinv(small)[:, :1, :])
    return xp.reshape((r_norm * y) @ basis[:, :steps, :], r.shape)
