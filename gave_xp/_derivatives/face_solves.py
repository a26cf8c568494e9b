"""Linear solves on a face, for all members at once. Each is checked by its residual.

Vectors are (members, k, n), and zero off the face. A member that no way of solving settles is reported as such.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array, Indices, Mask, Numbers, Vectors
from .face import Face
from .ways import SPLITTING_MEMBERS, DenseLU, SparseLU, Splitting, Way, ways_for

# By bits: the relative residual that an iteration aims at, and the one within which a solve is accepted. A
# factorisation meets the second up to a condition number of about 10³ in float32, and 10⁸ in float64.
_AIM = {32: 1e-5, 64: 1e-10}
_ACCEPTED = {32: 3e-4, 64: 1e-8}
_OTHER_NORM = 100  # how much more is accepted in a norm that the solve did not aim at


class Found(NamedTuple):
    d: Vectors
    is_right: Mask
    growth: Numbers  # a lower bound on ‖J⁻¹‖
    is_regular: Mask  # whether a random vector was solved for too, so that `growth` is near ‖J⁻¹‖


class FaceSolver:
    """It keeps its factors, for the next solve with the same members. The caller's data have so many `bits`."""

    def __init__(self, face: Face, bits: int, ways: list[type] | None = None) -> None:
        self.face = face
        self._bits = bits
        self._kinds = ways_for(face) if ways is None else ways
        self._first: Way | None = None

    def part(self, positions: Indices) -> tuple["FaceSolver", Callable[[Array], Array]]:
        face, pick = self.face.part(positions)
        return self if face is self.face else self.on(face), pick

    def on(self, face: Face) -> "FaceSolver":
        """For another face of the same matrices."""
        other = FaceSolver(face, self._bits, self._kinds)
        if self._kinds[0] is Splitting and face.members < SPLITTING_MEMBERS:
            other._kinds = self._kinds[1:]
        elif isinstance(self._first, Splitting):
            other._first = Splitting(face, self._first)
        return other

    def solve(
        self, r: Vectors, transposed: bool, *, probes: bool = False, rtol: float | None = None, units: Array = None
    ) -> Found:
        """J⁻¹r or J⁻ᵀr. With `probes`, J must also be regular. With `rtol`, a rough answer is enough.

        An iteration's residual must also be small when it is weighted by `units`.
        """
        face = self.face
        self._first = self._first or self._kinds[0](face)
        found = self._solve_by(self._first, r, transposed, probes, rtol, units)
        left = np.flatnonzero(~found.is_right)
        if left.size == 0 or len(self._kinds) == 1:
            return found
        if left.size == face.members:
            self._kinds, self._first = self._kinds[1:], None
            return self.solve(r, transposed, probes=probes, rtol=rtol, units=units)
        part, pick = face.part(left)
        rest = FaceSolver(part, self._bits, self._kinds[1:])
        more = rest.solve(pick(r), transposed, probes=probes, rtol=rtol, units=pick(units))
        whole: Array
        for whole, values in zip(found, more, strict=True):
            whole[left] = values
        return found

    def _solve_by(
        self, way: Way, r: Vectors, transposed: bool, probes: bool, rtol: float | None, units: Array
    ) -> Found:
        face = self.face
        backend = face.backend
        xp = backend.xp
        is_direct = isinstance(way, DenseLU | SparseLU)
        bits = backend.bits if is_direct else self._bits
        accepted = _ACCEPTED[bits] if rtol is None else 2 * rtol
        # A factorisation of a singular matrix can solve for r, but not with the least norm.
        probes = probes or (is_direct and rtol is None)

        size = backend.max_abs(r) + backend.tiny  # so that no norm overflows
        v = r / size
        if probes:
            probe = face.cut(xp.broadcast_to(backend.probe((1, 1, face.shape[0])), (face.members, 1, face.shape[0])))
            v = xp.concat([v, probe], axis=1)
        d = way(v, transposed, rtol or _AIM[bits])
        miss = (face.rmatvec(d) if transposed else face.matvec(d)) - v
        measured = [miss, v, d] if probes or units is None else [miss, v, d, miss * units, v * units]
        norms = backend.get(backend.norm(xp.stack(measured)))[..., 0].astype(np.float64)

        misses, lengths, answers = norms[:3]
        growth = (answers / np.where(lengths > 0, lengths, 1)).max(axis=1)
        is_right = (misses <= accepted * lengths) & (np.isfinite(answers) & ((answers > 0) | (lengths == 0)))
        if probes:  # then the error itself is bounded
            is_right &= growth[:, None] * misses <= _OTHER_NORM * accepted * answers
        elif units is not None:
            is_right &= norms[3] <= _OTHER_NORM * accepted * norms[4]
        d = d[:, : r.shape[1], :] if probes else d
        return Found(d * size, is_right.all(axis=1), growth, np.full(face.members, probes))
