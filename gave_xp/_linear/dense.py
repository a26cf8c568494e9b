"""Dense solves on any backend: LU, Cholesky of the Gram matrix, and the SVD where those fail."""

import functools

import numpy as np

from .. import _clock
from .. import _tuning as tuning
from .._operators import Dense
from .._types import Mask, Vectors
from .guard import BLOW_UP, Solve, guarded, through_gram

# The share of a probe that a solve through the Gram matrix may get wrong. Refinement repairs that much.
_LOST_SHARE = 0.01
_SVD_FLOPS = 25  # times mn·min(m, n), at the rate of a factorisation
_CALL_FLOPS = 20_000  # what LAPACK's overhead on one tiny matrix is worth


def pseudo_inverse(M: Dense, once: bool, careful: bool) -> Solve:
    quick = _by_factors(M, once)
    if not careful:
        return quick
    trusted = None if M.shape[0] == M.shape[1] else _is_accurate(M, quick)
    by_svd = functools.lru_cache(maxsize=1)(functools.partial(_by_svd, M))

    def for_members(is_wanted: Mask) -> Solve:
        return by_svd(tuple(np.flatnonzero(is_wanted.reshape(M.groups, -1).any(axis=1))))

    return guarded(M, quick, for_members, trusted)


def _require_time(M: Dense, share: float) -> None:
    """For a call that takes a `share` of mn·min(m, n) flops. A device's is not waited for until the next check."""
    if M.backend.is_cpu and _clock.current() is not _clock.UNLIMITED:
        _clock.require(M.groups * tuning.host_seconds(share * (M.entries * min(M.shape) + _CALL_FLOPS)))


def _by_factors(M: Dense, once: bool) -> Solve:
    backend = M.backend
    m, n = M.shape
    _require_time(M, 2 / 3 if m == n else 1)
    if m != n:
        factored = backend.factor_gram(M.data if m > n else M.transpose)
    elif once:
        factored = functools.partial(backend.solve, M.data)
    else:
        factored = backend.factor(M.data)

    def solve(r: Vectors) -> Vectors:
        if r.shape[0] == M.groups:
            return factored(r)
        # All groups share this matrix, though not the problem's other one.
        together = backend.xp.reshape(r, (1, -1, min(m, n)))
        return backend.xp.reshape(factored(together), r.shape)

    return solve if m == n else through_gram(M, solve)


def _is_accurate(M: Dense, solve: Solve) -> Vectors:
    """For each group, whether a probe survives the way there and back. A Gram matrix loses it without blowing up."""
    backend = M.backend
    is_tall = M.shape[0] > M.shape[1]
    is_used = M.lengths(0 if is_tall else 1) > 0  # nothing survives a zero line, and that is harmless
    probe = backend.put(np.sin(np.arange(1.0, min(M.shape) + 1) ** 2)) * backend.cast(is_used)
    back = solve(M.matvec(probe)) if is_tall else M.matvec(solve(probe))
    return backend.norm(back - probe) <= _LOST_SHARE * backend.norm(probe)


def _by_svd(M: Dense, groups: tuple[int, ...]) -> Solve:
    """For some groups alone, since a device takes all but tiny matrices one at a time. The others get any numbers."""
    backend = M.backend
    xp = backend.xp
    if len(groups) < M.groups:
        chosen = backend.put(np.array(groups))
        source = backend.put(np.searchsorted(groups, np.arange(M.groups)).clip(max=len(groups) - 1))
        solve = _by_svd(Dense(backend, backend.take(M.data, chosen, 0)), groups)
        return lambda r: backend.take(solve(backend.take(r, chosen, 0)), source, 0)
    _require_time(M, _SVD_FLOPS)
    finite = xp.where(xp.isfinite(M.data), M.data, 0.0)  # LAPACK would raise for the whole batch
    U, values, Vt = xp.linalg.svd(finite, full_matrices=False)
    is_kept = values > values[:, :1] * (BLOW_UP * backend.eps)
    inverse = xp.where(is_kept, 1 / xp.where(is_kept, values, 1.0), 0.0)[:, None, :]
    return lambda r: (r @ U * inverse) @ Vt
