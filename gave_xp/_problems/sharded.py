"""A GAVE whose rows are spread over processes. Every rank holds all of x, and follows one schedule of global rows."""

import dataclasses
from typing import Any

import numpy as np

from .._backends import Array
from .._operators import Rows
from .._types import Indices, Numbers, Vectors
from .equation import Gave


@dataclasses.dataclass(eq=False, kw_only=True)
class Sharded(Gave):
    """A, B and b hold this rank's rows. Everything that steers the solve is summed over the ranks, so they agree."""

    group: Any
    starts: tuple[int, ...]  # each rank's first row, and then m
    mean_entries: tuple[int, int]

    is_plain = is_tall = False

    @property
    def ranks(self) -> int:
        return self.group.size

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts[-1], self.A.shape[1]

    @property
    def entries(self) -> tuple[int, int]:
        return self.mean_entries

    def own_rows(self, rows: Indices, bounds: Indices) -> tuple[Indices, Indices]:
        first = self.starts[self.group.rank]
        end = self.starts[self.group.rank + 1]
        is_own = (first <= rows) & (rows < end)
        own_before = np.append(0, np.cumsum(is_own))
        return rows[is_own] - first, own_before[bounds]

    def block_norms_squared(self, blocks: Indices) -> Array:
        """The sum of each rank's part, which is at most `ranks` times too large. The true norm needs the rows."""
        parts = [self.own_rows(block, np.zeros(1, int))[0] for block in blocks]
        zero = self.backend.full((1, 1, 1), 0)
        norms = [self.A.rows(Rows.of(self.backend, part)).norm_squared() if part.size else zero for part in parts]
        return self._summed(*norms)[:, 0, :]

    def _summed(self, *parts: Array) -> Array:
        packed = self.backend.xp.concat(parts, axis=-1)
        self.group.add_in_place(packed)
        return packed

    def on_any_rank(self, holds: bool) -> bool:
        return bool(self.group.gather(holds).any())

    def over_ranks(self, g: Vectors, length: Vectors) -> tuple[Vectors, Vectors]:
        total = self._summed(g, length * length)
        return total[..., :-1], self.backend.xp.sqrt(total[..., -1:])

    def norm(self, r: Vectors) -> Numbers:
        return np.sqrt(self.group.gather(super().norm(r) ** 2).sum(axis=0))

    def first_ranks(self, x: Vectors) -> Vectors:
        """Rank 0's x. The others' are the same unless their hardware rounds differently."""
        return self._summed(x if self.group.rank == 0 else self.backend.xp.zeros_like(x))

    def _delivered_norm(self, x: Vectors) -> Numbers:
        return super()._delivered_norm(self.first_ranks(x))

    def answer(self, x: Vectors) -> Vectors:
        return super().answer(self.first_ranks(x))
