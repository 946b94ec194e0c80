import codecs
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.tables.delimited import parse_columns
from mdmc_sphere.io.tables.reading import read_table
from mdmc_sphere.io.text import read_text

TEXT = "# caf\u00e9, \u00b5K\nl b\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "cp1252", "utf-32")),
        *(TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=lambda saved: saved[:6].hex(),
)
def test_encodings_and_line_ends(tmp_path, saved):
    (tmp_path / "a.txt").write_bytes(saved)
    assert read_text(tmp_path / "a.txt") == TEXT


@settings(max_examples=150)
@given(
    values=st.lists(st.floats(-1e200, 1e200), min_size=6, max_size=30),
    width=st.integers(1, 3),
    dialect=st.sampled_from(
        [(mark, ".") for mark in (" ", "   ", "\t", ",", ", ", ";", " | ")]
        + [(mark, ",") for mark in (" ", "\t", ";", "; ")]
    ),
    exponent=st.sampled_from("eEdD"),
    top=st.sampled_from(["", "# a, b; 3\n", "% 1 2\n", "2018 beam at 143 GHz, v2\n\n", "Title\n"]),
    header=st.sampled_from([None, "", "# "]),
    between=st.sampled_from(["\n", "\n\n", " \n", "\n# note\n", " # note\n"]),
)
def test_every_way_to_write_a_table_gives_its_numbers(
    values, width, dialect, exponent, top, header, between
):
    delimiter, decimal = dialect
    rows = np.reshape(values[: len(values) // width * width], (-1, width))
    names = ["ell", "a", "b", "c"][: width + 1]
    lines = [
        delimiter.join([str(i), *(f"{x:.17e}".replace(".", decimal) for x in row)])
        for i, row in enumerate(rows)
    ]
    names_line = "" if header is None else f"{header}{delimiter.join(names)}\n"
    text = top + names_line + between.join(lines).replace("e", exponent)
    table = parse_columns(text, source="table")
    np.testing.assert_array_equal(table.columns, [np.arange(len(rows)), *rows.T])
    assert header is None or table.names == names


@settings(max_examples=300)
@given(st.text() | st.text('012.,;\t e-#"x|[]\n\n\n', max_size=40))
def test_any_text_is_a_table_or_an_input_error(text):
    try:
        table = parse_columns(text, source="table")
    except InputError:
        return
    assert len({len(column) for column in table.columns}) == 1
    assert len(table.names) == len(table.columns)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0\n0,998\n0,99\n", [[1, 0.998, 0.99]]),
        ("1\n0,998\n9,9E-1\n", [[1, 0.998, 0.99]]),
        ("90,1\n100,1\n110,0\n", [[90, 100, 110], [1, 1, 0]]),
        ('"0","1,0"\n"1","0,5"\n', [[0, 1], [1, 0.5]]),
        ("0 1.0000-100\n1 \u22120.5\n", [[0, 1], [1e-100, -0.5]]),
        ("2\n90 0.5\n100 1.0\n", [[90, 100], [0.5, 1]]),
        (",l,b\n0,2,1.0\n1,3,0.5\n", [[2, 3], [1, 0.5]]),
        ("0,1.0,,\n,,,\n1,0.5,,\nEnd of table\n", [[0, 1], [1, 0.5]]),
        ("0\t\t1.0\n1\t0.5\n2\t0.2\n", [[0, 1, 2], [1, 0.5, 0.2]]),
        ("l\tb\te\n0\t\t0.1\n1\t0.5\t0.2\n", [[0, 1], [np.nan, 0.5], [0.1, 0.2]]),
        ("l,TT,EE\n2,1.5,\n3,2.5,\n", [[2, 3], [1.5, 2.5], [np.nan, np.nan]]),
        ("l,b\n2,\n3,\n", [[2, 3], [np.nan, np.nan]]),
        ("#N/A\n0.9\n0.8\n", [[np.nan, 0.9, 0.8]]),
    ],
)
def test_awkward_tables(text, expected):
    np.testing.assert_array_equal(parse_columns(text, source="table").columns, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1.0\n1 0.9 0.1\n2 0.8\n", "line 2.*3 cells"),
        ("0 1.0\n1 0.9\nnext beam\n0 1.0\n", "line 3"),
        ("1.0x\n0.9\n0.8\n", "line 1"),
        ("f,t,e\nabout 70.3,0.1,0.2\n71.4,0.2,0.2\n72.5,0.3,0.2\n", "line 2"),
        ("999\t0.5\n1,000\t0.4\n", "thousands"),
        ("0,1,0\n1,0,998\n2,0,99\n", "decimal marks"),
        ("l b\n", "no table"),
    ],
)
def test_ambiguous_tables_name_the_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_columns(text, source="table")


@pytest.mark.parametrize(
    "top",
    [
        "nu T(nu)\nMHz -",
        "nu [MHz]  T(nu)",
        "# nu (MHz) T(nu)",
        "nu T(nu)\n[MHz] [-]",
        "# 1:nu 2:T(nu)\n# MHz -",
    ],
)
def test_names_and_units(tmp_path, top):
    (tmp_path / "a.txt").write_text(f"{top}\n400 0.5\n410 1.0\n")
    table = read_table(tmp_path / "a.txt", prefix="bandpass")
    assert (table.names, table.units[0]) == (["nu", "T(nu)"], "MHz")


def test_a_unit_given_twice_is_read_once():
    table = parse_columns("nu [GHz],tau\n-,-\n90,0.5\n100,1\n", source="band")
    assert table.names[0] == "nu [GHz]"
