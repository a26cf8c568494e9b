"""The matrix of a regression, with columns of about unit length, and its Gram matrix."""

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np

from .. import _clock
from .. import _tuning as tuning
from .._backends import Backend
from .._kernels import choose as kernels
from .._linear import pseudo_inverse, suits_woodbury
from .._linear.blocks import Blocks
from .._operators import Diagonal, Operator, Storage, dominant_eigenvalue, gram, gram_bounds, shifted
from .._types import Mask, Vectors
from .scaling import power_of_two
from .system import SquareSystem

_CONDITION_STEPS = 3  # of the power method: only the order of magnitude matters


@dataclasses.dataclass(eq=False, kw_only=True)
class RegressionSystem(SquareSystem):
    """L is the caller's with x in units of `x_unit`, and M is LᵀL."""

    L: Operator
    x_unit: Vectors
    lengths: Vectors  # of L's columns, or 1 for a column of zeros
    blocks: Blocks

    @classmethod
    def of(cls, L: Operator, divisors: Vectors) -> Self:
        """From the caller's matrix over each group's divisor."""
        return cls(**_with_unit_columns(L, divisors, L.lengths(0))[0])

    @functools.cached_property
    def backend(self) -> Backend:
        return self.L.backend

    @property
    def shape(self) -> tuple[int, int]:
        return self.L.shape[1], self.L.shape[1]

    @functools.cached_property
    def M(self) -> Operator:
        """It is formed only for a method that asks for it. A verdict never does."""
        if self.L.storage is Storage.DENSE and self.backend.is_cpu:
            _clock.require(self.L.groups * tuning.host_seconds(self.L.entries * min(self.L.shape)))
        return gram(self.L)

    def check_entries(self) -> None:
        self.L.check_products()

    @property
    def has_smaller_gram(self) -> bool:
        """Whether M has been formed, and a product with it reads less than two with L."""
        return "M" in vars(self) and self.M.has_entries and self.M.entries <= 2 * self.L.entries

    def product(self, z: Vectors) -> Vectors:
        return self.M.matvec(z) if self.has_smaller_gram else kernels.gram_product(self.L, z)

    @functools.cached_property
    def curvature_bounds(self) -> Vectors:
        return gram_bounds(self.L, self.magnitudes, self.lengths)

    @property
    def natural_units(self) -> tuple[Vectors, Vectors]:
        return self.x_unit, 1 / self.x_unit

    @functools.cached_property
    def magnitudes(self) -> Operator:
        return self.L.magnitudes()

    @functools.cached_property
    def row_sums(self) -> Vectors:
        return self.magnitudes.matvec(self.backend.full((self.L.groups, 1, self.L.shape[1]), 1))

    @property
    def qr_entries(self) -> int:
        """Of the dense matrix that a solve by QR works on."""
        return math.prod(self.L.shape)

    @property
    def can_use_qr(self) -> bool:
        limit = tuning.LAWSON_HANSON_ENTRIES if self.L.has_entries else tuning.DENSIFIED_OPERATOR_ENTRIES
        return 0 < self.qr_entries <= limit

    @property
    def definite_part(self) -> Operator:
        """A lower bound on the Hessian."""
        return self.M

    @functools.cached_property
    def is_ill_conditioned(self) -> Mask:
        """For each group, whether a small gradient says too little about the residual."""
        backend = self.backend
        hessian = self.definite_part
        if not self.traits.factors_cheaply or self.qr_entries == 0:
            return np.full(hessian.groups, self.L.shape[0] < self.L.shape[1] and hessian is self.M)
        probe = backend.probe((hessian.groups, 1, hessian.shape[0]))
        largest = dominant_eigenvalue(backend, hessian.matvec, probe, _CONDITION_STEPS)
        inverse_of_least = dominant_eigenvalue(backend, pseudo_inverse(hessian, careful=False), probe, _CONDITION_STEPS)
        most = min(tuning.ILL_CONDITIONED_GRAM, 0.01 / backend.eps)  # in float32, two digits must be left
        return ~(backend.read(largest * inverse_of_least) < most)


@dataclasses.dataclass(eq=False, kw_only=True)
class RidgeSystem(RegressionSystem):
    """(LᵀL + λ + μ)x − (μ − λ)|x| = Lᵀc. A column's length counts the smaller penalty."""

    lam: Vectors
    mu: Vectors

    @classmethod
    def with_penalties(cls, L: Operator, divisors: Vectors, lam: Vectors, mu: Vectors) -> Self:
        xp = L.backend.xp
        lam = lam / divisors / divisors
        mu = mu / divisors / divisors
        fields, columns = _with_unit_columns(L, divisors, xp.sqrt(L.lengths(0) ** 2 + 2 * xp.minimum(lam, mu)))
        return cls(lam=lam * columns * columns, mu=mu * columns * columns, **fields)

    @functools.cached_property
    def gram_diagonal(self) -> Vectors:
        return self.L.lengths(0) ** 2

    @functools.cached_property
    def uses_woodbury(self) -> bool:
        return suits_woodbury(self.L, 2 * self.backend.xp.minimum(self.lam, self.mu))

    @functools.cached_property
    def A(self) -> Operator:
        return shifted(self.M, self.lam + self.mu)

    @functools.cached_property
    def B(self) -> Operator:
        return Diagonal(self.backend, self.mu - self.lam)

    @property
    def qr_entries(self) -> int:
        m, n = self.L.shape
        return (m + 2 * n) * 2 * n

    @property
    def definite_part(self) -> Operator:
        return shifted(self.M, 2 * self.backend.xp.minimum(self.lam, self.mu))


def _with_unit_columns(L: Operator, divisors: Vectors, lengths: Vectors) -> tuple[dict[str, Any], Vectors]:
    """The fields of a system, and the factors that its columns were scaled by."""
    backend = L.backend
    xp = backend.xp
    lengths = xp.where(lengths > 0, lengths, 1.0)
    # Groups that differ in their penalties alone go on sharing one L.
    shared_lengths = lengths if lengths.shape[0] == L.groups else xp.max(lengths, axis=0, keepdims=True)
    columns = 1 / power_of_two(backend, shared_lengths)
    scaled = L.with_scaled_columns(columns)
    fields = {
        "L": scaled,
        "x_unit": columns / divisors,
        "lengths": lengths * columns,
        "blocks": Blocks.of_rectangular(L),
    }
    return fields, columns
