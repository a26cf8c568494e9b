"""What methods and the driver know of a problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._backends import Array, Backend
from .._batch import Members
from .._linear import Jacobian
from .._operators import Operator


@dataclasses.dataclass(eq=False, kw_only=True)
class Problem:
    """Ax − Bφ(x) = b, for a piecewise linear φ that acts on each entry, in units that keep the numbers near 1.

    Units differ from the caller's by powers of two alone. Scaling by them is exact, so a residual computed here is
    the caller's own, digit for digit. Errors are relative to `reference`.
    """

    backend: Backend
    b: Array
    unit: Array  # the caller's x is this one's times `unit`
    tolerance: np.ndarray
    reference: np.ndarray  # the norm, in the caller's units, that `rtol` multiplies
    check_data: Callable[[], object] | None = None  # the test for NaN, if it is put off until a residual suggests one

    if TYPE_CHECKING:  # fields of some problems, and built on demand by others

        @property
        def A(self) -> Operator: ...

        @property
        def B(self) -> Operator: ...

    quick_residual: Callable[[Array], Array] | None = dataclasses.field(default=None, init=False)  # a kernel's own
    _last: tuple[Array, Array] | None = dataclasses.field(default=None, init=False)

    @property
    def batch(self) -> tuple[int, int]:
        return self.b.shape[:2]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices[0].shape

    @property
    def matrices(self) -> tuple[Operator, Operator]:
        """The two matrices that the Jacobian is made of."""
        return self.A, self.B

    @property
    def ranks(self) -> int:
        """How many processes hold rows."""
        return 1

    @property
    def entries(self) -> tuple[int, int]:
        """What one pass over each matrix reads, for all groups."""
        first, second = self.matrices
        return first.entries * first.groups, second.entries * second.groups

    @property
    def stored_bytes(self) -> int:
        return sum(self.entries) * self.backend.bits // 8

    @property
    def is_plain(self) -> bool:
        """Whether φ = |·| and all rows are in this process."""
        return True

    def kink(self, x: Array) -> Array:
        return self.backend.xp.abs(x)

    def slope(self, x: Array) -> Array:
        return self.backend.xp.sign(x)

    def residual(self, x: Array) -> Array:
        """Ax − Bφ(x) − b. The last one is kept, so a method and the driver share it."""
        if self._last is None or self._last[0] is not x:
            self._last = x, (self.quick_residual or self._residual)(x)
        return self._last[1]

    def remember(self, x: Array, residual: Array) -> None:
        self._last = x, residual

    def _residual(self, x: Array) -> Array:
        return self.A.matvec(x) - self.B.matvec(self.kink(x)) - self.b

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(self.A, self.B, None, -self.slope(x))

    def smoothed(self, x: Array, mu: Array) -> tuple[Array, Jacobian]:
        """The residual and its Jacobian, with each corner of φ rounded over a width `mu`."""
        rounded = self.backend.xp.sqrt(x * x + mu * mu)
        return self.A.matvec(x) - self.B.matvec(rounded) - self.b, Jacobian(self.A, self.B, None, -x / rounded)

    def over_ranks(self, g: Array, length: Array) -> tuple[Array, Array]:
        """A step's g and ‖s‖ over all processes that hold rows."""
        return g, length

    def own_rows(self, rows: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A list of rows and the bounds of its blocks, cut down to the rows that this process holds."""
        return rows, bounds

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        return self.A.block_norms_squared(blocks)

    def norm(self, r: Array) -> np.ndarray:
        return self.backend.read(self.backend.norm(r))

    @functools.cached_property
    def b_norm(self) -> np.ndarray:
        norm = self.norm(self.b)
        return np.where(norm > 0, norm, 1.0)

    def error(self, x: Array) -> np.ndarray:
        """The relative error that steers a solve. It may ask for more than `verified_error`, never for less."""
        return self.norm(self.residual(x)) / self.b_norm

    def verified_error(self, x: Array) -> np.ndarray:
        """The relative error of `answer(x)` in the caller's terms. Success means that it is within `tolerance`."""
        raise NotImplementedError

    def answer(self, x: Array) -> Array:
        """The caller's variables."""
        return x * self.unit

    def start(self, x0: Array | None) -> Array:
        """The first iterate, from a guess in the caller's variables."""
        raise NotImplementedError

    def report(self, x: Array, error: np.ndarray) -> dict[str, Any]:
        """The fields of a result that depend on the kind of problem, given x and its verified error."""
        return {"residual_norm": error * self.reference}

    @property
    def balanced(self) -> tuple[Self, Array | None]:
        """The problem with rows and columns of like size, and the factors that turn its x into this one's."""
        return self, None

    def select(self, members: Members) -> Self:
        def part(value: Any) -> Any:
            if isinstance(value, Operator):
                return value.select(members)
            if not hasattr(value, "ndim"):
                return value
            return value[members.positions] if value.ndim == 1 else members.of_vectors(value)

        fields = (field.name for field in dataclasses.fields(self) if field.init)
        return dataclasses.replace(self, **{name: part(getattr(self, name)) for name in fields})
