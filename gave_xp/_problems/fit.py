"""The general fit, and the plain least-squares problem that stands for it near a point y.

    minimise  Σ wᵢ (Lx − c)ᵢ²/2 + Σ l1ⱼ xⱼ + Σ l2ⱼ xⱼ²/2  between the bounds, with Σ x = total.

The plain problem has the same bounds, and these rows, where d² = l2 + δ²:

    √w L x ≈ √w c
       d x ≈ (δ² y − l1) / d      which is the penalties, and a proximal term δ²(x − y)²/2 for l1 to ride on
     ρ Σ x ≈ ρ · aim              which is the augmented Lagrangian's term, with the multiplier λ = ρ² (Σ x − aim)

At x = y its gradient is that of the fit's Lagrangian. So an x that meets the total is judged by the regression's test.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Members, select_fields
from .._bounds import Bounds
from .._operators import Operator, Storage
from .._operators.stacked import stacked
from .._types import Indices, Mask, Numbers, Vectors
from .._verify import Fit, RegressionTest, Tolerances, total
from .._verify.base import all_rows, precision_of, rounding_share
from .regression import BoundedRegression
from .scaling import power_of_two

_PART_ENTRIES = 2**19  # of the matrices of members with weights of their own, on a CPU: 4 MB, and a few copies of that


@dataclasses.dataclass(eq=False, kw_only=True)
class GeneralFit:
    """In the caller's units. A term that is absent is None, and one that all members share has the batch (1, 1)."""

    L: Operator
    c: Vectors  # with 0 for what is missing
    bounds: Bounds
    weights: Vectors | None
    l1: Vectors | None
    l2: Vectors | None
    total: Vectors | None

    @property
    def batch(self) -> tuple[int, int]:
        return self.c.shape[:2]

    @property
    def is_least_squares(self) -> bool:
        """Whether the plain problem is the same at every point."""
        return self.l1 is None and self.total is None

    @property
    def shares_matrices(self) -> bool:
        """Whether the members of a group have one plain matrix."""
        return all(term is None or term.shape[1] == 1 for term in (self.weights, self.l2))

    def misfit(self, x: Vectors) -> Numbers:
        """‖√w (Lx − c)‖₂."""
        backend = self.L.backend
        r = self.L.matvec(backend.cast(x)) - self.c
        return backend.read(_length(backend, r if self.weights is None else r * backend.xp.sqrt(self.weights)))

    def select(self, members: Members) -> "GeneralFit":
        return select_fields(self, members)

    def parts(self, positions: Indices) -> Iterator[tuple[Members, "GeneralFit"]]:
        """Some members, in parts that share their matrices. Only a few weighted copies of L exist at a time."""
        backend = self.L.backend
        if self.shares_matrices:
            members = Members(backend, self.batch, positions)
            yield members, self if positions.size == math.prod(self.batch) else self.select(members)
            return
        is_common = self._has_common_matrix()[positions]
        if is_common.any():
            members = Members(backend, self.batch, positions[is_common])
            part = self.select(members)
            weights, l2 = (None if term is None else term[:, :1, :] for term in (part.weights, part.l2))
            yield members, dataclasses.replace(part, weights=weights, l2=l2)

        positions = positions[~is_common]
        m, n = self.L.shape
        most_entries = _PART_ENTRIES if backend.is_cpu else backend.panel_entries
        at_once = max(1, most_entries // ((m + n + 1) * n)) if self.L.storage is Storage.DENSE else 1
        for first in range(0, positions.size, at_once):
            members = Members(backend, self.batch, positions[first : first + at_once])
            yield members, self.select(members)._as_groups()

    def _has_common_matrix(self) -> Mask:
        """Which members have the most frequent weights and l2, as the pixels have that miss no band."""
        backend = self.L.backend
        count = math.prod(self.batch)
        if self.L.groups > 1:
            return np.zeros(count, bool)
        terms = [term for term in (self.weights, self.l2) if term is not None and term.shape[1] > 1]
        keys = sum(backend.read(backend.dot(term, backend.probe((1, 1, term.shape[-1])))) for term in terms)
        _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        k = int(firsts[counts.argmax()])
        is_equal = [all_rows(backend, term == term[:, k : k + 1, :]) for term in terms]
        return np.logical_and.reduce(is_equal) & (counts.max() > 1)

    def _as_groups(self) -> "GeneralFit":
        """With each member as a group of its own."""

        def regrouped(vectors: Vectors) -> Vectors:
            return None if vectors is None else self.L.backend.xp.reshape(vectors, (-1, 1, vectors.shape[-1]))

        bounds = self.bounds._replace(lower=regrouped(self.bounds.lower), upper=regrouped(self.bounds.upper))
        vectors = {name: regrouped(getattr(self, name)) for name in ("c", "weights", "l1", "l2", "total")}
        return GeneralFit(L=self.L, bounds=bounds, **vectors)


class Measured(NamedTuple):
    """A point, on the equilibrated plain problem."""

    test: RegressionTest
    fit: Fit
    full_scale: Vectors  # the fit's own, which the added rows do not raise
    meets_total: Mask | bool
    aim: Vectors | None  # that gives its own multiplier, once the total is met

    def passes(self) -> Mask:
        test = self.test
        backend = test.system.L.backend
        limit = backend.xp.maximum(test.rtol * self.full_scale, test.atol) + backend.tiny
        is_near = all_rows(backend, self.fit.violation <= limit) & self.meets_total
        return is_near & test.judge(self.fit).passes(backend) if is_near.any() else is_near

    def optimality(self) -> Numbers:
        backend = self.test.system.L.backend
        return backend.read(backend.max_abs(self.fit.violation / (self.full_scale + backend.tiny)))


class PlainForm:
    """The plain problem of a fit that `shares_matrices`, in the precision of `backend`."""

    def __init__(self, fit: GeneralFit, backend: Backend, proximal: float, heaviness: float | None) -> None:
        """δ is `proximal` times its column's length, and ρ is `heaviness` times the longest column's.

        With None, ρ is so light that its row has the length 2 once the columns are scaled to the length 1.
        """
        xp = backend.xp
        self.fit = fit
        self.backend = backend
        L = fit.L if backend.bits == fit.L.backend.bits else fit.L.entrywise(backend.cast, backend)
        n = L.shape[1]
        ones = backend.full((1, 1, n), 1)
        self.c = backend.cast(fit.c)
        if fit.weights is not None:
            roots = xp.sqrt(backend.cast(fit.weights))
            L = L.scaled(roots, ones)
            self.c = self.c * roots
        self.d = None if fit.l2 is None else xp.sqrt(backend.cast(fit.l2))
        self.rho = None
        if not fit.is_least_squares:
            unit_L, size = near_one(L)
            self.lengths = unit_L.lengths(0) * size
            self.lengths = self.lengths if self.d is None else _hypot(backend, self.lengths, self.d)
            longest = backend.max_abs(self.lengths)
            longest = xp.where(longest > 0, longest, 1.0)
            if fit.l1 is not None:
                self.delta = proximal * xp.where(self.lengths > 0, self.lengths, longest)
                self.d = self.delta if self.d is None else _hypot(backend, self.delta, self.d)
            if fit.total is not None:
                inverses = xp.where(self.lengths > 0, longest / self.lengths, 1.0)
                self.rho = (heaviness or 2 / _length(backend, inverses)) * longest
        self.matrix = stacked(L, self.d, self.rho)
        self.bounds = fit.bounds._replace(lower=backend.cast(fit.bounds.lower), upper=backend.cast(fit.bounds.upper))
        self.total = None if fit.total is None else backend.cast(fit.total)

    def right_side(self, y: Vectors, aim: Vectors | None) -> Vectors:
        backend = self.backend
        rows = [self.c]
        if self.fit.l1 is not None:
            rows.append(self.delta / self.d * self.delta * y - backend.cast(self.fit.l1) / self.d)
        elif self.d is not None:
            rows.append(backend.full(y.shape, 0))
        if self.rho is not None:
            rows.append(backend.xp.broadcast_to(self.rho * aim, (*y.shape[:2], 1)))
        return backend.xp.concat(rows, axis=-1)

    def measure(self, system: Any, given: Backend, x: Vectors, tolerances: Tolerances) -> Measured:
        """For an x between its bounds. `system` is the `RegressionSystem` of `matrix`.

        The rows that were added must not loosen the test, so ‖c‖₂ and the columns' lengths in it are the fit's own.
        A total couples each column to the reference column, and drives the fit as c does.
        """
        backend = system.backend
        xp = backend.xp
        x = backend.cast(x)
        problem = BoundedRegression.pose(system, given, self.right_side(x, self.total), self.bounds, tolerances)
        z = x / problem.unit
        r = system.L.matvec(z) - problem.c
        gradient = system.L.rmatvec(r)
        test = problem.test
        full_scale = test.full_scale
        meets_total: Mask | bool = True
        aim = None
        if not self.fit.is_least_squares:
            misfit = (r * problem.c_unit)[..., : self.c.shape[-1]]
            scale = xp.maximum(_length(backend, backend.cast(self.c)), _length(backend, misfit))
            lengths = xp.broadcast_to(backend.cast(self.lengths), x.shape)
            if self.total is not None:
                wanted = backend.cast(self.total)
                excess = total.excess(backend, x, wanted, rounding_share(given, system.L))
                meets_total = all_rows(backend, excess == 0)
                row = backend.cast(self.rho) * system.x_unit
                pulls = gradient / row
                k = total.reference_column(backend, z, pulls, problem.bounds, lengths, excess > 0)
                pull, shortest = (xp.take_along_axis(vectors, k, axis=-1) for vectors in (pulls, lengths))
                gradient = (pulls - pull) * row
                r = xp.concat([r[..., :-1], r[..., -1:] - pull], axis=-1)
                aim = wanted - r[..., -1:] * problem.c_unit[..., -1:] / backend.cast(self.rho)
                lengths = xp.maximum(lengths, shortest)
                scale = xp.maximum(scale, abs(wanted) * shortest)
            lengths = lengths * system.x_unit
            size = problem.unit / system.x_unit
            full_scale = lengths * (scale / size)
            atol = lengths * (tolerances.atol / size)
            test = dataclasses.replace(test, full_scale=xp.maximum(test.full_scale, full_scale), atol=atol)
        violation = problem.bounds.violation(backend, z, gradient)
        return Measured(test, Fit(z, r, violation, bounds=problem.bounds), full_scale, meets_total, aim)

    def dilution(self, right_side: Vectors) -> float:
        """The least share of a right-hand side's length that is the fit's own."""
        backend = self.backend
        own = _length(backend, self.c)
        if self.total is not None:
            own = backend.xp.maximum(own, abs(self.total) * backend.xp.min(self.lengths, axis=-1, keepdims=True))
        shares = backend.read(own / (_length(backend, right_side) + backend.tiny))
        return float(shares[shares > 0].min(initial=1))


def near_one(L: Operator) -> tuple[Operator, Vectors]:
    """L over a power of two for each group, so that its squares are in range; and those divisors."""
    size = power_of_two(L.backend, L.max_abs())
    return L.divided(size if L.groups > 1 else float(L.backend.read(size)[0])), size


def has_no_data(fit: GeneralFit) -> Mask:
    """For each member, whether all of its weights are 0."""
    backend = fit.L.backend
    count = math.prod(fit.batch)
    if fit.weights is None:
        return np.zeros(count, bool)
    return np.broadcast_to(backend.read(backend.max_abs(fit.weights)) == 0, count)


def has_no_point(fit: GeneralFit) -> Mask:
    """For each member, whether its bounds rule its total out."""
    count = math.prod(fit.batch)
    if fit.total is None:
        return np.zeros(count, bool)
    backend = precision_of(fit.L)
    rounding = rounding_share(fit.L.backend, fit.L)
    is_out = total.is_out_of_reach(backend, fit.bounds, backend.cast(fit.total), rounding)
    return np.broadcast_to(all_rows(backend, is_out), count)


def _length(backend: Backend, vectors: Vectors) -> Vectors:
    """Euclidean lengths whose squares may be out of range."""
    size = backend.max_abs(vectors) + backend.tiny
    return backend.norm(vectors / size) * size


def _hypot(backend: Backend, a: Vectors, b: Vectors) -> Vectors:
    size = backend.xp.maximum(a, b) + backend.tiny
    return backend.xp.sqrt((a / size) ** 2 + (b / size) ** 2) * size
