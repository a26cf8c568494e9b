"""Methods by name. Exporting a class from `gave_xp.methods` is all that it takes to be found here."""

import functools
import sys
from typing import Any

from ._base import Method


@functools.cache
def presets() -> dict[str, Method]:
    package = sys.modules[__package__]
    return {method.name: method for name in package.__all__ for method in getattr(package, name).presets()}


def resolve(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in presets():
        return presets()[method]
    error = ValueError if isinstance(method, str) else TypeError
    known = ", ".join(map(repr, presets()))
    raise error(f"method must be one of {known}, or an instance of a class in gave_xp.methods, not {method!r}")
