"""A caller's operator, which gives products and shows no entries."""

import copy
import functools
import math

import numpy as np

from .._backends import Backend, Products
from .._types import Array, Matrices, Vectors
from .base import Entrywise, Factor, Operator, Rows, Storage
from .power import eigenvalue_bound

# Random products that estimate the columns' lengths, and the factor within which all estimates then lie.
_LENGTH_PROBES = 16
_LENGTH_NOISE = 4
_PROBED_ENTRIES = 2**22  # up to so many, all the probes are held at once


class _Calls:
    """An operator's products on one backend, with a guard against those that it may get wrong."""

    def __init__(self, backend: Backend, products: Products) -> None:
        self.backend = backend
        self.products = products
        self._overwrites: dict[str, bool] = {}  # for each method that was tried, whether it writes into its argument
        self._unchecked: dict[str, tuple[Vectors, Vectors]] = {}  # each method's last vectors and images

    def apply(self, method: str, vectors: Vectors, is_temporary: bool) -> Vectors:
        backend = self.backend
        if backend.on_host:  # where a copy and a test cost little, and wait for nothing
            images = self.products.apply(backend, method, backend.copy(vectors))
            if not math.isfinite(backend.xp.sum(images)):
                self._check_finite(method, vectors, images)
            return images
        is_safe = is_temporary or not self._may_overwrite(method, math.prod(vectors.shape[:2]))
        images = self.products.apply(backend, method, vectors if is_safe else backend.copy(vectors))
        self._unchecked[method] = vectors, images
        return images

    def _may_overwrite(self, method: str, count: int) -> bool:
        """One trial spares every later product a copy."""
        name = self.products.method_for(method, count)
        if name not in self._overwrites:
            backend = self.backend
            probe = self._probe(method, 1 if name == method else 2)
            argument = backend.copy(probe)
            self.products.apply(backend, method, argument)
            self._overwrites[name] = bool(backend.xp.any(argument != probe))
        return self._overwrites[name]

    def _probe(self, method: str, count: int) -> Vectors:
        return self.backend.probe((1, count, self.products.shape[method == "matvec"]))

    def check(self) -> None:
        """Raise if the last products on a device were not finite, and that is the operator's fault."""
        backend = self.backend
        unchecked, self._unchecked = self._unchecked, {}
        for method, (vectors, images) in unchecked.items():
            if not self._check_finite(method, vectors, images):
                # An earlier NaN would have spread to these vectors, so the operator is tried on sound ones.
                probe = self._probe(method, min(2, math.prod(vectors.shape[:2])))
                self._check_finite(method, probe, self.products.apply(backend, method, backend.copy(probe)))

    def _check_finite(self, method: str, vectors: Vectors, images: Vectors) -> bool:
        backend = self.backend
        failed = ~np.isfinite(backend.read(backend.max_abs(images)))
        if not failed.any():
            return True
        # The iterates of a method that diverges overflow any operator, and that is not the operator's fault.
        # Under the fourth root of the largest number, even a square of a square is finite.
        moderate = backend.read(backend.max_abs(vectors)) < backend.huge**0.25
        if (failed & moderate).any():
            name = f"{self.products.name}.{self.products.method_for(method, failed.size)}"
            raise ValueError(f"{name} returned NaN or infinity for a finite vector; expected finite numbers")
        return False

    @functools.cached_property
    def dense(self) -> Matrices:
        identity = self.backend.eye(self.products.shape[1])[None, :, :]
        columns = self.apply("matvec", identity, is_temporary=False)
        self.check()
        return columns.mT


def _times(factor: Factor, vectors: Array) -> Array:
    return vectors if type(factor) is float and factor == 1 else factor * vectors


class MatrixFree(Operator):
    """diag(rows) · operator · diag(columns)."""

    storage = Storage.MATRIX_FREE
    has_entries = False
    row_factors: Factor = 1.0
    column_factors: Factor = 1.0

    def __init__(self, backend: Backend, products: Products) -> None:
        self.backend = backend
        self.products = products
        self.shape = products.shape
        self.has_rmatvec = products.has_rmatvec
        self.entries = sum(self.shape)  # what a product is sure to touch
        self._calls = _Calls(backend, products)  # which all its scaled forms share

    def matvec(self, x: Vectors) -> Vectors:
        scaled = _times(self.column_factors, x)
        return _times(self.row_factors, self._calls.apply("matvec", scaled, scaled is not x))

    def rmatvec(self, r: Vectors) -> Vectors:
        scaled = _times(self.row_factors, r)
        return _times(self.column_factors, self._calls.apply("rmatvec", scaled, scaled is not r))

    def check_products(self) -> None:
        self._calls.check()

    def _with_factors(self, rows: Factor, columns: Factor) -> "MatrixFree":
        other = copy.copy(self)
        other.row_factors = rows
        other.column_factors = columns
        return other

    def scaled(self, rows: Vectors, columns: Vectors) -> "MatrixFree":
        return self._with_factors(_times(self.row_factors, rows), _times(self.column_factors, columns))

    def with_scaled_columns(self, columns: Vectors) -> "MatrixFree":
        return self._with_factors(self.row_factors, _times(self.column_factors, columns))

    def divided(self, divisor: Factor) -> "MatrixFree":
        return self._with_factors(self.row_factors / divisor, self.column_factors)

    def entrywise(self, function: Entrywise, backend: Backend | None = None) -> Operator:
        raise ValueError(f"{self.products.name} is matrix-free, and shows no entries")

    def rows(self, rows: Rows) -> Operator:
        raise ValueError(f"{self.products.name} is matrix-free, and shows no rows")

    def dense(self) -> Matrices:
        return _times(self.row_factors, _times(self.column_factors, self._calls.dense).mT).mT

    def wide_matvec(self, x: Vectors) -> Vectors:
        return self.backend.widest.cast(self.matvec(x))

    def max_abs(self) -> Vectors:
        """A stand-in for the largest entry: the largest one of a product with a random vector of that size."""
        probe = self.backend.probe((1, 1, self.shape[1]))
        image = self.matvec(probe)
        self.check_products()
        return self.backend.max_abs(image) / self.backend.max_abs(probe)

    def magnitudes(self) -> Operator:
        return _Envelope(self)

    def row_bounds(self) -> Vectors:
        return eigenvalue_bound(self.backend, self.matvec, (1, 1, self.shape[1]))

    def lengths(self, axis: int) -> Vectors:
        """Estimates: for a standard normal v, each entry of Mv has its row's squared length as its variance."""
        product = self.matvec if axis == 1 else self.rmatvec
        xp = self.backend.xp
        normal = self.backend.normal(np.random.default_rng(0))
        at_once = _LENGTH_PROBES if _LENGTH_PROBES * self.entries <= _PROBED_ENTRIES else 1
        images = (product(normal((1, at_once, self.shape[axis]))) for _ in range(_LENGTH_PROBES // at_once))
        lengths = xp.sqrt(sum(xp.sum(image * image, axis=1, keepdims=True) for image in images) / _LENGTH_PROBES)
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
