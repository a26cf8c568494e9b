"""Noticing that a matrix which is the caller's own has changed.

A tensor's version counter would not do: an update through `.data` passes it by, and an operator has none.
"""

import math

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

    def __init__(self, M: Operator, like: "Fingerprint | None" = None) -> None:
        backend = self._backend = M.backend
        xp = backend.xp
        self._M = M
        self._probes: list[Vectors] = like._probes if like else []
        if not like:
            probe = backend.normal(np.random.default_rng(0))((1, 1, M.shape[1]))
            self._probes.append(probe if M.groups == 1 else xp.broadcast_to(probe, (M.groups, 1, M.shape[1])))
        self._images = rows = M.matvec(self._probes[0])
        if M.has_rmatvec and M.storage is not Storage.DIAGONAL:
            if not like:
                self._probes.append(1 / xp.where(rows == 0, math.inf, rows))
            self._images = xp.concat([rows, M.rmatvec(self._probes[1])], axis=-1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or other._images.shape != self._images.shape:
            return False
        return bool(self._backend.xp.all(self._images == other._images))

    __hash__ = None  # type: ignore[assignment]

    def matches(self, M: Operator) -> bool:
        """Whether M is still this matrix. The last bits of a product may vary by themselves, as on some GPUs."""
        if (M.groups, M.shape) != (self._M.groups, self._M.shape):
            return False
        now = Fingerprint(M, like=self)
        if now == self:
            return True
        xp = self._backend.xp
        rounding = (_ROUNDINGS + 4 * math.sqrt(max(M.shape))) * self._backend.eps * now._terms()
        return bool(xp.all((abs(now._images - self._images) <= rounding) | ~xp.isfinite(self._images)))

    def _terms(self) -> Vectors:
        backend = self._backend
        xp = backend.xp
        normal = backend.normal(np.random.default_rng(1))
        parts = []
        for product, probe in zip((self._M.matvec, self._M.rmatvec), self._probes, strict=False):
            sums = product(probe * normal((1, _TERM_PROBES, probe.shape[-1])))
            parts.append(xp.max(abs(sums), axis=1, keepdims=True))
        return xp.concat(parts, axis=-1)
