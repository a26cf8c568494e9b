"""What can be proved about a problem: a convergence factor, uniqueness, and a bound on the error.

Every condition here is sufficient and none is necessary: many problems that get no certificate are solved with ease.
The work is done on the host in float64, for one problem at a time.
"""

from ._bounds import certify_unique, error_bound
from ._factor import convergence_factor, zeta_range

__all__ = ["certify_unique", "convergence_factor", "error_bound", "zeta_range"]
