"""One factorisation of a sparse M on the host, and the entries of its inverse among a few chosen unknowns."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _clock
from .. import _tuning as tuning
from .._backends import NumPyBackend
from .._kernels import choose as kernels
from .._operators import Sparse
from .._types import HostArray, Indices
from . import superlu
from .fill import Fill
from .symmetric_form import SymmetricForm

_HOST = NumPyBackend(64)
PANEL = 32  # right-hand sides that share one pass over the factors
# Factors serve if a step of refinement changes a solution by less than this share. If M is singular, it is about 1.
_CONTRACTION = 1e-3
# M is equilibrated. A spring of 1 is then as stiff as the body, and this ridge is just clear of its rounding.
_RIDGE = 1e-11


class Halves(Protocol):
    """A solve for the columns of r, in two parts. The first is linear, so its results may be added."""

    def forward(self, r: HostArray) -> HostArray: ...

    def backward(self, half: HostArray, wanted: Indices | slice) -> HostArray: ...


class _LU:
    """SuperLU does not offer the parts, so the first does it all."""

    def __init__(self, matrix: Any) -> None:
        self._solve = superlu.factor(Sparse(_HOST, matrix))

    def forward(self, r: HostArray) -> HostArray:
        return _HOST.get(self._solve(_HOST.put(r.T))).T

    def backward(self, half: HostArray, wanted: Indices | slice) -> HostArray:
        return half[wanted]


class Factors(NamedTuple):
    """Of diag(1/w_unit) M diag(x_unit), with 1 added to the diagonal at the `springs`."""

    halves: Halves
    springs: Indices
    x_unit: HostArray
    w_unit: HostArray


def factorise(M: Any, form: SymmetricForm | None, fill: Fill, chosen: Indices) -> Factors | None:
    """With as few springs on the `chosen` unknowns as make the CSR matrix M regular; None if none do.

    A multiplier always needs one. A body that only its contacts hold needs them all, and a ridge too if it can slide.
    """
    import scipy.sparse

    n = M.shape[0]
    matrix, x_unit, w_unit = (form.matrix, form.x_unit, form.w_unit) if form else (M, np.ones(n), np.ones(n))
    seconds = (1 if form else 2) * fill.flops / tuning.SUPERLU_FLOPS
    _clock.require(seconds)
    ldl = build(matrix, form.signs, fill.order) if form and (build := kernels.sparse_ldl()) else None
    multipliers = chosen[matrix.diagonal()[chosen] == 0]
    for springs, ridge in ((multipliers, 0.0), (chosen, 0.0), (chosen, _RIDGE)):
        _clock.require(seconds)
        added = np.full(n, ridge)
        added[springs] = 1.0
        if ldl:
            ldl.factor(added)
        halves = ldl or _LU(matrix + scipy.sparse.diags_array(added))
        r = _HOST.probe((1, 1, n))[0].T
        x = halves.backward(halves.forward(r), slice(None))
        change = halves.backward(halves.forward(r - matrix @ x - added[:, None] * x), slice(None))
        if abs(change).max() < _CONTRACTION * abs(x).max():
            return Factors(halves, springs, x_unit, w_unit)
    return None


class Compliance:
    """How far each `chosen` unknown moves under a unit force on another. A column is computed when first asked for.

    Unknowns are named by their places in `chosen`. Threads may share one.
    """

    def __init__(self, factors: Factors, chosen: Indices) -> None:
        self.factors = factors
        self.chosen = chosen
        self.has_spring = np.isin(chosen, factors.springs)
        self._columns: dict[int, HostArray] = {}
        self._last: tuple[Indices, HostArray, HostArray] | None = None

    def of(self, places: Indices) -> tuple[HostArray, HostArray]:
        """Their columns, as rows; and their stiffness, which is the Schur complement of all other unknowns."""
        last = self._last
        if last is None or not np.array_equal(last[0], places):
            self._compute([place for place in places.tolist() if place not in self._columns])
            columns = np.array([self._columns[place] for place in places.tolist()])
            _clock.require(tuning.host_seconds(2 * places.size**3))
            last = self._last = places, columns, np.linalg.inv(columns[:, places].T)
        return last[1:]

    def _compute(self, places: list[int]) -> None:
        halves = self.factors.halves
        for first in range(0, len(places), PANEL):
            _clock.require()
            panel = places[first : first + PANEL]
            forces = np.zeros((self.factors.x_unit.size, len(panel)))
            forces[self.chosen[panel], np.arange(len(panel))] = 1.0
            self._columns.update(zip(panel, halves.backward(halves.forward(forces), self.chosen).T, strict=True))
