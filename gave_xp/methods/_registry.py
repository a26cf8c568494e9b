"""Methods by name. Every name that a result reports is here."""

import functools
import sys
from typing import Any

from ._base import Method
from ._condensation import Condensation
from ._gradient import ProjectedGradient
from ._interior import InteriorPoint
from ._lawson_hanson import LawsonHanson
from ._lemke import Lemke
from ._projected_cg import ProjectedCG
from ._ridge_cg import RidgeCG

# They have no options, so their classes are not exported.
_BY_NAME_ONLY = (Lemke, Condensation, InteriorPoint, ProjectedGradient, ProjectedCG, LawsonHanson, RidgeCG)


@functools.cache
def presets() -> dict[str, Method]:
    package = sys.modules[__package__]
    classes = [*(getattr(package, name) for name in package.__all__), *_BY_NAME_ONLY]
    return {method.name: method for kind in classes for method in kind.presets()}


def resolve(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and (name := method.removesuffix(" (host)")) in presets():
        return presets()[name]
    error = ValueError if isinstance(method, str) else TypeError
    known = ", ".join(repr(name) for name in presets() if " " not in name)
    raise error(f"method must be one of {known}, or an instance of a class in gave_xp.methods, not {method!r}")
