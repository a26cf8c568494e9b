"""The approximate minimum-degree order of a symmetric elimination, and its fill, counted without forming it.

See Amestoy, Davis and Duff, *An approximate minimum degree ordering algorithm*. An eliminated node becomes an
*element*, which lists the clique that it leaves. A node that is still to be eliminated, a *variable*, lists its
elements and the variables that it was joined to at the start. Variables with equal lists merge, and add their weights.

SciPy orders a matrix only on the way to factorising it, which is what the count is there to decide on.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Counts
from .intrinsics import span, upto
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
_NEXT_TWIN = 12  # among the variables that were merged into one
_LAST_TWIN = 13
_ROWS = 14

_VARIABLE = 0
_ELEMENT = 1
_GONE = 2
_NONE = -1

# As in AMD, a node with more than so many times √n neighbours is left to the end, since it would slow every step.
_DENSE = 10


class Elimination(NamedTuple):
    order: Counts  # the nodes in turn; of no use if the count was cut short
    entries: float  # of the factor
    flops: float


def eliminate(indptr: Counts, indices: Counts, most_flops: float) -> Elimination:
    """For a symmetric CSR pattern. The count stops beyond `most_flops`."""
    n = indptr.size - 1
    nodes = np.empty((_ROWS, n + 1), np.int64)
    nodes[_START] = indptr
    # Variables' lists never grow. Elements' go after them, and those in use never take more room than the graph.
    pool = np.empty(3 * indices.size + 2 * n, np.int64)
    pool[: indices.size] = indices
    order = np.empty(n, np.int64)
    return Elimination(order, *_eliminate(nodes, pool, np.empty(n, np.int64), order, float(most_flops)))


def count_fill(graph: Any, most_flops: float) -> tuple[float, float, Counts]:
    """The entries of the factor, the flops and the order."""
    order, entries, flops = eliminate(graph.indptr, graph.indices, most_flops)
    return entries, flops, order


@inner
def _start(nodes: Counts, order: Counts) -> int:
    """Enlist the variables, put the dense nodes last in the order, and return their number."""
    n = order.size
    for row in upto(_LENGTH, _ROWS):
        for i in upto(n + 1):
            nodes[row, i] = _NONE
    dense = 0
    for i in upto(n):
        nodes[_LENGTH, i] = nodes[_DEGREE, i] = nodes[_START, i + 1] - nodes[_START, i]
        nodes[_WEIGHT, i] = 1
        nodes[_LAST_TWIN, i] = i
        if nodes[_LENGTH, i] > _DENSE * math.sqrt(n):
            nodes[_KIND, i] = _GONE
            dense += 1
            order[n - dense] = i
        else:
            nodes[_KIND, i] = _VARIABLE
            _enlist(nodes, i)
    return dense


@inner
def _put_in_order(nodes: Counts, i: int, order: Counts, place: int) -> int:
    """A variable and all that were merged into it. Returns the next place."""
    while i != _NONE:
        order[place] = i
        place += 1
        i = nodes[_NEXT_TWIN, i]
    return place


@kernel
def _eliminate(nodes: Counts, pool: Counts, pivots: Counts, order: Counts, most_flops: float) -> tuple[float, float]:
    n = pivots.size
    dense = _start(nodes, order)
    end = nodes[_START, n]
    left = n - dense
    ordered = 0
    count = 0
    least = 0
    entries = dense * (dense + 1) / 2
    flops = dense * (dense * dense / 3)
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
        ordered = _put_in_order(nodes, pivot, order, ordered)
        if clique == left:  # the rest is one dense block
            for place in span(nodes[_START, pivot], end):
                ordered = _put_in_order(nodes, pool[place], order, ordered)
            columns += left
            clique = 0
            left = 0
        for column in span(columns):
            height = float(clique + column + dense)
            entries += height + 1
            flops += height * height
        if left == 0:
            break

        _weigh_outside(nodes, pool, pivot)
        for place in span(nodes[_START, pivot], end):
            _update_variable(nodes, pool, pivot, pool[place])
            _merge_with_twin(nodes, pool, pivot, pool[place])
        for place in span(nodes[_START, pivot], end):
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
    if first != _NONE:
        nodes[_PREVIOUS, first] = i
    nodes[_FIRST, nodes[_DEGREE, i]] = i


@inner
def _delist(nodes: Counts, i: int) -> None:
    previous = nodes[_PREVIOUS, i]
    following = nodes[_NEXT, i]
    if following != _NONE:
        nodes[_PREVIOUS, following] = previous
    if previous == _NONE:
        nodes[_FIRST, nodes[_DEGREE, i]] = following
    else:
        nodes[_NEXT, previous] = following


@inner
def _compact(nodes: Counts, pool: Counts, pivots: Counts, count: int) -> int:
    """Move the lists of the elements that are in use together, and return their end."""
    end = nodes[_START, pivots.size]
    for k in span(count):
        element = pivots[k]
        if nodes[_KIND, element] == _ELEMENT:
            start = nodes[_START, element]
            nodes[_START, element] = end
            for place in span(start, start + nodes[_LENGTH, element]):
                pool[end] = pool[place]
                end += 1
    return end


@inner
def _form_element(nodes: Counts, pool: Counts, pivot: int, end: int) -> int:
    """List the pivot's neighbours from `end` on, absorbing its elements, and return the new end."""
    start = end
    weight = 0
    nodes[_KIND, pivot] = _GONE
    for place in span(nodes[_START, pivot], nodes[_START, pivot] + nodes[_LENGTH, pivot]):
        neighbour = pool[place]
        first = place
        last = place + 1
        if nodes[_KIND, neighbour] == _ELEMENT:
            first = nodes[_START, neighbour]
            last = first + nodes[_LENGTH, neighbour]
            nodes[_KIND, neighbour] = _GONE
        for member in span(first, last):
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
    for member in span(nodes[_START, pivot], nodes[_START, pivot] + nodes[_LENGTH, pivot]):
        i = pool[member]
        for place in span(nodes[_START, i], nodes[_START, i] + nodes[_LENGTH, i]):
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
    for place in span(start, start + nodes[_LENGTH, i]):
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
    for place in span(nodes[_START, twin], nodes[_START, twin] + nodes[_LENGTH, twin]):
        nodes[_SEEN_BY, pool[place]] = stamp
    for place in span(nodes[_START, i], nodes[_START, i] + nodes[_LENGTH, i]):
        if nodes[_SEEN_BY, pool[place]] != stamp:
            return
    nodes[_WEIGHT, twin] += nodes[_WEIGHT, i]
    nodes[_NEXT_TWIN, nodes[_LAST_TWIN, twin]] = i
    nodes[_LAST_TWIN, twin] = nodes[_LAST_TWIN, i]
    nodes[_KIND, i] = _GONE
    nodes[_BUCKET, bucket] = twin
