"""The methods. Each is a frozen dataclass of options, to pass as ``method=``; each name is a preset of one."""

from ._accelerated import Accelerated
from ._auto import Auto
from ._map import MAP
from ._newton import Newton
from ._picard import Picard
from ._rim import RIM
from ._sla import SLA
from ._smoothing import SmoothingNewton

__all__ = ["MAP", "RIM", "SLA", "Accelerated", "Auto", "Newton", "Picard", "SmoothingNewton"]
