"""Least squares with bounds or with a penalty: solved on LᵀL, and verified on L itself."""

import dataclasses
import sys
from typing import Any, Self

import numpy as np

from .._backends import Backend
from .._batch import Members, spread
from .._kernels import choose as kernels
from .._linear import Jacobian, woodbury
from .._linear.bounded import bounded_least_squares
from .._linear.penalised import penalised_least_squares
from .._types import HostArray, Mask, Numbers, Vectors
from .base import Problem, Rescaled, Tolerances
from .complementarity import Bounds, Complementarity
from .regression_system import RegressionSystem, RidgeSystem
from .regression_verdict import Fit, RegressionVerdict
from .scaling import power_of_two
from .verdict import FAR_OFF


@dataclasses.dataclass(eq=False)
class _Solutions:
    """Answers by QR, for the members that have needed one. A part of the batch shares them with the whole."""

    by_member: dict[int, HostArray]
    members: HostArray  # the position of each in the whole batch

    def select(self, members: Members) -> "_Solutions":
        return _Solutions(self.by_member, self.members[members.positions])


@dataclasses.dataclass(eq=False, kw_only=True)
class Regression(Problem):
    system: RegressionSystem
    given: Backend
    c: Vectors
    c_unit: Vectors  # the caller's c is this one's times `c_unit`
    w_unit: Vectors  # the same for the gradient
    verdict: RegressionVerdict
    exact: _Solutions

    _judged: tuple[Vectors, Fit, Numbers] | None = dataclasses.field(default=None, init=False)

    @staticmethod
    def _fields(
        system: RegressionSystem, given: Backend, c: Vectors, pull: Vectors, tolerances: Tolerances
    ) -> dict[str, Any]:
        """With each block's `pull`, which is what its fit must make up for, scaled to about 1."""
        backend = system.backend
        blocks = system.blocks
        c_unit = power_of_two(backend, blocks.largest(pull, blocks.rows, blocks.rows))
        size = power_of_two(backend, blocks.largest(pull, blocks.rows, blocks.columns))
        reference = _length(backend, pull)
        c = c / c_unit
        steering = RegressionVerdict.steering(tolerances)
        verdict = RegressionVerdict(
            backend=backend,
            given=given,
            tolerances=steering,
            tolerance=steering.relative_to(reference, given.tiny),
            system=system,
            c=c,
            full_scale=system.lengths * (spread(backend, np.where(reference > 0, reference, 1.0), c) / size),
        )
        return {
            "system": system,
            "given": given,
            "c": c,
            "b": system.L.rmatvec(c),
            "unit": system.x_unit * size,
            "c_unit": c_unit,
            "w_unit": size / system.x_unit,
            "verdict": verdict,
            "exact": _Solutions({}, np.arange(reference.size)),
            "reference": reference,
            "tolerance": tolerances.relative_to(reference, given.tiny),
        }

    def _violation(self, z: Vectors, gradient: Vectors) -> tuple[Vectors, Vectors | None]:
        """What the bounds or the penalty leave of the misfit's gradient, and the size of the penalty's part."""
        raise NotImplementedError

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        raise NotImplementedError

    def _solve_member_by_qr(self, fused: bool) -> HostArray:
        """The z of a problem with one member."""
        raise NotImplementedError

    def from_solution(self, z: Vectors) -> Vectors:
        """The iterate that stands for z."""
        return z

    def solve_by_qr(self, wanted: Mask, fused: bool = True) -> Vectors:
        """The z of the wanted members, by an active-set method on L itself and on the host. The others get zeros."""
        z = np.zeros((wanted.size, self.shape[1]))
        for k in np.flatnonzero(wanted):
            key = int(self.exact.members[k])
            if key not in self.exact.by_member:
                member = self.select(Members(self.backend, self.batch, np.array([k])))
                self.exact.by_member[key] = member._solve_member_by_qr(fused)
            z[k] = self.exact.by_member[key]
        return self.backend.put(z.reshape(self.b.shape))

    def _on_host(self, *arrays: Any) -> list[HostArray]:
        return [self.backend.get(array)[0].astype(np.float64) for array in arrays]

    def error(self, x: Vectors) -> Numbers:
        optimality = self.verdict.optimality(self._violation_by_gram(x))
        is_near = optimality <= FAR_OFF * self.verdict.tolerance
        return np.where(is_near, self.verified_error(x), optimality) if is_near.any() else optimality

    def _judge(self, x: Vectors) -> tuple[Fit, Numbers]:
        """The fit of the answer that the caller gets, and its error."""
        if self._judged is None or self._judged[0] is not x:
            L = self.system.L
            z = self.backend.cast(self.answer(x)) / self.unit
            r = L.matvec(z) - self.c
            fit = Fit(z, r, *self._violation(z, L.rmatvec(r)))
            atol_share = Tolerances(0.0, self.verdict.tolerances.atol).relative_to(self.reference, self.given.tiny)
            self._judged = x, fit, self.verdict.error(fit, self.solve_by_qr, spread(self.backend, atol_share, z))
        return self._judged[1:]

    def verified_error(self, x: Vectors) -> Numbers:
        return self._judge(x)[1]

    def is_at_rounding(self, x: Vectors) -> Mask:
        """Whether all that x lacks is the proof by QR, which no further step can give."""
        lenient = dataclasses.replace(self, verdict=dataclasses.replace(self.verdict, demands_proof=False))
        return lenient.verified_error(x) <= self.tolerance

    def stricter(self, x: Vectors) -> Rescaled | None:
        return Rescaled(dataclasses.replace(self, verdict=dataclasses.replace(self.verdict, to_rounding=True)))

    def report(self, x: Vectors, error: Numbers) -> dict[str, Any]:
        fit = self._judge(x)[0]
        residual_norm = _length(self.backend, fit.r * self.c_unit)
        return {"residual_norm": residual_norm, "optimality": self.verdict.optimality(fit.violation)}


@dataclasses.dataclass(eq=False, kw_only=True)
class BoundedRegression(Regression, Complementarity):
    """The LCP with M = LᵀL and q = −Lᵀc."""

    system: RegressionSystem

    @classmethod
    def pose(cls, system: RegressionSystem, given: Backend, c: Vectors, bounds: Bounds, tolerances: Tolerances) -> Self:
        backend = system.backend
        c = pull = backend.cast(c)
        if not bounds.are_standard:  # bounds that keep x from 0 drive the problem too
            zero = backend.full((*c.shape[:2], system.L.shape[1]), 0)
            nearest = bounds.in_units(backend, system.x_unit).clip(backend, zero)
            pull = backend.xp.maximum(abs(c), abs(system.L.matvec(nearest)))
        fields = cls._fields(system, given, c, pull, tolerances)
        return cls(bounds=bounds.in_units(backend, fields["unit"]), **fields)

    def guess(self, x0: Vectors | None) -> Vectors:
        return super().guess(_unless_idle(self, x0) if self.bounds.are_standard else x0)

    def _violation(self, z: Vectors, gradient: Vectors) -> tuple[Vectors, None]:
        return self.bounds.violation(self.backend, z, gradient), None

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        return self.bounds.violation(self.backend, *self.point(x))

    def limits(self, z: Vectors, is_near: bool) -> Vectors:
        return spread(self.backend, self.goal, z) * self.verdict.full_scale / (FAR_OFF if is_near else 1)

    def from_solution(self, z: Vectors) -> Vectors:
        return self.at_feasible(self.clip(z))

    def _solve_member_by_qr(self, fused: bool) -> HostArray:
        L, c, lower, upper = self._on_host(self.system.L.dense(), self.c, self.lower, self.upper)
        vectors = c[0], lower[0], upper[0]
        # With other bounds than 0 and ∞, SciPy factorises anew at every step, and is a hundred times slower.
        if fused and not self.bounds.are_standard and (twin := kernels.nnls_solver(L, 1, 0)):
            answer = twin.solve(*vectors, None, self.verdict.tolerances.rtol, 0.0, sys.maxsize, False)
            if answer.solved:
                return answer.x
            if np.isfinite(answer.x).all():
                return bounded_least_squares(L, *vectors, guess=answer.x)
        return bounded_least_squares(L, *vectors)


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
        return self.system.M.matvec(x) + self.curvature(x) * x - self.b

    def jacobian(self, x: Vectors) -> Jacobian:
        return Jacobian(*self.matrices, self.backend.xp.ones_like(x), self.curvature(x), symmetric=True)

    def newton_point(self, x: Vectors, active: Mask, rtol: float) -> Vectors:
        if self.system.uses_woodbury:
            return woodbury.solve(self.system.L, self.curvature(x), self.c, active)
        return super().newton_point(x, active, rtol)

    def start(self, x0: Vectors | None) -> Vectors:
        x0 = _unless_idle(self, x0)
        return self.backend.full(self.b.shape, 0) if x0 is None else x0 / self.unit

    def answer(self, x: Vectors) -> Vectors:
        return self.given.narrow(x * self.unit)

    def _violation(self, z: Vectors, gradient: Vectors) -> tuple[Vectors, Vectors]:
        penalty = self.curvature(z) * z
        return abs(gradient + penalty), abs(penalty)

    def _violation_by_gram(self, x: Vectors) -> Vectors:
        return abs(self.residual(x))

    def _solve_member_by_qr(self, fused: bool) -> HostArray:
        L, c, lam, mu = self._on_host(self.system.L.dense(), self.c, self.system.lam, self.system.mu)
        return penalised_least_squares(L, c[0], lam[0], mu[0])


def _unless_idle(problem: Regression, x0: Vectors | None) -> Vectors | None:
    """x0, with zeros in each block whose Lᵀc is zero. They solve it exactly, which no iteration would."""
    if x0 is None:
        return None
    return problem.backend.xp.where(problem.system.blocks.largest_entry(problem.b) > 0, x0, 0.0)


def _length(backend: Backend, vectors: Vectors) -> Numbers:
    """Euclidean lengths whose squares may be out of range."""
    size = backend.max_abs(vectors) + backend.tiny
    return backend.read(backend.norm(vectors / size)) * backend.read(size)
