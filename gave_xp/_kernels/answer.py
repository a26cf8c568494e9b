"""What the twin of a whole method hands back, and how it goes through a batch."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import _clock
from .._types import HostArray

MOST_ITERATIONS = 10**9  # beyond any solve, and exact as a machine integer and as a float

# A batch's first stretch is short even if every member cycles. Each later one is as long as the last's speed allows.
_FIRST_STRETCH_ENTRIES = 2**20
_MEMBER_OVERHEAD = 2**9  # in entries
_STRETCH_SECONDS = 0.05


class Answer(NamedTuple):
    """In the caller's units. For one problem the numbers are Python's own; for a batch, flat arrays on the host."""

    x: HostArray  # (n,), or (members, n); its first entry is NaN where it is of no use
    solved: Any  # whether x passed the quick test
    nit: Any
    start_norm: Any  # the `residual_norm` of the start
    residual_norm: Any
    extra: Any = None  # w for an LCP, and `optimality` for a regression


def unanswered(members: int, n: int, extra_shape: tuple[int, ...] | None) -> Answer:
    """For a batch, to be filled in."""
    start_norm, residual_norm = np.full((2, members), np.nan)
    extra = None if extra_shape is None else np.empty((members, *extra_shape))
    x = np.empty((members, n))
    x[:, :1] = np.nan
    return Answer(x, np.zeros(members, bool), np.zeros(members, np.int64), start_norm, residual_norm, extra)


def one_by_one(
    solver_of: Callable[[int], Callable[..., Answer | None]], whole: Answer, vectors: tuple[Any, ...], *limits: Any
) -> Answer:
    """Fill in a batch's answer member by member, until the time is up. It is for solves that dwarf a call."""
    clock = _clock.current()
    for k in range(len(whole.x)):
        own = [vector[k] if np.ndim(vector) == 2 else vector for vector in vectors]
        if (answer := solver_of(k)(*own, *limits)) is not None:
            for values, value in zip(whole, answer, strict=True):
                if values is not None:
                    values[k] = value
        if clock.is_over():
            break
    return whole


def stretches(members: int, entries: int) -> Iterator[tuple[int, int]]:
    """The first member and the count of each run, until the time is up. Python sees Ctrl-C only between them."""
    clock = _clock.current()
    first = 0
    count = max(2, _FIRST_STRETCH_ENTRIES // (entries + _MEMBER_OVERHEAD))
    while first < members:
        count = min(count, members - first)
        began = time.perf_counter()
        yield first, count
        first += count
        count = max(2, int(count * _STRETCH_SECONDS / (time.perf_counter() - began + 1e-6)))
        if clock.is_over():
            return
