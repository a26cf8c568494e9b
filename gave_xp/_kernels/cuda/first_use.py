"""A kernel is used on a device only once it has been built there, and has agreed with its reference.

Whatever goes wrong is recorded for ``gave-xp check`` to tell, and solves go on through the array-API code.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends import Backend
from ..._backends.gpu import Gpu
from ..._types import HostArray
from .driver import Module

# By bits. The trials are well conditioned, so this is far over their rounding, and far under any slip of logic.
_AGREEMENT = {32: 1e-4, 64: 1e-10}


class Source(NamedTuple):
    file: str
    kernels: tuple[str, ...]


class Record(NamedTuple):
    """What has become of a source on one device, in one precision."""

    launches: int = 0
    fault: str | None = None


_modules: dict[tuple[Source, Gpu, int], Module | str] = {}  # or why there is none
_lock = threading.Lock()


def checked(source: Source, gpu: Gpu, backend: Backend, trial: Callable[[Module, Backend], None]) -> Module | None:
    """The source's kernels, if they can be trusted. `trial` raises unless they agree with their reference."""
    key = (source, gpu, backend.bits)
    with _lock:
        if key not in _modules:
            try:
                built = Module(gpu, source.file, source.kernels, backend.bits)
                trial(built, backend)
                built.launches = 0
                _modules[key] = built
            except Exception as error:  # nothing that goes wrong here is a reason for the solve to fail
                _modules[key] = f"{type(error).__name__}: {error}"
    module = _modules[key]
    return None if isinstance(module, str) or module.fault else module


def record(source: Source, gpu: Gpu, bits: int) -> Record:
    module = _modules.get((source, gpu, bits))
    if isinstance(module, Module):
        return Record(module.launches, module.fault)
    return Record(fault=module)


def require_agreement(subject: str, found: HostArray, expected: HostArray, bits: int) -> None:
    difference = np.abs(found - expected).max() / np.abs(expected).max()
    if not difference <= _AGREEMENT[bits]:  # which NaN is not
        raise ArithmeticError(f"{subject} differs from the reference by {difference:.1e}")
