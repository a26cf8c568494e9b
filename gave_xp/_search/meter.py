"""The count of a search's work. It does not read the clock, so a search that it ends always ends at the same place.

The unit is about a second on one core. The prices were fitted to timings of dense problems of 2 to 24 unknowns.
"""

import math
import time

SCALAR = 3e-5  # a block of one unknown
CALL = 1.5e-4  # the few dozen NumPy calls of one step, however small their arrays
ENTRY = 1.5e-8  # one entry of a table, through one elimination step with its error bound
FLOP = 2e-10  # in LAPACK
INTEGER = 1.5e-7  # one entry of an exact elimination step, while its integers are short
SHORT_BITS = 250  # from here on the cost of their products and quotients grows with the square of their length


class Exhausted(Exception):
    """The work or the time that a search was given has run out."""


class TooLarge(Exhausted):
    """A block could not be searched in any time, and trying would only fill the memory."""


class Meter:
    def __init__(self, work: float = math.inf, deadline: float = math.inf) -> None:
        self.work_left = work
        self.deadline = deadline  # on the clock `time.monotonic`

    def charge(self, work: float) -> None:
        """Pay for a step before it is taken."""
        self.work_left -= work
        if self.work_left < 0 or time.monotonic() >= self.deadline:
            raise Exhausted
