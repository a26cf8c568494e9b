"""The sketches beyond the paper's: their distributions, and the solves and certificates that use them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from checks import easy, host, quietly, residual, stacked

import gave_xp as gx
from gave_xp._backends import choose
from gave_xp.distributed import _sweeping
from gave_xp.methods import RIM
from gave_xp.methods._sketches import SKETCHES


def signs(rng, m, size):
    return rng.choice([-1, 1], (m, size))


NEW = ["srht", "countsketch", signs]


def sample(sketch, m, size, count):
    source = SKETCHES[sketch].make_source(choose({}, "numpy", None, "float64"), np.random.default_rng(0), m, size)
    return np.array([source() for _ in range(count)])


@pytest.mark.parametrize("options", [{}, {"step": "constant"}, {"direction": "jacobian"}], ids=str)
@pytest.mark.parametrize("sketch", NEW)
def test_a_batch_on_every_backend(xp, sketch, options):
    A, B, b, planted = stacked(easy(21, 4, seed) for seed in range(2))
    result = gx.solve(xp(A), xp(B), xp(b), method=RIM(sketch, block_size=9, **options), rng=0)
    np.testing.assert_allclose(host(result.x), planted, atol=100 * xp.rtol)


@pytest.mark.parametrize("m", [1, 2, 3, 8, 9])
@pytest.mark.parametrize("sketch", NEW)
def test_any_number_of_rows_of_an_operator(sketch, m):
    A, B, b, _ = easy(m, m)
    result = gx.solve(scipy.sparse.linalg.aslinearoperator(A), B, b, method=RIM(sketch), rng=0)
    assert residual(A, B, b, result.x) <= 1e-8


def test_the_names():
    assert [RIM(sketch).name for sketch in NEW] == ["rim-srht-ps", "rim-countsketch-ps", "rim-custom-ps"]
    assert RIM("srht", "constant").name == "rim-srht"


@pytest.mark.parametrize("sketch", ["srht", "countsketch"])
def test_the_mean_of_S_times_its_transpose(sketch):
    S = sample(sketch, 11, 4, 1500)
    np.testing.assert_allclose(np.mean(S @ S.mT, axis=0), 4 * np.eye(11), atol=0.25)


def test_a_count_sketch_has_one_entry_in_each_row():
    assert (np.count_nonzero(sample("countsketch", 11, 4, 5), axis=2) == 1).all()


@pytest.mark.parametrize("m", [21, 32])
def test_an_srht_is_columns_of_hadamards_matrix_with_signs_on_the_rows(m):
    (S,) = sample("srht", m, 6, 1)
    products = S * S[:, :1]  # the signs cancel, and a product of two columns is a column
    matches = products.T @ scipy.linalg.hadamard(32)[:m] == m
    assert matches.any(axis=1).all()
    assert len(set(matches.argmax(axis=1))) == 6


@pytest.mark.parametrize("sketch", NEW)
def test_the_history_estimates_the_residual(sketch):
    A, B, b, _ = gx.gallery.paper(60, 30, 10, rng=0)
    true = []
    options = {"maxiter": 90, "rng": 0, "callback": lambda state: true.append(state.residual_norm)}
    result = quietly(gx.solve, A, B, b, method=RIM(sketch, block_size=20), **options)
    ratios = np.array([check.residual_norm for check in result.history[1:]]) / true
    assert np.median(ratios) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("step", ["polyak", "constant"])
@pytest.mark.parametrize("form", [lambda S: S * 2.0**-700, lambda S: S * 2.0**700, scipy.sparse.csr_array, list])
def test_the_scale_and_form_of_a_callers_sketch_change_nothing(form, step):
    A, B, b = (array.astype(np.float32) for array in easy(20, 5)[:3])
    plain = gx.solve(A, B, b, method=RIM(signs, step), rng=0)
    other = gx.solve(A, B, b, method=RIM(lambda *arguments: form(signs(*arguments)), step), rng=0)
    assert other.history == plain.history


def test_a_sketch_that_misses_rows_is_no_success():
    assert not quietly(
        gx.solve, *easy(6, 6)[:3], method=RIM(lambda rng, m, size: np.eye(m, size), block_size=2)
    ).success


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        (np.ones((2, 6)), ValueError, r"shape \(2, 6\).*\(6, 2\)"),
        (np.full((6, 2), np.nan), ValueError, "NaN"),
        (np.ones((6, 2), complex), TypeError, "complex"),
        (None, TypeError, "None"),
        ([[1], [1, 2]], ValueError, "rectangular"),
    ],
)
def test_a_bad_sketch_is_named(returned, error, words):
    with pytest.raises(error, match=f"sketch function.*{words}"):
        gx.solve(*easy(6, 3)[:3], method=RIM(lambda *_: returned, block_size=2))


@pytest.mark.parametrize("sketch", ["fourier", np.eye(2)])
def test_an_unknown_sketch_is_refused(sketch):
    with pytest.raises(ValueError, match="sketch must be one of"):
        RIM(sketch)


@pytest.mark.parametrize("sketch", NEW)
def test_several_processes_refuse_them(sketch):
    with pytest.raises(ValueError, match="mix the rows of all ranks"):
        _sweeping(RIM(sketch))


@pytest.mark.parametrize("sketch", ["srht", "countsketch"])
def test_the_convergence_factor_is_near_a_plain_average(sketch):
    A, B, _, _ = easy(14, 6)
    H = np.mean([S @ S.T / np.linalg.norm(A.T @ S, 2) ** 2 for S in sample(sketch, 14, 4, 1500)], axis=0)
    gain = np.linalg.eigvalsh(A.T @ H @ A)[0] - np.linalg.eigvalsh(B.T @ H @ B)[-1]
    factor = gx.theory.convergence_factor(A, B, RIM(sketch, "constant", 4), rng=1)
    assert 1 - factor == pytest.approx(gain, rel=0.15)
