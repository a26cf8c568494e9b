"""The error that steers a solve: one number for each member, which falls steadily on the way to a passing verdict.

It tells which iterate is the best, when a stage has stalled and when a verdict is worth asking for. It decides nothing.
"""

import numpy as np

from .._backends import Backend
from .._types import Numbers, Vectors
from .._verify import Verdict

# No verdict is asked for while a cheap bound on its limits fails by more than this factor.
FAR_OFF = 100
# With no tolerance at all, nothing but an exact answer passes, and this one steers.
DEFAULT_RTOL = 1e-8


def worst(backend: Backend, violation: Vectors, limit: Vectors) -> Numbers:
    """The largest ratio of a violation to its limit, which must be positive."""
    wide = backend.widest
    return wide.read(wide.max_abs(wide.cast(violation) / wide.cast(limit)))


def shortfall(backend: Backend, verdict: Verdict, to_rounding: bool) -> Numbers:
    """0 if all rows are within their limits, and else over 1. With `to_rounding`, no limit is over the row's rounding.

    A row whose terms shrink with its violation stays at one ratio to its limit until it reaches its rounding, and
    would look stalled. So the measure is the ratio to the rounding, under a root that keeps it near the other errors.
    """
    xp = backend.xp
    violation, limit, rounding = verdict
    least = xp.minimum(rounding, limit) + backend.tiny
    is_short = violation > (least if to_rounding else limit)
    ratio = worst(backend, xp.where(is_short, violation, 0.0), least)
    return np.where(ratio > 0, 1 + ratio**0.25, 0.0)
