"""`nnls` with weights, penalties, a total and missing values, against the enumeration of all faces."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import host
from scipy.sparse.linalg import aslinearoperator

import gave_xp as gx

M, N, MEMBERS = 12, 4, 3
RNG = np.random.default_rng(0)
L = RNG.random((M, N))
C = RNG.dirichlet(np.full(N, 0.4), MEMBERS) @ L.T + 0.2 * RNG.standard_normal((MEMBERS, M))
OWN_WEIGHTS = RNG.random((MEMBERS, M)) * (RNG.random((MEMBERS, M)) > 0.2)
OPTIONS = {
    "weights": {"weights": RNG.random(M)},
    "own weights": {"weights": OWN_WEIGHTS},
    "l1": {"l1": 0.3},
    "l2": {"l2": RNG.random((MEMBERS, 1)), "lower": -np.inf},
    "total": {"total": 1},
    "box": {"total": np.array([0.5, 1.0, 1.2]), "lower": -0.1, "upper": 0.35},
    "all": {"weights": OWN_WEIGHTS, "l1": RNG.random(N), "l2": 0.1, "total": 0.8, "upper": 0.5},
}


def by_faces(L, c, weights=1.0, l1=0.0, l2=0.0, total=None, lower=0.0, upper=np.inf):
    """The best feasible point among the stationary points of all faces, for one member."""
    n = L.shape[1]
    H = L.T * weights @ L + l2 * np.eye(n)
    q = l1 - L.T @ (weights * c)
    points = []
    for x in map(np.array, itertools.product([np.nan, *filter(np.isfinite, (lower, upper))], repeat=n)):
        free = np.isnan(x)
        x[free] = 0
        K, b = H[free][:, free], -(H @ x + q)[free]
        if total is not None:
            K, b = np.pad(K, (0, 1), constant_values=1), np.r_[b, total - x.sum()]
            K[-1, -1] = 0
        x[free] = np.linalg.lstsq(K, b, rcond=None)[0][: free.sum()]
        if (lower <= x).all() and (x <= upper).all() and (total is None or abs(x.sum() - total) < 1e-9):
            points.append(x)
    return min(points, key=lambda x: x @ H @ x / 2 + q @ x)


def expected(options, L=L, c=C):
    def own(name, value, k):
        return value[k] if np.ndim(value) == (1 if name == "total" else 2) else value

    matrices = np.broadcast_to(L, (len(c), *L.shape[-2:]))
    members = [{name: own(name, value, k) for name, value in options.items()} for k in range(len(c))]
    return np.array([by_faces(matrices[k], c[k], **members[k]) for k in range(len(c))])


def assert_right(result, options, atol=1e-9, L=L, c=C):
    x = host(result.x)
    assert host(result.success).all()
    np.testing.assert_allclose(x, expected(options, L, c), atol=atol)
    squares = options.get("weights", 1) * ((L @ x[..., None])[..., 0] - c) ** 2
    np.testing.assert_allclose(host(result.residual_norm), np.sqrt(squares.sum(axis=-1)), atol=atol)
    if "total" in options:
        np.testing.assert_allclose(x.sum(axis=-1), options["total"], rtol=20 * np.finfo(x.dtype).eps)


@pytest.mark.parametrize("is_watched", [False, True])  # a callback keeps the compiled attempts out
@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_gives_the_minimum(xp, name, is_watched):
    options = OPTIONS[name]
    placed = {key: xp(value) if np.ndim(value) else value for key, value in options.items()}
    seen = []
    result = gx.nnls(xp(L), xp(C), **placed, callback=(lambda state: seen.append(state.x)) if is_watched else None)
    assert_right(result, options, atol=1e-7 if xp.bits == 64 else 1e-3)
    assert {tuple(x.shape) for x in seen} == ({(MEMBERS, N)} if is_watched else set())
    assert host(gx.nnls(xp(L), xp(C), **placed, x0=result.x, maxiter=0).success).all()


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("name", ["weights", "l1", "all"])
def test_sparse_matrices_and_operators(form, name):
    assert_right(gx.nnls(form(L), C, **OPTIONS[name]), OPTIONS[name], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "lawson-hanson", "smoothing-newton"])
def test_a_batch_of_matrices_and_named_methods(method):
    matrices = np.random.default_rng(1).random((MEMBERS, M, N))
    result = gx.nnls(matrices, C, **OPTIONS["all"], method=method)
    assert_right(result, OPTIONS["all"], atol=1e-7, L=matrices)
    assert result.method.startswith("pivoting" if method == "auto" else method)


def test_a_large_sparse_fit_meets_the_optimality_conditions():
    rng = np.random.default_rng(2)
    A = scipy.sparse.random_array((900, 400), density=0.01, rng=rng, format="csr") + scipy.sparse.eye_array(900, 400)
    c, weights, l1 = rng.standard_normal(900), rng.random(900), rng.random(400)
    result = gx.nnls(A, c, weights=weights, l1=l1, total=30)
    gradient = A.T @ (weights * (A @ result.x - c)) + l1
    assert result.success
    assert result.x.sum() == pytest.approx(30, rel=1e-14)
    assert gradient[result.x > 0].max() - gradient.min() < 1e-7


def test_the_verdict_refuses_the_answer_to_another_problem():
    plain = gx.nnls(L, C).x
    for name in ("weights", "l1", "total"):
        with pytest.warns(gx.ConvergenceWarning, match="maxiter"):
            assert not gx.nnls(L, C, **OPTIONS[name], x0=plain, maxiter=0).success.any()
    for x in (plain / plain.sum(axis=1, keepdims=True), expected({"total": 1 + 1e-11})):
        with pytest.warns(gx.ConvergenceWarning):
            assert not gx.nnls(L, C, total=1, x0=x, maxiter=0).success.any()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_nearly_dependent_spectra_with_a_shade(noise):
    rng = np.random.default_rng(3)
    spectra = np.exp(-((np.linspace(0, 1, 80)[:, None] - np.linspace(0, 1, 12)) ** 2) / 0.3)
    spectra[:, 0] = 0
    pixels = rng.dirichlet(np.full(12, 0.3), 200) @ spectra.T + noise * rng.standard_normal((200, 80))
    result = gx.nnls(spectra, pixels, total=1)
    assert result.success.all()
    assert abs(result.x.sum(axis=1) - 1).max() < 1e-14
    assert gx.nnls(spectra, pixels, total=1, x0=result.x, maxiter=0).success.all()
    heavy = np.vstack([np.full(12, 1e5), spectra])
    by_heavy_row = [scipy.optimize.nnls(heavy, np.r_[1e5, c], maxiter=999)[1] for c in pixels]
    np.testing.assert_allclose(result.residual_norm, by_heavy_row, atol=1e-6)


@pytest.mark.parametrize("c", [C, 0 * C])
def test_l1_holds_a_column_of_zeros_at_its_bound(c):
    result = gx.nnls(aslinearoperator(L * [0, 1, 1, 1]), c, l1=0.1)
    assert_right(result, {"l1": 0.1}, atol=1e-7, L=L * [0, 1, 1, 1], c=c)


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_units_do_not_matter(size):
    result = gx.nnls(size * L, size * C, total=1, l1=size**2 * np.arange(N))
    assert result.success.all()
    np.testing.assert_allclose(result.x, expected({"total": 1, "l1": np.arange(N)}), atol=1e-7)


def test_a_total_that_the_bounds_rule_out_or_just_allow(xp):
    with pytest.warns(gx.ConvergenceWarning, match="adds up to total"):
        result = gx.nnls(xp(L), xp(C), total=xp([-1, 0.4, 0.41]), upper=0.1)
    assert host(result.success).tolist() == [False, True, False]
    assert host(result.unsolvable).tolist() == [True, False, True]
    assert host(gx.nnls(xp(L), xp(C), total=0).x).tolist() == [[0] * N] * MEMBERS


def test_a_member_without_data_stops_no_other(xp):
    c = C.copy()
    c[0, 3] = c[1] = np.nan
    with pytest.warns(gx.ConvergenceWarning, match="1 of 3 .* x is NaN"):
        result = gx.nnls(xp(L), xp(c), total=1, nan_policy="omit")
    x = host(result.x)
    assert host(result.success).tolist() == [True, False, True]
    assert np.isnan(x[1]).all()
    rest = [by_faces(np.delete(L, 3, 0), np.delete(C[0], 3), total=1), by_faces(L, C[2], total=1)]
    np.testing.assert_allclose(x[[0, 2]], rest, atol=100 * xp.rtol)
    assert host(gx.nnls(xp(L), xp(C), total=1, nan_policy="omit", x0=result.x).success).all()
    for options in ({}, {"total": 1}):
        with pytest.raises(ValueError, match=r"c\[0, 3\].*nan_policy='omit'"):
            gx.nnls(xp(L), xp(c), **options)


def test_masked_entries_are_left_out_whatever_they_hold():
    is_masked = OWN_WEIGHTS == 0
    c = np.ma.array(np.where(is_masked, np.inf, C), mask=is_masked)
    assert_right(gx.nnls(L, c), {"weights": 1.0 * ~is_masked})
    assert_right(gx.NNLSSolver(L).solve(c), {"weights": 1.0 * ~is_masked})
    c[2, np.flatnonzero(~is_masked[2])[0]] = np.nan
    with pytest.raises(ValueError, match=r"NaN, first at c\[2, "):
        gx.nnls(L, c)


def test_weights_for_each_pixel_cost_no_copy_of_the_matrix_for_each():
    rng = np.random.default_rng(4)
    spectra, pixels, weights = rng.random((100, 30)), rng.random((1000, 100)), rng.random((1000, 100))
    gx.nnls(spectra, pixels[:2], weights=weights[:2])
    tracemalloc.start()
    result = gx.nnls(spectra, pixels, weights=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success.all()
    assert peak < 4 * pixels.nbytes


def test_a_prepared_solver_keeps_its_terms_until_a_call_replaces_them():
    weights = OPTIONS["weights"]["weights"]
    own = weights.copy()
    solver = gx.NNLSSolver(L, weights=own, total=1)
    own[:] = 1
    assert_right(solver.solve(C), {"weights": weights, "total": 1})
    assert_right(solver.solve(C, total=None), {"weights": weights})
    assert_right(solver.solve(C, total=None, weights=weights[::-1]), {"weights": weights[::-1]})
    assert_right(solver.solve(C, weights=None, l2=2, lower=None), {"total": 1, "l2": 2, "lower": -np.inf})
    assert_right(pickle.loads(pickle.dumps(solver)).solve(C), {"weights": weights, "total": 1})


def test_options_that_restate_the_defaults_change_nothing():
    plain = gx.nnls(L, C)
    for options in ({"l1": 0, "l2": 0.0, "upper": None}, {"l2": np.zeros(N)}, {"nan_policy": "omit"}):
        result = gx.nnls(L, C, **options)
        assert (result.method, result.x.tolist()) == (plain.method, plain.x.tolist())
    np.testing.assert_allclose(gx.nnls(L, C[0], lower=None).x, np.linalg.lstsq(L, C[0], rcond=None)[0])


def test_limits_end_the_solve():
    def stop(state):
        raise StopIteration

    endings = {"MAXITER": {"maxiter": 1}, "TIME_LIMIT": {"time_limit": 0}, "STOPPED": {"callback": stop}}
    for status, limit in endings.items():
        with pytest.warns(gx.ConvergenceWarning):
            result = gx.nnls(L, C, **OPTIONS["all"], **limit)
        assert set(result.status[~result.success]) == {gx.Status[status]}
        assert np.isfinite(result.x).all()
        assert result.nit.max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(M)}, "weights has negative"),
        ({"weights": np.ones(N)}, r"weights has shape \(4,\)"),
        ({"weights": np.full(M, np.nan)}, "weights contains NaN"),
        ({"l1": 1, "lower": -1}, "l1 needs lower >= 0"),
        ({"l2": -1}, "l2 has negative"),
        ({"total": np.inf}, "total contains NaN or infinity"),
        ({"total": np.ones(2)}, r"\(2,\) for total"),
        ({"nan_policy": "propagate"}, "'raise' or 'omit'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        gx.nnls(L, C, **options)


def test_an_infinite_ridge_penalty_points_to_the_bound():
    with pytest.raises(ValueError, match=r"nnls\(L, c, l2=2 \* lam\)"):
        gx.asymmetric_ridge(L, C, 0.1, np.inf)
    np.testing.assert_allclose(gx.nnls(L, C, l2=0.2).x, gx.asymmetric_ridge(L, C, 0.1, 1e9).x, atol=1e-7)
