"""The Jacobian at a solution, on the data as the caller gave them. Vectors here are (members, k, length)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend, library_of, to_numpy
from .._batch import Members
from .._linear import LinearSolver, linear_solver
from .._operators import Dense, Diagonal, Operator, Storage
from .._problems import LCP, BoundedRegression, Gave, Ridge
from .._problems.traits import Traits
from .._types import Array, Indices, Matrices, Vectors
from .solution import Solution

# With about half of the columns free, so many members' own Gram matrices cost as much as the whole one.
_SHARING_MEMBERS = 4
_SMALL_GRAM = 64  # up to this order, gathering columns costs more than it saves
# The arguments that each kind's Jacobian is written for here. A problem with any other is left to the study.
_ARGUMENTS = {
    Gave: {"A", "B", "b", "x0"},
    LCP: {"M", "q", "lower", "upper", "x0"},
    BoundedRegression: {"L", "c", "lower", "upper", "x0"},
    Ridge: {"L", "lam", "mu", "c", "x0"},
}


def by_groups(product: Callable[[Vectors], Vectors], groups: int, vectors: Vectors, xp: Any) -> Vectors:
    """A product with matrices that runs of members share."""
    if groups in (1, vectors.shape[0]):
        return product(vectors)
    images = product(xp.reshape(vectors, (groups, -1, vectors.shape[-1])))
    return xp.reshape(images, (*vectors.shape[:2], images.shape[-1]))


@dataclasses.dataclass(eq=False)
class Face(Operator):
    """K + B diag(slopes), cut down to the `free` rows and columns. Its products take vectors that are zero elsewhere.

    With `is_gram`, KᵀK stands in the place of K. For a tall equation that K is a face itself.
    """

    members: int
    K: Operator
    B: Operator | None = None
    slopes: Array = None
    free: Array = None  # 1 or 0 for each unknown; None if all are free
    is_gram: bool = False
    symmetry: bool | None = None  # None until it is known

    def __post_init__(self) -> None:
        self.backend = self.K.backend
        m, n = self.K.shape
        self.shape = (n if self.is_gram else m, n)
        self.entries = self.K.entries
        self.has_entries = all(M.has_entries for M in self.matrices)

    @property
    def matrices(self) -> list[Operator]:
        return [self.K] if self.B is None else [self.K, self.B]

    @property
    def stored(self) -> list[Operator]:
        """The caller's matrices that it is made of."""
        return self.K.matrices if isinstance(self.K, Face) else self.matrices

    @property
    def is_symmetric(self) -> bool:
        """Whether it looks so to a random probe."""
        if self.symmetry is None:
            is_possible = self.B is None or self.B.storage is Storage.DIAGONAL
            self.symmetry = is_possible and (self.is_gram or Traits(self.K, self.K).is_symmetric)
        return self.symmetry

    def times(self, M: Operator, v: Vectors, transposed: bool = False) -> Vectors:
        """One of the matrices, whole. One without a transpose is known to be symmetric."""
        return by_groups(M.rmatvec if transposed and M.has_rmatvec else M.matvec, M.groups, v, self.backend.xp)

    def first_term(self, v: Vectors, transposed: bool = False) -> Vectors:
        if self.is_gram:
            return self.times(self.K, self.times(self.K, v), transposed=True)
        return self.times(self.K, v, transposed)

    def matvec(self, x: Vectors) -> Vectors:
        image = self.first_term(x)
        return self.cut(image if self.B is None else image + self.times(self.B, self.slopes * x))

    def rmatvec(self, r: Vectors) -> Vectors:
        image = self.first_term(r, transposed=True)
        return self.cut(image if self.B is None else image + self.slopes * self.times(self.B, r, transposed=True))

    @functools.cached_property
    def first_diagonal(self) -> Vectors:
        return self.K.lengths(0) ** 2 if self.is_gram else self.K.diagonal()

    def diagonal(self) -> Vectors:
        """With nothing cut. Any B must be a diagonal matrix."""
        return self.first_diagonal if self.B is None else self.first_diagonal + self.times(self.B, self.slopes)

    def dense(self) -> Matrices:
        """Each member's matrix, or one for all, with nothing cut."""
        backend = self.backend
        first = self.for_each_member(self.K)
        if self.is_gram:
            first = backend.gram(first)
        if self.B is None:
            return first
        if self.B.storage is Storage.DIAGONAL:
            return backend.multiply_add(first, backend.eye(self.shape[0]), self.times(self.B, self.slopes))
        return backend.multiply_add(first, self.for_each_member(self.B), self.slopes)

    def for_each_member(self, M: Operator) -> Matrices:
        stack = M.dense()
        groups = stack.shape[0]
        if groups in (1, self.members):
            return stack
        return self.backend.take(stack, self.backend.put(np.arange(self.members) // (self.members // groups)), 0)

    def cut(self, vectors: Vectors) -> Vectors:
        return vectors if self.free is None else vectors * self.free

    def select(self, members: Members) -> "Face":
        return self.part(members.positions)[0]

    def part(self, positions: Indices) -> tuple["Face", Callable[[Array], Array]]:
        """The face of some members, and a function that picks their vectors."""
        if positions.size == self.members:
            return self, lambda vectors: vectors
        backend = self.backend
        index = backend.put(positions)

        def pick(vectors: Array) -> Array:
            return None if vectors is None else backend.take(vectors, index, 0)

        def select(M: Operator) -> Operator:
            return M.select(Members(backend, (M.groups, self.members // M.groups), positions))

        B = None if self.B is None else select(self.B)
        return Face(
            positions.size, select(self.K), B, pick(self.slopes), pick(self.free), self.is_gram, self.symmetry
        ), pick


class Point(NamedTuple):
    """A solution on its face."""

    face: Face
    x: Vectors
    w: Vectors  # the residual, which only on the free rows has to be zero
    image: Vectors  # of x under the first term, whose size is that of the residual's terms
    room: Vectors  # from each entry to its kink: that of x if it is free, and that of w if it is held
    misfit: Array = None  # the relative residual of a tall equation


def point_of(solution: Solution) -> Point | None:
    """None for a problem that only the study can take."""
    kind = solution.kind
    if not solution.arrays.keys() <= _ARGUMENTS.get(kind, set()):
        return None
    if issubclass(kind, BoundedRegression | Ridge):
        return _of_regression(solution)
    members = solution.solved.size
    matrices = [_formed_if_small(M) for M in solution.operators]
    m, n = matrices[0].shape
    if m < n:
        return None
    face = Face(members, matrices[0], None if kind is LCP else matrices[1])
    if not all(M.has_rmatvec for M in matrices) and (m > n or not face.is_symmetric):
        if not can_form(face.K):
            return None
        matrices = [M if M.has_rmatvec else Dense(M.backend, M.dense()) for M in matrices]
        face = Face(members, matrices[0], None if kind is LCP else matrices[1])
    x = _by_member(solution, face.backend, solution.x)
    image = face.first_term(x)
    if kind is LCP:
        return _between_bounds(solution, face, x, image + _vectors(solution, face.backend, "q"), image)
    return _of_equation(face, x, image, _vectors(solution, face.backend, "b"))


def can_form(M: Operator) -> bool:
    """Whether an operator may be made dense, by a product for each column, where iterations fail on it."""
    return max(M.shape) * M.shape[1] <= tuning.LAST_DENSIFIED_OPERATOR_ENTRIES


def _formed_if_small(M: Operator) -> Operator:
    if M.storage in (Storage.DENSE, Storage.DIAGONAL) or not M.entries or linear_solver(M) is not LinearSolver.DENSE:
        return M
    return Dense(M.backend, M.dense())


def _of_equation(face: Face, x: Vectors, image: Vectors, b: Vectors) -> Point:
    backend = face.backend
    xp = backend.xp
    B = face.B
    assert B is not None
    face.slopes = -xp.sign(x)
    size = abs(x)
    # A column of zeros in B has no kink.
    columns = face.times(B, xp.broadcast_to(backend.probe((1, 1, B.shape[0])), image.shape), transposed=True)
    room = xp.where(columns == 0, math.inf, size)
    residual = image - face.times(B, size) - b
    if face.shape[0] == face.shape[1]:
        return Point(face, x, residual, image, room)
    # With other data a tall equation has no solution, and x is its least-squares point.
    misfit = backend.max_abs(residual) / (backend.max_abs(b) + backend.tiny)
    return Point(Face(face.members, face, is_gram=True), x, face.rmatvec(residual), face.rmatvec(image), room, misfit)


def _of_regression(solution: Solution) -> Point:
    L, *penalties = solution.operators
    members = solution.solved.size
    L = _formed_if_small(L)
    gram = None
    if isinstance(L, Dense):
        wide = L.backend.widest  # LᵀL squares the condition number
        L = L if wide is L.backend else L.entrywise(wide.cast, wide)
        if L.shape[1] <= _SMALL_GRAM or members >= _SHARING_MEMBERS * L.groups:
            gram = L.formed_gram()
    face = Face(members, gram or L, is_gram=gram is None, symmetry=True)
    backend = face.backend
    x = _by_member(solution, backend, solution.x)
    c = backend.xp.broadcast_to(_vectors(solution, backend, "c"), (members, 1, L.shape[0]))
    image = face.first_term(x)
    w = image - face.times(L, c, transposed=True) if gram else face.times(L, face.times(L, x) - c, transposed=True)
    image = backend.xp.where(backend.max_abs(x) > 0, image, w)  # at x = 0, Lᵀc has terms of its own
    if not penalties:
        return _between_bounds(solution, face, x, w, image)

    xp = backend.xp
    ones = xp.ones_like(x)
    lam, mu = (face.times(Diagonal(backend, backend.cast(D.diagonal())), ones) for D in penalties)
    face.B = Diagonal(backend, ones[:1, :, :])
    face.slopes = 2 * xp.where(x >= 0, lam, mu)
    return Point(face, x, w + face.slopes * x, image, xp.where(lam == mu, math.inf, abs(x)))


def _between_bounds(solution: Solution, face: Face, x: Vectors, w: Vectors, image: Vectors) -> Point:
    backend = face.backend
    xp = backend.xp
    lower, upper = (_bound(solution, backend, name) for name in ("lower", "upper"))
    distance = x if type(lower) is float and lower == 0 else x - lower
    slack = w
    if type(upper) is not float or upper < math.inf:
        slack = xp.where(distance > 0, -w, xp.where(x < upper, w, math.inf))  # a fixed entry has no kink
        distance = xp.minimum(distance, upper - x)
    is_free = distance > 0
    face.free = backend.cast(is_free)
    return Point(face, x, w, image, xp.where(is_free, distance, slack))


def _bound(solution: Solution, backend: Backend, name: str) -> Array:
    """A number on the host stays there, rounded as x was."""
    value = solution.arrays[name]
    if value.ndim == 0 and library_of(value) == "numpy":
        return float(solution.given.host_dtype(value))
    return _vectors(solution, backend, name)


def _vectors(solution: Solution, backend: Backend, name: str) -> Vectors:
    given = solution.given
    value = solution.arrays[name]
    if library_of(value) != given.name or given.name == "numpy":
        value = given.put(to_numpy(value).astype(given.host_dtype, copy=False))
    if value.ndim < 2:
        return backend.cast(given.xp.reshape(value, (1, 1, -1)))
    return _by_member(solution, backend, solution.layout.vectors(value))


def _by_member(solution: Solution, backend: Backend, vectors: Vectors) -> Vectors:
    return backend.cast(backend.xp.reshape(vectors, (solution.solved.size, 1, vectors.shape[-1])))
