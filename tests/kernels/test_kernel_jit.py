"""How the loops are compiled: what they share, and what they leave as it was."""

import gc

import numba
import numpy as np
import pytest

from gave_xp._kernels.cpu import jit
from gave_xp._kernels.cpu.intrinsics import clip, larger, smaller, span, upto
from gave_xp._kernels.cpu.threads import frozen


@jit.kernel
def sum_of_row(A, i, start, stop, step):
    row = A[i]
    total = 0.0
    for j in upto(start, stop, step):
        total += row[j]
    for j in span(start, stop, step):
        total += A[i, j]
    return total / 2


@jit.kernel
def extremes(a, b):
    return larger(a, b), smaller(a, b), clip(a, 0.0, 1.0)


@pytest.mark.parametrize("limits", [(0, 7, 1), (1, 7, 4), (3, 3, 1), (5, 2, 1)])
def test_views_and_loops_agree_with_numpy_in_any_layout(limits):
    A = np.arange(21.0).reshape(3, 7)
    for given in (A, frozen(A), np.asfortranarray(A)):
        assert sum_of_row(given, 2, *limits) == A[2, slice(*limits)].sum()


def test_read_only_and_writable_arrays_share_their_code():
    A = np.ones((1, 1))
    for given in (A, frozen(A)):
        sum_of_row(given, 0, 0, 1, 1)
    in_c_order = [code for types, code in sum_of_row.overloads.items() if types[0].layout == "C"]
    assert len({code.entry_point for code in in_c_order}) == 1


@pytest.mark.parametrize("pair", [(-1.0, 2.0), (2.0, 0.5), (np.nan, 1.0), (0.5, np.nan)])
def test_extremes_take_pythons_side_on_a_nan(pair):
    np.testing.assert_array_equal(extremes(*pair), (max(pair), min(pair), np.clip(pair[0], 0, 1)))


@pytest.mark.parametrize("is_enabled", [False, True])
def test_the_collector_is_left_as_it_was_even_if_compiling_fails(is_enabled):
    broken = jit.kernel(lambda x: x.missing)
    try:
        (gc.enable if is_enabled else gc.disable)()
        with pytest.raises(numba.TypingError):
            broken(1.0)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_a_callers_own_loops_still_count_from_the_end():
    assert numba.njit(lambda x: x[-1])(np.arange(3.0)) == 2
