"""The generators build what their docstrings promise."""

import numpy as np
import pytest
import scipy.sparse

from gave_xp import gallery

PLANTED = [
    (gallery.paper, (30, 20)),
    (gallery.paper, (20, 30, 1e6, 10)),
    (gallery.paper, (1, 1)),
    (gallery.mangasarian, (25,)),
    (gallery.badly_scaled, (30, 20)),
    (gallery.gaussian, (15, 20)),
    (gallery.sparse, (80, 20)),
    (gallery.sparse, (8, 3)),
]


def dense(matrix, n):
    if scipy.sparse.issparse(matrix):
        return matrix.toarray()
    return matrix * np.eye(n) if np.ndim(matrix) == 0 else matrix


@pytest.mark.parametrize(("generator", "arguments"), PLANTED)
def test_the_planted_point_solves_the_equation(generator, arguments):
    A, B, b, x = generator(*arguments, rng=0)
    assert A.shape == (len(b), len(x))
    assert len(b) == arguments[0]
    residual = dense(A, len(x)) @ x - dense(B, len(x)) @ abs(x) - b
    assert np.linalg.norm(residual) <= 1e-14 * np.linalg.norm(b)


@pytest.mark.parametrize(("generator", "arguments"), PLANTED)
def test_the_seed_decides_the_problem(generator, arguments):
    first = generator(*arguments, rng=1)
    assert np.array_equal(first.b, generator(*arguments, rng=np.random.default_rng(1)).b)
    assert not np.array_equal(first.b, generator(*arguments, rng=2).b)


@pytest.mark.parametrize("shape", [(30, 20), (20, 20), (20, 30)])
def test_paper_has_evenly_spaced_singular_values(shape):
    A, B, _, _ = gallery.paper(*shape, kappa_a=6, kappa_b=4, rng=0)
    np.testing.assert_allclose(np.linalg.svdvals(A), np.linspace(12, 2, 20))
    np.testing.assert_allclose(np.linalg.svdvals(B), np.linspace(1, 0.25, 20))


def test_mangasarian_fills_its_ranges():
    A, B, _, x = gallery.mangasarian(100, rng=0)
    assert B == 1.0
    assert 9.9 < abs(A).max() <= 10
    assert 0.9 < abs(x).max() <= 1


def test_badly_scaled_is_the_papers_problem_in_other_units():
    plain, scaled = gallery.paper(200, 100, rng=0), gallery.badly_scaled(200, 100, rng=0)
    columns = plain.x / scaled.x
    rows = scaled.b / plain.b
    np.testing.assert_allclose(scaled.A, rows[:, None] * plain.A * columns)
    np.testing.assert_allclose(scaled.B, rows[:, None] * plain.B * columns)
    assert 7.5 < np.ptp(np.log10(rows)) <= 8
    assert 3.5 < np.ptp(np.log10(columns)) <= 4


def test_sparse_has_distinct_columns_in_independent_patterns():
    A, B, _, _ = gallery.sparse(2000, 50, per_row=7, b_scale=0.5, rng=0)
    for matrix, deviation in ((A, 1), (B, 0.5)):
        assert isinstance(matrix, scipy.sparse.csr_array)
        assert matrix.has_canonical_format
        assert (np.count_nonzero(matrix.toarray(), axis=1) == 7).all()
        assert np.count_nonzero(matrix.toarray(), axis=0).min() > 200
        assert matrix.data.std() == pytest.approx(deviation, rel=0.03)
    assert (A * B).nnz < A.nnz / 5


@pytest.mark.parametrize("size", [1, 2, 9])
def test_obstacle_is_the_five_point_laplacian(size):
    M, q, lower = gallery.obstacle(size)
    assert isinstance(M, scipy.sparse.csr_array)
    assert q.shape == lower.shape == (size**2,)
    assert M.nnz == 5 * size**2 - 4 * size
    u = np.pad(np.random.default_rng(0).standard_normal((size, size)), 1)
    stencil = 4 * u[1:-1, 1:-1] - u[:-2, 1:-1] - u[2:, 1:-1] - u[1:-1, :-2] - u[1:-1, 2:]
    np.testing.assert_allclose(M @ u[1:-1, 1:-1].ravel(), stencil.ravel())


def test_the_radial_solution_nearly_solves_the_obstacle_problem():
    M, q, lower = gallery.obstacle(100)
    grid = np.linspace(-2, 2, 102)[1:-1]
    radius, a = np.hypot(grid[:, None], grid).ravel(), 0.6979651482233735
    u = np.where(radius <= a, lower, -(a**2) * np.log(radius / 2) / np.sqrt(1 - a**2))
    assert a**2 * (1 - np.log(a / 2)) == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(lower[radius < 0.9] ** 2 + radius[radius < 0.9] ** 2, 1)
    complementarity = abs(np.minimum(u - lower, M @ u + q))
    assert complementarity.max() < 2e-3
    assert complementarity[radius > 1].max() < 1e-5


@pytest.mark.parametrize(
    ("generator", "arguments", "error", "name"),
    [
        (gallery.paper, (0, 3), ValueError, "m"),
        (gallery.paper, (3, 2.0), TypeError, "n"),
        (gallery.paper, (3, 3, 0.5), ValueError, "kappa_a"),
        (gallery.paper, (3, 3, 2, np.nan), ValueError, "kappa_b"),
        (gallery.paper, (3, 3, "2"), TypeError, "kappa_a"),
        (gallery.mangasarian, (True,), TypeError, "n"),
        (gallery.badly_scaled, (-1, 3), ValueError, "m"),
        (gallery.gaussian, (3, None), TypeError, "n"),
        (gallery.sparse, (3, 3, 0), ValueError, "per_row"),
        (gallery.sparse, (3, 3, 1, np.inf), ValueError, "b_scale"),
        (gallery.obstacle, (0,), ValueError, "size"),
    ],
)
def test_a_bad_argument_is_named(generator, arguments, error, name):
    with pytest.raises(error, match=f"^{name} must"):
        generator(*arguments)
