"""Gathering a problem from files, and writing a solution."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal, assert_equal

import gave_xp.io
from gave_xp.io import read_array, read_problem, write_array

A = np.array([[4.0, 1.0, 0.0], [0.0, 5.0, 1.0], [1.0, 0.0, 6.0]])
b = np.array([1.5, -2.25, 3.0])


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name="p.mat", **variables):
    if name.endswith(".mat"):
        scipy.io.savemat(name, variables)
    else:
        np.savez(name, **variables)
    return name


def typed(name, text):
    Path(name).write_text(text)
    return name


def test_public_names():
    assert gave_xp.io.__all__ == ["read_array", "read_problem", "write_array"]


@pytest.mark.parametrize("name", ["p.mat", "p.npz"])
@pytest.mark.parametrize(("stored", "expected"), [(2, 2.0), (b[None], b), (b[:, None], b), (A.T, A.T)])
def test_B_is_a_number_a_diagonal_or_a_matrix(name, stored, expected):
    problem = read_problem(saved(name, A=A, B=stored, b=b[:, None], x=b))
    assert list(problem) == ["A", "B", "b"]
    assert_array_equal(problem["B"], expected, strict=True)
    assert_array_equal(problem["b"], b, strict=True)


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_a_matrix_of_one_row_or_column_stays_a_matrix(shape):
    problem = read_problem(saved(A=b.reshape(shape), B=np.ones(shape), b=np.ones(shape[0])))
    assert [part.shape for part in problem.values()] == [shape, shape, shape[:1]]


def test_lcp_with_and_without_bounds():
    assert_equal(read_problem(saved(M=A, q=b)), {"M": A, "q": b})
    assert_equal(read_problem(saved(M=A, q=b, lower=-np.inf, upper=b)), {"M": A, "q": b, "lower": -np.inf, "upper": b})


def test_parts_complete_or_replace_the_file():
    assert_equal(read_problem(saved(A=A, b=b), B=1), {"A": A, "B": 1.0, "b": b})
    assert_array_equal(read_problem(saved(A=A, B=A, b=b), b=typed("b.txt", "7 8 9"))["b"], [7, 8, 9])
    assert read_problem(saved(M=A, q=b, lb=b), lower=0)["lower"] == 0


def test_one_file_for_each_part():
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    problem = read_problem(A="A.mtx", B=saved("B.mat", anything=b), b=saved(Problem={"A": A, "b": b}))
    assert_equal(problem | {"A": problem["A"].toarray()}, {"A": A, "B": b, "b": b})


def test_only_numpy_files_hold_batches():
    assert read_problem(saved("p.npz", A=A, B=1, b=A))["b"].shape == (3, 3)
    assert read_problem(saved("p.npz", A=[A, A], B=A, b=b))["A"].shape == (2, 3, 3)
    with pytest.raises(ValueError, match=r"p\.mat: b has shape \(3, 3\).*vector of length 3"):
        read_problem(saved(A=A, B=1, b=A))
    with pytest.raises(ValueError, match="A must be a matrix"):
        read_problem(saved(A=np.ones((3, 3, 3)), B=1, b=b))


def test_the_matrix_settles_the_commas_of_a_vector():
    column = typed("b.csv", "1,5\n-2,25\n3\n")
    assert_array_equal(read_problem(A=typed("A.csv", "4;1;0\n0;5;1\n1;0;6\n"), B=1, b=column)["b"], b)
    with pytest.raises(ValueError, match=r"b\.csv: line 1: '1,5' may be"):
        read_problem(A=saved(A=A), B=1, b=column)
    assert_array_equal(read_problem(A=saved(A=A), B=1, b=column, decimal=",")["b"], b)


def test_whole_numbers_in_two_columns():
    files = {"A": typed("A.csv", "3,1\n1,4\n"), "B": typed("B.csv", "1,0\n0,1\n"), "b": typed("b.csv", "5,7\n")}
    assert_equal(read_problem(**files), {"A": np.array([[3, 1], [1, 4]]), "B": np.eye(2), "b": np.array([5, 7])})
    typed("A.csv", "3,5;1\n1;4\n")
    with pytest.raises(ValueError, match=r"B\.csv: line 1"):
        read_problem(**files)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"K": A, "f": b}, "expected A, B and b, or M and q, or L and c, or P and q, and it holds K, f"),
        ({"L": A, "c": b, "lambda": 1, "mu": 1}, "lambda may be a penalty"),
        ({"L": A, "c": b, "lb": b}, "lb may be a bound"),
        ({"A": A, "b": b}, "give B=1"),
        ({"A": A, "B": A, "b": b, "M": A, "q": b}, "more than one problem"),
        ({"one": {"M": A, "q": b}, "two": {"M": A, "q": b}}, "one.M, one.q; two.M, two.q"),
        ({"M": A, "q": b, "ub": b}, "ub may be a bound"),
        ({"M": A, "q": b[:2]}, "q has shape (1, 2); M has (3, 3)"),
        ({"M": A, "q": b, "lower": np.empty((0, 0))}, "lower has shape (0, 0)"),
        ({"M": np.array([A, "cell"], dtype=object), "q": b}, "M is a cell array"),
    ],
)
def test_a_file_that_is_not_one_problem(variables, message):
    with pytest.raises(ValueError, match=r"p\.mat: ") as caught:
        read_problem(saved(**variables))
    assert message in str(caught.value)


def test_a_regression_has_penalties_and_a_start_for_each_column():
    L = A[:, :2]
    assert_equal(read_problem(saved(L=L, c=b, x0=b)), {"L": L, "c": b})
    problem = read_problem(saved(L=L, c=b, lam=[1, 2]), mu=3, x0=typed("x0.csv", "4,5\n"))
    assert_equal(problem, {"L": L, "c": b, "lam": np.array([1, 2]), "mu": 3.0, "x0": np.array([4, 5])})
    with pytest.raises(ValueError, match=r"lam has shape \(1, 3\).*a number or a vector of length 2"):
        read_problem(saved(L=L, c=b, lam=b, mu=1))


def test_an_equation_or_an_lcp_goes_before_a_regression():
    assert list(read_problem(saved(A=A, B=1, b=b, L=A, c=b, lam=1, mu=2))) == ["A", "B", "b"]
    assert list(read_problem(saved(M=A, q=b, data={"L": A, "c": b}))) == ["M", "q"]
    assert list(read_problem("p.mat:data")) == ["L", "c"]
    assert list(read_problem(saved(M=A, q=b, L=A, c=b), lam=1, mu=2)) == ["L", "c", "lam", "mu"]


@pytest.mark.parametrize(("matrix", "vector"), [("M", "q"), ("L", "c")])
def test_a_suitesparse_struct_supplies_its_matrix(matrix, vector):
    saved(Problem={"name": "HB/x", "A": scipy.sparse.csc_array(A), "id": 7, "b": b, "aux": {matrix: 2 * A}})
    problem = read_problem(**{matrix: "p.mat", vector: "p.mat:b"})
    assert_array_equal(problem[matrix].toarray(), A)
    assert_array_equal(problem[vector], b)
    assert_array_equal(read_problem(**{matrix: f"p.mat:aux.{matrix}", vector: "p.mat:Problem.b"})[matrix], 2 * A)


def test_a_name_after_a_colon_must_be_there():
    saved(K=A)
    with pytest.raises(ValueError, match=r"p\.mat: expected one variable named f, and it holds K"):
        read_problem(M="p.mat:K", q="p.mat:f")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no colons in names")
def test_a_file_with_a_colon_in_its_name_is_taken_whole():
    assert_array_equal(read_problem(M=saved(M=A, q=b), q=typed("p.mat:q", "7 8 9"))["q"], [7, 8, 9])


def test_header_and_row_labels_hold_for_every_text_part():
    files = {"M": typed("M.csv", "id,0,1\n0,4,1\n1,1,5\n"), "q": typed("q.csv", "id,0\n0,7\n1,8\n")}
    problem = read_problem(**files, lower=saved(lower=[1, 2]), header=True, row_labels=True)
    assert_equal(problem, {"M": np.array([[4, 1], [1, 5]]), "q": np.array([7, 8]), "lower": np.array([1, 2])})


def test_a_guess_is_a_warning_at_the_call_or_part_of_the_error():
    typed("L.csv", "0,1,2\n4,1,0\n1,5,1\n")
    with pytest.warns(UserWarning, match=r"L\.csv: line 1") as caught:
        read_problem(L="L.csv", c=typed("c.txt", "7 8 9"))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match=r"vector of length 3\nL\.csv: line 1.*header=True"):
        read_problem(L="L.csv", c=typed("c.txt", "7 8"))


def test_a_column_that_is_too_long_by_a_leading_zero():
    with pytest.raises(ValueError, match="header from pandas"):
        read_problem(M=saved(M=A), q=typed("q.csv", "0\n1.5\n2.5\n3.5\n"))


def test_parts_that_are_not_one_problem():
    with pytest.raises(ValueError, match="got A, b"):
        read_problem(A="A.csv", b="b.csv")
    with pytest.raises(ValueError, match="do not belong to one problem"):
        read_problem(A="A.csv", B=1, b="b.csv", lower=0)
    with pytest.raises(ValueError, match="give a file for each part"):
        read_problem(typed("A.csv", "1,2\n3,4\n"))
    with pytest.raises(ValueError, match="expected one array, and it holds A, b"):
        read_array(saved(A=A, b=b))


@pytest.mark.parametrize("name", ["x.npy", "x.mat", "x.csv", "X.NPY"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(6,), (3, 2)])
def test_writing_loses_nothing(name, dtype, shape):
    info = np.finfo(dtype)
    x = np.array([0, 1, 1 / 3, -info.max, info.smallest_subnormal, 1 + info.eps], dtype).reshape(shape)
    write_array(name, x)
    assert os.listdir() == [name]
    assert_array_equal(read_array(name).reshape(shape), x)


def test_other_programs_read_what_is_written():
    write_array("x.mat", b, name="solution")
    write_array("A.mat", scipy.sparse.csr_array(A))
    write_array("x.csv", b)
    assert_array_equal(scipy.io.loadmat("x.mat")["solution"], b[:, None])
    assert_array_equal(read_array("A.mat").toarray(), A)
    assert_array_equal(np.loadtxt("x.csv"), b)


def test_a_mask_that_hides_nothing_is_no_obstacle():
    write_array("x.npy", np.ma.masked_invalid(b))
    assert_array_equal(np.load("x.npy"), b)


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def disk_full(_):
        raise OSError("no space left")

    typed("x.csv", "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        write_array("x.csv", b)
    assert os.listdir() == ["x.csv"]
    assert Path("x.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x.txt", b), "must end in"),
        (("x.csv", np.ones((2, 2, 2))), "two dimensions"),
        (("x.npy", 1j * b), "real numbers"),
        (("x.npy", scipy.sparse.csr_array(A)), "sparse"),
        (("x.mat", b, "_x"), "variable name"),
        (("x.csv", np.ma.masked_less(b, 0)), "masked"),
        (("x.npy", np.ma.masked), "masked"),
        (("x.mat", [b, np.ma.masked_less(b, 0)]), "masked"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(arguments, message):
    with pytest.raises(ValueError, match=message):
        write_array(*arguments)
    assert os.listdir() == []
