"""Launches small_problems.cu, which iterates on each member of a batch until it is finished."""

import ctypes
import enum
import math

import numpy as np

from ..._batch import spread
from ..._operators import Storage
from ..._types import Counts, Numbers, Vectors
from ..small import Iteration, SmallProblems
from .arguments import empty, fields, stored, view
from .driver import Launch, Module
from .first_use import Source

# Each has its own trial, so one can fail without the other.
SOURCES = {iteration: Source("small_problems.cu", (iteration.value,)) for iteration in Iteration}

_BLOW_UP = 20  # as in the guard of the array-API solvers, so that both call the same matrices singular
_ROWS_PER_WARP = 8  # in the elimination; with fewer, warps would mostly wait at its barriers
_MOST_WARPS = 8  # in a thread block; so few leave each thread all the registers that it can use


class Form(enum.IntEnum):
    """The twin of `Form` in member.cuh."""

    DENSE_B = 0
    DIAGONAL_B = 1
    COMPLEMENTARITY = 2


class _Arguments(ctypes.Structure):
    """The twin of `Batch` in member.cuh."""

    _fields_ = fields(
        views="A B b lower upper start goal end steps",
        integers="members members_per_group m n form most_steps",
        reals="singular",
    )


def _form(problems: SmallProblems) -> Form:
    if problems.bounds is not None:
        return Form.COMPLEMENTARITY
    return Form.DIAGONAL_B if problems.B.storage is Storage.DIAGONAL else Form.DENSE_B


def shared_bytes(problems: SmallProblems) -> int:
    """What `Member` in member.cuh lays out."""
    m, n = problems.A.shape
    A = m * (n | 1)
    B = A if _form(problems) is Form.DENSE_B else n
    J = n * ((n + 1) | 1)
    vectors = 2 * m + 6 * n + 1
    return (A + B + J + vectors) * problems.A.backend.bits // 8


def launch(
    module: Module, iteration: Iteration, problems: SmallProblems, start: Vectors, goal: Numbers, most_steps: int
) -> tuple[Vectors, Counts]:
    """Each member's last point and its steps. One that is not finished has its start, and 0."""
    backend = problems.A.backend
    m, n = problems.A.shape
    groups, members_per_group = start.shape[:2]
    members = groups * members_per_group
    arrays = {
        "A": stored(problems.A),
        "B": stored(problems.B),
        "b": problems.b,
        "start": start,
        "goal": spread(backend, goal, start),
        "end": empty(backend, start.shape),
        "steps": empty(backend, (groups, members_per_group, 1)),
    }
    if problems.bounds is not None:
        arrays["lower"], arrays["upper"] = problems.bounds
    arguments = _Arguments(
        **{name: view(module.gpu, array) for name, array in arrays.items()},
        members=members,
        members_per_group=members_per_group,
        m=m,
        n=n,
        form=_form(problems),
        most_steps=most_steps,
        singular=_BLOW_UP * backend.eps,
    )
    warps = min(math.ceil(n / _ROWS_PER_WARP), _MOST_WARPS)
    with module.launcher(arguments) as queue:
        queue(Launch(iteration.value, members, warps, shared_bytes(problems)))
    return arrays["end"], backend.read(arrays["steps"]).astype(np.int64)
