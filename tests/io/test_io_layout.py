"""Remarks, headers and row labels in delimited text: read rightly, or with a warning that says how to settle it."""

import gzip

import pytest

from gave_xp.io import read_array

SEPARATORS = [",", ";", "\t", " "]


@pytest.fixture(params=[bytes, gzip.compress], ids=["plain", "gzipped"])
def read(request, tmp_path):
    """Read text in which | stands for the separator."""

    def read(text, separator=",", **options):
        path = tmp_path / "data.txt"
        path.write_bytes(request.param(text.replace("|", separator).encode()))
        return read_array(path, **options).tolist()

    return read


@pytest.mark.parametrize("mark", ["#", "%", "!", "//"])
def test_remarks_after_numbers(read, mark):
    for remark in (f" {mark} first", f"{mark}first", f"\t{mark} 2 loads, in kN; or 3", f' {mark} a 5" pipe'):
        assert read(f"1.5{remark}\n2.5\n3.5\n") == [[1.5], [2.5], [3.5]]
        assert read(f'{mark} loads\nf\n"1"{remark}\n-inf{remark}\n') == [[1], [-float("inf")]]
        assert read(f"1,5{remark}\n2,5\n", decimal=",") == [[1.5], [2.5]]
        for separator in SEPARATORS:
            assert read(f"4.5|1{remark}\n1|5{remark}\n", separator) == [[4.5, 1], [1, 5]]


@pytest.mark.parametrize(
    "row", ["1|5%", "1|5 %", "1 %|5 %", "1 %|5", "1|#N/A", "1|#DIV/0!", "1|#¡REF!", "1|####", "1|1.#INF"]
)
def test_a_mark_that_belongs_to_a_cell_is_no_remark(read, row):
    for separator in ",;\t":
        with pytest.raises(ValueError, match="not a number"):
            read(f"{row}\n{row}\n", separator)


def test_marks_in_names_and_labels_are_no_remarks(read):
    assert read('|x1|#2|% of all\n"run 1 # a"|4|1|2\nrun #2|1|5|3\n') == [[4, 1, 2], [1, 5, 3]]


@pytest.mark.parametrize("first", ["1.5 the first entry", "-2 (the first entry)", "1e3 <- first entry", "1.5% of all"])
def test_a_number_with_an_unmarked_remark_is_not_taken_for_a_title(read, first):
    with pytest.raises(ValueError, match=r"line 1: .* a number with a remark"):
        read(f"{first}\n2.5\n3.5\n")
    assert read(f"{first}\n2.5\n3.5\n", header=True) == [[2.5], [3.5]]


def test_a_title_that_begins_with_a_number(read):
    with pytest.warns(UserWarning, match="was skipped.*header=True"):
        assert read("2 loads in all\n2.5\n3.5\n") == [[2.5], [3.5]]
    assert read("2024-05-02 second run\n2.5\n3.5\n") == [[2.5], [3.5]]


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    "text",
    [
        "V1|V2\n1|4|1\n2|1|5\n",
        "height|weight\n0|4|1\n1|1|5\n",
        "Second run of the day\nV1|V2 # in mm\n1|4|1\n2|1|5\n",
        '"u"|"v"\n"1"|"4"|"1"\n"2"|"1"|"5"\n',
        "V1|V2\n7|4|1\n3|1|5\n",
        "u|v\nfirst|4|1\nsecond|1|5\n",
        "u|v\n2024-01-01|4|1\n2024-01-02|1|5\n",
    ],
)
def test_row_labels_under_a_shorter_header_are_dropped(read, text, separator):
    with pytest.warns(UserWarning, match=r"data\.txt: line \d is one cell shorter.*dropped.*row_labels=.*--row-labels"):
        assert read(text, separator) == [[4, 1], [1, 5]]
    assert read(text, separator, row_labels=True) == [[4, 1], [1, 5]]


def test_a_title_can_look_like_a_shorter_header(read):
    for settled in ({"row_labels": False}, {"header": False}):
        assert read("Matrix A\n1 4 1\n2 1 5\n", **settled) == [[1, 4, 1], [2, 1, 5]]
    with pytest.warns(UserWarning, match="read as numbers"):
        assert read("Matrix A\n4 1 0\n1 5 2\n") == [[4, 1, 0], [1, 5, 2]]
    with pytest.warns(UserWarning, match="read as numbers"):
        assert read("Vector b\n1 2 3\n") == [[1, 2, 3]]
    assert read("Matrix A\n4.5 1 0\n1 5 2\n") == [[4.5, 1, 0], [1, 5, 2]]
    assert read("Problem 7\n1 4 1\n2 1 5\n") == [[1, 4, 1], [2, 1, 5]]
    assert read("Matrix;\n1;4\n2;5\n") == [[1, 4], [2, 5]]


def test_the_whole_parts_of_decimals_are_not_taken_for_labels(read):
    with pytest.raises(ValueError, match="decimal comma"):
        read("loads\n1,5\n2,25\n")
    assert read("loads\n1,5\n2,25\n", decimal=",") == [[1.5], [2.25]]
    assert read("loads\n1,5\n2,25\n", row_labels=True) == [[5], [25]]


def test_quoted_labels_beside_bare_numbers_leave_no_doubt(read):
    assert read('"u" "v"\n"7" 4 1\n"3" 1 5\n') == [[4, 1], [1, 5]]


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("text", ["t|u\n0|4\n1|5\n2|6\n", '"t"|"u"\n0.0|4\n1.0|5\n2.0|6\n'])
def test_a_named_column_that_counts_stays_data(read, text, separator):
    with pytest.warns(UserWarning, match="column 't' counts 0, 1.*row_labels="):
        assert read(text, separator) == [[0, 4], [1, 5], [2, 6]]
    assert read(text, separator, row_labels=False) == [[0, 4], [1, 5], [2, 6]]
    assert read(text, separator, row_labels=True) == [[4], [5], [6]]


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("first", ["0|1|2", '"0"|"1"|"2"', "0|1|2|", "Stiffness\n0|1|2"])
def test_column_numbers_over_whole_numbers_stay_data(read, first, separator):
    text = f"{first}\n4|1|0\n4|5|2\n"
    with pytest.warns(UserWarning, match="column numbers.*header=.*--no-header"):
        assert read(text, separator) == [[0, 1, 2], [4, 1, 0], [4, 5, 2]]
    assert read(text, separator, header=False) == [[0, 1, 2], [4, 1, 0], [4, 5, 2]]
    assert read(text, separator, header=True) == [[4, 1, 0], [4, 5, 2]]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("0,1\n1.5,2.5\n", {"header": True}, [[1.5, 2.5]]),
        ("0,1\n1.5,2.5\n", {"header": False}, [[0, 1], [1.5, 2.5]]),
        ("# note\n2020,2021\n1,2\n", {"header": True}, [[1, 2]]),
        ("0\n1.5\n", {"header": True}, [[1.5]]),
        ("0\n1.5\n", {}, [[0], [1.5]]),
        ("x\n0\n1\n2\n", {}, [[0], [1], [2]]),
        ("a,b,c\n0,1,2\n3,4,5\n", {}, [[0, 1, 2], [3, 4, 5]]),
        ("a,b,c\n0,1,2\n3,4,5\n", {"header": True}, [[0, 1, 2], [3, 4, 5]]),
        (",0,1\n0,4,1\n1,1,5\n", {"header": True}, [[4, 1], [1, 5]]),
        (" 0 1\n0 4 1\n1 1 5\n", {"header": True, "row_labels": True}, [[4, 1], [1, 5]]),
        (",a,b\n7,4,1\n3,1,5\n", {"row_labels": True}, [[4, 1], [1, 5]]),
        (",a,b\n0,4,1\n1,1,5\n", {"row_labels": False}, [[0, 4, 1], [1, 1, 5]]),
        (",0\nx,3.5\ny,2.5\n", {}, [[3.5], [2.5]]),
        ("row one,4\nrow two,5\n", {"row_labels": True}, [[4], [5]]),
        ("name;x\nfirst;4,5\nsecond;5\n", {"row_labels": True}, [[4.5], [5]]),
    ],
)
def test_what_is_settled_needs_no_warning(read, text, options, expected):
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b,c\n1,2,3\n", {"header": False}, "line 1, column 1: 'a' is not a number"),
        ("1\n2\n", {"row_labels": True}, "numbers after the row label"),
        ("1,2,3\n", {"header": True}, "no numbers"),
        ("a,b\n-,-\n1,2\n", {}, "if this line gives the units"),
        ("name,x\nfirst,4\n", {}, "row_labels=True"),
        (" 0 1\n0 4 1\n1 1 5\n", {}, "header=True"),
        ("1,2,3\n", {"header": 0}, "header must be True, False or None"),
        ("1,2,3\n", {"row_labels": "yes"}, "row_labels must be"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
