"""The fill of a symmetric elimination in approximate minimum-degree order, counted without forming it.

See Amestoy, Davis and Duff, *An approximate minimum degree ordering algorithm*. An eliminated node becomes an
*element*, which lists the clique that it leaves. A node that is still to be eliminated, a *variable*, lists its
elements and the variables that it was joined to at the start. Variables with equal lists merge, and add their weights.

SciPy and QDLDL order a matrix only on the way to factorising it, which is what the count is there to decide on.
"""

import math
from typing import Any

import numpy as np

from ..._types import Counts
from .jit import inner, kernel

# The rows of the table of nodes.
_START = 0  # of its list in the pool
_LENGTH = 1
_KIND = 2
_WEIGHT = 3  # of a variable; for an element, the sum over its variables
_DEGREE = 4
_NEXT = 5  # among the variables of one degree
_PREVIOUS = 6
_FIRST = 7  # indexed by degree
_MET_AT = 8  # the last pivot whose clique held this variable, or touched this element
_OUTSIDE = 9  # the weight of an element outside that clique; for a variable, the sum of its list
_BUCKET = 10  # indexed by that sum: the last variable of the clique to have it
_SEEN_BY = 11
_ROWS = 12

_VARIABLE = 0
_ELEMENT = 1
_GONE = 2
_NONE = -1

# As in AMD, a node with more than so many times √n neighbours is left to the end, since it would slow every step.
_DENSE = 10


def count_fill(graph: Any, most_flops: float) -> tuple[float, float]:
    """The entries of the factor and the flops, for a symmetric CSR pattern. The count stops beyond `most_flops`."""
    is_dense = np.diff(graph.indptr) > _DENSE * math.sqrt(graph.shape[0])
    dense = int(is_dense.sum())
    if dense:
        graph = graph[~is_dense][:, ~is_dense]
    n = graph.shape[0]

    nodes = np.full((_ROWS, n + 1), _NONE, np.int64)
    nodes[_START] = graph.indptr
    nodes[_LENGTH, :n] = nodes[_DEGREE, :n] = np.diff(graph.indptr)
    nodes[_KIND] = _VARIABLE
    nodes[_WEIGHT] = 1
    # Variables' lists never grow. Elements' go after them, and those in use never take more room than the graph.
    pool = np.empty(3 * graph.nnz + 2 * n, np.int64)
    pool[: graph.nnz] = graph.indices
    entries, flops = _eliminate(nodes, pool, np.empty(n, np.int64), dense, float(most_flops))
    return entries + dense**2 / 2, flops + dense**3 / 3


@kernel
def _eliminate(nodes: Counts, pool: Counts, pivots: Counts, dense: int, most_flops: float) -> tuple[float, float]:
    n = pivots.size
    for i in range(n):
        _enlist(nodes, i)
    end = nodes[_START, n]
    left = n
    count = 0
    least = 0
    entries = 0.0
    flops = 0.0
    while left > 0 and flops <= most_flops:
        while nodes[_FIRST, least] == _NONE:
            least += 1
        pivot = nodes[_FIRST, least]
        _delist(nodes, pivot)
        if end + n > pool.size:
            end = _compact(nodes, pool, pivots, count)
        pivots[count] = pivot
        count += 1

        columns = nodes[_WEIGHT, pivot]
        end = _form_element(nodes, pool, pivot, end)
        clique = nodes[_WEIGHT, pivot]
        left -= columns
        if clique == left:  # the rest is one dense block
            columns += left
            clique = 0
            left = 0
        for column in range(columns):
            height = float(clique + column + dense)
            entries += height + 1
            flops += height * height

        _weigh_outside(nodes, pool, pivot)
        for place in range(nodes[_START, pivot], end):
            _update_variable(nodes, pool, pivot, pool[place])
            _merge_with_twin(nodes, pool, pivot, pool[place])
        for place in range(nodes[_START, pivot], end):
            i = pool[place]
            if nodes[_KIND, i] == _VARIABLE:
                nodes[_DEGREE, i] = max(min(nodes[_DEGREE, i] + clique, left) - nodes[_WEIGHT, i], 0)
                least = min(least, nodes[_DEGREE, i])
                _enlist(nodes, i)
    return entries, flops


@inner
def _enlist(nodes: Counts, i: int) -> None:
    first = nodes[_FIRST, nodes[_DEGREE, i]]
    nodes[_NEXT, i] = first
    nodes[_PREVIOUS, i] = _NONE
    nodes[_PREVIOUS, first] = i  # `_NONE` indexes the spare last column
    nodes[_FIRST, nodes[_DEGREE, i]] = i


@inner
def _delist(nodes: Counts, i: int) -> None:
    previous = nodes[_PREVIOUS, i]
    following = nodes[_NEXT, i]
    nodes[_PREVIOUS, following] = previous
    if previous == _NONE:
        nodes[_FIRST, nodes[_DEGREE, i]] = following
    else:
        nodes[_NEXT, previous] = following


@inner
def _compact(nodes: Counts, pool: Counts, pivots: Counts, count: int) -> int:
    """Move the lists of the elements that are in use together, and return their end."""
    end = nodes[_START, pivots.size]
    for k in range(count):
        element = pivots[k]
        if nodes[_KIND, element] == _ELEMENT:
            start = nodes[_START, element]
            nodes[_START, element] = end
            for place in range(start, start + nodes[_LENGTH, element]):
                pool[end] = pool[place]
                end += 1
    return end


@inner
def _form_element(nodes: Counts, pool: Counts, pivot: int, end: int) -> int:
    """List the pivot's neighbours from `end` on, absorbing its elements, and return the new end."""
    start = end
    weight = 0
    nodes[_KIND, pivot] = _GONE
    for place in range(nodes[_START, pivot], nodes[_START, pivot] + nodes[_LENGTH, pivot]):
        neighbour = pool[place]
        first = place
        last = place + 1
        if nodes[_KIND, neighbour] == _ELEMENT:
            first = nodes[_START, neighbour]
            last = first + nodes[_LENGTH, neighbour]
            nodes[_KIND, neighbour] = _GONE
        for member in range(first, last):
            i = pool[member]
            if nodes[_KIND, i] == _VARIABLE and nodes[_MET_AT, i] != pivot:
                nodes[_MET_AT, i] = pivot
                _delist(nodes, i)
                weight += nodes[_WEIGHT, i]
                pool[end] = i
                end += 1
    nodes[_KIND, pivot] = _ELEMENT
    nodes[_START, pivot] = start
    nodes[_LENGTH, pivot] = end - start
    nodes[_WEIGHT, pivot] = weight
    return end


@inner
def _weigh_outside(nodes: Counts, pool: Counts, pivot: int) -> None:
    """For each element that shares a variable with the pivot's, the weight that it does not share."""
    for member in range(nodes[_START, pivot], nodes[_START, pivot] + nodes[_LENGTH, pivot]):
        i = pool[member]
        for place in range(nodes[_START, i], nodes[_START, i] + nodes[_LENGTH, i]):
            element = pool[place]
            if nodes[_KIND, element] == _ELEMENT:
                if nodes[_MET_AT, element] != pivot:
                    nodes[_MET_AT, element] = pivot
                    nodes[_OUTSIDE, element] = nodes[_WEIGHT, element]
                nodes[_OUTSIDE, element] -= nodes[_WEIGHT, i]


@inner
def _update_variable(nodes: Counts, pool: Counts, pivot: int, i: int) -> None:
    """Replace what the pivot's element covers in the list of i by that element, and bound the degree outside it."""
    start = nodes[_START, i]
    end = start
    degree = 0
    total = 0
    for place in range(start, start + nodes[_LENGTH, i]):
        neighbour = pool[place]
        outside = 0
        if nodes[_KIND, neighbour] == _VARIABLE and nodes[_MET_AT, neighbour] != pivot:
            outside = nodes[_WEIGHT, neighbour]
        elif nodes[_KIND, neighbour] == _ELEMENT and neighbour != pivot:
            outside = nodes[_OUTSIDE, neighbour]
            if outside == 0:
                nodes[_KIND, neighbour] = _GONE
        if outside:
            degree += outside
            total += neighbour
            pool[end] = neighbour
            end += 1
    pool[end] = pivot  # there is room, since the pivot or one of its elements has left the list
    nodes[_LENGTH, i] = end + 1 - start
    nodes[_DEGREE, i] = min(nodes[_DEGREE, i], degree)
    nodes[_OUTSIDE, i] = total


@inner
def _merge_with_twin(nodes: Counts, pool: Counts, pivot: int, i: int) -> None:
    """Merge i into the last variable whose list has the same sum, if the lists are equal."""
    bucket = nodes[_OUTSIDE, i] % nodes.shape[1]
    twin = nodes[_BUCKET, bucket]
    nodes[_BUCKET, bucket] = i
    if twin in (_NONE, i) or nodes[_KIND, twin] != _VARIABLE or nodes[_LENGTH, twin] != nodes[_LENGTH, i]:
        return
    if pool[nodes[_START, twin] + nodes[_LENGTH, twin] - 1] != pivot:  # its list is from an earlier step
        return
    stamp = pivot * nodes.shape[1] + twin
    for place in range(nodes[_START, twin], nodes[_START, twin] + nodes[_LENGTH, twin]):
        nodes[_SEEN_BY, pool[place]] = stamp
    for place in range(nodes[_START, i], nodes[_START, i] + nodes[_LENGTH, i]):
        if nodes[_SEEN_BY, pool[place]] != stamp:
            return
    nodes[_WEIGHT, twin] += nodes[_WEIGHT, i]
    nodes[_KIND, i] = _GONE
    nodes[_BUCKET, bucket] = twin
