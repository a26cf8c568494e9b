"""The paper's block step, written once against the array API. Nothing here reads a value back from the device.

For a sketch S, with s = Sᵀ(Ax − B|x| − b) and g = AᵀSs, a step is x ← x − αg. Polyak's α is (2 − ζ)‖s‖²/‖g‖², and the
constant one is a/‖SᵀA‖₂².
"""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._backends import Backend
from ..._operators import Operator, Rows, Storage
from ..._types import Array, HostArray, Indices, Rng, Vectors

_KEPT_BYTES = 2**25  # gathered blocks are kept for reuse only while the whole problem is this small


class Equation(Protocol):
    """What a step needs of a problem Ax − Bφ(x) = b, whose rows may be spread over several processes."""

    @property
    def backend(self) -> Backend: ...

    @property
    def A(self) -> Operator: ...

    @property
    def B(self) -> Operator: ...

    @property
    def b(self) -> Vectors: ...

    @property
    def stored_bytes(self) -> int: ...

    def kink(self, x: Vectors) -> Vectors:
        """φ(x)."""

    def slope(self, x: Vectors) -> Vectors:
        """φ′(x)."""

    def over_ranks(self, g: Vectors, length: Vectors, /) -> tuple[Vectors, Vectors]:
        """A step's g and ‖s‖ over all processes, given this one's."""

    def own_rows(self, rows: Indices, bounds: Indices, /) -> tuple[Indices, Indices]:
        """A partition's rows and bounds, cut down to the rows that this process holds."""

    def block_norms_squared(self, blocks: Indices, /) -> Array:
        """‖A[block]‖₂² for each row of `blocks`, as (g, len(blocks))."""


_Problem = TypeVar("_Problem", bound=Equation)


class Rule(NamedTuple):
    """How a step's direction and length are chosen."""

    polyak: bool
    factor: float  # 2 − ζ for the Polyak step, a for the constant one
    jacobian: bool = False  # whether g is formed with A − B diag(φ′(x)) in place of A


class Block(NamedTuple):
    """A sketch of the problem: some rows, less those that `mask` hides, or all rows mixed by `S`."""

    A: Operator
    B: Operator
    b: Vectors
    norm_squared: Vectors | None = None  # ‖SᵀA‖₂², if it is known already
    mask: Vectors | None = None
    S: Array = None


@dataclass(frozen=True, eq=False)
class Partition:
    """Block i is ``rows[bounds[i]:bounds[i + 1]]``. All of it lives on the host."""

    rows: Indices
    bounds: Indices
    norms_squared: HostArray | None = None  # (g, blocks)

    def __len__(self) -> int:
        return self.bounds.size - 1

    @functools.cached_property
    def height(self) -> int:
        """Rows in the largest block."""
        return int(np.diff(self.bounds).max())

    @classmethod
    def cut(cls, rows: Indices, size: int) -> "Partition":
        """Blocks of `size` rows in the given order. The last may be shorter."""
        starts = np.arange(0, rows.size, size)
        return cls(rows, np.append(starts, rows.size))

    @classmethod
    def shuffled(cls, m: int, count: int, pieces: int, rng: Rng) -> "Partition":
        """`count` blocks in a random order, each of up to `pieces` runs of rows from evenly spaced places."""
        runs = min(count * pieces, m)
        run_of_row = np.arange(m) * runs // m
        turns = np.argsort(rng.permutation(count))
        block_of_row = turns[run_of_row % count]  # the runs are dealt out like cards
        ends = np.cumsum(np.bincount(block_of_row))
        return cls(np.argsort(block_of_row, kind="stable"), np.append(0, ends))


def step(problem: Equation, rule: Rule, block: Block, x: Vectors) -> tuple[Vectors, Vectors]:
    """One step from x, for every member of a batch at once. Returns the next x and ‖s‖."""
    backend = problem.backend
    r = block.A.matvec(x) - block.B.matvec(problem.kink(x)) - block.b
    if block.mask is not None:
        r = r * block.mask
    if block.S is None:
        s = Ss = r
    else:
        s = r @ block.S
        Ss = s @ block.S.mT

    g = block.A.rmatvec(Ss)
    if rule.jacobian:
        g = g - problem.slope(x) * block.B.rmatvec(Ss)
    g, s_norm = problem.over_ranks(g, backend.norm(s))

    if not rule.polyak:
        norm_squared = block.norm_squared
        if norm_squared is None:
            norm_squared = block.A.norm_squared()
        return x - g * (rule.factor / (norm_squared + backend.tiny)), s_norm

    # The ratio stays finite when g = 0, so that the step is then 0 without a test. Its square might not.
    ratio = s_norm / (backend.norm(g) + math.sqrt(backend.tiny))
    relaxed_ratio = ratio
    if rule.factor != 1:  # even a product with 1 would cost a GPU a launch
        relaxed_ratio = ratio * rule.factor
    return x - g * ratio * relaxed_ratio, s_norm


def stretch(problem: Equation, rule: Rule, blocks: Iterable[Block], x: Vectors) -> tuple[Vectors, Vectors]:
    """Step through `blocks`. Returns the last x and the root of the sum of ‖s‖²."""
    backend = problem.backend
    s_norms = []
    for block in blocks:
        x, s_norm = step(problem, rule, block, x)
        s_norms.append(s_norm)
    return x, backend.norm(backend.xp.concat(s_norms, axis=-1))


class Stepper(Generic[_Problem]):
    """Steps through the blocks of partitions."""

    def __init__(self, problem: _Problem, rule: Rule) -> None:
        self.problem = problem
        self.rule = rule
        self._blocks: _Blocks | None = None  # of the latest partition

    def run(self, x: Vectors, partition: Partition, order: Indices, keep: bool = True) -> tuple[Vectors, Vectors]:
        """`stretch` on the blocks that `order` lists: one list (1, steps) for all groups, or one each (g, steps).

        `keep` says that the partition will come again.
        """
        if self._blocks is None or self._blocks.partition is not partition:
            self._blocks = _Blocks(self.problem, partition)
        if len(order) > 1 and len(partition) > 1:
            blocks = self._blocks.for_each_group(order)
        else:
            blocks = (self._blocks.for_all_groups(i, keep) for i in order[0].tolist())
        return stretch(self.problem, self.rule, blocks, x)

    def block_norms_squared(self, blocks: Indices) -> Array:
        """‖A[block]‖₂² for each row of the host array `blocks`, as (g, len(blocks))."""
        return self.problem.block_norms_squared(blocks)


class _Blocks:
    """Cuts the blocks of one partition out of a problem."""

    def __init__(self, problem: Equation, partition: Partition) -> None:
        self.problem = problem
        self.partition = partition
        self._own = Partition(*problem.own_rows(partition.rows, partition.bounds))
        self._device_rows = problem.backend.put(self._own.rows)
        self._device_norms: Array = None
        if partition.norms_squared is not None:
            self._device_norms = problem.backend.put(partition.norms_squared[:, None, :])
        self._kept: dict[int, Block] = {}
        self._is_small = problem.stored_bytes <= _KEPT_BYTES
        self._is_streamed = Storage.STREAMED in (problem.A.storage, problem.B.storage)

    def for_all_groups(self, i: int, keep: bool) -> Block:
        """Block i. With `keep` it is remembered, if that takes little memory."""
        if i in self._kept:
            return self._kept[i]
        problem = self.problem
        start, stop = self._own.bounds[i : i + 2].tolist()
        host_rows = self._own.rows[start:stop]
        view = _as_slice(host_rows)
        rows = Rows(view, view) if view else Rows(host_rows, self._device_rows[start:stop])
        norm_squared = None
        if self._device_norms is not None:
            norm_squared = self._device_norms[..., i : i + 1]
        b = rows.of_vectors(problem.backend, problem.b)
        block = Block(problem.A.rows(rows), problem.B.rows(rows), b, norm_squared)
        if keep and (view or self._is_small) and not self._is_streamed:
            self._kept[i] = block
        return block

    def for_each_group(self, order: Indices) -> Iterator[Block]:
        """Each group draws by its own norms, so each gathers its own rows, for a partition made by `cut`.

        The short last block is padded with rows from the first, which a mask hides.
        """
        problem = self.problem
        backend = problem.backend
        m = self.partition.rows.size
        size = int(self.partition.bounds[1])

        # The indices of all steps go to the device in one transfer.
        positions = (order[:, :, None] * size + np.arange(size)).reshape(len(order), -1)
        all_rows = Rows.of(backend, self.partition.rows[positions % m])
        b = all_rows.of_vectors(backend, problem.b)
        is_real_row = backend.put(1.0 * (positions < m))
        norms_squared = Rows.of(backend, order).of_vectors(backend, self._device_norms)

        for k, highest_block in enumerate(order.max(axis=0).tolist()):
            span = slice(k * size, (k + 1) * size)
            rows = Rows(all_rows.host[:, span], all_rows.device[:, span])
            is_padded = (highest_block + 1) * size > m
            mask = is_real_row[:, None, span] if is_padded else None
            yield Block(problem.A.rows(rows), problem.B.rows(rows), b[..., span], norms_squared[..., k : k + 1], mask)


def _as_slice(rows: Indices) -> slice | None:
    """Evenly spaced rows as a slice, which costs nothing where a gather costs two products; else None."""
    if rows.size == 0:
        return slice(0, 0)
    first = int(rows[0])
    last = int(rows[-1])
    stride = int(rows[1]) - first if rows.size > 1 else 1
    ends_fit = stride > 0 and last == first + stride * (rows.size - 1)  # rules out most lists without reading them
    if ends_fit and (np.diff(rows) == stride).all():
        return slice(first, last + 1, stride)
    return None
