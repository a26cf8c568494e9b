"""An exact search over the sign patterns of one problem, on the host and in float64.

Equations and complementarity problems alike are written as

    P z + Q s = b,    z = clip(t, lower, upper),    s = t − z.

For Ax − B|x| = b, t is x, the bounds are 0 and ∞, P = A − B and Q = A + B. For an LCP, P = M, Q = I, b = −q and s = −w.
A *pattern* puts each entry of t on one piece: below its bounds, between them or above. The equation is then linear.
"""

from .meter import Exhausted, Meter, TooLarge
from .search import Search
from .structure import Matrices

__all__ = ["Exhausted", "Matrices", "Meter", "Search", "TooLarge"]
