"""A result loads back whole, and its folder is never left half written."""

import dataclasses
import errno
import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

import mdmc_sphere as mdmc
from mdmc_sphere.io.names import from_header_text
from mdmc_sphere.io.outputs import results
from mdmc_sphere.io.outputs.locks import locked

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


def assert_same(one, other, place="result"):
    assert isinstance(one, type(other)) or isinstance(other, type(one)), place
    if dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            name = field.name
            assert_same(getattr(one, name), getattr(other, name), f"{place}.{name}")
    elif isinstance(one, dict):
        assert one.keys() == other.keys(), place
        for key in one:
            assert_same(one[key], other[key], f"{place}[{key}]")
    elif isinstance(one, tuple | list):
        for first, second in zip(one, other, strict=True):
            assert_same(first, second, place)
    else:
        np.testing.assert_array_equal(one, other, err_msg=place, strict=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_a_result_loads_back_whole(toy, tmp_path, fields):
    config = toy.config(fields=fields, mask={"map": toy.folder / "mask.fits"})
    config["component"][1] = {"name": "dust", "dim": "auto"}
    written = mdmc.run(config, tmp_path / "out", report=False)
    assert_same(mdmc.load_result(shutil.move(tmp_path / "out", tmp_path / "moved")), written)


def test_names_stay_text(toy, tmp_path):
    name = "../../poussière '=1+1"
    config = toy.config(component=[{"name": "cmb", "sed": "cmb"}, {"name": name}])
    config["channel"][3]["name"] = "d/é\n" * 30
    mdmc.run(config, tmp_path / "a" / "out", report=False)
    folder = tmp_path / "a" / "out"
    assert all(path.is_relative_to(folder) for path in contents(tmp_path))
    file = json.loads((folder / "summary.json").read_text())["maps"]["files"][name]["map"]
    with fits.open(folder / file) as units:
        units.verify("exception")
        assert from_header_text(units[1].header["COMPNAME"]) == name
    with fits.open(folder / "result.fits") as units:
        units.verify("exception")
        assert units["FITS.T.SPECTRUM.CMB"].data.shape == (6,)
    assert list(mdmc.load_result(folder).maps) == ["cmb", name]


def test_an_earlier_result_is_replaced_only_when_asked(toy, tmp_path):
    mdmc.run(toy.config(), tmp_path, report=False)
    (tmp_path / "maps" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    config = toy.config(maps={"components": ["cmb"]})
    with pytest.raises(mdmc.InputError, match="--overwrite"):
        mdmc.run(config, tmp_path, report=False)
    assert contents(tmp_path) == before
    mdmc.run(config, tmp_path, report=False, overwrite=True)
    assert sorted(path.name for path in (tmp_path / "maps").iterdir()) == ["cmb.fits", "notes.txt"]


def test_an_input_is_never_replaced(toy, tmp_path):
    (tmp_path / "maps").mkdir()
    config = toy.config()
    config["channel"][0]["map"] = shutil.copy(toy.folder / "a.fits", tmp_path / "maps" / "cmb.fits")
    with pytest.raises(mdmc.InputError, match="is also an input"):
        mdmc.run(config, tmp_path, overwrite=True)
    assert (tmp_path / "maps" / "cmb.fits").read_bytes() == (toy.folder / "a.fits").read_bytes()


@pytest.mark.parametrize("mishap", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_mishap_while_writing_leaves_the_earlier_result(toy, tmp_path, monkeypatch, mishap):
    mdmc.run(toy.config(), tmp_path / "old", report=False)
    before = contents(tmp_path)

    def fail(*args, **kwargs):
        raise mishap

    monkeypatch.setattr(results, "write_tree", fail)
    monkeypatch.setattr("mdmc_sphere.report.page.draw_fits", lambda *_: {})
    for out in ("old", "new"):
        with pytest.raises(type(mishap)):
            mdmc.run(toy.config(maps={"filter": "ilc"}), tmp_path / out, overwrite=True)
    assert contents(tmp_path) == before


def test_a_second_writer_is_turned_away(toy, tmp_path):
    with locked(tmp_path), pytest.raises(mdmc.InputError, match="Another run"):
        mdmc.run(toy.config(), tmp_path)


def test_what_is_no_result_is_named(toy, tmp_path):
    with pytest.raises(mdmc.InputError, match="holds no finished run"):
        mdmc.load_result(tmp_path)
    mdmc.run(toy.config(), tmp_path, report=False)
    fits.setval(tmp_path / "result.fits", "MDMCFMT", value=99)
    with pytest.raises(mdmc.InputError, match=r"format version 99.*Upgrade"):
        mdmc.load_result(tmp_path)
    (tmp_path / "result.fits").write_text("nonsense")
    with pytest.raises(mdmc.InputError, match="damaged"):
        mdmc.load_result(tmp_path)
