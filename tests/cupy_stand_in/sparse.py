"""cupyx.scipy.sparse, and its LinearOperator."""

import numpy as np
import scipy.sparse

from .arrays import machine, ndarray, unwrap, wrap


class _Compressed:
    def __init__(self, arg1, shape=None, dtype=None):
        """From a shape, a SciPy matrix or the three arrays."""
        if isinstance(arg1, tuple) and len(arg1) == 3:
            self.data, self.indices, self.indptr = arg1
            self.shape = shape
        else:
            matrix = self._scipy_class(arg1, dtype=dtype)
            self.data = wrap(matrix.data.copy())
            self.indices = wrap(matrix.indices.astype(np.int32))
            self.indptr = wrap(matrix.indptr.astype(np.int32))
            self.shape = matrix.shape
        self._is_canonical = None

    def _on_host(self):
        data, indices, indptr = parts = unwrap((self.data, self.indices, self.indptr))
        if indices.dtype != indptr.dtype or not all(part.flags.c_contiguous for part in parts):
            raise ValueError("cuSPARSE takes contiguous arrays, and indices of one type")
        matrix = self._scipy_class((data, indices, indptr), shape=self.shape, copy=True)
        if self._is_canonical and not matrix.has_canonical_format:
            raise ValueError("the matrix was declared canonical, and is not")
        return matrix

    @property
    def ndim(self):
        return 2

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def has_canonical_format(self):
        if self._is_canonical is None:
            self._is_canonical = bool(wrap(np.bool_(self._on_host().has_canonical_format)))
        return self._is_canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        self._is_canonical = value

    @property
    def T(self):
        other_class = csc_matrix if isinstance(self, csr_matrix) else csr_matrix
        transpose = other_class((self.data, self.indices, self.indptr), self.shape[::-1])
        transpose._is_canonical = self._is_canonical
        return transpose

    def copy(self):
        return type(self)((self.data.copy(), self.indices.copy(), self.indptr.copy()), self.shape)

    def sum_duplicates(self):
        if not self.has_canonical_format:
            matrix = self._on_host()
            matrix.sum_duplicates()
            self.__init__(matrix)
            self._is_canonical = True

    def tocsr(self):
        return self if isinstance(self, csr_matrix) else csr_matrix(self._on_host())

    def toarray(self):
        return wrap(self._on_host().toarray())

    def __matmul__(self, other):
        self.sum_duplicates()
        if isinstance(self, csc_matrix):
            machine.transposed_products.append(self.data.size)
        return wrap(np.asfortranarray(self._on_host() @ unwrap(other)))


class csr_matrix(_Compressed):
    __module__ = "cupyx.scipy.sparse"
    _scipy_class = scipy.sparse.csr_array


class csc_matrix(_Compressed):
    __module__ = "cupyx.scipy.sparse"
    _scipy_class = scipy.sparse.csc_array


class LinearOperator:
    __module__ = "cupyx.scipy.sparse.linalg"

    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._forward = matvec
        self._backward = rmatvec

    def matvec(self, x):
        return _product(self._forward, x, *self.shape)

    def rmatvec(self, x):
        if self._backward is None:
            raise NotImplementedError("rmatvec is not defined")
        return _product(self._backward, x, *self.shape[::-1])

    def matmat(self, X):
        raise ValueError("the real one passes (n, 1) columns to `matvec`, which may not expect them")

    def rmatmat(self, X):
        return self.matmat(X)


def _product(function, x, m, n):
    if not isinstance(x, ndarray) or x.shape != (n,):
        raise ValueError(f"expected a device vector of length {n}")
    return function(x).reshape(m)
