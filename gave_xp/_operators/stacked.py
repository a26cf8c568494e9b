"""A matrix with a diagonal and a constant row under it, in the storage that it has itself."""

from typing import Any

import numpy as np

from .._backends import Backend
from .._types import Vectors
from .base import Operator, Storage
from .dense import Dense
from .device_sparse import DeviceSparse
from .matrix_free import MatrixFree
from .sparse import Sparse


def stacked(M: Operator, diagonal: Vectors | None, constant: Vectors | None) -> Operator:
    """[M; diag(diagonal); constant · 1ᵀ]. Only under a dense M may these rows differ from group to group."""
    if diagonal is None and constant is None:
        return M
    backend = M.backend
    xp = backend.xp
    n = M.shape[1]
    row = None if constant is None else constant * backend.full((1, 1, n), 1)
    if M.storage is Storage.DENSE:
        blocks = [M.dense(), None if diagonal is None else diagonal * backend.eye(n), row]
        present = [block for block in blocks if block is not None]
        groups = max(block.shape[0] for block in present)
        return Dense(backend, xp.concat([xp.broadcast_to(b, (groups, *b.shape[1:])) for b in present], axis=1))
    if M.storage not in (Storage.SPARSE, Storage.DEVICE_SPARSE):
        products: Any = _StackedProducts(M, diagonal, row)
        return MatrixFree(backend, products)

    import scipy.sparse

    parts = [M.to_scipy()]
    if diagonal is not None:
        parts.append(scipy.sparse.diags_array(np.broadcast_to(backend.get(diagonal)[0, 0], n), format="csr"))
    if row is not None:
        parts.append(scipy.sparse.csr_array(backend.get(row)[0]))
    whole = scipy.sparse.vstack(parts, format="csr")
    build = Sparse.from_parts if M.storage is Storage.SPARSE else DeviceSparse.from_host
    return build(backend, backend.put(whole.data), whole.indices, whole.indptr, whole.shape)


class _StackedProducts:
    """What `MatrixFree` needs of a caller's `Products`."""

    name = "L"
    has_rmatvec = True

    def __init__(self, M: Operator, diagonal: Vectors | None, row: Vectors | None) -> None:
        self.M = M
        self.diagonal = diagonal
        self.row = row
        m, n = M.shape
        self.shape = (m + n * (diagonal is not None) + (row is not None), n)

    def method_for(self, method: str, count: int) -> str:
        return method

    def apply(self, backend: Backend, method: str, vectors: Vectors) -> Vectors:
        m, n = self.M.shape
        if method == "matvec":
            images = [self.M.matvec(vectors)]
            if self.diagonal is not None:
                images.append(self.diagonal * vectors)
            if self.row is not None:
                images.append(backend.dot(self.row, vectors))
            return backend.xp.concat(images, axis=-1)
        image = self.M.rmatvec(vectors[..., :m])
        if self.diagonal is not None:
            image = image + self.diagonal * vectors[..., m : m + n]
        return image if self.row is None else image + self.row * vectors[..., -1:]
