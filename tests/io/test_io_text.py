"""Delimited text and Matrix Market: every spelling gives the same numbers, or a message."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from gave_xp.io import read_array

MATRIX = [[4.5, -1.25, 1000.0], [1.0, 3.75, 0.5]]
CLEAN = "4.5,-1.25,1000\n1,3.75,0.5\n"
COORDINATE = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.txt", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        array = read_array(path, **options)
        return array.toarray() if scipy.sparse.issparse(array) else array

    return read


SPELLINGS = {
    "commas": CLEAN,
    "padded commas": "4.5, -1.25,\t1000\n1 , 3.75, .5\n",
    "tabs": CLEAN.replace(",", "\t"),
    "aligned spaces": "   4.5  -1.25 1000\n   1.   +3.75\t0.5  \n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "4,5;-1,25;1000\n1;3,75;0,5\n",
    "decimal commas like thousands": "4,500;-1,250;1000\n1;3,750;0,500\n",
    "decimal commas and tabs": "4,5\t-1,25\t1000\n1\t3,75\t0,5\n",
    "decimal commas and spaces": "4,5 -1,25 1,0E+03\n1 3,75 0,5\n",
    "decimal commas in quotes": '"4,5","-1,25",1000\n1,"3,75","0,5"\n',
    "quotes": '"4.5","-1.25","1000"\n"1","3.75","0.5"\n',
    "fortran": " 0.45D+01 -1.25d0 1.0D+03\n 1.0D0 3.75E0 5.0D-01\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n") + ",,\n",
    "last separator": CLEAN.replace("\n", ",\n"),
    "empty first column": ",a,b,c\n,4.5,-1.25,1000\n,1,3.75,0.5\n",
    "comments": "# 1,2,3\n% more\n" + CLEAN + "# end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "header": "x1,x2,x3\n" + CLEAN,
    "header and units": "ratio,mass,length\n-,kg,m\n" + CLEAN,
    "title": "Matrix A of problem 7; 2 by 3\n\n" + CLEAN,
    "title over spaces": "Matrix A, 2 x 3\n" + CLEAN.replace(",", " "),
    "export details": "Exported,2024-05-02,\nRows,2,\n,,\na,b,c\n" + CLEAN,
    "excel's hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "pandas": ",0,1,2\n0,4.5,-1.25,1000.0\n1,1.0,3.75,0.5\n",
    "named rows": ",a,b,c\nfirst,4.5,-1.25,1000\nsecond,1,3.75,0.5\n",
    "r write.csv": '"","V1","V2","V3"\n"1",4.5,-1.25,1000\n"2",1,3.75,0.5\n',
    "r write.table": '"V1" "V2" "V3"\n"1" 4.5 -1.25 1000\n"2" 1 3.75 0.5\n',
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_a_table(read, text):
    assert_array_equal(read(text), MATRIX, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
@pytest.mark.parametrize("title", ["", "Größe à côté\r\n"])
def test_encodings(read, encoding, title):
    assert_array_equal(read((title + CLEAN).encode(encoding)), MATRIX)


def test_contents_decide_the_format(read):
    assert_array_equal(read(gzip.compress(CLEAN.encode()), "A.csv.gz"), MATRIX)
    assert_array_equal(read(CLEAN.replace(",", "  "), "saved_with_ascii.mat"), MATRIX)


def test_a_column_with_a_title_and_an_infinity(read):
    assert_array_equal(read('Bounds of problem 7\n""\n-Inf\n2\n'), [[-np.inf], [2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("a,b\n", "holds no numbers"),
        ("1,2,3\n\n4,5\n6,7,8\n", "line 3: the rows differ in length: 2 here, and 3 on line 1"),
        ("3 3\n1 2 3\n4 5 6\n7 8 9\n", "line 1: the rows differ"),
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2: the cell is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("1,2,\n4,5,6\n", "line 1, column 3: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 2, column 3: the cell is empty"),
        ('1.5\n""\n2\n', "line 2, column 1: the cell is empty"),
        ("x,2,3\n4,5,6\n", "line 1, column 1: 'x' is not a number; if this line is a title"),
        ("1,2,3\nx,y,z\n4,5,6\n", "line 2, column 1: 'x' is not"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1, column 1: '#DIV/0!' is not"),
        ("1\n#N/A\n2\n", "line 2, column 1: '#N/A' is not"),
        ("NaN\n1\n", "line 1, column 1: 'NaN' is not"),
        ("4.5x\n1\n", "line 1, column 1: '4.5x' is not"),
        ("1_0,2,3\n", "'1_0' is not"),
        (b"\x961.5\n2\n", "line 1, column 1: '–1.5' is not"),
        ("1,5;2.000\n", "line 1, column 2: '2.000' has '.', but the decimal mark"),
        ("1.234,5;2\n", "thousands separator"),
        ("1\xa0234,5\n2,5\n7\n", "line 1, column 1"),
        ("1\t5,000\n2\t3\n", "line 1: the comma in '5,000' may mark decimals or thousands"),
        ("1,5\n2,25\n", "line 1: '1,5' may be one number with a decimal comma, or two"),
        ("0,1,2\n1.5,2.5,3.5\n", "line 1: 0, 1, ... may be column numbers"),
        (",a,b\n7,1.5,2\n3,4,5\n", "line 1: column 1 has no name"),
        ("# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 5\n", "Octave"),
        (b"1,2,3\n\0\0\0\0", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_faulty_text_is_refused_with_file_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=r"data\.txt: ") as caught:
        read(text)
    assert message in str(caught.value)


def test_decimal_settles_what_is_ambiguous(read):
    assert_array_equal(read("1,5\n2,25\n", decimal=","), [[1.5], [2.25]])
    assert_array_equal(read("1,5\n2,25\n", decimal="."), [[1, 5], [2, 25]])
    assert_array_equal(read("1\t5,125\n", decimal=","), [[1, 5.125]])
    with pytest.raises(ValueError, match="decimal must be"):
        read(CLEAN, decimal="comma")


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_as_scipy_writes_it(tmp_path, layout, symmetry, sign):
    matrix = np.random.default_rng(0).standard_normal((4, 4 if sign else 3))
    if sign:
        matrix = matrix + sign * matrix.T
    scipy.io.mmwrite(tmp_path / "A.mtx", layout(matrix), symmetry=symmetry, precision=17)
    result = read_array(tmp_path / "A.mtx")
    assert scipy.sparse.issparse(result) == (layout is not np.array)
    assert_array_equal(scipy.sparse.coo_array(result).toarray(), matrix)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("%%MatrixMarket  MATRIX Coordinate Real General\r\r%é\r 1 2  2\r\r1 2 1.0D+03\r1 1 2.", [[2, 1000]]),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("%%MatrixMarket matrix coordinate integer symmetric\n2 2 1\n1 2 7\n", [[0, 7], [7, 0]]),
        ("%%MatrixMarket vector array real general\n2\n5\n6\n", [[5], [6]]),
        ("%%MatrixMarket vector coordinate real general\n2 1\n2 6\n", [[0], [6]]),
        (COORDINATE + "1 2 0\n", [[0, 0]]),
        (COORDINATE + "1 1 2\n1 1 2\n1 1 3\n", [[5]]),
    ],
)
def test_matrix_market_spellings(read, text, expected):
    assert_array_equal(read(text), expected)
    assert_array_equal(read(gzip.compress(text.encode("utf-16")), "A.mtx.gz"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 2 1\n1 1 5\n", "line 1: expected a banner"),
        ("%%MatrixMarket matrix coordinate real diagonal\n", "line 1: the banner has 'diagonal'"),
        ("%%MatrixMarket matrix array complex general\n1 1\n1 2\n", "complex"),
        ("%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n", "truncated"),
        ("%%MatrixMarket matrix array real general\n99999999 99999999\n1\n", "memory"),
        ("%%MatrixMarket matrix array real symmetric\n2 3\n1\n", "line 2: a symmetric matrix must be square"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5\n", "line 4: this entry is listed in"),
        ("%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 1\n1 1 5\n", "line 3: a skew-symmetric"),
        (COORDINATE + "2 2\n", "line 2: expected the numbers of rows, columns, entries"),
        (COORDINATE + "999999999999999 2 1\n1 1 1\n", "memory"),
        (COORDINATE + "2 2 1\n1 1 1\n2 2 1\n", "too many entries"),
        (COORDINATE + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        (COORDINATE + "2 2 1\n1 1 3x", "line 3: '3x' is not a number"),
        (COORDINATE + "2 2 1\n1 1 1 7\n", "line 3: expected 3 numbers, got 4"),
        (COORDINATE + "2 2 2\n1 1 1\n\n0 1 1\n", "line 5: the indices"),
        (COORDINATE + "2 2 1\n1 3 1\n", "line 3: the indices"),
        (COORDINATE + "2 2 1\n1.5 1 1\n", "line 3: the indices"),
    ],
)
def test_faulty_matrix_market_is_refused(read, text, message):
    with pytest.raises(ValueError, match=r"A\.mtx: ") as caught:
        read(text, "A.mtx")
    assert message in str(caught.value)
