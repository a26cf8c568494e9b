"""Small members of a batch may be taken through a whole iteration at once, if the kernel table has a twin of it."""

import dataclasses
import functools
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._bounds import Bounds
from .._kernels import choose as kernels
from .._kernels.small import Iteration, SmallProblems
from .._problems import Complementarity, EquationSystem, Gave, Problem
from .._problems.system import StoredSystem
from .._types import Vectors
from .._verify.base import ROUNDINGS
from ._base import Method, Run, Step


def at_once(
    method: Method, iteration: Iteration, problem: Problem, x: Vectors, run: Run
) -> Generator[Step, None, Vectors]:
    """Yield the members that a twin finishes as one step, and return the point from which the method goes on.

    The driver checks that step like any other, so only the array-API code ever calls a member solved.
    """
    if run.watched:  # a callback is to see every step
        return x
    if isinstance(problem, Complementarity):
        problems = SmallProblems(*problem.matrices, problem.b, (problem.lower, problem.upper))
        goal = np.full(run.active.size, ROUNDINGS * problem.backend.eps)  # its tolerance is not on ‖r‖
    elif isinstance(problem, Gave) and problem.is_plain:
        problems = SmallProblems(*problem.matrices, problem.b)
        goal = problem.goal
    else:
        return x

    twin = kernels.whole_iteration(iteration, problems, functools.partial(iterates, method))
    if twin is None:
        return x
    end, steps = twin(x, goal, int(min(run.left, tuning.FUSED_MEMBER_STEPS)))
    if not steps.any():
        return x
    yield Step(end, steps)
    return end


def iterates(method: Any, problems: SmallProblems, x: Vectors) -> Iterator[Vectors]:
    """The method's own iterates, against which its twin is tried."""
    backend = problems.A.backend
    ones = np.ones(x.shape[0] * x.shape[1])
    unit = backend.full((1, 1, 1), 1)
    problem: Problem = Gave(
        system=EquationSystem(A=problems.A, B=problems.B), b=problems.b, unit=unit, tolerance=ones, reference=ones
    )
    if problems.bounds is not None:
        problem = Complementarity(
            system=StoredSystem(M=problems.A),
            b=problems.b,
            bounds=Bounds(*problems.bounds, are_standard=False, has_upper=True),
            unit=unit,
            w_unit=unit,
            given=backend,
            tolerance=ones,
            reference=ones,
        )
    run = Run(seed=0, watched=False, has_guess=False)
    run.active = ones > 0
    run.left = np.inf
    return (step.x for step in dataclasses.replace(method, fused=False).iterate(problem, x, run))
