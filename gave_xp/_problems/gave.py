"""Ax − B|x| = b."""

import dataclasses
import functools

import numpy as np

from .._backends import Array
from .._batch import where
from .._operators import Operator
from .base import Problem
from .scaling import equilibrate, power_of_two


@dataclasses.dataclass(eq=False, kw_only=True)
class Gave(Problem):
    A: Operator
    B: Operator
    extreme: bool = False  # whether the caller's x is near the ends of the floating-point range

    @property
    def is_tall(self) -> bool:
        return self.shape[0] > self.shape[1] > 0

    def norm(self, r: Array) -> np.ndarray:
        if not self.extreme:
            return super().norm(r)
        peak = self.backend.max_abs(r) + self.backend.tiny  # b could not be scaled to 1, so squares may leave the range
        return super().norm(r / peak) * self.backend.read(peak)

    def answer(self, x: Array) -> Array:
        return self.backend.narrow(x * self.unit) if self.extreme else x * self.unit

    def start(self, x0: Array | None) -> Array:
        backend = self.backend
        zero = backend.full((*self.batch, self.shape[1]), 0)
        if x0 is None:
            self.remember(zero, -self.b)
            return zero
        x = x0 / self.unit
        return where(backend, (self.reference > 0) & np.isfinite(backend.read(backend.norm(x))), x, zero)

    def verified_error(self, x: Array) -> np.ndarray:
        if self.extreme:
            x = self.answer(x) / self.unit
        wide = self.backend.widest
        if wide is self.backend:
            return self.norm(self.residual(x)) / self.b_norm
        b = wide.cast(self.b)
        return self.norm(self.A.wide_matvec(x) - self.B.wide_matvec(self.kink(x)) - b) / self.b_norm

    @functools.cached_property
    def balanced(self) -> tuple["Gave", Array | None]:
        # Positive factors commute with |·|, so the scaled problem is of the same kind.
        backend = self.backend
        rows, columns = equilibrate(self.A, self.B)
        size = power_of_two(backend, backend.max_abs(self.b * rows))
        A, B, unit = self.A.scaled(rows, columns), self.B.scaled(rows, columns), columns * size
        return dataclasses.replace(self, A=A, B=B, b=self.b * rows / size, unit=self.unit * unit), unit

    def slopes_at(self, x: Array) -> tuple[Array, Array]:
        """How ‖r‖²/2 changes as each entry of x moves up, and as it moves down. They differ in size only at 0."""
        xp, r = self.backend.xp, self.residual(x)
        linear, kinked = self.A.rmatvec(r), self.B.rmatvec(r)
        return linear - xp.where(x < 0, -kinked, kinked), xp.where(x > 0, kinked, -kinked) - linear

    def is_least_squares(self, x: Array) -> np.ndarray:
        """Whether ‖r‖ is well above rounding and no entry of x can lower it."""
        backend, xp, norm = self.backend, self.backend.xp, self.norm(self.residual(x))
        lengths = self.A.lengths(0) + self.B.lengths(0) + backend.tiny
        descent = backend.read(backend.max_abs(xp.clip(xp.minimum(*self.slopes_at(x)), max=0.0) / lengths))
        noise = 10 * backend.eps * (self.b_norm + backend.read(backend.norm(x * lengths)))
        return (norm > 10 * noise) & (descent <= 10 * backend.eps**0.5 * norm + noise)
