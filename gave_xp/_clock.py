"""The time limit of the solve in progress, which every long loop and every long library call asks about."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

# A solve is to end within twice its limit and half a second. A call that cannot be stopped may be forecast to end so
# far past the limit; the rest is left for a wrong forecast, and for judging the point.
_GRACE_SHARE = 0.4
_GRACE_SECONDS = 0.15


class OutOfTime(Exception):
    """The time limit has come, or the next piece of work would overrun it. The driver ends the stage."""


class Clock(NamedTuple):
    deadline: float = math.inf  # on `time.monotonic`
    grace: float = 0.0

    @classmethod
    def starting_now(cls, limit: float | None) -> "Clock":
        return UNLIMITED if limit is None else cls(time.monotonic() + limit, _GRACE_SHARE * limit + _GRACE_SECONDS)

    def is_over(self) -> bool:
        return self.deadline < math.inf and time.monotonic() >= self.deadline

    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def fits(self, seconds: float) -> bool:
        """Whether work that cannot be stopped may be begun."""
        return self.deadline == math.inf or time.monotonic() + seconds < self.deadline + self.grace


UNLIMITED = Clock()
_current = contextvars.ContextVar("clock", default=UNLIMITED)
current = _current.get


@contextlib.contextmanager
def running(clock: Clock) -> Iterator[None]:
    token = _current.set(clock)
    try:
        yield
    finally:
        _current.reset(token)


def require(seconds: float = 0.0) -> None:
    """Raise `OutOfTime` unless work of about that length fits."""
    if not current().fits(seconds):
        raise OutOfTime
