"""What the first release stored opens whole and resumes, and its filters give the maps they gave.

`fixtures/make_survey_v1.py` made the archive. Its run on the sphere is of I, Q and U under a mask.
"""

import json
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mdmc_sphere as mdmc
from mdmc_sphere.io.outputs.applied import load_separated

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
SEEDS = {"seed": [0, 1]}


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / "fixtures" / "survey-v1.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def test_an_applied_filter_opens_whole():
    applied, run = load_separated(Path("applied")), mdmc.load_result("sphere")
    assert list(applied.filters) == list("TEB")
    assert applied.bands.edges == run.bands.edges
    for field, filter in applied.filters.items():
        np.testing.assert_array_equal(filter.weights, run.filters[field].weights)
    for name in ("cmb", "dust"):
        stored = hp.read_map(f"applied/maps/{name}.fits", field=None)
        np.testing.assert_array_equal(applied.maps[name].values, stored)
    np.testing.assert_array_equal(applied.trusted.values, hp.read_map("applied/masks/trusted.fits"))
    assert load_separated(Path("applied-patch")).maps["cmb"].geometry.shape == (32, 40)


@pytest.mark.parametrize(
    ("run", "maps", "gave"),
    [("sphere", "sky1/maps", "applied"), ("patch", "flat", "applied-patch")],
)
def test_a_stored_filter_gives_the_maps_it_gave(run, maps, gave):
    applied = mdmc.apply(run, f"{maps}/{{channel}}.fits")
    for name, sky in applied.maps.items():
        path = f"{gave}/maps/{name}.fits"
        before = hp.read_map(path, field=None) if run == "sphere" else [fits.getdata(path)]
        for plane, expected in zip(sky.planes, before, strict=True):
            np.testing.assert_allclose(plane, expected, rtol=0, atol=1e-4 * expected.std())
    assert list(applied.maps) == ["cmb", "dust"]


def test_a_truth_opens_whole():
    truth = mdmc.read_truth("sky0/truth")
    assert list(truth.modes) == ["cmb", "tsz", "dust", "synchrotron", "freefree"]
    assert list(truth.modes["cmb"]) == list("TEB")
    np.testing.assert_array_equal(
        truth.modes["dust"]["B"].values, np.load("sky0/truth/modes/dust_B.npy")
    )
    stored, header = hp.read_map("sky0/truth/maps/cmb.fits", field=None, h=True)
    beam, lmax = mdmc.Beam.gaussian(dict(header)["FWHM"]), dict(header)["LMAX"]
    drawn = truth.map("cmb", beam=beam, lmin=2, lmax=lmax).values
    np.testing.assert_allclose(drawn, stored, atol=1e-4 * stored[1].std())


def test_a_study_resumes():
    before = Table.read("study/montecarlo.ecsv")
    table = mdmc.montecarlo("batch/jobs/seed-0", "study", draws=3, workers=0)
    assert table.meta["reused"] == 3
    np.testing.assert_allclose(table["scatter"], before["scatter"], rtol=1e-12)
    longer = mdmc.montecarlo("batch/jobs/seed-0", "study", draws=4, workers=0)
    assert (longer.meta["reused"], longer.meta["used"]) == (3, 4)


def test_a_study_is_not_taken_for_another():
    with pytest.raises(mdmc.InputError, match="holds a study of another"):
        mdmc.montecarlo("batch/jobs/seed-1", "study", draws=3, workers=0)


def test_a_batch_resumes_and_keeps_its_table():
    before, numbers = contents("batch/jobs"), Table.read("batch/jobs.ecsv")["T_mismatch"]
    with pytest.warns(mdmc.DataWarning, match="earlier release"):
        assert mdmc.batch("template.toml", "batch", values={"seed": [1]}).meta["reused"] == 1
    table = Table.read("batch/jobs.ecsv")
    assert table["job", "status", "seed"].as_array().tolist() == [
        ("seed-0", "done", 0),
        ("seed-1", "done", 1),
    ]
    assert list(table["T_mismatch"]) == list(numbers)
    assert contents("batch/jobs") == before

    Path("batch/jobs/seed-0/maps/cmb.fits").unlink()
    table = mdmc.batch("template.toml", "batch", values=SEEDS, workers=0)
    assert (list(table["job"]), table.meta["reused"]) == (["seed-0", "seed-1"], 1)
    assert contents("batch/jobs").keys() == before.keys()


def test_a_batch_is_not_taken_for_another():
    before = contents("batch/jobs")
    Path("other.toml").write_text(Path("template.toml").read_text().replace("white", "free"))
    table = mdmc.batch("other.toml", "batch", values={"seed": [0]}, workers=0)
    assert list(table["job"]) == ["other_seed-0"]
    assert before.items() < contents("batch/jobs").items()


def test_sets_of_maps_resume():
    before = contents("sets/jobs")
    table = mdmc.apply_many("sphere", "sky{set}/maps/{channel}.fits", "sets", workers=0)
    assert table.meta["reused"] == 2
    assert contents("sets/jobs") == before


def test_each_output_is_known_for_whose_it_is():
    sky = mdmc.simulate(nside=8, channels=["100"], templates={"cmb": None}, rng=0)
    with pytest.raises(mdmc.InputError, match="holds a result of `mdmc simulate`"):
        mdmc.write_simulation(sky, "sky0")
    before = contents("patch")
    with pytest.raises(mdmc.InputError, match="holds a result of `mdmc run`"):
        mdmc.run("patch.toml", "patch")
    mdmc.write_simulation(sky, "patch", overwrite=True)
    assert before.items() < contents("patch").items()

    shutil.copy("patch.toml", "applied/notes.toml")
    mdmc.run("patch.toml", "applied", report=False, overwrite=True)
    assert not Path("applied/applied.fits").exists()
    assert Path("applied/notes.toml").exists()
    assert "fits" in json.loads(Path("applied/summary.json").read_text())
