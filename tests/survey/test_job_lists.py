"""Lists of jobs in the forms that people and spreadsheets save, with labels kept as typed."""

import gzip

import numpy as np
import pytest
from astropy.table import QTable, Table
from astropy.units import Quantity

import mdmc_sphere as mdmc
from mdmc_sphere.config.templates import as_label, fill, typed, value_rows
from mdmc_sphere.errors import recorded_warnings
from mdmc_sphere.io.tables.job_lists import read_rows
from mdmc_sphere.io.tables.writing import make_table, write_table
from mdmc_sphere.quantities import plain
from mdmc_sphere.survey.map_sets import find_sets

ROWS = [{"job": "#1", "beta": "1.10"}, {"job": "far side", "beta": "-1.5"}]
FORMS = [
    "job,beta\n#1,1.10\nfar side,-1.5\n",
    "My runs, 2 of them\n\nJob,BETA,\n#1,1.10,\n# to do\nfar side,-1.5,\n,,\n",
    'sep=;\njob;beta\n"#1";1,10\nfar side;\u22121,5\n',
    '% made by hand\n# job beta\n#1 1.10  # the usual\n"far side" -1.5\n',
    "job\t\tbeta\n-\t\t[none]\n#1\t\t1.10\njob\t\tbeta\nfar side\t-1.5\n",
    "| job | beta |\n|---|---|\n| #1 | 1.10 |\n| far side | -1.5 |\n",
    ',job,beta\n0,#1,1.10\n1,"far\nside",-1.5\n',
]


@pytest.mark.parametrize("text", FORMS)
def test_a_form_gives_the_same_jobs(tmp_path, text):
    (tmp_path / "jobs.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    assert read_rows(tmp_path / "jobs.gz", ["beta"]) == ROWS


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "npy"])
def test_a_typed_table_is_known_by_its_content(tmp_path, format):
    table = Table({"JOB": ["a", "bcd"], "BETA": np.float32([1.1, 2])})
    with (tmp_path / "list").open("w" if "ascii" in format else "wb") as file:
        np.save(file, table.as_array()) if format == "npy" else table.write(file, format=format)
    expected = [{"job": "a", "beta": 1.1}, {"job": "bcd", "beta": 2}]
    assert read_rows(tmp_path / "list", ["beta"]) == expected


def test_a_row_that_is_commented_out_is_named(tmp_path):
    (tmp_path / "list").write_text("job,seed\n#old,0\nnew,1\n")
    with pytest.warns(mdmc.DataWarning, match="line 2 begins with #"):
        assert read_rows(tmp_path / "list") == [{"job": "new", "seed": "1"}]


@pytest.mark.parametrize(
    "text",
    [
        "#1: a1.fits b1.fits\n",
        "# a b\n#1:\ta1.fits\tb1.fits # first\n",
        '"#1": a1.fits, b1.fits\n',
        "b;set;a\nb1.fits;#1;a1.fits\n",
    ],
)
def test_a_list_of_sets_takes_these_forms_too(tmp_path, text):
    (tmp_path / "list").write_text(text)
    found = find_sets(tmp_path / "list", [mdmc.Channel("a"), mdmc.Channel("b")])
    assert found == [("#1", [tmp_path / "a1.fits", tmp_path / "b1.fits"])]


@pytest.mark.parametrize("format", ["ecsv", "fits"])
@pytest.mark.parametrize(
    "labels", [["1.1", "-1.10"], ["007", "7"], ["1e3", "0x10"], ["#1", "#2"], [str(2**70), "1"]]
)
def test_labels_reach_the_file_as_typed(tmp_path, labels, format):
    write_table(tmp_path / f"t.{format}", make_table([{"x": as_label(x), "n": 0} for x in labels]))
    assert list(Table.read(tmp_path / f"t.{format}")["x"]) == labels


def test_values_are_understood_as_spreadsheets_save_them():
    assert [typed(text) for text in ("TRUE", "False", ".5", "5.")] == [True, False, 0.5, 5]


@pytest.mark.parametrize(
    ("last", "is_job"),
    [("Total,,", False), ("Summe,2,3.5", False), ("total,c.fits,3.5", True), ("Total,,7", True)],
)
def test_a_row_of_totals_is_no_job(tmp_path, last, is_job):
    (tmp_path / "list").write_text(f"job,map,beta\nx,a.fits,1.5\ny,b.fits,2\n{last}\n")
    with recorded_warnings() as doubts:
        assert len(read_rows(tmp_path / "list")) == 2 + is_job
    assert len(doubts) != is_job


def test_a_value_keeps_its_unit_where_the_key_has_one(tmp_path):
    widths = {"w": Quantity([2], "deg", dtype=int)}
    Table(widths).write(tmp_path / "list.fits")
    for values in (widths, Table(widths), QTable(widths), tmp_path / "list.fits"):
        [row] = value_rows(values)
        filled = fill({"fwhm_arcmin": "{w}", "lmin": "{w}", "map": "{w:02.0f}.fits"}, row)
        assert plain("", filled) == {"fwhm_arcmin": 120, "lmin": 2, "map": "02.fits"}
