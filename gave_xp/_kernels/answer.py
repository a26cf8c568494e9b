"""What a kernel that solves a whole problem hands back."""

from typing import Any, NamedTuple

from .._types import HostArray


class Answer(NamedTuple):
    """In the caller's units. For one problem the numbers are Python's own; for a batch, flat arrays on the host."""

    x: HostArray  # (n,), or (members, n); where it is not solved, it may be anything
    solved: Any  # whether x passed the test of success
    nit: Any
    start_norm: Any  # the `residual_norm` of the start
    residual_norm: Any
    method: str
    extra: Any = None  # w for an LCP, and `optimality` for a regression
