"""A caller's operator, which gives products and shows no entries."""

import functools
import math

import numpy as np

from .._backends import Backend, Products
from .._types import Matrices, Vectors
from .base import Entrywise, Factor, Operator, Rows, Storage
from .power import dominant_eigenvalue

# Random products that estimate the columns' lengths, and the factor within which all estimates then lie.
_LENGTH_PROBES = 16
_LENGTH_NOISE = 4
# The power method only sets units and step sizes here, and the margin makes up for its early end.
_NORM_STEPS = 8
_NORM_MARGIN = 1.25


class MatrixFree(Operator):
    """diag(rows) · operator · diag(columns)."""

    storage = Storage.MATRIX_FREE
    has_entries = False

    def __init__(self, backend: Backend, products: Products, rows: Factor = 1.0, columns: Factor = 1.0) -> None:
        self.backend = backend
        self.products = products
        self.row_factors = rows
        self.column_factors = columns
        self.shape = products.shape
        self.has_rmatvec = products.has_rmatvec
        self.entries = sum(self.shape)  # what a product is sure to touch

    def matvec(self, x: Vectors) -> Vectors:
        return self.row_factors * self._apply("matvec", self.column_factors * x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.column_factors * self._apply("rmatvec", self.row_factors * r)

    def _apply(self, name: str, vectors: Vectors) -> Vectors:
        xp = self.backend.xp
        g, s, length = vectors.shape
        if g * s == 0:
            height = self.shape[1 if name == "rmatvec" else 0]
            return self.backend.full((g, s, height), 0)
        flat = xp.reshape(vectors, (g * s, length))
        images = xp.stack([self.products.apply(self.backend, name, flat[k, :]) for k in range(g * s)])
        self._check_finite(name, flat, images)
        return xp.reshape(images, (g, s, images.shape[-1]))

    def _check_finite(self, name: str, vectors: Vectors, images: Vectors) -> None:
        backend = self.backend
        failed = ~np.isfinite(backend.read(backend.max_abs(images)))
        if not failed.any():
            return
        # The iterates of a method that diverges overflow any operator, and that is not the operator's fault.
        # Under the fourth root of the largest number, even a square of a square is finite.
        moderate = backend.read(backend.max_abs(vectors)) < backend.huge**0.25
        if (failed & moderate).any():
            raise ValueError(
                f"{self.products.name}.{name} returned NaN or infinity for a finite vector; expected finite numbers"
            )

    def scaled(self, rows: Vectors, columns: Vectors) -> "MatrixFree":
        return MatrixFree(self.backend, self.products, self.row_factors * rows, self.column_factors * columns)

    def divided(self, divisor: Factor) -> "MatrixFree":
        return MatrixFree(self.backend, self.products, self.row_factors / divisor, self.column_factors)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        raise ValueError(f"{self.products.name} is matrix-free, and shows no entries")

    def rows(self, rows: Rows) -> Operator:
        raise ValueError(f"{self.products.name} is matrix-free, and shows no rows")

    def dense(self) -> Matrices:
        return self._dense

    @functools.cached_property
    def _dense(self) -> Matrices:
        return super().dense()

    def wide_matvec(self, x: Vectors) -> Vectors:
        return self.backend.widest.cast(self.matvec(x))

    def max_abs(self) -> Vectors:
        """A stand-in for the largest entry: the largest one of a product with a random vector of that size."""
        probe = self.backend.probe((1, 1, self.shape[1]))
        return self.backend.max_abs(self.matvec(probe)) / self.backend.max_abs(probe)

    def magnitudes(self) -> Operator:
        return _Envelope(self)

    def row_bounds(self) -> Vectors:
        probe = self.backend.probe((1, 1, self.shape[1]))
        return _NORM_MARGIN * dominant_eigenvalue(self.backend, self.matvec, probe, _NORM_STEPS)

    def lengths(self, axis: int) -> Vectors:
        """Estimates: for a standard normal v, each entry of Mv has its row's squared length as its variance."""
        product = self.matvec if axis == 1 else self.rmatvec
        normal = self.backend.normal(np.random.default_rng(0))
        squares = sum(product(normal((1, 1, self.shape[axis]))) ** 2 for _ in range(_LENGTH_PROBES))
        xp = self.backend.xp
        lengths = xp.sqrt(squares / _LENGTH_PROBES)
        # Scaling by the estimates' own noise would spoil a well-scaled operator.
        typical = self.backend.norm(lengths) / math.sqrt(max(1, lengths.shape[-1]))
        is_typical = (lengths < _LENGTH_NOISE * typical) & (typical < _LENGTH_NOISE * lengths)
        return xp.where(is_typical, typical, lengths)


class _Envelope(Operator):
    """What stands in for |M| in a norm test: every row and every column is taken to have the typical length."""

    has_entries = False

    def __init__(self, M: MatrixFree) -> None:
        backend = M.backend
        self.backend = backend
        self.shape = M.shape
        self.entries = M.entries
        frobenius = backend.norm(M.matvec(backend.probe((1, 1, M.shape[1]))))

        def equal_lengths(count: int) -> Vectors:
            return frobenius * backend.full((1, 1, count), 1 / math.sqrt(max(1, count)))

        self.row_lengths = equal_lengths(M.shape[0])
        self.column_lengths = equal_lengths(M.shape[1])

    def matvec(self, x: Vectors) -> Vectors:
        return self.row_lengths * self.backend.max_abs(x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self.column_lengths * self.backend.norm(r)
