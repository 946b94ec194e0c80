import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import mdmc_sphere as mdmc
from mdmc_sphere.simulation.studies.statistics import summarise
from mdmc_sphere.simulation.studies.study import Study, fit_study


@pytest.fixture(scope="module")
def folder(toy, tmp_path_factory):
    out = tmp_path_factory.mktemp("fitted")
    with warnings.catch_warnings(action="ignore"):
        mdmc.run(toy.config(), out, report=False)
    return out


def study(source, out=None, **options):
    return mdmc.montecarlo(source, out, workers=0, **options)


def assert_equal(table, other):
    assert table.colnames == other.colnames
    for name in table.colnames:
        np.testing.assert_array_equal(table[name], other[name])


def test_a_fitted_model_is_recovered_within_honest_errors(folder):
    table = study(folder, draws=60)
    cmb = table[(table["component"] == "cmb") & (table["quantity"] == "spectrum")]
    np.testing.assert_allclose(cmb["truth"], mdmc.load_result(folder).fits["T"].spectrum["cmb"])
    assert table.meta["used"] == 60
    assert np.abs(table["bias_over_scatter"]).max() < 4 / np.sqrt(60)
    assert np.median(table["scatter_over_predicted"]) == pytest.approx(1, abs=0.1)


def test_the_table_is_that_of_the_draws_made_one_by_one(folder, tmp_path):
    result = mdmc.load_result(folder)
    direct = fit_study(result.fits, result.models, seed=4)
    rows = summarise(map(direct.draw, range(4))).rows(direct.channels)
    study(result, tmp_path, draws=4, seed=4, format="fits")
    stored = Table.read(tmp_path / "montecarlo.fits")
    np.testing.assert_allclose(stored["scatter"], [row["scatter"] for row in rows], rtol=1e-6)


def test_a_study_is_extended_mended_and_never_mixed_with_another(folder, tmp_path):
    study(folder, tmp_path, draws=4)
    [damaged] = tmp_path.glob("draws/draws-000001-*")
    damaged.write_bytes(damaged.read_bytes()[:3000])
    with warnings.catch_warnings(action="ignore"):
        longer = study(folder, tmp_path, draws=6)
    assert longer.meta["reused"] == 3
    assert_equal(longer, study(folder, draws=6))
    assert_equal(study(folder, tmp_path, draws=3), study(folder, draws=3))
    for change in ({"seed": 1}, {"model": mdmc.Model.blind(2)}, {"solver": "quadratic"}):
        with pytest.raises(mdmc.InputError, match="holds a study of another"):
            study(folder, tmp_path, draws=3, **change)
    replaced = study(folder, tmp_path, draws=3, seed=1, overwrite=True)
    assert_equal(replaced, study(folder, draws=3, seed=1))


def test_a_draw_that_raises_is_counted_and_tried_again(folder, tmp_path, monkeypatch):
    draw = Study.draw
    with monkeypatch.context() as patch:
        patch.setattr(Study, "draw", lambda self, k, **kw: draw(self, k) if k != 1 else 1 / 0)
        table = study(folder, tmp_path, draws=3)
    assert table.meta["used"] == 2
    assert Table.read(tmp_path / "montecarlo.ecsv").meta["failed"] == {
        1: "ZeroDivisionError: division by zero"
    }
    assert_equal(study(folder, tmp_path, draws=3), study(folder, draws=3))


def test_each_field_is_labelled_with_its_own_channels(toy):
    config = toy.config(fields="TEB")
    config["channel"][0]["fields"] = "T"
    with warnings.catch_warnings(action="ignore"):
        table = study(mdmc.run(config), draws=2)
    noise = table[table["quantity"] == "white_level"]
    assert "".join(noise["channel"]) == "abcd" + "bcd" + "bcd"


def test_a_preset_takes_the_options_of_simulate(tmp_path):
    channels = ["100", "143", "217", "353", "857"]
    table = study("paper", tmp_path, draws=2, channels=channels)
    assert set(table["channel"]) == {"", *channels}
    with pytest.raises(mdmc.InputError, match="holds a study of another"):
        study("paper", tmp_path, draws=2, channels=channels, galaxy_seed=1)


def test_what_is_no_study_is_refused(folder):
    with pytest.raises(mdmc.InputError, match="neither a preset"):
        study("plank")
    with pytest.raises(mdmc.InputError, match="`nside` is for a preset"):
        study(folder, nside=64)
    with pytest.raises(mdmc.InputError, match="Give `model`"):
        study(mdmc.load_result(folder).fits["T"])


def test_whole_maps_are_drawn_with_the_runs_own_mask_and_depth(toy, tmp_path):
    hits = toy.write(tmp_path / "hits.fits", np.linspace(0.3, 1, len(toy.mask)), column_units=None)
    config = toy.config(mask={"map": str(toy.folder / "mask.fits")}, fit={"noise": "free"})
    config["component"][1]["mixing"] = list(toy.dust)
    for table in config["channel"]:
        table["hits"] = hits
    result = mdmc.run(config)
    table = mdmc.montecarlo(result, draws=20, maps=True, workers=0)
    spectra, noise = (table[table["quantity"] == each] for each in ("spectrum", "noise"))
    assert np.median(np.abs(spectra["bias_over_scatter"])) < 0.3
    assert np.median(spectra["scatter_over_predicted"]) == pytest.approx(1, abs=0.15)
    drawn = noise["mean"].reshape(-1, 4)[2:, 1:3] / result.fits["T"].noise[2:, 1:3]
    assert np.median(drawn) == pytest.approx(1, abs=0.1)
    cmb = spectra[spectra["component"] == "cmb"]
    np.testing.assert_allclose(cmb["truth"], result.fits["T"].spectrum["cmb"], rtol=1e-3)
    assert 0 < table.meta["p_values"]["T"]["calibrated"] <= 1

    toy.write(tmp_path / "hits.fits", np.linspace(1, 0.01, len(toy.mask)), column_units=None)
    with pytest.raises(mdmc.InputError, match="mask or hits have changed"):
        mdmc.montecarlo(result, draws=2, maps=True, workers=0)


def test_a_run_that_is_named_as_a_preset_is_not_passed_over(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "planck").symlink_to(folder)
    with pytest.raises(mdmc.InputError, match=r"Write \./planck for the run"):
        study("planck")


@pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
def test_a_study_without_te_is_not_resumed_for_a_joint_fit(toy, tmp_path):
    fit = {"noise": "white", "joint": True}
    config = toy.config(fields="TEB", bands={"edges": [2, 20, 40]}, fit=fit)
    result = mdmc.run(config | {"maps": {"components": []}})
    mdmc.montecarlo(replace(result, joint=None), tmp_path, draws=2, workers=0)
    with pytest.raises(mdmc.InputError, match="another sky, model"):
        mdmc.montecarlo(result, tmp_path, draws=2, workers=0)
