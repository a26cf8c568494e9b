"""Least squares with bounds or with a penalty: solved on LᵀL, and verified on L itself."""

import dataclasses
from typing import Any, Self

import numpy as np

from .._backends import Backend
from .._batch import spread
from .._bounds import Bounds
from .._kernels import choose as kernels
from .._linear import Jacobian, woodbury
from .._types import Mask, Numbers, Vectors
from .._verify import Fit, RegressionTest, Tolerances, Verdict
from .._verify.base import all_rows
from . import steering
from .base import Problem, Report, Rescaled
from .complementarity import Complementarity
from .regression_system import RegressionSystem, RidgeSystem
from .scaling import power_of_two
from .steering import FAR_OFF


@dataclasses.dataclass(eq=False, kw_only=True)
class Regression(Problem):
    system: RegressionSystem
    given: Backend
    c: Vectors
    c_unit: Vectors  # the caller's c is this one's times `c_unit`
    w_unit: Vectors  # the same for the gradient
    test: RegressionTest
    aims_at_rounding: bool = False  # whether `error` asks for all the digits
    _fitted: tuple[Vectors, Fit] | None = dataclasses.field(default=None, init=False)  # the last x
    _judged: tuple[Vectors, Verdict] | None = dataclasses.field(default=None, init=False)

    @staticmethod
    def _fields(
        system: RegressionSystem, given: Backend, c: Vectors, target: Vectors, tolerances: Tolerances
    ) -> dict[str, Any]:
        """With each block's `target`, which is what its fit must make up for, scaled to about 1."""
        backend = system.backend
        blocks = system.blocks
        c_unit = power_of_two(backend, blocks.largest(target, blocks.rows, blocks.rows))
        size = power_of_two(backend, blocks.largest(target, blocks.rows, blocks.columns))
        reference = _length(backend, target)
        c = c / c_unit
        full_scale = system.lengths * (spread(backend, np.where(reference > 0, reference, 1.0), c) / size)
        atol_share = Tolerances(0.0, tolerances.atol).relative_to(reference, given.tiny)
        test = RegressionTest(
            system=system,
            given=given,
            c=c,
            rtol=tolerances.rtol,
            full_scale=full_scale,
            atol=spread(backend, atol_share.clip(max=backend.huge**0.5), c) * full_scale,
        )
        return {
            "system": system,
            "given": given,
            "c": c,
            "b": system.L.rmatvec(c),
            "unit": system.x_unit * size,
            "c_unit": c_unit,
            "w_unit": size / system.x_unit,
            "test": test,
            "reference": reference,
            "tolerance": tolerances.relative_to(reference, given.tiny),
        }

    def _fit_of(self, z: Vectors, r: Vectors, gradient: Vectors) -> Fit:
        """With what the bounds or the penalty leave of the misfit's gradient."""
        raise NotImplementedError

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        raise NotImplementedError

    def _in_callers_units(self, z: Vectors) -> Vectors:
        """A unit may have overflowed, and then no x passes. But 0 is still 0."""
        return self.given.narrow(self.backend.xp.where(z == 0, z, z * self.unit))

    def from_solution(self, z: Vectors) -> Vectors:
        """The iterate that stands for z."""
        return z

    def _fit(self, x: Vectors) -> Fit:
        """Of the answer that the caller gets."""
        if self._fitted is None or self._fitted[0] is not x:
            L = self.system.L
            z = self.backend.cast(self.answer(x)) / self.unit
            r = L.matvec(z) - self.c
            self._fitted = x, self._fit_of(z, r, L.rmatvec(r))
        return self._fitted[1]

    def _verdict(self, x: Vectors) -> Verdict:
        if self._judged is None or self._judged[0] is not x:
            self._judged = x, self.test.judge(self._fit(x))
        return self._judged[1]

    def passes(self, x: Vectors) -> Mask:
        return self._verdict(x).passes(self.backend)

    def _optimality(self, violation: Vectors) -> Numbers:
        return steering.worst(self.backend, violation, self.test.full_scale)

    def error(self, x: Vectors) -> Numbers:
        optimality = self._optimality(self._violation_by_gram(x))
        is_near = optimality <= FAR_OFF * self.tolerance
        if not is_near.any():
            return optimality
        verdict = self._verdict(x)
        shortfall = steering.shortfall(self.backend, verdict, self.aims_at_rounding)
        return np.where(
            is_near, np.maximum(self._optimality(verdict.violation), shortfall * self.tolerance), optimality
        )

    def is_at_rounding(self, x: Vectors) -> Mask:
        violation, limit, rounding = self._verdict(x)
        return all_rows(self.backend, violation <= self.backend.xp.maximum(limit, rounding))

    def stricter(self, x: Vectors) -> Rescaled | None:
        strict = dataclasses.replace(self, aims_at_rounding=True)
        strict._fitted = self._fitted
        strict._judged = self._judged
        return Rescaled(strict)

    def badness(self, x: Vectors) -> Numbers:
        """The root of twice the objective."""
        fit = self._fit(x)
        misfit = _length(self.backend, fit.r * self.c_unit)
        if fit.curvature is None:
            return misfit
        return np.hypot(misfit, _length(self.backend, fit.curvature**0.5 * fit.z * (self.unit / self.system.x_unit)))

    def report(self, x: Vectors) -> Report:
        fit = self._fit(x)
        return Report(_length(self.backend, fit.r * self.c_unit), self._optimality(fit.violation))


@dataclasses.dataclass(eq=False, kw_only=True)
class BoundedRegression(Regression, Complementarity):
    """The LCP with M = LᵀL and q = −Lᵀc."""

    system: RegressionSystem

    @classmethod
    def pose(cls, system: RegressionSystem, given: Backend, c: Vectors, bounds: Bounds, tolerances: Tolerances) -> Self:
        backend = system.backend
        c = target = backend.cast(c)
        if not bounds.are_standard:  # bounds that keep x from 0 drive the problem too
            zero = backend.full((*c.shape[:2], system.L.shape[1]), 0)
            nearest = bounds.in_units(backend, system.x_unit).clip(backend, zero)
            target = backend.xp.maximum(abs(c), abs(system.L.matvec(nearest)))
        fields = cls._fields(system, given, c, target, tolerances)
        return cls(bounds=bounds.in_units(backend, fields["unit"]), **fields)

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        return super().start(_unless_idle(self, x0) if may_move and self.bounds.are_standard else x0)

    def answer(self, x: Vectors) -> Vectors:
        return self._in_callers_units(self.clip(x))

    def descent(self, z: Vectors) -> Vectors:
        system = self.system
        return system.M.residual(self.b, z) if system.has_smaller_gram else kernels.misfit_descent(system.L, self.c, z)

    @property
    def error_weights(self) -> Vectors:
        return 1 / self.test.full_scale

    def _fit_of(self, z: Vectors, r: Vectors, gradient: Vectors) -> Fit:
        return Fit(z, r, self.bounds.violation(self.backend, z, gradient), bounds=self.bounds)

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        return self.bounds.violation(self.backend, *self.point(x))

    def limits(self, z: Vectors, is_near: bool) -> Vectors:
        return spread(self.backend, self.goal, z) * self.test.full_scale / (FAR_OFF if is_near else 1)

    def from_solution(self, z: Vectors) -> Vectors:
        return self.at_feasible(self.clip(z))


@dataclasses.dataclass(eq=False, kw_only=True)
class Ridge(Regression):
    """The residual takes λ or μ by x's sign, since their sum can lose the smaller."""

    system: RidgeSystem

    @classmethod
    def pose(cls, system: RidgeSystem, given: Backend, c: Vectors, tolerances: Tolerances) -> Self:
        c = system.backend.cast(c)
        return cls(**cls._fields(system, given, c, c, tolerances))

    def curvature(self, x: Vectors) -> Vectors:
        """The second derivative of the penalty."""
        return 2 * self.backend.xp.where(x >= 0, self.system.lam, self.system.mu)

    def _residual(self, x: Vectors) -> Vectors:
        return self.system.product(x) + self.curvature(x) * x - self.b

    def jacobian(self, x: Vectors) -> Jacobian:
        return Jacobian(*self.matrices, self.backend.xp.ones_like(x), self.curvature(x), symmetric=True)

    def newton_point(self, x: Vectors, active: Mask, rtol: float) -> Vectors:
        if self.system.uses_woodbury:
            return woodbury.solve(self.system.L, self.curvature(x), self.c, active)
        return super().newton_point(x, active, rtol)

    def start(self, x0: Vectors | None, may_move: bool = False) -> Vectors:
        x0 = _unless_idle(self, x0) if may_move else x0
        return self.backend.full(self.b.shape, 0) if x0 is None else x0 / self.unit

    def answer(self, x: Vectors) -> Vectors:
        return self._in_callers_units(x)

    def _fit_of(self, z: Vectors, r: Vectors, gradient: Vectors) -> Fit:
        curvature = self.curvature(z)
        return Fit(z, r, abs(gradient + curvature * z), curvature=curvature)

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        return abs(self.residual(x))


def _unless_idle(problem: Regression, x0: Vectors | None) -> Vectors | None:
    """x0, with zeros in each block whose Lᵀc is zero. They solve it exactly, which no iteration would."""
    if x0 is None:
        return None
    return problem.backend.xp.where(problem.system.blocks.largest_entry(problem.b) > 0, x0, 0.0)


def _length(backend: Backend, vectors: Vectors) -> Numbers:
    """Euclidean lengths whose squares may be out of range."""
    size = backend.max_abs(vectors) + backend.tiny
    return backend.read(backend.norm(vectors / size)) * backend.read(size)
