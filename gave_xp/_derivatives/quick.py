"""Derivatives on the data as given, for the members whose Jacobian is plainly regular. That is most of them.

Vectors are (members, k, length).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backends import Backend
from .._types import Indices, Mask, Vectors
from .doubts import APPROXIMATE, KINK, KINK_ROUNDINGS, ROUGH
from .face import Face, Point
from .face_solves import FaceSolver, Found

# By how much the growth that a solve saw may fall short of ‖J⁻¹‖, if it had a random vector and if it had none.
_MARGIN_WITH_PROBE = 100
_MARGIN = 1000
_ROUGHLY = 0.03  # the residual of a Newton step that is only to show the size of an error
# By bits: an entry within so many ε of its own terms from a kink is taken to lie on it. In float32 a wider band would
# hold some entry of every large batch by chance.
_OWN_ROUNDINGS = {32: 1, 64: 32}


class Attempt(NamedTuple):
    d: Vectors
    is_settled: Mask
    warnings: set[str]


class Quick:
    def __init__(self, point: Point, given: Backend, has_w: bool) -> None:
        """With `has_w`, a solution is the change in x followed by that in w."""
        self._point = point
        self._given = given
        self._has_w = has_w
        self._solver = FaceSolver(point.face, given.bits)
        self._is_seen, self._is_rough, self._has_kink, self._is_degenerate = np.zeros((4, point.face.members), bool)

    def solve(self, positions: Indices, r: Vectors, transposed: bool, is_tangent: bool) -> Attempt:
        """For some members, given the vectors of all."""
        solver, pick = self._solver.part(positions)
        face = solver.face
        xp = face.backend.xp
        n = face.shape[0]
        r = face.backend.cast(pick(r))
        held = None
        if self._has_w and transposed:
            r, held = r[..., :n], r[..., n:]
            if bool(xp.any(held)):
                held = held - face.cut(held)
                r = r - face.first_term(held, transposed=True)
            else:
                held = None
        tall = face.K if isinstance(face.K, Face) else None  # J⁺ = (JᵀJ)⁻¹Jᵀ
        if tall and not transposed:
            r = tall.rmatvec(r)
        # Where x is not unique a tangent comes with a warning, so that must be found out. The size of x shows the
        # units in which a gradient is to be right.
        found = solver.solve(face.cut(r), transposed, probes=is_tangent, units=pick(self._point.x))
        d = found.d if held is None else found.d + held
        if tall and transposed:
            d = tall.matvec(d)
        if self._has_w and not transposed:
            change = r - face.first_term(d)
            d = xp.concat([d, change - face.cut(change)], axis=-1)

        is_in_range = (found.growth == 0) | (found.growth > self._given.tiny) & (found.growth < self._given.huge)
        is_settled = found.is_right & is_in_range
        self._look_at(positions, is_settled & ~self._is_seen[positions], found)
        is_settled &= ~self._is_degenerate[positions]
        settled = positions[is_settled]
        applies = {APPROXIMATE: self._is_rough, KINK: self._has_kink & ~self._is_rough}
        return Attempt(self._given.cast(d), is_settled, {text for text, mask in applies.items() if mask[settled].any()})

    def _look_at(self, positions: Indices, is_new: Mask, found: Found) -> None:
        """Pass over the members whose x is far nearer to the exact solution than to any kink."""
        if not is_new.any():
            return
        positions = positions[is_new]
        self._is_seen[positions] = True
        point = self._point
        face = point.face
        backend = face.backend
        xp = backend.xp
        sizes = backend.max_abs(xp.stack([face.cut(point.w), point.x, point.image])) + backend.tiny
        unit = sizes[1] if face.free is None else xp.where(face.free > 0, sizes[1], sizes[2])
        room = point.room / unit
        figures = backend.get(xp.concat([sizes, xp.min(room, axis=-1, keepdims=True)[None]]))
        residual, x_size, w_size, least_room = figures[:, positions, 0, 0].astype(np.float64)
        margin = np.where(found.is_regular, _MARGIN_WITH_PROBE, _MARGIN)[is_new]
        error = margin * (residual - backend.tiny) * np.maximum(found.growth[is_new] / x_size, 1 / w_size)
        is_clear = (error < ROUGH) & (error + KINK_ROUNDINGS * self._given.eps < least_room)
        self._is_rough[positions] = least_room < -ROUGH  # w has the wrong sign at a bound
        if point.misfit is not None:
            self._is_rough[positions] |= backend.read(point.misfit)[positions] > ROUGH
        if not is_clear.all():
            self._look_closer(positions[~is_clear], room, x_size[~is_clear])

    def _look_closer(self, positions: Indices, relative_room: Vectors, x_size: np.ndarray) -> None:
        """A Newton step shows how far each entry is from exact."""
        point = self._point
        solver, pick = self._solver.part(positions)
        face = solver.face
        backend = face.backend
        xp = backend.xp
        step = solver.solve(face.cut(pick(point.w)), transposed=False, rtol=_ROUGHLY)
        error = abs(step.d if face.free is None else xp.where(face.free > 0, step.d, face.first_term(step.d)))
        is_near = pick(point.room) <= 2 * error
        is_weak = is_near | (pick(relative_room) <= KINK_ROUNDINGS * self._given.eps)
        figures = backend.max_abs(xp.stack([step.d, backend.cast(is_near), backend.cast(is_weak)]))
        step_size, has_near, has_weak = backend.get(figures)[..., 0, 0]
        self._is_degenerate[positions] = ~step.is_right
        self._is_rough[positions] |= step_size > ROUGH * x_size
        self._has_kink[positions] = has_near > 0
        chosen = np.flatnonzero((has_weak > 0) & step.is_right & ~self._is_rough[positions])
        if chosen.size:
            solver, pick = solver.part(chosen)
            self._look_at_kinks(positions[chosen], solver, pick(is_weak))

    def _look_at_kinks(self, positions: Indices, solver: FaceSolver, is_weak: Vectors) -> None:
        """A weak bound is a kink only if J is regular without it. Otherwise x may be at a vertex of many solutions."""
        face = solver.face
        backend = face.backend
        xp = backend.xp
        x, image, room = (vectors[positions] for vectors in (self._point.x, self._point.image, self._point.room))
        probe = backend.probe((1, 1, face.shape[0]))
        terms = abs(image) + abs(face.first_term(x * probe))
        rounding = terms * (_OWN_ROUNDINGS[self._given.bits] * self._given.eps)
        wider = face
        if face.free is not None:
            wider = dataclasses.replace(face, free=xp.where(is_weak, 1.0, face.free))
            solver = solver.on(wider)
        noise = solver.solve(wider.cut(rounding * xp.flip(probe, axis=-1)), transposed=False, probes=True)
        reach = abs(noise.d) if face.free is None else xp.where(face.free > 0, abs(noise.d), rounding)
        self._has_kink[positions] |= backend.get(xp.any(room <= reach, axis=(1, 2)))
        # In float64 no entry is so near a kink by chance. If it is not on one, the units are to blame: the study knows.
        is_unexplained = ~self._has_kink[positions] & (self._given.bits == 64 and face.has_entries)
        self._is_degenerate[positions] = ~noise.is_right | is_unexplained
