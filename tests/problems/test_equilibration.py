"""The units in which an LCP is solved and judged do not depend on the caller's, even where M's diagonal is zero."""

import numpy as np
import pytest
import scipy.sparse
from checks import host

import gave_xp as gx

DRIVER = gx.methods.Auto(fused=False)  # the compiled solvers would end at a vertex, and never need these units


def linear_program(rng, n):
    """The optimality system of a degenerate program in small integers. Each equation is two inequalities."""
    m = n // 4
    G = rng.integers(-3, 4, (m, n - 2 * m)) * (rng.random((m, n - 2 * m)) < 0.1)
    G = np.vstack([G, -G])
    M = np.block([[np.zeros((n - 2 * m, n - 2 * m)), -G.T], [G, np.zeros((2 * m, 2 * m))]])
    side = rng.random(n)
    x = np.where(side < 0.4, rng.integers(1, 9, n), 0)
    w = np.where(side > 0.6, rng.integers(1, 9, n), 0)
    return M, w - M @ x


def one_heavy_row(rng, q):
    rows, columns = np.ones((2, len(q)))
    rows[rng.choice(np.flatnonzero(q))] = 1e9  # with qᵢ = 0 its rounding would exceed rtol ‖q‖∞
    return rows, columns


def wild_units(rng, q):
    return 10 ** rng.uniform(-6, 6, (2, len(q)))


@pytest.mark.parametrize("units", [one_heavy_row, wild_units])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_degenerate_program_keeps_its_digits_in_other_units(units, layout):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        M, q = linear_program(rng, 200)
        rows, columns = units(rng, q)
        result = gx.solve_lcp(layout(rows[:, None] * M * columns), rows * q, method=DRIVER)
        x = result.x * columns
        assert result.success
        assert abs(np.minimum(x, M @ x + q)).max() <= 1e-7 * abs(q).max()


def test_each_matrix_of_a_batch_gets_its_own_units(xp):
    if xp.bits == 32:
        pytest.skip("a degenerate program needs float64")
    rng = np.random.default_rng(0)
    M, q = linear_program(rng, 40)
    rows, columns = np.stack([np.ones((2, 40)), wild_units(rng, q), one_heavy_row(rng, q)], axis=1)
    result = gx.solve_lcp(xp(rows[:, :, None] * M * columns[:, None, :]), xp(rows * q), method=DRIVER)
    x = host(result.x) * columns
    assert host(result.success).all()
    assert abs(np.minimum(x, x @ M.T + q)).max() <= 1e-7 * abs(q).max()
