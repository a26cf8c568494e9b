"""pandas and JAX."""

import decimal

import numpy as np
import pytest
import scipy.optimize

import gave_xp as gx

M = [[2.0, 1], [1, 2]]


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


def test_columns_of_every_numeric_kind(pd):
    rng = np.random.default_rng(0)
    numbers = rng.integers(0, 9, (20, 7))
    numbers[:, :2] %= 2
    c = rng.standard_normal(20) + numbers.sum(axis=1)
    names = ["matvec", "tocsr", "layout", "dtype", "a", "b", "c"]  # a frame's columns are also its attributes
    kinds = [bool, "boolean", "Int64", "Float32", "uint8", "category", object]
    frame = pd.DataFrame(numbers, columns=names).astype(dict(zip(names, kinds, strict=True)))
    frame["c"] = frame["c"].map(decimal.Decimal)
    result = gx.nnls(frame, pd.Series(c, dtype="Float64"), upper=pd.Series([np.inf] * 7))
    assert type(result.x) is np.ndarray
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(numbers, c)[0], atol=1e-9)


def test_frames_go_to_every_solver(pd):
    frame, q = pd.DataFrame(M).convert_dtypes(), pd.Series([-4, 1], dtype="Int64")
    np.testing.assert_allclose(gx.solve(frame, pd.Series([False, False]), q.to_frame()).x, [-3, 2])
    np.testing.assert_allclose(gx.LCPSolver(frame, lower=0 * q).solve(q).x, [2, 0])
    np.testing.assert_allclose(gx.asymmetric_ridge(frame, q, 0 * q, 0 * q).x, [-3, 2])


@pytest.mark.parametrize(
    ("values", "dtype", "error", "message"),
    [
        ([1, None], "Int64", ValueError, "missing value .* row 'second'"),
        ([1, np.nan], float, ValueError, "missing value"),
        ([True, None], object, ValueError, "missing value"),
        (["1", "2"], "string", TypeError, "real numbers, not '1'"),
        ([1, "two"], object, TypeError, "real numbers, not 'two'"),
        (["a", "b"], "category", TypeError, "real numbers"),
        (["2020-01-01"] * 2, "datetime64[ns]", TypeError, "real numbers"),
    ],
)
def test_a_bad_column_is_named(pd, values, dtype, error, message):
    column = pd.Series(values, dtype=dtype, index=["first", "second"], name="price")
    with pytest.raises(error, match=f"column 'price' of L .*{message}"):
        gx.nnls(pd.DataFrame({"size": [1.0, 2], "price": column}), [1, 2])
    with pytest.raises(error, match=rf"c \(column 'price'\) .*{message}"):
        gx.nnls(M, column)


@pytest.mark.parametrize("has_float64", [False, True])
def test_jax_arrays_come_back(jax, has_float64):
    with jax.enable_x64(has_float64):
        A, b = jax.numpy.array(M), jax.numpy.array([[-4, 1]] * 2)
        results = [
            (gx.solve(A, jax.numpy.zeros((1, 1)), b, method="rabk-ps", rng=0), [-3, 2]),
            (gx.solve_lcp(np.array(M), b), [2, 0]),
            (gx.NNLSSolver(A, lower=jax.numpy.full(2, -9)).solve(b), [-3, 2]),
            (gx.asymmetric_ridge(A, b, 0, 0), [-3, 2]),
        ]
        for result, x in results:
            assert isinstance(result.success, jax.Array)
            assert (result.x.dtype, result.x.device) == (A.dtype, A.device)
            np.testing.assert_allclose(result.x, [x, x], rtol=1e-3)
        assert isinstance(gx.solve_lcp(A, b[0]).w, jax.Array)
        assert type(gx.solve_lcp(A, b[0], backend="numpy").x) is np.ndarray


def test_jax_is_not_left_to_round_a_verified_answer(jax):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        gx.solve_lcp(jax.numpy.array(M), [-4, 1], dtype="float64")
