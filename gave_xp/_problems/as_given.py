"""Problems in the caller's own units, under the quick tests. Most need no more study than this."""

import dataclasses
import functools
from typing import Self

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._bounds import Bounds
from .._kernels import choose as kernels
from .._linear import faces
from .._operators import Dense, Operator, gram, gram_bounds
from .._types import Mask, Numbers, Vectors
from .._verify import Fit, Tolerances, lcp, regression
from .base import Report
from .complementarity import Complementarity
from .system import SquareSystem, StoredSystem

# Factors in float32 serve while they keep so many digits of a solution. One step of refinement then gives the rest.
_SINGLE_CONDITION = 1e-3 / float(np.finfo(np.float32).eps)


@dataclasses.dataclass(eq=False, kw_only=True)
class AsGiven(Complementarity):
    tolerances: Tolerances
    # The last iterate that was measured, with its z, its w in the widest precision, and its report.
    _measured: tuple[Vectors, Vectors, Vectors, Report] | None = dataclasses.field(default=None, init=False)

    @property
    def is_symmetric(self) -> bool:
        return True

    def _measure(self, z: Vectors, is_zero: bool = False) -> tuple[Vectors, Report]:
        raise NotImplementedError

    def _at(self, x: Vectors) -> tuple[Vectors, Vectors, Report]:
        if self._measured is None or self._measured[0] is not x:
            z = self.answer(x)
            self._measured = x, z, *self._measure(z)
        return self._measured[1:]

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        z = self.backend.full(self.b.shape, 0) if x0 is None else x0
        if x0 is not None or not self.bounds.are_standard:
            return self.clip(z)
        answer = self.given.cast(z)
        self._measured = z, answer, *self._measure(answer, is_zero=True)  # which needs no product
        return z

    def opening(self, x: Vectors) -> Vectors:
        z, w, _ = self._at(x)
        return self.backend.xp.where(self.bounds.is_free(z), x, self.backend.cast(z - w))

    def piece(self, x: Vectors) -> Vectors:
        return super().piece(x) if self.bounds.has_upper else x > self.lower  # which saves two launches

    def answer(self, x: Vectors) -> Vectors:
        return self.given.cast(self.clip(x))

    def report(self, x: Vectors) -> Report:
        return self._at(x)[2]

    def newton_point(self, x: Vectors, active: Mask, rtol: float) -> Vectors:
        """On each member's face, with no guard against a singular one. It refines a point that has been measured."""
        backend = self.backend
        xp = backend.xp
        is_free = self.bounds.is_free(x)
        identity = self.system.kept("dense identity", lambda: backend.eye(x.shape[-1]))
        solve = faces.factor(backend, self.M.dense(), is_free, self.is_symmetric, identity)
        if self._measured is not None and self._measured[0] is x:
            z = self.clip(x) - solve(backend.cast(self._measured[2]))
        elif self.bounds.are_standard:
            z = solve(self.b)
        else:
            held = xp.where(is_free, 0.0, self.clip(x))
            z = held - solve(self.gradient(held))
        # A held entry's w may be too small to show beside its bound, so its sign is kept in a relative step.
        w = self.gradient(z)
        return xp.where(is_free, z, z - w if self.bounds.are_standard else z - xp.sign(w) * (abs(w) + abs(z)))


@dataclasses.dataclass(eq=False, kw_only=True)
class GivenLCP(AsGiven):
    system: StoredSystem

    @classmethod
    def pose(cls, system: StoredSystem, q: Vectors, q_max_abs: Numbers, bounds: Bounds, tolerances: Tolerances) -> Self:
        backend = system.backend
        reference = np.where(q_max_abs > 0, q_max_abs, 1.0)
        return cls(
            system=system,
            given=backend,
            b=-q,
            bounds=bounds,
            unit=system.one,
            w_unit=system.one,
            tolerances=tolerances,
            reference=reference,
            tolerance=tolerances.relative_to(reference, backend.tiny),
        )

    @property
    def is_symmetric(self) -> bool:
        return self.traits.glance.looks_symmetric

    def _measure(self, z: Vectors, is_zero: bool = False) -> tuple[Vectors, Report]:
        wide = self.backend.widest
        wide_z = wide.cast(z)
        w = (wide_z if is_zero else self.system.wide_M.matvec(wide_z if self.M.has_entries else z)) - self.b
        natural = self.bounds.natural_residual(wide, wide_z, w)
        return w, Report(wide.read(wide.max_abs(natural)), self.given.cast(w))

    def error(self, x: Vectors) -> Numbers:
        return self._at(x)[2].residual_norm / self.reference

    def passes(self, x: Vectors) -> Mask:
        z, w, _ = self._at(x)
        return lcp.quick_test(self.M, self.system.magnitudes, self.b, self.bounds, z, w, self.tolerances)


@dataclasses.dataclass(eq=False, kw_only=True)
class GivenFit(SquareSystem):
    """M is LᵀL, in the lowest precision that can factorise it."""

    L: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.L.shape[1], self.L.shape[1]

    @functools.cached_property
    def backend(self) -> Backend:
        is_single_enough = "condition" not in vars(self) or self.condition < _SINGLE_CONDITION
        return self.L.backend if is_single_enough else self.wide_L.backend

    @functools.cached_property
    def wide_L(self) -> Operator:
        wide = self.L.backend.widest
        return self.L if wide is self.L.backend or not self.L.has_entries else self.L.entrywise(wide.cast, wide)

    @functools.cached_property
    def wide_M(self) -> Operator:
        return gram(self.wide_L)

    @functools.cached_property
    def lengths(self) -> Vectors:
        return self.wide_L.lengths(0) + self.wide_L.backend.tiny

    @functools.cached_property
    def condition(self) -> float:
        """About the largest condition number of LᵀL for columns of length 1; infinite or NaN if it is singular."""
        wide = self.wide_M.backend
        G = self.wide_M.dense()
        inverse = wide.solve(G, wide.xp.broadcast_to(wide.eye(G.shape[-1]), G.shape))
        return float(wide.read(wide.largest_entry(inverse * self.lengths * self.lengths.mT)).max())

    @functools.cached_property
    def M(self) -> Operator:
        backend = self.backend
        return self.wide_M if backend is self.wide_M.backend else Dense(backend, backend.cast(self.wide_M.dense()))

    def check_entries(self) -> None:
        self.L.check_products()

    @property
    def has_gram(self) -> bool:
        return "wide_M" in vars(self)

    def product(self, z: Vectors) -> Vectors:
        return self.M.matvec(z) if self.has_gram else kernels.gram_product(self.L, z)

    def jacobi(self, r: Vectors) -> Vectors:
        return r / self._gram_diagonal

    @functools.cached_property
    def _gram_diagonal(self) -> Vectors:
        squares = self.backend.cast(self.lengths**2)
        return self.backend.xp.where(squares > 0, squares, 1.0)

    @functools.cached_property
    def curvature_bounds(self) -> Vectors:
        return gram_bounds(self.L, self.magnitudes, self.L.backend.cast(self.lengths))

    @functools.cached_property
    def magnitudes(self) -> Operator:
        return self.L.magnitudes()

    def select(self, members: Members) -> Self:
        if members.batch[0] == 1:
            return self
        part = type(self)(L=self.L.select(members))
        part.condition = self.condition  # so that the part keeps the whole's precision
        return part


@dataclasses.dataclass(eq=False, kw_only=True)
class GivenNNLS(AsGiven):
    system: GivenFit
    c: Vectors
    c_norm: Vectors
    wide_b: Vectors
    _fit: Fit | None = dataclasses.field(default=None, init=False)  # the last

    @classmethod
    def pose(cls, system: GivenFit, given: Backend, c: Vectors, bounds: Bounds, tolerances: Tolerances) -> Self:
        wide = given.widest
        backend = system.backend
        wide_c = wide.cast(c)
        wide_b = wide.cast(system.wide_L.rmatvec(system.wide_L.backend.cast(wide_c)))
        c_norm = wide.norm(wide_c) + wide.tiny
        reference = wide.read(c_norm)
        return cls(
            system=system,
            given=given,
            c=c,
            c_norm=c_norm,
            b=backend.cast(wide_b),
            wide_b=wide_b,
            bounds=bounds._replace(lower=backend.cast(bounds.lower), upper=backend.cast(bounds.upper)),
            unit=system.one,
            w_unit=system.one,
            tolerances=tolerances,
            reference=reference,
            tolerance=tolerances.relative_to(reference, wide.tiny),
        )

    def _measure(self, z: Vectors, is_zero: bool = False) -> tuple[Vectors, Report]:
        system = self.system
        wide = self.given.widest
        wide_L = system.wide_L
        wide_z = wide_L.backend.cast(z)
        if is_zero:
            r = -self.c
            gradient = -self.wide_b
        elif system.has_gram:
            r = system.L.matvec(z) - self.c
            gradient = system.wide_M.matvec(wide_z) - self.wide_b
        else:
            r = wide_L.matvec(wide_z) - self.c
            gradient = wide.cast(wide_L.rmatvec(r))
        excess = self.bounds.excess(wide, z, gradient)
        optimality = wide.xp.max(excess / system.lengths, axis=-1, keepdims=True) / self.c_norm
        self._fit = Fit(z, r, excess)
        both = wide.read(wide.xp.stack([wide.cast(wide.norm(r)), optimality])).reshape(2, -1)  # one wait
        return gradient, Report(both[0], both[1].clip(min=0))

    def error(self, x: Vectors) -> Numbers:
        return self._at(x)[2].extra

    def passes(self, x: Vectors) -> Mask:
        self._at(x)
        assert self._fit is not None
        system = self.system
        return regression.quick_test(system.magnitudes, system.lengths, self.c, self.c_norm, self._fit, self.tolerances)

    def opening(self, x: Vectors) -> Vectors:
        """Pivoting needs only the sign of a step along w. To other methods its size matters, and that has units."""
        return super().opening(x) if self.system.has_gram else x

    def descent(self, z: Vectors) -> Vectors:
        return kernels.misfit_descent(self.system.L, self.c, z)

    @property
    def error_weights(self) -> Vectors:
        return self.backend.narrow(1 / (self.system.lengths * self.c_norm))
