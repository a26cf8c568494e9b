"""Multigrid for Ax + ψ(x) ∋ b, where ψ is monotone and acts on each entry: a box's normal cone, or a kinked slope.

It needs sparse products and elementwise operations alone, reads nothing back, and takes a whole batch at once. A round
is a few Jacobi sweeps, which settle the piece of ψ that each unknown is on; then a few steps of conjugate gradients for
Newton's correction on those pieces. Their preconditioner is a V(1,1) cycle on coarse matrices that never change.
The pieces reach a coarse level as slopes on its diagonal, and an unknown that is held at a bound as a stiff spring.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .. import _clock
from .._backends import Backend
from .._operators import Operator
from .._types import Array, Vectors
from . import krylov

# These made the fewest launches over obstacles, torsion, contact, rough and anisotropic coefficients and convection.
_SWEEPS = 4
_CYCLES = 4
_COARSE_CYCLES = 1  # a coarse level need only place the free boundary
# The spring, as a share of its row's pivot. From 0.25 to 0.6 the cycles hardly differ. Freezing a coarse unknown with
# its C-point instead takes up to four times as many, where the coefficients are rough or the contact is patchy.
_SPRING = 0.35


class Level(NamedTuple):
    A: Operator
    pivots: Vectors  # what the smoother divides by: a little over the diagonal
    is_symmetric: bool


class Transfer(NamedTuple):
    """Between a level and the next coarser one."""

    negated_P: Operator  # so that adding a correction is a residual, and one launch
    R: Operator
    coarse_nodes: Array


class Face(NamedTuple):
    """A level's matrix on given pieces of ψ: with slopes on its diagonal, or with only its free rows and columns."""

    A: Operator
    steps: Vectors  # the smoother's
    slopes: Vectors
    is_free: Vectors | None = None  # 1 or 0. With it, the slopes are only for the coarser levels.

    @classmethod
    def of(cls, level: Level, slopes: Vectors) -> "Face":
        return cls(level.A, level.A.backend.xp.reciprocal(level.pivots + slopes), slopes)

    def masked(self, v: Vectors) -> Vectors:
        return v if self.is_free is None else v * self.is_free

    def matvec(self, x: Vectors) -> Vectors:
        y = self.A.matvec(x)
        return self.A.backend.multiply_add(y, self.slopes, x) if self.is_free is None else y * self.is_free

    def residual(self, b: Vectors, x: Vectors) -> Vectors:
        """The rows that are not free hold anything."""
        r = self.A.residual(b, x)
        return self.A.backend.multiply_add(r, self.slopes, x, -1) if self.is_free is None else r


class Box(NamedTuple):
    """ψ holds x between bounds."""

    lower: Vectors
    upper: Vectors

    def resolve(self, backend: Backend, t: Vectors, steps: Vectors) -> Vectors:
        """The x with x + steps·ψ(x) ∋ t."""
        return self.project(backend, t)

    def project(self, backend: Backend, x: Vectors) -> Vectors:
        return backend.xp.clip(x, self.lower, self.upper)

    def face(self, level: Level, x: Vectors) -> Face:
        is_free = level.A.backend.cast((x > self.lower) & (x < self.upper))
        return Face(level.A, is_free / level.pivots, (is_free - 1) * (-_SPRING * level.pivots), is_free)

    def coarser(self, transfer: Transfer) -> "Box":
        return Box(*(transfer.R.backend.take(bound, transfer.coarse_nodes, 2) for bound in self))

    def with_rows_scaled(self, scales: Vectors) -> "Box":
        return self


class Kink(NamedTuple):
    """ψ(x) is x times a slope that depends on its sign. Neither slope is negative."""

    below: Vectors
    above: Vectors

    def _slopes(self, backend: Backend, x: Vectors) -> Vectors:
        return backend.xp.where(x > 0, self.above, self.below)

    def resolve(self, backend: Backend, t: Vectors, steps: Vectors) -> Vectors:
        return t / (1 + steps * self._slopes(backend, t))

    def project(self, backend: Backend, x: Vectors) -> Vectors:
        return x

    def face(self, level: Level, x: Vectors) -> Face:
        return Face.of(level, self._slopes(level.A.backend, x))

    def coarser(self, transfer: Transfer) -> "Kink":
        return Kink(*map(transfer.R.matvec, self))

    def with_rows_scaled(self, scales: Vectors) -> "Kink":
        return Kink(self.below * scales, self.above * scales)


class Levels(NamedTuple):
    """A level and all the coarser ones."""

    finest: Level
    transfer: Transfer | None = None
    coarser: "Levels | None" = None

    def iterate(self, b: Vectors, psi: Box | Kink, x: Vectors | None) -> Iterator[Vectors]:
        """Yield a new x after each round, without end. With no x to start from, the coarse levels supply one."""
        x = self._nested_start(b, psi) if x is None else x
        while True:
            x = self._round(b, psi, x, _CYCLES)
            yield x

    def _nested_start(self, b: Vectors, psi: Box | Kink) -> Vectors:
        """A sweep frees only the next layer of nodes, so the free boundary must be nearly in place from the start."""
        if self.transfer is None or self.coarser is None:
            return self.finest.A.backend.xp.zeros_like(b)
        b = self.transfer.R.matvec(b)
        psi = psi.coarser(self.transfer)
        x = self.coarser._round(b, psi, self.coarser._nested_start(b, psi), _COARSE_CYCLES)
        return self.transfer.negated_P.matvec(-x)

    def _round(self, b: Vectors, psi: Box | Kink, x: Vectors, cycles: int) -> Vectors:
        A, pivots, is_symmetric = self.finest
        backend = A.backend
        steps = backend.xp.reciprocal(pivots)
        for _ in range(_SWEEPS):
            x = psi.resolve(backend, backend.multiply_add(x, steps, A.residual(b, x)), steps)
        face = psi.face(self.finest, x)
        r = face.masked(face.residual(b, x))
        corrections = krylov.conjugate_gradients(
            backend, face.matvec, r, self._v_cycle(face), is_symmetric=is_symmetric
        )
        correction, _ = next(itertools.islice(corrections, cycles - 1, None))
        return psi.project(backend, x + correction)

    def _v_cycle(self, face: Face) -> Callable[[Vectors], Vectors]:
        transfer = self.transfer
        backend = face.A.backend
        if transfer is not None and self.coarser is not None:
            coarse_cycle = self.coarser._v_cycle(Face.of(self.coarser.finest, transfer.R.matvec(face.slopes)))

        def cycle(b: Vectors) -> Vectors:
            _clock.require()
            x = face.steps * b
            if transfer is not None:
                correction = coarse_cycle(transfer.R.matvec(face.masked(face.residual(b, x))))
                x = face.masked(transfer.negated_P.residual(x, correction))
            return backend.multiply_add(x, face.steps, face.residual(b, x))

        return cycle
