"""Spare equations in place of choices.

If an unknown's z and s are taken as two free unknowns, it needs no piece. Each equation beyond the n-th pays for one
such unknown, and halves the search. With m ≥ 2n no choice is left at all.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._types import HostArray, Indices
from . import meter as prices
from .block import Block
from .meter import Meter
from .screen import surviving_patterns
from .structure import svd_work


def possible_points(block: Block, meter: Meter) -> Iterator[HostArray | None]:
    """Points, one of which is near each solution. None means that the equations fail to determine them."""
    m, n = block.P.shape
    kinked = np.flatnonzero(np.isfinite(block.lower) | np.isfinite(block.upper))
    # While choices are left, one equation stays spare, so that it excludes nearly all of them.
    freed = kinked if m - n >= kinked.size else kinked[: max(m - n - 1, 0)]
    if m < n or freed.size == 0:
        yield None
        return
    relaxed = _relaxed(block, freed)
    if freed.size == kinked.size:
        batches = iter([relaxed.pattern_at(np.zeros((1, relaxed.lower.size)))])
    else:
        batches = surviving_patterns(relaxed, meter)

    for pattern in (pattern for batch in batches for pattern in batch):
        meter.charge(prices.CALL + svd_work(*relaxed.P.shape))
        (unknowns,), (radii,), (margin,), (is_regular,), (is_consistent,) = relaxed.solve(pattern[None])
        if not is_regular:
            yield None
            return
        s, t = np.split(unknowns, [freed.size])
        s_radius, radius = np.split(radii, [freed.size])
        z = t[freed]
        mismatch = abs(np.clip(z + s, block.lower[freed], block.upper[freed]) - z)
        if is_consistent and (margin >= -radii).all() and (mismatch <= 2 * (radius[freed] + s_radius)).all():
            t[freed] += s
            yield t


def _relaxed(block: Block, freed: Indices) -> Block:
    """Its unknowns are the s of the freed ones, and then the block's own, with z in the place of a freed one's t."""

    def widened(P: HostArray, Q: HostArray) -> tuple[HostArray, HostArray]:
        return np.hstack([Q[:, freed], P]), np.hstack([Q[:, freed], Q])

    def loosened(bound: HostArray, infinity: float) -> HostArray:
        bound = bound.copy()
        bound[freed] = infinity
        return np.append(np.full(freed.size, infinity), bound)

    P, Q = widened(block.P, block.Q)
    return dataclasses.replace(
        block,
        P=P,
        Q=Q,
        lower=loosened(block.lower, -np.inf),
        upper=loosened(block.upper, np.inf),
        exact_slopes=functools.cache(lambda: widened(*block.exact_slopes())),
    )
