"""How a batch is laid out.

Inside the library every vector is an array (g, s, length) and every dense matrix an array (g, m, n): g groups, each
with matrices of its own, and s members that share them. An axis of length 1 is shared by all. One problem is
(1, 1, length). One matrix with many right-hand sides is thus a single matrix product, and is never copied.
Numbers that steer a solve live on the host, flat, one for each of the g·s members.
"""

import math
from typing import NamedTuple

import numpy as np

from ._backends import Array, Backend

Shape = tuple[int, ...]


class Layout:
    """Carries arrays between a caller's leading dimensions and (g, s)."""

    def __init__(self, backend: Backend, shape: Shape, matrix_shape: Shape) -> None:
        self.xp, self.shape = backend.xp, shape
        matrix_shape = (1,) * (len(shape) - len(matrix_shape)) + matrix_shape
        own = [axis for axis, length in enumerate(matrix_shape) if length != 1]
        self.order = (*own, *(axis for axis in range(len(shape)) if axis not in own))
        self.groups = math.prod(matrix_shape)
        self.shared = math.prod(shape[axis] for axis in self.order[len(own) :])
        self.matrix_shape = matrix_shape

    def matrices(self, array: Array) -> Array:
        if math.prod(array.shape[:-2]) == 1:
            return self.xp.reshape(array, (1, *array.shape[-2:]))
        whole = self.xp.broadcast_to(array, (*self.matrix_shape, *array.shape[-2:]))
        return self.xp.reshape(whole, (self.groups, *array.shape[-2:]))

    def vectors(self, array: Array) -> Array:
        xp, length = self.xp, array.shape[-1]
        if not self.shape:
            return array[None, None, :]
        whole = xp.permute_dims(xp.broadcast_to(array, (*self.shape, length)), (*self.order, len(self.shape)))
        return xp.reshape(whole, (self.groups, self.shared, length))

    def restore(self, vectors: Array) -> Array:
        """The inverse of `vectors`."""
        return self._restore(self.xp, vectors, vectors.shape[-1:]) if self.shape else vectors[0, 0, :]

    def restore_flat(self, values: np.ndarray) -> np.ndarray:
        return self._restore(np, values, ())

    def _restore(self, xp: Array, array: Array, tail: Shape) -> Array:
        array = xp.reshape(array, (*(self.shape[axis] for axis in self.order), *tail))
        return xp.permute_dims(array, (*np.argsort(self.order).tolist(), *range(len(self.shape), array.ndim)))


class Members(NamedTuple):
    """Some members of a (g, s) batch, by their flat positions."""

    backend: Backend
    batch: tuple[int, int]
    positions: np.ndarray

    def of_matrices(self, stack: Array) -> Array:
        if stack.shape[0] == 1:
            return stack
        return self.backend.take(stack, self.backend.put(self.positions // self.batch[1]), 0)

    def of_vectors(self, vectors: Array) -> Array:
        backend, (g, s), length = self.backend, self.batch, vectors.shape[-1]
        if vectors.shape[1] == 1:
            return self.of_matrices(vectors)
        flat = backend.xp.reshape(backend.xp.broadcast_to(vectors, (g, s, length)), (g * s, length))
        chosen = backend.take(flat, backend.put(self.positions), 0)
        return chosen[None, :, :] if g == 1 else chosen[:, None, :]

    def merge(self, whole: Array, part: Array) -> Array:
        """`whole` with these members' vectors replaced by `part`."""
        xp, count, length = self.backend.xp, math.prod(self.batch), whole.shape[-1]
        source = np.arange(count)
        source[self.positions] = count + np.arange(self.positions.size)
        both = xp.concat([xp.reshape(whole, (count, length)), xp.reshape(part, (self.positions.size, length))])
        return xp.reshape(self.backend.take(both, self.backend.put(source), 0), whole.shape)


def spread(backend: Backend, values: np.ndarray, like: Array) -> Array:
    """Flat host values as a (g, s, 1) device array, to broadcast against the vectors `like`."""
    return backend.put(values.reshape(*like.shape[:2], 1))


def where(backend: Backend, mask: np.ndarray, chosen: Array, other: Array) -> Array:
    """For each member, its vector from `chosen` if the host's `mask` says so, and else from `other`."""
    count = np.count_nonzero(mask)
    if count in (0, mask.size):
        return chosen if count else other
    return backend.xp.where(spread(backend, mask, chosen), chosen, other)
