"""Exclude patterns by the thousand, with Gauss–Jordan elimination down the tree of choices.

A node has chosen the pieces of the first unknowns, and has eliminated their columns from a table of all the others.
Patterns that begin alike share that work, so each costs O(m), and each still gets the accuracy of partial pivoting. A
running bound on the error of every entry makes an exclusion a proof. Many nodes take each step together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import HostArray, Indices, Mask
from . import meter as prices
from .block import BETWEEN, EPS, Block
from .meter import Meter, TooLarge

_TABLE_ENTRIES = 2**17  # of the nodes that take a step together: enough to hide NumPy's calls, and still in cache
_MOST_STACKED = 2**23  # mn², which is about what the tables on the way to a leaf hold: 256 MB with their errors
_LEAST_PIVOT = 1e3  # in its own error bounds. A smaller one would leave the table too vague to exclude anything.
_ROUNDING = 2 * EPS  # of a quotient, a product and a difference, with room for the rounding of the bounds themselves


class _Nodes(NamedTuple):
    """Row i reads yᵢ + Σ (table's columns) · (the z and s still to choose) = the table's last column.

    yᵢ is the unknown that was pivoted on in that row, or 0 if there is none yet. The last axis runs over the nodes.
    """

    table: HostArray  # (columns, m, nodes): z's and s's for each unknown still to choose, and then the right side
    errors: HostArray
    low: HostArray  # (m, nodes): the range of yᵢ
    high: HostArray
    is_unused: Mask  # rows without a pivot
    is_loose: Mask  # rows that also hold an unknown for which there was no pivot, and so prove nothing
    quantum: HostArray  # (nodes,): in an unused row, an entry is a whole multiple of this times its column's grain
    patterns: Indices  # (chosen unknowns, nodes)

    def take(self, which: slice | Indices) -> "_Nodes":
        def part_of(array: HostArray) -> HostArray:
            if isinstance(which, slice):
                return array[..., which]
            return array.take(which, axis=-1)  # indexing would not keep the nodes contiguous

        return _Nodes(*map(part_of, self))


class _Pivots(NamedTuple):
    """The column to eliminate, (m, nodes), and each node's pivot in it."""

    column: HostArray
    column_errors: HostArray
    column_bounds: HostArray  # on the sizes of the exact entries
    exists: Mask
    places: Indices  # in the flattened column
    values: HostArray  # 1 where there is none
    errors: HostArray


def surviving_patterns(block: Block, meter: Meter) -> Iterator[Indices]:
    """Arrays of patterns, a row for each. No other pattern holds a solution."""
    m, n = block.P.shape
    if m * n * n > _MOST_STACKED:
        raise TooLarge
    grains = _grains(block)
    can_rise, can_fall = _directions(block)
    stack = [_root(block)]
    while stack:
        nodes = stack.pop()
        depth, count = nodes.patterns.shape
        if depth == n:
            yield nodes.patterns.T
            continue
        if count > 1 and nodes.table.size > _TABLE_ENTRIES:
            stack += [nodes.take(slice(count // 2, None)), nodes.take(slice(count // 2))]
            continue
        children = []
        for piece in np.flatnonzero(block.has_piece[:, depth]).tolist():
            meter.charge(prices.CALL + prices.ENTRY * nodes.table.size)
            child = _choose(block, nodes, piece, grains[depth, int(piece != BETWEEN)])
            is_excluded = _is_excluded(child, can_rise[2 * depth + 2 :], can_fall[2 * depth + 2 :])
            children.append(child.take(np.flatnonzero(~is_excluded)) if is_excluded.any() else child)
        nodes = _Nodes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*children, strict=True)))
        if nodes.quantum.size:
            stack.append(nodes)


def _root(block: Block) -> _Nodes:
    m, n = block.P.shape
    columns = np.stack([block.P.T, block.Q.T], axis=1).reshape(2 * n, m)
    table = np.vstack([columns, block.b])[..., None]
    errors = block.rounding * abs(table)
    errors[-1, :, 0] += block.b_radius + block.slack
    zero = np.zeros((m, 1))
    return _Nodes(table, errors, zero, zero, zero == 0, zero != 0, np.ones(1), np.zeros((0, 1), np.int8))


def _directions(block: Block) -> tuple[Mask, Mask]:
    """For each column of the root's table, whether its z or s can be positive, and whether negative."""
    can_rise = np.column_stack([block.upper > 0, block.upper < np.inf])
    can_fall = np.column_stack([block.lower < 0, block.lower > -np.inf])
    return can_rise.reshape(-1, 1, 1), can_fall.reshape(-1, 1, 1)


def _grains(block: Block) -> HostArray:
    """(n, 2): for each column of P and of Q, a power of two of which all its exact entries are whole multiples."""
    grains = []
    for slopes in block.exact_slopes():
        denominators = [max(entry.denominator for entry in column) for column in slopes.T]
        grains.append([2.0 ** (1 - denominator.bit_length()) for denominator in denominators])
    return np.transpose(grains)


def _choose(block: Block, nodes: _Nodes, piece: int, grain: float) -> _Nodes:
    """The children that put the next unknown on `piece`."""
    depth, count = nodes.patterns.shape
    anchor, low, high = (float(ends[depth]) for ends in block.pieces(np.full(block.lower.size, piece)))
    table, errors = _rest_of_table(nodes, anchor)
    pivots = _find_pivots(nodes, int(piece != BETWEEN), grain)
    table, errors = _eliminate(table, errors, pivots)

    def with_pivot_rows(array: HostArray, value: float) -> HostArray:
        array = array.copy()
        array.put(pivots.places[pivots.exists], value)
        return array

    spreads_looseness = ~pivots.exists | nodes.is_loose.take(pivots.places)
    largest_pivots = abs(pivots.values) + pivots.errors
    return _Nodes(
        table=table,
        errors=errors,
        low=with_pivot_rows(nodes.low, low),
        high=with_pivot_rows(nodes.high, high),
        is_unused=with_pivot_rows(nodes.is_unused, False),
        is_loose=nodes.is_loose | spreads_looseness & (pivots.column_bounds != 0),
        quantum=np.where(pivots.exists, nodes.quantum * grain / largest_pivots, nodes.quantum),
        patterns=np.vstack([nodes.patterns, np.full((1, count), piece, np.int8)]),
    )


def _rest_of_table(nodes: _Nodes, anchor: float) -> tuple[HostArray, HostArray]:
    """The table and its errors without the next unknown's columns, and with its z = anchor on the right side."""
    if not anchor:
        return nodes.table[2:], nodes.errors[2:]
    table = nodes.table[2:].copy()
    errors = nodes.errors[2:].copy()
    shift = anchor * nodes.table[0]
    errors[-1] += abs(anchor) * nodes.errors[0] + _ROUNDING * (abs(shift) + abs(table[-1]))
    table[-1] -= shift
    return table, errors


def _find_pivots(nodes: _Nodes, index: int, grain: float) -> _Pivots:
    """In each node, the largest entry of a column among the unused rows, if it is surely not zero."""
    column = nodes.table[index]
    errors = nodes.errors[index]
    sizes = abs(column)
    bounds = sizes + errors
    # An entry under its quantum is exactly zero. That settles the singular patterns of small integer matrices.
    is_zero = nodes.is_unused & (bounds < nodes.quantum * (grain / 2))
    if is_zero.any():
        column, errors, sizes, bounds = (array * ~is_zero for array in (column, errors, sizes, bounds))

    count = column.shape[1]
    candidates = sizes * (nodes.is_unused & (sizes > _LEAST_PIVOT * errors))
    places = candidates.argmax(axis=0) * count + np.arange(count)
    exists = candidates.take(places) > 0
    values = np.where(exists, column.take(places), 1)
    return _Pivots(column, errors, bounds, exists, places, values, errors.take(places) * exists)


def _eliminate(table: HostArray, errors: HostArray, pivots: _Pivots) -> tuple[HostArray, HostArray]:
    """The new table and its errors. A node without a pivot has ratios of zero, and keeps its table."""

    def flat(array: HostArray) -> HostArray:
        return array.reshape(len(array), -1)

    ratios = flat(table).take(pivots.places, axis=1) * (pivots.exists / pivots.values)
    ratio_sizes = abs(ratios)
    ratio_errors = flat(errors).take(pivots.places, axis=1) * pivots.exists + ratio_sizes * pivots.errors
    ratio_errors /= abs(pivots.values) - pivots.errors
    ratio_errors += _ROUNDING * ratio_sizes

    # These arrays are the bulk of the work, so one scratch array serves for all their terms.
    scratch = np.multiply(ratios[:, None, :], pivots.column, order="C")
    table = np.subtract(table, scratch, order="C")
    np.abs(table, out=scratch)
    scratch *= _ROUNDING
    errors = np.add(errors, scratch, order="C")
    errors += np.multiply(ratio_errors[:, None, :], pivots.column_bounds, out=scratch)
    errors += np.multiply(ratio_sizes[:, None, :], pivots.column_errors, out=scratch)

    places = pivots.places[pivots.exists]
    flat(table)[:, places] = ratios[:, pivots.exists]
    flat(errors)[:, places] = ratio_errors[:, pivots.exists]
    return table, errors


def _is_excluded(nodes: _Nodes, can_rise: Mask, can_fall: Mask) -> Mask:
    """Whether some row's y is out of its range, and the unknowns still to choose can only take it further out."""
    table = nodes.table
    errors = nodes.errors
    # The tests are so written that a NaN excludes nothing.
    is_not_negative = table[:-1] >= errors[:-1]
    is_not_positive = table[:-1] <= -errors[:-1]
    only_adds = ((is_not_negative | ~can_rise) & (is_not_positive | ~can_fall)).all(axis=0)
    only_subtracts = ((is_not_positive | ~can_rise) & (is_not_negative | ~can_fall)).all(axis=0)
    is_too_low = only_adds & (table[-1] + errors[-1] < nodes.low)
    is_too_high = only_subtracts & (table[-1] - errors[-1] > nodes.high)
    return ((is_too_low | is_too_high) & ~nodes.is_loose).any(axis=0)
