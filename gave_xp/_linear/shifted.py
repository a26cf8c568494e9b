"""The systems (M + D)d = r of interior-point and active-set methods, in which only the diagonal D ≥ 0 changes.

M may be singular, so each is solved with a small proximal term, which keeps d short where the system leaves it open.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend
from .._operators import Operator, Sparse
from .._types import HostArray, Mask, Numbers, Vectors
from .fill import Fill
from .host_krylov import norm, refined
from .jacobian import Jacobian
from .quasi_definite import LDL, SchurComplement
from .symmetric_form import SymmetricForm

# It takes r and, for each member, a norm of the residual that is small enough; or None if the solves are direct.
ShiftedSolve = Callable[[Vectors, Numbers | None], Vectors]

_KRYLOV_RTOL = 1e-8  # the systems grow ill-conditioned as an interior point nears the bounds
_PIVOTED_RIDGE = 1e-13  # LU pivots, so it needs only a matrix that is regular

# LDLᵀ does not pivot, so a small ridge makes its rounding large, while a large one biases a solve. Refinement takes
# out either if it is moderate. The ridge starts at √ε, and moves away from whichever of the two has the upper hand.
_FIRST_RIDGE = 1e-8
_LEAST_RIDGE = 1e-12
_MOST_RIDGE = 1e-6
_RIDGE_STEP = 10
_BROKEN_DOWN = 0.1  # rounding that is this share of r is beyond refinement
_ATTAINABLE = 1e-13  # a residual that is this share of r is rounding, whatever the ridge
_MOST_IMBALANCE = 100  # the factor by which an entry's ridge may differ from the rest, for each of two reasons
_DECOUPLED = 1e14  # a row with such a D is solved by a division, and its rounding would hide all other residuals
_HELD = 1e60  # on the diagonal, it holds an entry still and leaves the pattern as it is


class ShiftedSystems(Protocol):
    """They are in units of their own: `M` is the problem's matrix with x in `x_unit` and w in `w_unit`."""

    M: Operator
    x_unit: Vectors
    w_unit: Vectors
    correctors: int  # how many more solves are worth trying, to save a factorisation
    is_direct: bool  # whether a solve is as good as it can be at once, and needs no goal

    def factor(self, D: Vectors | None, movable: Vectors, near: Vectors, active: Mask) -> ShiftedSolve:
        """Solves on the entries where `movable` is 1, for a step from the point `near`. They last to the next call.

        Without D, the system is that of an active set, and may have no solution.
        """
        ...


class GeneralSystems:
    """For any matrix, batch and device, by the solver that its Jacobians use."""

    correctors = 0
    is_direct = True

    def __init__(self, M: Operator, pencil: Callable[[Vectors, Vectors], Jacobian]) -> None:
        self.M = M
        self.x_unit = self.w_unit = M.backend.full((1, 1, 1), 1)
        self._pencil = pencil

    def factor(self, D: Vectors | None, movable: Vectors, near: Vectors, active: Mask) -> ShiftedSolve:
        if D is None:
            D = 0 * movable
        ridge = max(_PIVOTED_RIDGE, 10 * self.M.backend.eps)
        # D grows without limit at an active bound, so the columns are scaled. A held entry gets a unit column.
        scale = movable / (1 + D)
        solve = self._pencil(scale, 1 - movable + scale * (D + ridge)).factored(active, _KRYLOV_RTOL)
        return lambda r, _: scale * solve(movable * r)


class QuasiDefiniteSystems:
    """For one member, whose matrix has a symmetric form. Where LDLᵀ is costly, conjugate gradients go first."""

    correctors = 2  # more save steps but no time
    is_direct = False

    def __init__(self, backend: Backend, form: SymmetricForm, fill: Fill, ldl: LDL | None, refines: bool) -> None:
        """`ldl` is None if its factors are not affordable. Unless it `refines`, solves keep the bias of the ridge."""
        self.M: Operator = Sparse(backend, form.matrix)
        self.x_unit = backend.put(form.x_unit[None, None])
        self.w_unit = backend.put(form.w_unit[None, None])
        self.form = form
        self.refines = refines
        self._ridge = _FIRST_RIDGE
        self._ldl = ldl
        steps = tuning.krylov_steps(fill.flops, form.matrix.nnz, can_factor=ldl is not None)
        self._schur = SchurComplement(form, steps) if steps else None
        if steps:
            self.correctors = 0  # a solve then costs far more than its set-up

    def factor(self, D: Vectors | None, movable: Vectors, near: Vectors, active: Mask) -> ShiftedSolve:
        backend = self.M.backend
        added = 0.0 if D is None else backend.get(D)[0, 0]
        shares = _shares_of_ridge(self.form, backend.get(near)[0, 0])
        system = _RegularisedSystem(self, added, backend.get(movable)[0, 0], shares, self._ridge)

        def solve(r: Vectors, goal: Numbers | None) -> Vectors:
            assert goal is not None
            d = system.solve(backend.get(r)[0, 0], goal.item())
            if D is not None:  # an inconsistent system says nothing of the ridge that the next one needs
                self._ridge = system.next_ridge
            return backend.put(d[None, None])

        return solve

    @property
    def solver(self) -> LDL | SchurComplement:
        if self._ldl is not None and (self._schur is None or self._schur.has_failed):
            return self._ldl
        assert self._schur is not None
        return self._schur


class _RegularisedSystem:
    """One matrix M + D on the movable entries, and the factors of that plus a ridge."""

    def __init__(
        self, systems: QuasiDefiniteSystems, D: HostArray | float, movable: HostArray, shares: HostArray, ridge: float
    ) -> None:
        self._systems = systems
        self._D = D
        self._movable = movable
        self._watched = movable * (D < _DECOUPLED)
        self._shares = shares
        self._factor(ridge)

    def _factor(self, ridge: float) -> None:
        self._ridge = self.next_ridge = ridge
        self._solver = self._systems.solver
        self._approximate = self._solver.factor(np.where(self._movable > 0, self._D + ridge * self._shares, _HELD))

    def _matvec(self, d: HostArray) -> HostArray:
        return self._watched * (self._systems.form.matrix @ d + self._D * d)

    def solve(self, r: HostArray, goal: float) -> HostArray:
        r = self._movable * r
        while True:
            d, is_sound = self._attempt(r, goal)
            if isinstance(self._solver, SchurComplement) and not is_sound:
                self._solver.has_failed |= not self._solver.is_exact
            if self._solver is not self._systems.solver:
                self._factor(self._ridge)
            elif is_sound or self._ridge >= _MOST_RIDGE or isinstance(self._solver, SchurComplement):
                return self._movable * d
            else:
                self._factor(self._ridge * _RIDGE_STEP)

    def _attempt(self, r: HostArray, goal: float) -> tuple[HostArray, bool]:
        """A refined solution, and whether the factors' rounding was within what refinement can mend."""
        d = self._approximate(r)
        r = self._watched * r
        left = r - self._matvec(d)
        if norm(left) <= goal or self._solver is not self._systems.solver:
            return d, True
        biases = self._ridge * self._shares * d
        bias = norm(biases)
        rounding = norm(left - biases)
        if not rounding <= _BROKEN_DOWN * norm(r):
            return d, False

        if self._systems.refines:
            d = refined(self._matvec, self._approximate, d, left, goal)
        if bias > _RIDGE_STEP * rounding:
            self.next_ridge = max(self._ridge / _RIDGE_STEP, _LEAST_RIDGE)
        if rounding < bias:
            return d, True
        return d, norm(r - self._matvec(d)) <= max(goal, rounding / _RIDGE_STEP, _ATTAINABLE * norm(r))


def _shares_of_ridge(form: SymmetricForm, point: HostArray) -> HostArray:
    """Large entries have far to move, so they get less of the ridge.

    That goes for each entry beside its kind, and for the two kinds: equilibration leaves open the ratio of the
    multipliers to the other unknowns.
    """
    shares = np.ones(point.size)
    magnitudes = abs(point)
    kinds = [magnitudes[kind] for kind in form.kinds]
    if not all(kind.any() for kind in kinds):
        return shares
    largest = [kind.max() for kind in kinds]
    for places, kind, own, other in zip(form.kinds, kinds, largest, reversed(largest), strict=True):
        of_kind = min(max(other / own, 1 / _MOST_IMBALANCE), _MOST_IMBALANCE)
        shares[places] = of_kind / (kind / kind.mean()).clip(1, _MOST_IMBALANCE)
    return shares
