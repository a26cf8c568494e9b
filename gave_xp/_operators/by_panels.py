"""Matrices that are never held whole: each run of rows is worked out when it is used."""

import functools
import operator
from collections.abc import Callable

from .._types import Matrices, Vectors
from .base import Operator, Rows, Storage

# Takes some rows of a matrix, and their numbers. Gives the same rows of the edited matrix.
Edit = Callable[[Operator, Rows], Operator]


def scaling(rows: Vectors, columns: Vectors) -> Edit:
    return lambda panel, index: panel.scaled(index.of_vectors(panel.backend, rows), columns)


class ByPanels(Operator):
    """A subclass gives the dense rows of a source, and they are put through `edits`."""

    storage = Storage.STREAMED
    edits: tuple[Edit, ...]

    def _source_rows(self, rows: Rows) -> Operator:
        raise NotImplementedError

    def rows(self, rows: Rows) -> Operator:
        if rows.differ_by_group:
            return super().rows(rows)
        panel = self._source_rows(rows)
        for edit in self.edits:
            panel = edit(panel, rows)
        return panel

    def _panel(self, span: slice) -> Operator:
        return self.rows(Rows(span, span))

    def matvec(self, x: Vectors) -> Vectors:
        return self.backend.xp.concat([panel.matvec(x) for _, panel in self.panels()], axis=-1)

    def rmatvec(self, r: Vectors) -> Vectors:
        parts = (panel.rmatvec(r[..., span]) for span, panel in self.panels())
        return functools.reduce(operator.add, parts)

    def dense(self) -> Matrices:
        return self.backend.xp.concat([panel.dense() for _, panel in self.panels()], axis=1)

    def diagonal(self) -> Vectors:
        xp = self.backend.xp
        # The product with 1 makes a copy. A view would keep its whole panel alive.
        parts = [1 * xp.linalg.diagonal(panel.dense()[:, :, span]) for span, panel in self.panels()]
        return xp.concat(parts, axis=-1)[:, None, :]

    def has_full_row(self) -> bool:
        return any(panel.has_full_row() for _, panel in self.panels())

    def max_abs(self) -> Vectors:
        return functools.reduce(self.backend.xp.maximum, (panel.max_abs() for _, panel in self.panels()))

    def _summed_gram(self) -> Matrices:
        parts = (self.backend.gram(panel.dense()) for _, panel in self.panels())
        return functools.reduce(operator.add, parts)
