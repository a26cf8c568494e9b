"""Independent blocks: the connected components of a matrix's graph. Each may be in units of its own."""

import dataclasses
from typing import Any

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._kernels import choose as kernels
from .._operators import Operator
from .._types import Indices, Vectors


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The block of each row, (g, m), and of each column, (g, n). Both are None if every group is one block."""

    backend: Backend
    rows: Indices | None = None
    columns: Indices | None = None

    @classmethod
    def of_square(cls, M: Operator) -> "Blocks":
        """Row i and column i belong together, as wᵢ and xᵢ do in an LCP."""
        if _is_plainly_one_block(M):
            return cls(M.backend)
        n = M.shape[0]
        labels = _label(M.pattern(), groups=M.groups, nodes=n, first_column=0)
        return cls(M.backend, labels, labels)

    @classmethod
    def of_rectangular(cls, *matrices: Operator) -> "Blocks":
        """A row and a column belong together if any of the matrices has an entry there."""
        import scipy.sparse

        backend = matrices[0].backend
        if any(map(_is_plainly_one_block, matrices)):
            return cls(backend)
        m, n = matrices[0].shape
        groups = max(M.groups for M in matrices)
        patterns = [scipy.sparse.vstack([M.pattern() != 0] * (groups // M.groups), format="csr") for M in matrices]
        labels = _label(sum(patterns[1:], patterns[0]), groups=groups, nodes=m + n, first_column=m)
        return cls(backend) if labels is None else cls(backend, labels[:, :m], labels[:, m:])

    def largest(self, values: Vectors, among: Indices | None, onto: Indices | None) -> Vectors:
        """The largest magnitude in the block of each of `onto`. Both that and `among` are `rows` or `columns`."""
        if among is None or onto is None:
            return self.backend.max_abs(values)
        # The array API cannot scatter, so this is done on the host.
        magnitudes = np.abs(self.backend.get(values))
        g, s, _ = magnitudes.shape
        count = 1 + max(among.max(initial=0), onto.max(initial=0))
        first_of_member = count * np.arange(g * s).reshape(g, s, 1)
        maxima = np.zeros(g * s * count, magnitudes.dtype)
        np.maximum.at(maxima, (first_of_member + among[:, None, :]).ravel(), magnitudes.ravel())
        return self.backend.put(maxima[first_of_member + onto[:, None, :]])

    def largest_entry(self, x: Vectors) -> Vectors:
        """For each unknown, the largest magnitude of x in its block."""
        return self.largest(x, self.columns, self.columns)

    def select(self, members: Members) -> "Blocks":
        if self.rows is None or self.columns is None or len(self.rows) == 1:
            return self
        groups = members.positions // members.batch[1]
        return Blocks(self.backend, self.rows[groups], self.columns[groups])


def _is_plainly_one_block(M: Operator) -> bool:
    """An operator shows no blocks, and a row without a zero joins all columns."""
    return not M.has_entries or 0 in M.shape or M.groups == 0 or M.has_full_row()


def _label(pattern: Any, groups: int, nodes: int, first_column: int) -> Indices | None:
    """The component of each node, (groups, nodes), counted from 0 in each group; None if each group has only one.

    `pattern` has the groups one under the other. In a group, row i is node i and column j is node `first_column + j`.
    """
    import scipy.sparse

    graph = pattern
    if groups > 1 or first_column:
        rows, columns = pattern.nonzero()
        group, row = np.divmod(rows.astype(np.int64), pattern.shape[0] // groups)
        ends = (group * nodes + row, group * nodes + first_column + columns)
        graph = scipy.sparse.csr_array((np.ones(rows.size), ends), shape=(groups * nodes, groups * nodes))
    count, labels = kernels.components(graph)
    if count == groups:
        return None
    labels = labels.reshape(groups, nodes).astype(np.int64)
    return labels - labels.min(axis=1, keepdims=True)  # components are numbered by their first nodes
