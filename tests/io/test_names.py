import re

import pytest
from astropy.io import fits
from hypothesis import example, given
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.fits.cards import card_values, make_header, quietly
from mdmc_sphere.io.names import cell_text, from_header_text, safe_name
from mdmc_sphere.io.tables.writing import make_table, write_table

AWKWARD = st.text() | st.text("a %41'&/\n\u00e9", max_size=200)
NUMBERS = st.booleans() | st.integers(-(2**63), 2**63) | st.floats(-1e300, 1e300)


def format_cards(entries):
    with quietly():
        return make_header(entries).tostring().encode("ascii")


def parse_cards(text):
    with quietly():
        return card_values(fits.Header.fromstring(text))


@given(AWKWARD)
@example("..")
@example("../../cmb")
@example("C:\\cmb")
@example("x" * 300)
def test_a_name_stays_in_its_folder(text):
    assert re.fullmatch(r"\w[\w.+-]{0,99}", safe_name(text), re.ASCII)


def test_names_that_simplify_alike_stay_apart():
    texts = ["a b", "a/b", "a_b", "\u00e0_b", "\u5875", "\u57c3", "", "NUL"]
    assert len({safe_name(text) for text in texts}) == len(texts)
    assert safe_name("NUL") != "NUL"


@pytest.mark.parametrize("text", ["=A1", "+1", "-x", "@sum", " =A1", "\t=A1"])
def test_a_cell_is_never_a_formula(text):
    assert cell_text(text).startswith("'")


@given(AWKWARD, st.sampled_from(["NAME", "CHANNEL_NAME"]))
@example("ends with &", "NAME")
@example("x" * 66 + " & y ", "NAME")
@example("%41%", "NAME")
def test_any_text_survives_a_header_for_astropy_and_for_us(text, keyword):
    written = format_cards({keyword: (text, "a comment"), "HISTORY": [text]}).decode("ascii")
    header = fits.Header.fromstring(written)
    for card in header.cards:
        card.verify("exception")
    assert from_header_text(header[keyword]) == text
    assert from_header_text(parse_cards(written)[keyword]) == text


@given(NUMBERS)
def test_numbers_survive_a_header(value):
    written = format_cards({"VALUE": value}).decode("ascii")
    for found in (fits.Header.fromstring(written)["VALUE"], parse_cards(written)["VALUE"]):
        assert (found, type(found)) == (value, type(value))


def test_real_headers_are_parsed_as_astropy_does(data):
    paths = [*data.glob("formats/*.fits"), *data.glob("flat/*psw*"), *data.glob("theory/*.fits")]
    for path in paths:
        header = fits.getheader(path, 0 if "psw" in path.name else 1)
        keywords = [key for key in header if key not in ("", "COMMENT", "HISTORY")]
        expected = {key.upper(): header[key] for key in keywords if header[key] is not None}
        assert parse_cards(header.tostring()) == expected


def test_a_keyword_cannot_break_the_header():
    with pytest.raises(InputError, match="keyword"):
        format_cards({"A=B": 1})


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new" / "summary.json"

    def write(text, *, fails):
        with atomic_path(path) as temporary:
            temporary.write_text(text)
            if fails:
                raise KeyboardInterrupt

    write("old", fails=False)
    with pytest.raises(KeyboardInterrupt):
        write("half", fails=True)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_long_names_of_columns_survive_a_fits_table(tmp_path):
    names = ["poussi\u00e8re " * 9 + k + "froide " * 9 + "_power" for k in "12"]
    write_table(tmp_path / "jobs.fits", make_table([dict(zip(names, (1, 2), strict=True))]))
    with fits.open(tmp_path / "jobs.fits") as units:
        assert list(units[1].data[0]) == [1, 2]
        assert all(name.endswith("_power") for name in units[1].columns.names)
        notes = "".join(
            card.image[8:] for card in units[1].header.cards if card.keyword == "COMMENT"
        )
    assert all(name in from_header_text(notes) for name in names)
