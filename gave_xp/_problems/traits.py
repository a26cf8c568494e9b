"""What the matrices show of their structure. Traits choose a route: they affect speed, and never the verdict."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._kernels import choose as kernels
from .._kernels.reference.survey import Survey
from .._linear import (
    Fill,
    LinearSolver,
    SymmetricForm,
    dense_fits,
    linear_solver,
    sparse_fill,
    symmetric_form,
    unknowns_of,
)
from .._operators import Operator, Rows, Storage
from .._types import Mask, Vectors

# Rounding lets the two products of the symmetry probe differ by about this many ε of their terms.
_ASYMMETRY = 100
_WEIGHING_STEPS = 30  # enough for units that differ by 1e6 from node to node, and far cheaper than a factorisation
_SAMPLED_ROWS = 48  # their thousand pairs give the spread of the singular values to about a twentieth


class Glance(NamedTuple):
    """What the first row, the first column and the diagonal of every group's dense matrix show."""

    looks_symmetric: bool  # a wrong guess costs one try, whose residual shows the mistake
    has_positive_diagonal: bool


class Traits:
    """Of the two matrices that a Jacobian is made of: A and B, or M and the identity."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self._first = first
        self._second = second
        self.backend = first.backend
        self.storage = first.storage
        self.has_entries = first.has_entries and second.has_entries
        self.has_rmatvec = first.has_rmatvec and second.has_rmatvec

        m, n = first.shape
        self.is_tall = m > n
        self.is_twice_as_tall = m >= 2 * n
        self.is_tiny = m * n <= tuning.TINY_ENTRIES
        self.is_small = m * n <= tuning.SMALL_ENTRIES and self.has_entries
        self.is_sparse = self.storage in (Storage.SPARSE, Storage.DEVICE_SPARSE)

    @functools.cached_property
    def linear_solver(self) -> LinearSolver:
        return linear_solver(self._first, self._second)

    @property
    def is_banded(self) -> bool:
        return self.linear_solver is LinearSolver.BANDED

    @property
    def is_tridiagonal(self) -> bool:
        return self.is_banded and all(max(getattr(M, "bandwidths", [0])) <= 1 for M in (self._first, self._second))

    @functools.cached_property
    def can_factor(self) -> bool:
        """Whether the factors of a Jacobian are forecast to fit in memory and in time."""
        if self.linear_solver is LinearSolver.SPARSE:
            return self.fill.is_affordable(self.backend)
        return self.linear_solver is not LinearSolver.KRYLOV

    @functools.cached_property
    def fill(self) -> Fill:
        """The forecast for the factors of a Jacobian. The matrices must be sparse or diagonal."""
        return sparse_fill(self._first, self._second)

    @property
    def sparse_factor_flops(self) -> float:
        """The forecast for a general sparse factorisation; 0 if solves would not use one."""
        return 2 * self.fill.flops if self.linear_solver is LinearSolver.SPARSE and self.can_factor else 0.0

    @functools.cached_property
    def symmetric_form(self) -> SymmetricForm | None:
        """Of the first matrix, if it is square, sparse, on the host and in float64, and has one."""
        if self.storage is not Storage.SPARSE or self.backend.bits != 64:
            return None
        return symmetric_form(self._first.to_scipy())

    @functools.cached_property
    def unknowns(self) -> Mask | None:
        """The rows of P, if the first matrix is dense and is [[P, Cᵀ], [−C, 0]], and the device has float64."""
        is_eligible = self.storage is Storage.DENSE and self._first.groups and self.backend.has_float64
        return unknowns_of(self._first) if is_eligible else None

    @property
    def is_optimality_system(self) -> bool:
        """Whether the first matrix is sparse, and looks like that of a convex program with constraints."""
        return self.symmetric_form is not None and self.symmetric_form.has_multipliers

    @property
    def can_factor_each_group(self) -> bool:
        """Whether the first matrix is dense, and there is room to keep the factors of every group's."""
        return self.storage is Storage.DENSE and dense_fits(self.backend, self._first.shape, self._first.groups)

    @property
    def factors_cheaply(self) -> bool:
        """Whether a factorisation is the natural way to solve, rather than a costly way out."""
        if self.linear_solver is LinearSolver.SPARSE:
            return self._first.shape[1] <= tuning.LARGE_SPARSE_ORDER
        return self.linear_solver is not LinearSolver.KRYLOV

    @functools.cached_property
    def looks_ill_conditioned(self) -> bool:
        """Whether a few rows of one dense A give both signs of that. Neither is proof.

        The usual condition for a solution, σ_min(A) > ‖B‖₂, bounds κ(A) unless A dwarfs B. And the angles between the
        rows tell how widely the singular values are spread.
        """
        m, n = self._first.shape
        sample = Rows.of(self.backend, np.linspace(0, m - 1, min(m, _SAMPLED_ROWS), dtype=np.int64))
        A = self.backend.get(self._first.rows(sample).dense())[0]
        lengths = np.sqrt(np.vecdot(A, A))
        B_lengths = self.backend.read(self._second.rows(sample).lengths(1))
        is_mostly_dwarfed = np.mean(lengths > tuning.DWARFING * B_lengths) > 0.5
        if not is_mostly_dwarfed:
            return False
        directions = A / lengths[:, None]
        cosines = np.vecdot(directions[:, None], directions)  # a matrix product would wake BLAS's threads
        mean_square = np.mean(cosines[np.triu_indices(len(A), 1)] ** 2)
        # The variance of the squared singular values over the square of their mean, from ‖AAᵀ‖_F.
        spread = min(m, n) / m * (1 + (m - 1) * mean_square) - 1
        return bool(spread > tuning.WIDE_SPECTRUM)

    @functools.cached_property
    def glance(self) -> Glance:
        backend = self.backend
        xp = backend.xp
        M = self._first.dense()
        diagonal = xp.linalg.diagonal(M)
        asymmetry = xp.max(abs(M[:, 0, :] - M[:, :, 0]) / diagonal)
        asymmetry, least = backend.read(xp.stack([asymmetry, xp.min(diagonal)]))  # one wait
        return Glance(bool(asymmetry <= _ASYMMETRY * backend.eps), bool(least > 0))

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether the first matrix looks so to a random probe."""
        backend = self.backend
        xp = backend.xp
        u, Mu = self._probe
        v = xp.flip(u, axis=-1)
        asymmetry = backend.read(xp.sum(v * Mu - u * self._first.matvec(v), axis=-1))
        rounding = _ASYMMETRY * backend.eps * math.sqrt(u.shape[-1]) * backend.read(backend.norm(Mu))
        return bool((abs(asymmetry) <= rounding).all())

    @functools.cached_property
    def is_convex(self) -> bool:
        """Whether it also looks positive semidefinite."""
        u, Mu = self._probe
        curvature = self.backend.read(self.backend.xp.sum(u * Mu, axis=-1))
        return self.is_symmetric and bool((curvature > 0).all())

    @functools.cached_property
    def _probe(self) -> tuple[Vectors, Vectors]:
        M = self._first
        u = self.backend.probe((M.groups, 1, M.shape[0]))
        return u, M.matvec(u)

    @functools.cached_property
    def survey(self) -> Survey:
        """Of the first matrix, which must be square and have entries."""
        return kernels.survey(self._first)

    @functools.cached_property
    def can_relax(self) -> bool:
        """Whether each row can be solved for its own unknown: the matrices are square, and stored."""
        stored = (Storage.SPARSE, Storage.DEVICE_SPARSE, Storage.DENSE)
        is_square = self._first.shape[0] == self._first.shape[1]
        return is_square and self.storage in stored and self._second.storage in (*stored, Storage.DIAGONAL)

    @functools.cached_property
    def is_dominant(self) -> bool:
        """Whether the diagonal outweighs the rest of each row, or nearly so, as on meshes and Markov chains."""
        return self.is_dominant_as_given or self._is_dominant_in_other_units()

    @functools.cached_property
    def is_dominant_as_given(self) -> bool:
        if not self.can_relax:
            return False
        bound = (1 + tuning.DOMINANCE) * abs(self.survey.diagonal)
        return bool(self.backend.xp.all(self.survey.row_sums < bound))

    def _is_dominant_in_other_units(self) -> bool:
        """Uneven units of the unknowns can hide dominance. The power method finds weights that bring it out."""
        xp = self.backend.xp
        if not (self.can_relax and bool(xp.all(self.survey.diagonal != 0))):
            return False
        diagonal = abs(self.survey.diagonal)
        bound = (1 + tuning.DOMINANCE) * diagonal
        magnitudes = self._first.magnitudes()
        weights = self.survey.row_sums / diagonal
        for _ in range(_WEIGHING_STEPS):
            weights = weights / self.backend.max_abs(weights)
            row_sums = magnitudes.matvec(weights)
            is_within = row_sums < bound * weights
            if bool(xp.all(is_within)):
                return True
            if not bool(xp.any(is_within)):  # then no weights would do (Collatz and Wielandt)
                return False
            weights = row_sums / diagonal
        return False

    @functools.cached_property
    def has_positive_diagonal(self) -> bool:
        return self.can_relax and bool(self.backend.xp.all(self.survey.diagonal > 0))

    @functools.cached_property
    def outweighs_second(self) -> bool:
        """Whether the first matrix's diagonal is larger than the second's, entry by entry."""
        return self.can_relax and bool(self.backend.xp.all(abs(self.survey.diagonal) > abs(self.second_diagonal)))

    @functools.cached_property
    def second_diagonal(self) -> Vectors:
        return self._second.diagonal()

    @property
    def has_diagonal_second(self) -> bool:
        return self._second.storage is Storage.DIAGONAL
