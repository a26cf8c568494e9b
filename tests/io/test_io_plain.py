"""Plain files go to SciPy's and NumPy's parsers, and nothing that those would misread does."""

import itertools
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from gave_xp.io import _matrix_market, _plain_entries, _text, read_array

ROWS = 500


def never(*_):
    pytest.fail("the file was read line by line")


def test_bit_streams_agree_with_the_regular_expression():
    plain = re.compile(r" *\d+ +-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *\r?")
    lines = ["1 " + "".join(value) for size in range(5) for value in itertools.product("1-+.e ", repeat=size)]
    lines += [
        "",
        "1",
        " 1  2\r",
        "1 2\r3",
        "1.5 2",
        "-1 2",
        "1 2,5",
        "1 2D3",
        "1 1.2E-3",
        "1 1e5e3",
        "1 1e5.3",
        "1 2\0",
    ]
    for i, line in enumerate(lines):
        before = "1 " + "2" * (30 + i % 32)  # slides the line over the end of a word of bits
        count = _plain_entries.count_plain_lines(f"{before}\n{line}\n3 4\n".encode(), 0, 1, True)
        assert count == (3 if plain.fullmatch(line) else None), line


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
def test_plain_matrix_market_goes_to_scipy(tmp_path, monkeypatch, line_end, layout, symmetry, sign):
    monkeypatch.setattr(_matrix_market, "_read_table", never)
    monkeypatch.setattr(_plain_entries, "_CHUNK_BYTES", 300)
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((9, 9)) * 10.0 ** rng.integers(-30, 30, (9, 9))
    matrix = matrix + sign * matrix.T
    path = tmp_path / "A.mtx"
    scipy.io.mmwrite(path, layout(matrix), symmetry=symmetry)
    text = path.read_bytes().replace(b"\n", line_end)
    for ending in (text, text.rstrip(), text + line_end):
        path.write_bytes(ending)
        assert_array_equal(scipy.sparse.coo_array(read_array(path)).toarray(), matrix)


@pytest.mark.parametrize("value", ["1e999", "-1e999", "1e-999", "4.9e-324", "1" * 40, "5.", "-.5", "1.e2", "007"])
def test_scipy_reads_extreme_values_as_python_does(tmp_path, value):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix array integer general\n1 1\n{value}\n")
    assert read_array(tmp_path / "A.mtx").tolist() == [[float(value)]]


@pytest.mark.parametrize(("columns", "separator"), [(1, " "), (3, " "), (3, ","), (3, ";"), (3, "\t")])
@pytest.mark.parametrize("heading", ["", "# a comment", "Loads of the second run"])
def test_a_long_plain_table_goes_to_numpy(tmp_path, monkeypatch, columns, separator, heading):
    monkeypatch.setattr(_text, "_read_row", never)
    matrix = np.random.default_rng(0).standard_normal((ROWS, columns))
    matrix[ROWS // 2] = -np.inf
    np.savetxt(tmp_path / "A.txt", matrix, delimiter=separator, header=heading, comments="")
    assert_array_equal(read_array(tmp_path / "A.txt"), matrix, strict=True)


@pytest.mark.parametrize("fault", ["nan", "1_0", "1.2.3", "1 2", "1\xa0234", "#N/A", "5%", '""', "1e"])
def test_a_fault_in_the_middle_of_a_long_column_is_found(tmp_path, fault):
    (tmp_path / "b.txt").write_text("1.5\n" * ROWS + f"{fault}\n" + "1.5\n" * ROWS, encoding="utf-8")
    with pytest.raises(ValueError, match=f"line {ROWS + 1}"):
        read_array(tmp_path / "b.txt")


def test_a_long_table_gets_the_same_warnings(tmp_path):
    rows = "".join(f"{i} 7\n" for i in range(ROWS))
    for header, columns in [("t u", 2), ("u", 1)]:
        (tmp_path / "A.txt").write_text(f"{header}\n{rows}")
        with pytest.warns(UserWarning, match="row_labels=") as caught:
            assert read_array(tmp_path / "A.txt").shape == (ROWS, columns)
        assert len(caught) == 1


def test_a_symmetric_file_stores_no_listed_zero(tmp_path):
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 3\n2 1 0\n")
    assert read_array(tmp_path / "A.mtx").data.tolist() == [3]
