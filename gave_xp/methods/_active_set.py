"""Proximal active-set steps, which put entries exactly on their bounds and give all the digits.

On a degenerate problem the system of an active set is singular. Newton's step may then land on any of its solutions,
most of which break other bounds. A proximal step lands on one that is near its start.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._linear import (
    LDL,
    GeneralSystems,
    NormalForm,
    NormalSystems,
    QuasiDefiniteSystems,
    ShiftedSystems,
    ordered,
)
from .._operators import Operator
from .._problems import Complementarity, Problem
from .._types import Mask, Numbers, Vectors
from ._base import Method, Run, Step

_MOST_SOLVES = 4  # on one factorisation, each from the true residual
_GAIN = 0.1  # a solve that leaves more than this share of the residual is the last
_SOLVE_RTOL = 1e-8  # so that two solves give all the digits
_CONSISTENT = 1e4  # a system whose residual stays at more roundings than this has no solution


@contextlib.contextmanager
def shifted_systems(
    problem: Complementarity, refines: bool = True, eliminates: bool = False
) -> Iterator[ShiftedSystems]:
    """The problem's linear systems. A symbolic factorisation is lent to one solve at a time, and kept for the next."""
    traits = problem.traits
    if eliminates:
        yield _normal_systems(problem)
        return
    form = traits.symmetric_form if problem.batch == (1, 1) else None
    if form is None:
        yield GeneralSystems(problem.M, problem.pencil)
    elif not traits.fill.is_affordable(problem.backend):
        yield QuasiDefiniteSystems(problem.backend, form, traits.fill, None, refines)
    else:
        idle: list[LDL | None] = problem.system.kept("idle LDL", list)
        try:
            ldl = idle.pop()
        except IndexError:
            ldl = ordered(form)
        try:
            if ldl is None:
                yield GeneralSystems(problem.M, problem.pencil)
            else:
                yield QuasiDefiniteSystems(problem.backend, form, traits.fill, ldl, refines)
        finally:
            idle.append(ldl)


def _normal_systems(problem: Complementarity) -> NormalSystems:
    """In units in which the largest violation at the point nearest to 0 is 1."""
    unknowns = problem.traits.unknowns
    assert unknowns is not None
    form = problem.system.kept("normal form", lambda: NormalForm.of(problem.M, unknowns))
    wide = form.M.backend
    nearest = problem.clip(problem.backend.xp.zeros_like(problem.b))
    violation = problem.bounds.violation(problem.backend, nearest, problem.M.matvec(nearest) - problem.b)
    drive = wide.max_abs(wide.cast(violation) * form.scale)
    return NormalSystems(form, wide.xp.where(drive > 0, drive, 1.0))


def solve_free_rows(
    M: Operator, b: Vectors, systems: ShiftedSystems, z: Vectors, free: Vectors, active: Mask
) -> tuple[Vectors, Vectors, Mask]:
    """A point near z with w = Mz − b = 0 where `free` is 1, and z unchanged elsewhere.

    Also returns its w, and the members for which there seems to be such a point.
    """
    backend = M.backend

    def measured(z: Vectors) -> tuple[Vectors, Vectors, Numbers, Numbers]:
        """w, its free rows in the systems' units, their norm, and the rounding of z."""
        w = M.matvec(z) - b
        r = weights * w
        both = backend.xp.stack([backend.norm(r), backend.max_abs(z / systems.x_unit)])
        norm, largest = backend.read(both).reshape(2, -1)  # one wait
        return w, r, norm, backend.eps * largest

    weights = free / systems.w_unit
    solve = systems.factor(None, free, z / systems.x_unit, active)
    w, r, norm, floor = measured(z)
    consistent_below = np.maximum(_SOLVE_RTOL * norm, _CONSISTENT * floor)
    for _ in range(_MOST_SOLVES):
        active = active & (norm > floor)
        if not active.any():
            break
        z = where(backend, active, z - systems.x_unit * solve(r, np.maximum(_SOLVE_RTOL * norm, floor)), z)
        previous = norm
        w, r, norm, floor = measured(z)
        active = active & (norm < _GAIN * previous)
    return z, w, norm <= consistent_below


def active_set_step(
    problem: Complementarity, systems: ShiftedSystems, x: Vectors, active: Mask
) -> tuple[Vectors, Mask]:
    """Solve the system of the piece that x lies on, from the point of x. Also says for which members it could."""
    backend = systems.M.backend
    M = problem.M
    if backend.bits != M.backend.bits:
        M = problem.system.kept("wide M", lambda: problem.M.entrywise(backend.cast, backend))
    free, b, z = (backend.cast(vectors) for vectors in (problem.inside(x), problem.b, problem.clip(x)))
    z, w, is_consistent = solve_free_rows(M, b, systems, z, free, active)
    return where(backend, active, problem.backend.cast(z - (1 - free) * w), x), is_consistent


@dataclasses.dataclass(frozen=True)
class ActiveSet(Method):
    """Proximal active-set steps from a point that is near a solution."""

    eliminates: bool = False

    name = "interior-point"  # whose work it finishes

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        with shifted_systems(problem, eliminates=self.eliminates) as systems:
            while True:
                x, _ = active_set_step(problem, systems, x, run.active)
                yield Step(x)
