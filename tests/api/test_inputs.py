"""Awkward input is solved, and bad input is refused with its cause."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from checks import METHODS, easy, host, quietly, residual

import gave_xp as gx
from gave_xp.methods import RIM, SLA, Accelerated

A, B, b, PLANTED = easy(12, 6)


@pytest.mark.parametrize("method", METHODS)
def test_integer_lists_with_a_zero_row(method):
    result = gx.solve([[3, 1], [0, 0], [1, 4]], [[1, 0], [0, 0], [0, 1]], [-5, 0, 7], method=method, rng=0)
    np.testing.assert_allclose(result.x, [-2, 3], rtol=1e-6)


@pytest.mark.parametrize(
    "method", [*METHODS, RIM(block_size=2), RIM("uniform", "constant", 2), Accelerated(2)], ids=str
)
def test_zero_blocks_and_repeated_rows(xp, method):
    mix = np.vstack([np.zeros((20, 12)), np.eye(12), np.eye(12)[[0, 0, 0, 5]]])
    result = gx.solve(xp(mix @ A), xp(mix @ B), xp(mix @ b), method=method, rng=0)
    np.testing.assert_allclose(host(result.x), PLANTED, atol=100 * xp.rtol)


@pytest.mark.parametrize("method", METHODS)
def test_a_column_of_zeros(xp, method):
    pad = np.eye(6, 7)
    result = gx.solve(xp(A @ pad), xp(B @ pad), xp(b), method=method, rng=0)
    np.testing.assert_allclose(host(result.x)[:6], PLANTED, atol=100 * xp.rtol)


@pytest.mark.parametrize("method", METHODS)
def test_answers_that_need_no_step(xp, method):
    zero = gx.solve(xp(A), xp(B), xp(0 * b), method=method, x0=xp(PLANTED))
    exact = gx.solve(xp(A), xp(B), xp(b), method=method, x0=xp(PLANTED))
    assert (zero.success, zero.nit, zero.residual_norm, host(zero.x).any()) == (True, 0, 0, False)
    assert (exact.success, exact.nit) == (True, 0)
    np.testing.assert_array_equal(host(exact.x), host(xp(PLANTED)))


@pytest.mark.parametrize("method", METHODS)
def test_one_unknown(xp, method):
    result = gx.solve(xp([[3]]), xp([[1]]), xp([-8]), method=method, rng=0)
    np.testing.assert_allclose(host(result.x), [-2], rtol=10 * xp.rtol)


@pytest.mark.parametrize(("m", "n"), [(0, 0), (0, 3), (3, 0)])
@pytest.mark.parametrize("method", ["auto", "rabk-ps", "newton"])
def test_empty_dimensions(xp, method, m, n):
    empty = xp(np.zeros((m, n)))
    result = gx.solve(empty, empty, xp(np.zeros(m)), method=method)
    assert result.success
    np.testing.assert_array_equal(host(result.x), np.zeros(n))
    assert quietly(gx.solve, empty, empty, xp(np.ones(m)), method=method).success == (m == 0)


@pytest.mark.parametrize("shape", [(12, 6), (400, 200)], ids=["small", "compiled"])
@pytest.mark.parametrize("method", ["auto", "rabk-ps", "accelerated", "newton", "picard"])
@pytest.mark.parametrize(
    "arrange",
    [np.asfortranarray, lambda a: np.flip(np.flip(a).copy()), lambda a: np.repeat(a, 2, -1)[..., ::2],
     lambda a: a.astype(">f8"), lambda a: a.astype(np.longdouble), lambda a: np.ma.array(a)],
    ids=["fortran", "negative strides", "gaps", "big-endian", "long double", "unmasked"],
)  # fmt: skip
def test_any_memory_layout(arrange, method, shape):
    *given, planted = easy(*shape)
    arrays = [arrange(array) for array in given]
    np.testing.assert_allclose(gx.solve(*arrays, method=method, rng=0).x, planted, atol=1e-6)
    for array, original in zip(arrays, given, strict=True):
        np.testing.assert_array_equal(array, original)


def test_a_column_is_a_vector(xp):
    result = gx.solve(xp(A), xp(B), xp(b[:, None]), x0=xp(np.ones((6, 1))))
    np.testing.assert_allclose(host(result.x), PLANTED, atol=100 * xp.rtol)


@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 3)])
def test_B_as_matlab_stores_it(xp, shape):
    A, x = 4 * np.eye(3) + 1, np.array([1, -2, 3])
    B = np.array([0.5, -1, 2])[: max(shape)]
    b = A @ x - B * abs(x)
    for stored in (xp(B.reshape(shape)), B.reshape(shape).tolist()):
        np.testing.assert_allclose(host(gx.solve(xp(A), stored, xp(b)).x), x, rtol=100 * xp.rtol)
    np.testing.assert_allclose(gx.Solver([A, A], scipy.sparse.csr_array(B.reshape(shape))).solve(b).x, [x, x])


def test_B_with_the_shape_of_A_is_a_matrix():
    np.testing.assert_allclose(gx.solve([[3], [5]], [[1], [2]], [-4, -7]).x, [-1])
    x = gx.solve([[3, 4]], [[1, 2]], [-5]).x
    assert x @ [3, 4] - abs(x) @ [1, 2] == pytest.approx(-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_a_linear_system_of_any_shape(xp, method, shape, monkeypatch):
    monkeypatch.setattr("gave_xp._tuning.NEWTON_ORDER", 0)  # so that B is held as it is beside a large A
    A = np.random.default_rng(0).standard_normal(shape)
    b = A @ np.cos(np.arange(shape[1]))
    result = gx.solve(xp(A), 0, xp(b), method=method, rng=0)
    assert residual(A, 0 * A, b, result.x) <= 1.1 * xp.rtol


@pytest.mark.parametrize("method", ["auto", "rabk-ps", "accelerated"])
@pytest.mark.parametrize("shape", [(3000, 100), (100, 3000)])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, scipy.sparse.csr_array])
def test_a_large_linear_system(method, shape, form):
    A = np.random.default_rng(0).standard_normal(shape)
    b = A @ np.cos(np.arange(shape[1]))
    assert np.linalg.norm(A @ gx.solve(form(A), [[0]], b, method=method, rng=0).x - b) <= 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator])
def test_a_linear_system_whose_zeros_would_not_fit(form):
    A = scipy.sparse.vstack([scipy.sparse.eye_array(100_000) * 2, scipy.sparse.eye_array(100_000, k=1)], format="csr")
    x = np.cos(np.arange(100_000))
    np.testing.assert_allclose(gx.solve(form(A), 0, A @ x, rng=0).x, x, atol=1e-5)


def test_a_batch_of_linear_systems_on_a_small_sparse_matrix():
    np.testing.assert_allclose(gx.solve(scipy.sparse.csr_array(A), 0, [A @ PLANTED] * 2).x, [PLANTED] * 2)


def test_sparse_duplicates_are_summed_and_left_alone():
    data, columns, pointers = np.array([1.0, 2.0, 4.0]), np.array([0, 0, 1]), np.array([0, 2, 3])
    matrix = scipy.sparse.csr_array((data, columns, pointers), shape=(2, 2))
    np.testing.assert_allclose(gx.solve(matrix, 1, [2, -5]).x, [1, -1])
    assert matrix.nnz == 3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("of_matrices", "of_b"), [(1e20, 1e20), (1e-20, 1e-20), (1, 1e20), (1e20, 1), (1e-20, 1)])
@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(xp, method, of_matrices, of_b, dtype):
    dtype = dtype if xp.bits == 64 else "float32"
    arrays = xp(A * of_matrices, dtype), xp(B * of_matrices, dtype), xp(b * of_b, dtype)
    result = gx.solve(*arrays, method=method, rng=0)
    assert residual(*arrays, result.x) <= (1e-5 if dtype == "float32" else 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_units_do_not_matter_to_the_compiled_loops(kind, unit, dtype):
    *arrays, planted = easy(400, 200) if kind == "dense" else gx.gallery.sparse(4000, 1000, rng=0)
    result = gx.solve(*((array * unit).astype(dtype) for array in arrays), rng=0)
    np.testing.assert_allclose(result.x, planted, atol=1e-3)


@pytest.mark.parametrize("power", [1, -1], ids=["overflow", "underflow"])
@pytest.mark.parametrize(("dtype", "size"), [("float32", 1e30), ("float64", 1e200)])
@pytest.mark.parametrize("solver", ["solve", "solve_lcp", "nnls", "asymmetric_ridge"])
def test_an_answer_beyond_the_floating_range_is_no_success(xp, solver, dtype, size, power):
    if dtype == "float64" and xp.bits == 32:
        pytest.skip("the device has no float64")
    M, v = xp([[size**-power]], dtype), xp([size**power], dtype)
    arguments = {"solve": (M, 0, v), "solve_lcp": (M, -v), "nnls": (M, v), "asymmetric_ridge": (M, v, 0, 0)}
    if (solver, dtype, power) == ("solve_lcp", "float64", 1):
        with pytest.raises(ValueError, match="beyond the floating-point range"):
            gx.solve_lcp(M, -v)
    else:
        assert not quietly(getattr(gx, solver), *arguments[solver]).success


@pytest.mark.parametrize(
    ("types", "dtype", "expected"),
    [("ff", None, "f"), ("fd", None, "d"), ("if", None, "f"), ("ii", None, "d"), ("ee", None, "f"),
     ("dd", "float32", "f"), ("ff", np.float64, "d")],
)  # fmt: skip
def test_the_floating_type_of_the_result(types, dtype, expected):
    result = gx.solve(np.array([[4, 1], [1, 4]], types[0]), 1.0, np.array([4, 4], types[1]), dtype=dtype)
    assert result.x.dtype == expected


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["A", "B", "b", "x0"])
def test_what_is_not_finite_is_named(xp, name, bad):
    arguments = {"A": A.copy(), "B": B.copy(), "b": b.copy(), "x0": PLANTED.copy()}
    arguments[name].flat[3] = bad
    with pytest.raises(ValueError, match=f"^{name} contains NaN or infinity"):
        gx.solve(**{name: xp(value) for name, value in arguments.items()})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": A + 0j}, TypeError, "A is complex"),
        ({"B": scipy.sparse.csr_array(B * 1j)}, TypeError, "B is complex"),
        ({"A": scipy.sparse.csr_array(A * np.nan)}, ValueError, "A contains NaN"),
        ({"b": "text"}, TypeError, "b must hold real numbers"),
        ({"B": None}, TypeError, "B must hold real numbers"),
        ({"A": [[1, 2], [3]]}, ValueError, "A must be a rectangular array"),
        ({"b": np.ma.masked_less(b, 0)}, ValueError, "b has masked entries"),
        ({"A": b}, ValueError, r"A has shape \(12,\)"),
        ({"B": B.T}, ValueError, r"B has shape \(6, 12\); expected \(\.\.\., 12, 6\)"),
        ({"B": 1}, ValueError, "needs a square A"),
        ({"b": b[:-1]}, ValueError, r"b has shape \(11,\)"),
        ({"x0": b}, ValueError, r"x0 has shape \(12,\)"),
        ({"A": np.stack([A] * 2), "b": np.stack([b] * 3)}, ValueError, "do not broadcast"),
        ({"method": "kaczmarz"}, ValueError, "'rabk-ps'.*'newton'.*not 'kaczmarz'"),
        ({"method": RIM}, TypeError, "an instance"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"atol": np.nan}, ValueError, "atol must be"),
        ({"maxiter": 2.5}, TypeError, "maxiter must be an integer"),
        ({"maxiter": -1}, ValueError, "maxiter must be"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"backend": "jax"}, ValueError, "backend must be one of"),
        ({"device": "cuda"}, ValueError, "NumPy has no device"),
        ({"dtype": "int32"}, ValueError, "dtype must be"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        gx.solve(**{"A": A, "B": B, "b": b} | changes)


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [(RIM, "zeta", 2), (RIM, "zeta", 0), (RIM, "a", 1.5), (RIM, "block_size", 0), (RIM, "sketch", "cyclic"),
     (RIM, "step", "exact"), (RIM, "direction", "B"), (Accelerated, "memory", 0), (SLA, "epsilon", 0)],
)  # fmt: skip
def test_options_out_of_range(kind, option, value):
    with pytest.raises(ValueError, match=f"^{option} must be .* not {value!r}"):
        kind(**{option: value})


@pytest.mark.strict
def test_mixed_devices():
    strict = pytest.importorskip("array_api_strict")
    here, there = (strict.asarray(A, device=strict.Device(name)) for name in ("device1", "device2"))
    with pytest.raises(ValueError, match="one device"):
        gx.solve(here, there, b.tolist())
    with pytest.raises(ValueError, match="b is a NumPy array on the host"):
        gx.solve(here, here, b)


def test_an_integer_that_no_float_holds():
    with pytest.raises(TypeError, match="B must hold real numbers"):
        gx.solve(np.eye(2), 10**400, np.ones(2))
