"""Every order of methods, for the host and for devices. Its numbers are in `gave_xp._tuning`.

A solve takes up to three rounds, each on the members that the last has left.

1. `attempts`: compiled twins on the caller's own arrays, on the host; or `first_route`, on a device's.
2. `route`: stages on the equilibrated problem, on the host if `prefers_host`. Then `overtime`, if there is time left.
3. `finishing`: steps that give a passing answer more digits.
"""

from .routes import advice, finishing, first_route, overtime, route
from .stage import Attempt, Plan, Route, Stage

__all__ = ["Attempt", "Plan", "Route", "Stage", "advice", "finishing", "first_route", "overtime", "route"]
