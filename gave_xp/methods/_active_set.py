"""Proximal active-set steps, which put entries exactly on their bounds and give all the digits.

On a degenerate problem the system of an active set is singular. Newton's step may then land on any of its solutions,
most of which break other bounds. A proximal step lands on one that is near its start.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .._batch import where
from .._linear import LDL, GeneralSystems, QuasiDefiniteSystems, ShiftedSystems, ordered
from .._operators import Operator
from .._problems import Complementarity, Problem
from .._types import Mask, Numbers, Vectors
from ._base import Method, Run, Step

_MOST_SOLVES = 4  # on one factorisation, each from the true residual
_GAIN = 0.1  # a solve that leaves more than this share of the residual is the last
_SOLVE_RTOL = 1e-8  # so that two solves give all the digits
_CONSISTENT = 1e4  # a system whose residual stays at more roundings than this has no solution


@contextlib.contextmanager
def shifted_systems(problem: Complementarity, refines: bool = True) -> Iterator[ShiftedSystems]:
    """The problem's linear systems. A symbolic factorisation is lent to one solve at a time, and kept for the next."""
    traits = problem.traits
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


def solve_free_rows(
    M: Operator, b: Vectors, systems: ShiftedSystems, z: Vectors, free: Vectors, active: Mask
) -> tuple[Vectors, Vectors, Mask]:
    """A point near z with w = Mz − b = 0 where `free` is 1, and z unchanged elsewhere.

    Also returns its w, and the members for which there seems to be such a point.
    """
    backend = M.backend

    def rounding(z: Vectors) -> Numbers:
        return backend.eps * backend.read(backend.max_abs(z / systems.x_unit))

    solve = systems.factor(None, free, z / systems.x_unit, active)
    w = M.matvec(z) - b
    r = free * w / systems.w_unit
    norm = backend.read(backend.norm(r))
    consistent_below = np.maximum(_SOLVE_RTOL * norm, _CONSISTENT * rounding(z))
    for _ in range(_MOST_SOLVES):
        floor = rounding(z)
        active = active & (norm > floor)
        if not active.any():
            break
        z = where(backend, active, z - systems.x_unit * solve(r, np.maximum(_SOLVE_RTOL * norm, floor)), z)
        w = M.matvec(z) - b
        r = free * w / systems.w_unit
        previous = norm
        norm = backend.read(backend.norm(r))
        active = active & (norm < _GAIN * previous)
    return z, w, norm <= consistent_below


def active_set_step(
    problem: Complementarity, systems: ShiftedSystems, x: Vectors, active: Mask
) -> tuple[Vectors, Mask]:
    """Solve the system of the piece that x lies on, from the point of x. Also says for which members it could."""
    free = problem.inside(x)
    z, w, is_consistent = solve_free_rows(problem.M, problem.b, systems, problem.clip(x), free, active)
    return where(problem.backend, active, z - (1 - free) * w, x), is_consistent


@dataclasses.dataclass(frozen=True)
class ActiveSet(Method):
    """Proximal active-set steps from a point that is near a solution."""

    name = "interior-point"  # whose work it finishes

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        with shifted_systems(problem) as systems:
            while True:
                x, _ = active_set_step(problem, systems, x, run.active)
                yield Step(x)
