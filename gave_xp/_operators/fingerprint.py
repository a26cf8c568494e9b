"""Noticing that a matrix which is the caller's own has changed.

A tensor's version counter would not do: an update through `.data` passes it by, and an operator has none.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._types import Vectors
from .base import Operator, Storage

_ROUNDINGS = 32  # two runs of one product differ by under so many ε of its terms, and 4 more for each √n of them
_TERM_PROBES = 4  # random sums that show the size of each entry's terms


class Fingerprint:
    """A product from each side. Two are equal if they agree to the last bit.

    The second product weighs each row by 1 over its size, so that an entry shows whatever the units of its row and
    its column.
    """

    def __init__(self, M: Operator) -> None:
        backend = self._backend = M.backend
        xp = backend.xp
        probe = backend.normal(np.random.default_rng(0))((1, 1, M.shape[1]))
        self._shape = M.groups, M.shape
        self._probes = [xp.broadcast_to(probe, (M.groups, 1, M.shape[1]))]
        self._images = rows = M.matvec(self._probes[0])
        if M.has_rmatvec and M.storage is not Storage.DIAGONAL:
            weights = 1 / xp.where(rows == 0, math.inf, rows)
            # An operator's `rmatvec` may be a stub that raises, since a square problem need never call it.
            with contextlib.nullcontext() if M.has_entries else contextlib.suppress(Exception):
                self._images = xp.concat([rows, M.rmatvec(weights)], axis=-1)
                self._probes.append(weights)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or other._images.shape != self._images.shape:
            return False
        return bool(self._backend.xp.all(self._images == other._images))

    __hash__ = None  # type: ignore[assignment]

    def matches(self, M: Operator) -> bool:
        """Whether M is still this matrix. The last bits of a product may vary by themselves, as on some GPUs."""
        if (M.groups, M.shape) != self._shape:
            return False
        backend = self._backend
        xp = backend.xp
        images = self._products(M, lambda probe: probe)
        if bool(xp.all(images == self._images)):
            return True
        normal = backend.normal(np.random.default_rng(1))
        sums = self._products(M, lambda probe: probe * normal((1, _TERM_PROBES, probe.shape[-1])))
        terms = xp.max(abs(sums), axis=1, keepdims=True)
        rounding = (_ROUNDINGS + 4 * math.sqrt(max(M.shape))) * backend.eps * terms
        return bool(xp.all((abs(images - self._images) <= rounding) | ~xp.isfinite(self._images)))

    def _products(self, M: Operator, vary: Callable[[Vectors], Vectors]) -> Vectors:
        sides = zip((M.matvec, M.rmatvec), self._probes, strict=False)
        return self._backend.xp.concat([product(vary(probe)) for product, probe in sides], axis=-1)
