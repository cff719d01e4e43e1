import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from qrbench.errors import InputError
from qrbench.files.observations import ReadOptions, read_observations
from refusals import refused

NAN = np.nan
CLEAN = "year,temp,flow\n1990,1.5,1200.25\n1991,-2.25,1300.5\n1992,,1250\n1993,0.125,999.75\n1994,3,1100\n"
BODY = CLEAN.split("\n", 1)[1]
SEMICOLONS = CLEAN.replace(",", ";")
VALUES = [[1.5, 1200.25], [-2.25, 1300.5], [NAN, 1250], [0.125, 999.75], [3, 1100]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, ReadOptions(**options))

    return read


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("temp", "température").encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "aligned with tabs": CLEAN.replace(",,", ",NA,").replace(",1", "\t\t1").replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", " , "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",,", ",NA,").replace(",", " ").replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("1250", "1.250"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"').replace("1250", '"1,250"'),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "title": "Station 12, upper gauge\n\n" + CLEAN,
    "title from a spreadsheet": "Report,,\n,,\n" + CLEAN,
    "year as title": "2024,,\n" + CLEAN,
    "details": "Station,Aswan\nLatitude,24.1\n\n" + CLEAN,
    "comments": "# one\n% two\n" + CLEAN.replace("1993", "# recalibrated\n1993"),
    "units": CLEAN.replace("flow\n", "flow\n,°C,m3/s\n"),
    "two header rows": "When,Values,\n" + CLEAN,
    "no header": BODY,
    "header in a comment": "# " + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "blank lines": CLEAN.replace("1993", "\n  \n,,\n1993") + "\n,,\n",
    "total": CLEAN + "Total,2.375,5850.5\n",
    "footnote": CLEAN + "\nValues are provisional\n",
    "remarks": CLEAN.replace("\n", ',"checked, twice\nby us"\n').replace(
        '"checked, twice\nby us"', "note", 1
    ),
    "typographic minus": CLEAN.replace("-", "−"),
    "accountants' minus": CLEAN.replace("-2.25", "(2.25)"),
    "fortran exponent": CLEAN.replace("0.125", "1.25D-01"),
    "declared fill": "# missing value: -999\n" + CLEAN.replace(",,", ",-999.0,"),
    "latest first": "year,temp,flow\n" + "\n".join(reversed(BODY.splitlines())),
    "pandas index": ","
    + "\n".join(f"{i - 1}," * (i > 0) + line for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_array_equal(read(SAME_AS_CLEAN[form]).values, VALUES)


@pytest.mark.parametrize(
    "word", ["NA", "n/a", "NaN", "nan", "null", "None", "-", "--", ".", "?", "#N/A", " "]
)
def test_spellings_of_missing(read, word):
    assert_array_equal(read(CLEAN.replace(",,", f",{word},")).values, VALUES)
    assert_array_equal(read(f"y\n1.5\n{word}\n2\n").values[:, 0], [1.5, NAN, 2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1.5\n\n2\n\n", [[1.5], [NAN], [2]]),
        ("y\n\n1.5\n2\n", [[NAN], [1.5], [2]]),
        ("y\nNA\n1.5\n2\n", [[NAN], [1.5], [2]]),
        ('y\n1.5\n""\n2\n', [[1.5], [NAN], [2]]),
        ("y\n1,5\n2\n-3,25\n", [[1.5], [2], [-3.25]]),
        ("y\n1,5\n2,5\n-3,25\n", [[1.5], [2.5], [-3.25]]),
        ("0\n1.5\n2.0\n", [[1.5], [2]]),
        ("0\n1\n5\n", [[0], [1], [5]]),
        ("a,b\n,\n1,5\n,\n2,\n", [[NAN, NAN], [1, 5], [NAN, NAN], [2, NAN]]),
        ("a,b\n-,-\n1,5\n2,3\n", [[1, 5], [2, 3]]),
        ("a,b\n-,-\n1,5\n2,-\n", [[NAN, NAN], [1, 5], [2, NAN]]),
        ("1.5,\n,2\n3,\n,4\n", [[1.5, NAN], [NAN, 2], [3, NAN], [NAN, 4]]),
        ("Report,\n,\n1.5,2\n3,7\n", [[1.5, 2], [3, 7]]),
        ("year,10,20\n1990,1.5,2\n1991,3,4\n", [[1.5, 2], [3, 4]]),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n"3" 1 1\n"4" 7 2\n', [[1.5, 2], [3, 4], [1, 1], [7, 2]]),
        ("y\n" + "NA\n" * 900 + "1\n2\n", [[NAN]] * 900 + [[1], [2]]),
    ],
)
def test_no_step_is_dropped_or_invented_without_a_time_column(read, text, expected):
    assert_array_equal(read(text).values, expected)


def test_what_was_read_and_assumed_is_said(read):
    said = "\n".join(read(SAME_AS_CLEAN["title"].replace("1992,,1250\n", "") + "Total,1,2\n").describe())
    for fact in ("5 rows", "2 columns", "2 of 10 values missing", "1 skipped time", "Station 12", "Total"):
        assert fact in said
    assert "blank line" in read("y\n1\n\n2\n").notes[0]
    assert "blank line" in read("a,b\n1,5\n\n2,3\n").notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", ["no-data"]),
        ("year,temp\n", ["no-data"]),
        (b"\x7fELF\x01\x00\x02" * 9, ["unsupported"]),
        (b"\xd0\xcf\x11\xe0" + bytes(99), ["unsupported"]),
        (CLEAN.replace("1.5", "about 1.5"), ["bad-value", "line 2", "'temp'", "'about 1.5'"]),
        (CLEAN.replace("0.125", "#DIV/0!"), ["bad-value", "line 5", "'temp'"]),
        (CLEAN.replace("0.125", "inf"), ["not-finite", "line 5", "'temp'"]),
        (CLEAN.replace("0.125", "10²"), ["bad-value"]),
        ("oops,2.5\n1,3\n2,7\n".replace("oops", "#REF!"), ["bad-value", "line 1", "column 1"]),
        (CLEAN.replace(",999.75", ""), ["bad-shape", "line 5"]),
        (CLEAN.replace("999.75", "999,75"), ["bad-shape", "line 5"]),
        (CLEAN.replace("999.75", '"999.75'), ["damaged", "line 5"]),
        (SEMICOLONS.replace("0.125", "0,125"), ["bad-value", "line 5"]),
        (CLEAN.replace("1993", "Total,1,2\n1993"), ["bad-shape", "line 5"]),
        (CLEAN + CLEAN, ["bad-value", "line 7"]),
        (CLEAN.replace(",,", ",-999,"), ["ambiguous", "line 4"]),
        ("t;y\n1;1.120\n2;963\n3;1.210\n4;800\n", ["ambiguous", "1.120", "--decimal"]),
        ("year\n1990\n1991\n", ["no-data"]),
    ],
)
def test_bad_or_ambiguous_files_name_place_and_cause(read, text, cause):
    with refused(*cause, "data.csv"):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    assert_array_equal(read("y;z\n1.120;1\n963;5\n", decimal="comma").values[:, 0], [1120, 963])
    assert_array_equal(read("y;z\n1.120;1\n963;5\n", decimal="point").values[:, 0], [1.12, 963])
    assert_array_equal(read(CLEAN.replace(",,", ",-999,"), missing=[-999]).values, VALUES)
    assert_array_equal(read(CLEAN.replace(",,", ",broken,"), missing=["Broken"]).values, VALUES)
    assert read(CLEAN.replace(",,", ",-999,"), missing=["none"]).values[2, 0] == -999


def test_columns_are_found_in_any_case_order_and_code_page(read):
    chosen = read(CLEAN.replace("temp,flow", " Temp , FLOW"), columns=["flow", "temp"])
    assert_array_equal(chosen.values, np.fliplr(VALUES))
    russian = read(CLEAN.replace("flow", "Расход").encode("cp1251"), columns=["расход"])
    assert_array_equal(russian.values, np.array(VALUES)[:, 1:])
    assert_array_equal(read(BODY, columns=["3"]).values, np.array(VALUES)[:, 1:])
    with refused("unknown-name", "flow"):
        read(CLEAN, columns=["flwo"])
    with refused("ambiguous"):
        read(CLEAN.replace("temp", "flow"), columns=["flow"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'0129.,;\t -"#e:/\n\n', "NA", "time", "y", "2020-01-0"]), max_size=40))
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        values = read_observations(path).values
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert values.size and not np.isinf(values).any()
