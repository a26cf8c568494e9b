"""The loops of a multigrid cycle. `steps` holds the smoother's step in each row, about 1 over the diagonal."""

from typing import NamedTuple

from ...._types import HostArray, Mask
from ..intrinsics import clip, upto
from ..jit import kernel
from ..rows import Rows, row_product, scalar_inner


class Box(NamedTuple):
    """The vectors of a box LCP."""

    q: HostArray
    lower: HostArray
    upper: HostArray


@scalar_inner
def _nth_row(count: int, n: int, backward: bool) -> int:
    return n - 1 - count if backward else count


@kernel
def projected_sweep(A: Rows, steps: HostArray, box: Box, x: HostArray, backward: bool) -> None:
    for count in upto(x.size):
        i = _nth_row(count, x.size, backward)
        w = row_product(A, i, x) + box.q[i]
        x[i] = clip(x[i] - steps[i] * w, box.lower[i], box.upper[i])


@kernel
def linear_sweep(A: Rows, steps: HostArray, b: HostArray, x: HostArray, backward: bool) -> None:
    """Gauss–Seidel on Ax = b, in the rows that have a step."""
    for count in upto(x.size):
        i = _nth_row(count, x.size, backward)
        if steps[i] != 0:
            x[i] += steps[i] * (b[i] - row_product(A, i, x))


@kernel
def linearise(A: Rows, box: Box, x: HostArray, is_free: Mask, defect: HostArray) -> None:
    """Find the rows strictly between their bounds, and −(Ax + q) in them. The other rows get 0."""
    for i in upto(x.size):
        is_free[i] = box.lower[i] < x[i] < box.upper[i]
        defect[i] = 0.0
        if is_free[i]:
            defect[i] = -(row_product(A, i, x) + box.q[i])


@kernel
def residual(A: Rows, is_free: Mask, b: HostArray, x: HostArray, r: HostArray) -> None:
    """r = b − Ax in the free rows, and 0 in the others."""
    for i in upto(r.size):
        r[i] = 0.0
        if is_free[i]:
            r[i] = b[i] - row_product(A, i, x)


@kernel
def add_product(A: Rows, is_free: Mask, x: HostArray, y: HostArray) -> None:
    """y += Ax in the free rows."""
    for i in upto(y.size):
        if is_free[i]:
            y[i] += row_product(A, i, x)


@kernel
def project_direction(box: Box, x: HostArray, length: float, direction: HostArray) -> None:
    """Multiply the direction by `length`, and shorten each entry so that x + direction is in the box."""
    for i in upto(x.size):
        direction[i] = clip(length * direction[i], box.lower[i] - x[i], box.upper[i] - x[i])


@kernel
def slope_and_curvature(A: Rows, defect: HostArray, direction: HostArray, unit: float) -> tuple[float, float]:
    """⟨d, defect⟩ and ⟨d, Ad⟩ for the direction d, both times `unit`."""
    slope = 0.0
    curvature = 0.0
    for i in upto(direction.size):
        if direction[i] != 0:
            slope += unit * direction[i] * defect[i]
            curvature += unit * direction[i] * row_product(A, i, direction)
    return slope, curvature


@kernel
def advance(box: Box, x: HostArray, length: float, direction: HostArray) -> None:
    for i in upto(x.size):
        x[i] = clip(x[i] + length * direction[i], box.lower[i], box.upper[i])


@kernel
def total_violation(A: Rows, steps: HostArray, box: Box, x: HostArray) -> float:
    """The 1-norm of the natural residual, in the units of x."""
    total = 0.0
    for i in upto(x.size):
        w = row_product(A, i, x) + box.q[i]
        total += abs(clip(steps[i] * w, x[i] - box.upper[i], x[i] - box.lower[i]))
    return total
