"""Proof that an LCP has no solution.

Let y be a direction in which the box is unbounded. The signs that a solution gives w make yᵀw ≥ 0. So there is none if
yᵀ(Mz + q) < 0 all over the box. A monotone problem without a solution has such a y (Farkas's lemma).
"""

import math
from typing import NamedTuple

import numpy as np

from .. import _clock
from .._batch import Members
from .._bounds import FAR_BOUND
from .._problems import LCP, Complementarity
from .._types import HostArray, Mask, Numbers, Vectors

_ROUNDINGS = 32  # in ε of its terms, within which an entry of Mᵀy counts as zero
_NOISE = 1e-9  # a slope under this share of its terms shows no bound at work
_SHORTENING_SECONDS = 0.2  # a shorter proof is only a better message
_MOST_SHORTENED_ENTRIES = 10**6  # beyond which HiGHS would not even have read the rows by then


def weigh(problem: Complementarity, y: Vectors) -> tuple[Vectors, Numbers, Vectors]:
    """The point of the box where yᵀ(Mz + q) is greatest, and how far that is under 0.

    An entry in which it would grow without end stays nearest to 0, and the third result holds its slope.
    """
    backend = problem.backend
    xp = backend.xp
    slope = problem.M.rmatvec(y)
    bound = xp.where(slope > 0, problem.upper, problem.lower)
    is_bounded = abs(bound) < FAR_BOUND  # a slope that is rounding must not be multiplied by a far bound
    z = xp.where(is_bounded & (slope != 0), bound, problem.clip(xp.zeros_like(y)))
    gap = backend.read(xp.sum(y * problem.b - slope * z, axis=-1))
    return z, gap, xp.where(is_bounded, 0.0, abs(slope))


def proves(problem: LCP, y: Vectors) -> Mask:
    """Whether each endless slope is rounding, and the gap is more than rounding and the tolerances can close."""
    backend = problem.backend
    xp = backend.xp
    z, gap, excess = weigh(problem, y)
    weights = abs(y)
    terms = problem.system.magnitudes.rmatvec(weights)
    is_flat = backend.read(xp.max(excess - _ROUNDINGS * backend.eps * terms, axis=-1)) <= 0
    # q, the bounds and M were rounded to the caller's type.
    rounded = _ROUNDINGS * problem.given.eps * (weights * abs(problem.b) + terms * abs(z))
    return is_flat & (gap > backend.read(xp.sum(weights * problem.limits(z, is_near=False) + rounded, axis=-1)))


class Conflict(NamedTuple):
    """What a proof uses."""

    rows: HostArray  # the signs of y
    bounds: HostArray  # −1 or 1 for each unknown whose lower or upper bound it rests on


class Certificate(NamedTuple):
    """For one member that has no solution. `y` is None if that was proved in another way."""

    problem: LCP
    y: Vectors | None

    @classmethod
    def of_first(cls, problem: LCP, y: Vectors | None, is_proved: Mask) -> "Certificate":
        if is_proved.size == 1:
            return cls(problem, y)
        first = Members(problem.backend, problem.batch, np.flatnonzero(is_proved)[:1])
        return cls(problem.select(first), None if y is None else first.of_vectors(y))

    def conflict_within(self, rows: slice) -> Conflict | None:
        """A proof by these rows alone, if one is found. It uses none that it could do without, if there is time."""
        problem = self.problem
        backend = problem.backend
        is_kept = np.zeros(problem.shape[0], bool)
        is_kept[rows] = True
        own = None if self.y is None else backend.get(self.y)[0, 0] * is_kept
        for candidate in (_shortest(problem, is_kept if own is None else own != 0), own):
            if candidate is not None and proves(problem, y := backend.put(candidate[None, None])).all():
                slope = problem.M.rmatvec(y)
                is_steep = abs(slope) > _NOISE * problem.system.magnitudes.rmatvec(abs(y))
                return Conflict(np.sign(candidate), np.sign(backend.get(backend.xp.where(is_steep, slope, 0.0))[0, 0]))
        return None


def _shortest(problem: LCP, may_use: Mask) -> HostArray | None:
    """A vertex of the certificates with a gap of 1, whose rows are an irreducible conflict (Gleeson and Ryan)."""
    if not may_use.any() or problem.M.entries > _MOST_SHORTENED_ENTRIES or not _clock.current().fits(1.0):
        return None
    import scipy.optimize
    import scipy.sparse

    b, lower, upper = (
        problem.backend.get(v)[0, 0].astype(np.float64) for v in (problem.b, problem.lower, problem.upper)
    )
    # Each unknown of the linear program is the size of an entry of y or of a slope, with one sign.
    rising, falling = (np.flatnonzero(may_use & (abs(bound) == math.inf)) for bound in (upper, lower))
    at_upper, at_lower = (np.flatnonzero(abs(bound) < FAR_BOUND) for bound in (upper, lower))
    M = problem.M.to_scipy()
    identity = scipy.sparse.eye_array(b.size, format="csr")
    slopes = scipy.sparse.vstack([M[rising], -M[falling], -identity[at_upper], identity[at_lower]]).T
    gap = np.concatenate([b[rising], -b[falling], -upper[at_upper], lower[at_lower]])
    if not gap.any():
        return None
    equations = {"A_eq": scipy.sparse.vstack([slopes, gap[None]]), "b_eq": np.append(np.zeros(b.size), 1)}
    options = {"time_limit": _SHORTENING_SECONDS}
    found = scipy.optimize.linprog(np.ones(gap.size), **equations, method="highs-ds", options=options)
    if found.status != 0:
        return None
    sizes = np.where(found.x > _NOISE * found.x.max(), found.x, 0.0)
    y = np.zeros(b.size)
    y[rising] += sizes[: rising.size]
    y[falling] -= sizes[rising.size : rising.size + falling.size]
    return y
