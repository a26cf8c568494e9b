"""The default method, which leaves the choice to `gave_xp._policy`."""

import dataclasses

from ._base import Method, check_choice


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Start with what the matrices' traits favour, and move on from the best point whenever the rate is too slow.

    Parameters
    ----------
    fused : bool
        Whether compiled loops and CUDA kernels may do the work, and a device may leave a problem to the host's.
    """

    fused: bool = True

    name = "auto"

    def __post_init__(self) -> None:
        check_choice("fused", self.fused, (True, False))
