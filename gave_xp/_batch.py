"""How a batch is laid out.

Inside the library every vector is an array (g, s, length) and every dense matrix an array (g, m, n): g groups, each
with matrices of its own, and s members that share them. An axis of length 1 is shared by all. One problem is
(1, 1, length). One matrix with many right-hand sides is thus a single matrix product, and is never copied.
Numbers that steer a solve live on the host, flat, one for each of the g·s members.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ._backends import Backend
from ._types import Array, HostArray, Indices, Mask, Matrices, Shape, Vectors


class Layout:
    """Carries arrays between a caller's leading dimensions and (g, s)."""

    def __init__(self, backend: Backend, shape: Shape, matrix_shape: Shape) -> None:
        """`shape` is that of the whole batch, and `matrix_shape` that of the matrices' leading dimensions."""
        self.xp = backend.xp
        self.shape = shape
        self.matrix_shape = (1,) * (len(shape) - len(matrix_shape)) + matrix_shape
        group_axes = [axis for axis, length in enumerate(self.matrix_shape) if length != 1]
        shared_axes = [axis for axis, length in enumerate(self.matrix_shape) if length == 1]
        self.order = (*group_axes, *shared_axes)
        self._is_in_order = self.order == tuple(range(len(shape)))
        self.groups = math.prod(self.matrix_shape)
        self.shared = math.prod(shape[axis] for axis in shared_axes)

    def matrices(self, array: Array) -> Matrices:
        """(..., m, n) as (g, m, n), or as (1, m, n) if all groups have this one."""
        m, n = array.shape[-2:]
        if math.prod(array.shape[:-2]) == 1:
            return self.xp.reshape(array, (1, m, n))
        whole = self.xp.broadcast_to(array, (*self.matrix_shape, m, n))
        return self.xp.reshape(whole, (self.groups, m, n))

    def vectors(self, array: Array) -> Vectors:
        """(..., length) as (g, s, length)."""
        if not self.shape:
            return array[None, None, :]
        xp = self.xp
        length = array.shape[-1]
        whole = xp.broadcast_to(array, (*self.shape, length))
        groups_first = whole if self._is_in_order else xp.permute_dims(whole, (*self.order, len(self.shape)))
        return xp.reshape(groups_first, (self.groups, self.shared, length))

    def restore(self, vectors: Vectors) -> Array:
        """The inverse of `vectors`."""
        if not self.shape:
            return vectors[0, 0, :]
        return self._restore(self.xp, vectors, vectors.shape[-1:])

    def restore_flat(self, values: HostArray) -> HostArray:
        """One number for each member, in the caller's shape."""
        return self._restore(np, values, ())

    def _restore(self, xp: Any, array: Array, tail: Shape) -> Array:
        if self._is_in_order:
            return xp.reshape(array, (*self.shape, *tail))
        groups_first = xp.reshape(array, (*(self.shape[axis] for axis in self.order), *tail))
        inverse_order = np.argsort(self.order).tolist()
        tail_axes = range(len(self.shape), groups_first.ndim)
        return xp.permute_dims(groups_first, (*inverse_order, *tail_axes))


class Members(NamedTuple):
    """Some members of a (g, s) batch, by their flat positions.

    If g = 1 they form one group again. Otherwise each becomes a group of its own.
    """

    backend: Backend
    batch: tuple[int, int]
    positions: Indices

    def of_matrices(self, stack: Array) -> Array:
        """From an array with an entry for each group, or one for all."""
        if stack.shape[0] == 1:
            return stack
        groups = self.positions // self.batch[1]
        return self.backend.take(stack, self.backend.put(groups), 0)

    def of_vectors(self, vectors: Vectors) -> Vectors:
        if vectors.shape[1] == 1:
            return self.of_matrices(vectors)
        backend = self.backend
        xp = backend.xp
        g, s = self.batch
        length = vectors.shape[-1]
        flat = xp.reshape(xp.broadcast_to(vectors, (g, s, length)), (g * s, length))
        chosen = backend.take(flat, backend.put(self.positions), 0)
        return chosen[None, :, :] if g == 1 else chosen[:, None, :]

    def merge(self, whole: Vectors, part: Vectors) -> Vectors:
        """`whole` with these members' vectors replaced by `part`."""
        backend = self.backend
        xp = backend.xp
        count = math.prod(self.batch)
        length = whole.shape[-1]
        # The standard cannot scatter, so each member gathers from the old vectors with the new ones put after them.
        both = xp.concat([xp.reshape(whole, (count, length)), xp.reshape(part, (self.positions.size, length))])
        source = np.arange(count)
        source[self.positions] = count + np.arange(self.positions.size)
        return xp.reshape(backend.take(both, backend.put(source), 0), whole.shape)


def spread(backend: Backend, values: HostArray, like: Vectors) -> Vectors:
    """Flat host values as a (g, s, 1) device array, to broadcast against the vectors `like`."""
    return backend.put(values.reshape(*like.shape[:2], 1))


def where(backend: Backend, mask: Mask, chosen: Vectors, other: Vectors) -> Vectors:
    """For each member, its vector from `chosen` if the host's `mask` says so, and else from `other`."""
    count = np.count_nonzero(mask)
    if count == 0:
        return other
    if count == mask.size:
        return chosen
    return backend.xp.where(spread(backend, mask, chosen), chosen, other)


def select_fields(instance: Any, members: Members) -> Any:
    """A dataclass with each field cut down to some members of the batch."""

    def part_of(value: Any) -> Any:
        if hasattr(value, "ndim"):
            is_per_member = isinstance(value, np.ndarray) and value.ndim == 1
            return value[members.positions] if is_per_member else members.of_vectors(value)
        return value.select(members) if hasattr(value, "select") else value

    names = [field.name for field in dataclasses.fields(instance) if field.init]
    return dataclasses.replace(instance, **{name: part_of(getattr(instance, name)) for name in names})


def by_member(backend: Backend, vectors: Vectors, batch: tuple[int, int]) -> HostArray:
    """As a float64 array on the host, with a row for each member."""
    host = np.asarray(backend.get(vectors), np.float64)
    return np.broadcast_to(host, (*batch, host.shape[-1])).reshape(math.prod(batch), -1)
