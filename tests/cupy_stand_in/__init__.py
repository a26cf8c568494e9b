"""A stand-in for CuPy over NumPy. It checks our logic, and nothing of CuPy's.

It is built from the real package, which imports without a driver: a name that the real one lacks cannot be offered,
and each call is bound to the real signature where there is one. The real array-api-compat runs on top of it. Its arrays
refuse to mix with the host's, or to be computed on while another of its two devices is current.
"""

import contextlib
import importlib
import sys

from .arrays import machine

__all__ = ["installed", "machine"]

_REPLACED = ("cupy", "cupyx", "array_api_compat.cupy", "gave_xp._backends.cuda", "gave_xp._backends.cuda_reductions")


def _take_out():
    """Forget the modules that are CuPy or have imported it, and return them."""
    names = [name for name in sys.modules if any(f"{name}.".startswith(f"{root}.") for root in _REPLACED)]
    for name in _REPLACED:
        parent, _, child = name.rpartition(".")
        if parent in sys.modules:
            vars(sys.modules[parent]).pop(child, None)
    return {name: sys.modules.pop(name) for name in names}


@contextlib.contextmanager
def installed():
    """Inside, ``import cupy`` gives the stand-in."""
    from .modules import build

    modules = build()
    real = _take_out()
    sys.modules.update(modules)
    try:
        yield modules["cupy"]
    finally:
        _take_out()
        sys.modules.update(real)
        for name in real.keys() & set(_REPLACED):
            parent, _, child = name.rpartition(".")
            if parent:
                setattr(importlib.import_module(parent), child, real[name])
