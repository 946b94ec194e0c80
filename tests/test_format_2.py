"""What release 1.1 stored opens whole and resumes, and its filters give the maps they gave.

`fixtures/make_survey_v2.py` made the archive. Its chains are in `fixtures/posterior-v1`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mdmc_sphere as mdmc
from mdmc_sphere.io.outputs.applied import load_separated
from mdmc_sphere.io.outputs.results import write_result

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / "survey-v2.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)


def leaves(tree, place=()):
    if isinstance(tree, dict | list):
        for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(item, (*place, key))
    else:
        yield place, tree


@pytest.mark.parametrize("run", ["uneven", "shapes", "car"])
def test_a_result_gives_back_every_entry_of_its_summary(run, tmp_path):
    write_result(tmp_path / "again", mdmc.load_result(run))
    then, now = (
        dict(leaves(json.loads(Path(each, "summary.json").read_text()))) for each in (run, "again")
    )
    for key, value in then.items():
        assert now[key] == (pytest.approx(value, 1e-9, 0) if isinstance(value, float) else value)


def test_what_is_new_in_the_format_is_there():
    uneven, shapes = mdmc.load_result("uneven"), mdmc.load_result("shapes")
    assert uneven.filters["T"].local.needlets
    assert uneven.joint.pairs
    assert uneven.null_tests
    assert uneven.fits["B"].spectra.differences
    assert uneven.channels[0].transfer is not None
    assert isinstance(mdmc.load_result("car").geometry, mdmc.Car)
    again = mdmc.fit(shapes.fits["B"].spectra, shapes.models["B"])
    assert again.mismatch == pytest.approx(shapes.fits["B"].mismatch, abs=0.1)
    assert mdmc.run("shapes.toml").fits["B"].mismatch == pytest.approx(again.mismatch, abs=0.1)


@pytest.mark.parametrize(
    ("run", "maps", "gave"), [("uneven", "sky1/maps", "applied"), ("car", "strip", "car")]
)
def test_a_stored_filter_gives_the_maps_it_gave(run, maps, gave):
    applied, before = mdmc.apply(run, f"{maps}/{{channel}}.fits"), load_separated(Path(gave))
    assert list(applied.maps) == list(before.maps) == ["cmb", "dust"]
    for name, sky in applied.maps.items():
        for plane, expected in zip(sky.planes, before.maps[name].planes, strict=True):
            np.testing.assert_allclose(plane, expected, rtol=0, atol=1e-4 * expected.std())


def test_a_truth_opens_whole():
    truth, stored = (
        mdmc.read_truth("sky0/truth"),
        mdmc.read_map("sky0/truth/maps/cmb.fits", fields="IQU"),
    )
    assert list(truth.modes) == ["cmb", "tsz", "dust", "synchrotron", "freefree"]
    assert "TE" in truth.spectra["cmb"]
    header = fits.getheader("sky0/truth/maps/cmb.fits", 1)
    beam = mdmc.Beam.gaussian(header["FWHMAMIN"])
    drawn = truth.map("cmb", beam=beam, lmin=2, lmax=header["LMAX"]).values
    np.testing.assert_allclose(drawn, stored.values, atol=1e-4 * stored.values[1].std())


def test_a_batch_its_sets_and_a_study_resume():
    assert mdmc.batch("template.toml", "batch", values={"seed": [0, 1]}).meta["reused"] == 2
    run, before = "batch/jobs/seed-0", Table.read("study/montecarlo.ecsv")
    assert mdmc.apply_many(run, "sky{set}/maps/{channel}.fits", "sets").meta["reused"] == 2
    table = mdmc.montecarlo(run, "study", draws=3, workers=0)
    assert table.meta["reused"] == 3
    np.testing.assert_allclose(table["scatter"], before["scatter"], rtol=1e-12)
