"""The paper's block step, written once against the array API. Nothing here reads a value back from the device."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._backends import Array
from ..._operators import Operator, Rows, Streamed
from ..._problems import Problem

_KEPT_BYTES = 2**25  # gathered blocks are kept for reuse only while the whole problem is this small


class Rule(NamedTuple):
    polyak: bool
    factor: float  # 2 − ζ for the Polyak step, a for the constant one
    jacobian: bool = False


class Block(NamedTuple):
    """A sketch of the problem: some rows, less those that `mask` hides, or all rows mixed by `S`."""

    A: Operator
    B: Operator
    b: Array
    norm_squared: Array = None  # ‖SᵀA‖₂², if it is known already
    mask: Array = None
    S: Array = None


@dataclass(frozen=True, eq=False)
class Partition:
    """Block i is ``rows[bounds[i]:bounds[i + 1]]``. All of it lives on the host."""

    rows: np.ndarray
    bounds: np.ndarray
    norms_squared: np.ndarray | None = None  # (g, blocks)

    def __len__(self) -> int:
        return self.bounds.size - 1

    @functools.cached_property
    def height(self) -> int:
        """Rows in the largest block."""
        return int(np.diff(self.bounds).max())

    @classmethod
    def cut(cls, rows: np.ndarray, size: int) -> "Partition":
        return cls(rows, np.append(np.arange(0, rows.size, size), rows.size))

    @classmethod
    def shuffled(cls, m: int, count: int, pieces: int, rng: np.random.Generator) -> "Partition":
        """`count` blocks in a random order, each of up to `pieces` runs of rows from evenly spaced places."""
        runs = min(count * pieces, m)
        owners = np.argsort(rng.permutation(count))[np.arange(m) * runs // m % count]
        return cls(np.argsort(owners, kind="stable"), np.append(0, np.cumsum(np.bincount(owners))))


def step(problem: Problem, rule: Rule, block: Block, x: Array) -> tuple[Array, Array]:
    """One step from x, for every member of a batch at once. Returns the next x and ‖s‖."""
    backend, A, B, S = problem.backend, block.A, block.B, block.S
    s = A.matvec(x) - B.matvec(problem.kink(x)) - block.b
    if block.mask is not None:
        s = s * block.mask
    if S is not None:
        s = s @ S
    lifted = s if S is None else s @ S.mT
    g = A.rmatvec(lifted)
    if rule.jacobian:
        g = g - problem.slope(x) * B.rmatvec(lifted)
    g, length = problem.over_ranks(g, backend.norm(s))
    if not rule.polyak:
        norm_squared = A.norm_squared() if block.norm_squared is None else block.norm_squared
        return x - g * (rule.factor / (norm_squared + backend.tiny)), length
    # The ratio stays finite when g = 0, so that the step is then 0 without a test.
    ratio = length / (backend.norm(g) + math.sqrt(backend.tiny))
    return x - g * ratio * (ratio if rule.factor == 1 else ratio * rule.factor), length


def stretch(problem: Problem, rule: Rule, blocks: Iterable[Block], x: Array) -> tuple[Array, Array]:
    """Step through `blocks`. Returns the last x and the root of the sum of ‖s‖²."""
    lengths = []
    for block in blocks:
        x, length = step(problem, rule, block, x)
        lengths.append(length)
    return x, problem.backend.norm(problem.backend.xp.concat(lengths, axis=-1))


class Stepper:
    """Steps through the blocks of partitions."""

    def __init__(self, problem: Problem, rule: Rule) -> None:
        self.problem, self.rule = problem, rule
        self._partition: Partition | None = None
        self._small = problem.stored_bytes <= _KEPT_BYTES
        self._streamed = isinstance(problem.A, Streamed) or isinstance(problem.B, Streamed)

    def run(self, x: Array, partition: Partition, order: np.ndarray, keep: bool = True) -> tuple[Array, Array]:
        """`stretch` on the blocks that `order` lists: one list (1, steps) for all groups, or one each (g, steps).

        `keep` says that the partition will come again.
        """
        if partition is not self._partition:
            put = self.problem.backend.put
            self._partition, self._own = partition, Partition(*self.problem.own_rows(partition.rows, partition.bounds))
            self._rows = put(self._own.rows)
            self._norms = None if partition.norms_squared is None else put(partition.norms_squared[:, None, :])
            self._kept: dict[int, Block] = {}
        if len(order) > 1 and len(partition) > 1:
            return stretch(self.problem, self.rule, self._own_blocks(partition, order), x)
        return stretch(self.problem, self.rule, (self._block(self._own, i, keep) for i in order[0].tolist()), x)

    def block_norms_squared(self, blocks: np.ndarray) -> Array:
        """‖A[block]‖₂² for each row of the host array `blocks`, as (g, len(blocks))."""
        return self.problem.block_norms_squared(blocks)

    def _block(self, partition: Partition, i: int, keep: bool) -> Block:
        if (block := self._kept.get(i)) is None:
            problem, span = self.problem, slice(*partition.bounds[i : i + 2].tolist())
            view = _as_slice(partition.rows[span])
            rows = Rows(view, view) if view else Rows(partition.rows[span], self._rows[span])
            norm_squared = None if self._norms is None else self._norms[..., i : i + 1]
            b = rows.of_vectors(problem.backend, problem.b)
            block = Block(problem.A.rows(rows), problem.B.rows(rows), b, norm_squared)
            if keep and (view or self._small) and not self._streamed:
                self._kept[i] = block
        return block

    def _own_blocks(self, partition: Partition, order: np.ndarray) -> Iterator[Block]:
        """Each group draws by its own norms, so each gathers its own rows. The short last block is padded."""
        problem, backend, size = self.problem, self.problem.backend, int(partition.bounds[1])
        places = (order[:, :, None] * size + np.arange(size)).reshape(len(order), -1)
        host = partition.rows[places % partition.rows.size]
        everything = Rows.of(backend, host)
        b, mask = everything.of_vectors(backend, problem.b), backend.put(1.0 * (places < partition.rows.size))
        norms = Rows.of(backend, order).of_vectors(backend, self._norms)
        for at, last in enumerate(order.max(axis=0).tolist()):
            span = slice(at * size, (at + 1) * size)
            rows = Rows(host[:, span], everything.device[:, span])
            hidden = mask[:, None, span] if (last + 1) * size > partition.rows.size else None
            yield Block(problem.A.rows(rows), problem.B.rows(rows), b[..., span], norms[..., at : at + 1], hidden)


def _as_slice(rows: np.ndarray) -> Any:
    """Evenly spaced rows as a slice, which costs nothing where a gather costs two products; else None."""
    if rows.size == 0:
        return slice(0, 0)
    first, last = int(rows[0]), int(rows[-1])
    stride = int(rows[1]) - first if rows.size > 1 else 1
    even = stride > 0 and last == first + stride * (rows.size - 1) and (np.diff(rows) == stride).all()
    return slice(first, last + 1, stride) if even else None
