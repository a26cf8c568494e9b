"""Picard's fixed-point iteration in float32, as a correction to a point whose residual is known in full precision.

For Ax − Bφ(x) = b, the correction d to x satisfies d = A⁺B(φ(x + d) − φ(x)) − A⁺r(x). Errors in A⁺ and in the products
are relative to d, so the answer keeps the working precision. Here φ(x) = 2 clip(x) − x, which is |x| for the bounds 0
and ∞.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import spread
from .._kernels.reference.anderson import Anderson
from .._types import Numbers, Vectors
from ._base import Run

_MOST_GAIN = 2e-5  # float32 can give about this much before a true residual is needed
_MARGIN = 0.3  # on the gain that the tolerance asks for, so that one more round is seldom needed
_MOST_READS = 30
_SLOW = 0.6  # a stretch that leaves more than this share of the step repays Anderson's extrapolation
_MEMORY = 5


class Splitting(NamedTuple):
    backend: Backend  # of the factors
    solve: Callable[[Vectors], Vectors]  # A⁺
    coupling: Callable[[Vectors], Vectors]  # A⁺B
    steps_per_read: int  # cheap steps are not worth a test each


def correction(
    splitting: Splitting,
    backend: Backend,
    r: Vectors,
    to_lower: Vectors,
    to_upper: Vectors | None,
    gain: Numbers,
    run: Run,
) -> tuple[Vectors, int]:
    """A d that cuts the residual r by about `gain`, and the steps it took. The bounds are given as offsets from x."""
    low = splitting.backend
    scale = spread(backend, backend.read(backend.norm(r)) + backend.tiny, r)
    growth = _growth(low, to_lower / scale, None if to_upper is None else to_upper / scale)
    first = -splitting.solve(low.cast(r / scale))
    goal = low.read(low.norm(first)) * (_MARGIN * gain).clip(_MOST_GAIN)

    d = first
    steps = 1
    last_size = np.full(goal.size, np.inf)
    anderson = None
    for _ in range(_MOST_READS):
        if (stretch := int(min(splitting.steps_per_read, run.left - steps))) < 1:
            break
        start = d
        for _ in range(stretch):
            previous = d
            d = first + splitting.coupling(growth(d))
        steps += stretch
        step_size = low.norm(d - previous)
        size = low.read(step_size)
        is_going = run.active & (size > goal) & (size < last_size)
        if not is_going.any():
            break
        if anderson is None and stretch > 1 and (size > _SLOW * last_size)[is_going].any():
            anderson = Anderson(low, d, _MEMORY)
        if anderson:
            d = anderson.extrapolate(start, d, step_size)
        last_size = size
    return scale * backend.cast(d), steps


def _growth(low: Backend, to_lower: Vectors, to_upper: Vectors | None) -> Callable[[Vectors], Vectors]:
    """d ↦ φ(x + d) − φ(x), without the cancellation that would lose a small d beside a large x."""
    xp = low.xp
    to_lower = low.narrow(to_lower)
    to_box = xp.clip(to_lower, min=0.0)
    if to_upper is None:
        least = to_lower - to_box
        return lambda d: 2 * xp.maximum(d - to_box, least) - d
    to_upper = low.narrow(to_upper)
    to_box = xp.minimum(to_box, to_upper)
    least = to_lower - to_box
    most = to_upper - to_box
    return lambda d: 2 * xp.minimum(xp.maximum(d - to_box, least), most) - d
