"""Mistakes are named, all at once, before any map is transformed."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import mdmc_sphere as mdmc
from mdmc_sphere.config.loading import load_config


def refusal(config):
    stages = []
    with pytest.raises(mdmc.InputError) as caught:
        mdmc.run(config, progress=lambda *step: stages.append(step))
    assert stages == []
    return str(caught.value)


def test_every_mistake_is_listed_with_a_suggestion(toy):
    config = toy.config(feilds="T", fit={"noise": "pink", "calibrate": "z", "periodic": True})
    config["channel"][0]["fwhm_arcmn"] = config["channel"][0].pop("fwhm_arcmin")
    config["channel"][1]["map"] = "absent.fits"
    config["channel"][2]["frequency_ghz"] = "100"
    config["channel"][3]["beam_hdu"] = 1
    config["component"] += [{"name": "CMB", "dim": 0, "mixing": [1, 2], "deproject": ["dsut"]}]
    message = refusal(config)
    expected = [
        "unknown key `feilds`. Did you mean `fields`?",
        "[[channel]] 'a': unknown key `fwhm_arcmn`. Did you mean `fwhm_arcmin`?",
        "absent.fits does not exist",
        "[[channel]] 'c': `frequency_ghz` should be a valid number; it is '100'",
        "`beam_hdu` describes a `beam` file",
        "[fit]: `noise` should be 'free', 'white' or 'known'",
        "[fit]: unknown key `periodic`. It belongs at the top",
        "`calibrate` names 'z'",
        "two of [[component]] are named 'CMB'",
        '`dim` should be a whole number from 1, or "auto"',
        "`mixing` has 2 entries",
        "Did you mean `dust`?",
    ]
    assert [text for text in expected if text not in message] == []
    assert f"has {len(expected)} problems" in message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel": []}, "`channel` should have at least 1"),
        ({"channel": {"name": "a"}}, "written [[channel]]"),
        ({"channel": [3]}, "number 1: should be a table"),
        ({"component": None}, "there is no [[component]]"),
        ({"mask": "mask.fits"}, "written [mask]"),
        ({"bands": {"edges": [2, 30, 20]}}, "[bands]"),
        ({"bands": {"edges": [2, 30], "lmax": 20}}, "not both"),
        ({"bands": {"lmax": 10**9}}, "`lmax` should be less than"),
        ({"bands": {"edges": [2, 30, 5000]}}, "The bands go to l = 4999"),
        ({"fit": {"noise": "known"}}, "needs `noise` or `half_difference`"),
        ({"component": [{"name": "x", "dim": 4}]}, "parameters"),
        ({"component": [{"name": "x", "beta": 1.5}]}, "Add `sed`"),
        ({"fit": {"calibrate": 143}}, 'in quotes: "143"'),
        ({"run": {"memory_gb": 1e-5}}, "GB of memory"),
    ],
)
def test_a_mistake_is_named(toy, changes, message):
    assert message in refusal(toy.config(**changes))


def test_the_problems_of_several_files_come_together(toy, tmp_path):
    config = toy.config()
    (tmp_path / "short.fits").write_bytes((toy.folder / "a.fits").read_bytes()[:9000])
    config["channel"][0]["map"] = tmp_path / "short.fits"
    config["channel"][1]["column"] = "NOPE"
    message = refusal(config)
    assert "short.fits" in message
    assert "NOPE" in message


def test_maps_that_do_not_match_are_refused(toy, tmp_path):
    config = toy.config()
    fits.writeto(tmp_path / "flat.fits", np.eye(20))
    config["channel"][1] |= {"map": tmp_path / "flat.fits", "pixel_arcmin": 2}
    assert "a HEALPix map and a flat image" in refusal(config)
    config["channel"][1] = toy.config()["channel"][1] | {"frame": "C"}
    mask = toy.write(tmp_path / "mask.fits", toy.mask, coord=None)
    assert "does not state its frame" in refusal(config | {"mask": {"map": mask}})


def test_a_unit_is_needed_only_by_a_law(toy, tmp_path):
    config = toy.config()
    config["channel"][0]["map"] = toy.write(
        tmp_path / "a.fits", toy.maps[0], column_units="unknown"
    )
    assert "`unit`" in refusal(config)
    config["component"][0] = {"name": "cmb", "mixing": [1, 1, 1, 1]}
    assert mdmc.run(config).converged


@pytest.mark.parametrize("keys", [{}, {"unit": "uK_CMB"}])
def test_a_half_difference_in_another_unit_is_refused(toy, tmp_path, keys):
    config = toy.config(fit={})
    half = toy.write(tmp_path / "half.fits", 1e-6 * toy.noise[0], column_units="K_CMB")
    for channel in config["channel"]:
        channel |= {"half_difference": half} | keys
    assert "half.fits gives `unit` as K_CMB" in refusal(config)


def test_one_map_given_twice_is_refused_even_as_a_copy(toy, tmp_path):
    config = toy.config()
    config["channel"][2]["map"] = shutil.copy(toy.folder / "a.fits", tmp_path / "copy.fits")
    with pytest.raises(mdmc.InputError, match=r"given twice.*'a' and 'c'.*copy\.fits"):
        mdmc.run(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(toy, tmp_path, encoding):
    config = toy.config(component=[{"name": "poussière", "mixing": [1, 0, 2.5, 3]}])
    path = toy.save(config, tmp_path)
    expected = load_config(path).config
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n\r\n").encode(encoding))
    assert load_config(path).config == expected


def test_paths_start_from_the_files_folder(toy, tmp_path):
    config = toy.config()
    config["channel"][0]["map"] = "a.fits"
    shutil.copy(toy.folder / "a.fits", tmp_path)
    assert load_config(toy.save(config, tmp_path)).config.channel[0].map == tmp_path / "a.fits"


def test_broken_toml_is_located(tmp_path):
    (tmp_path / "bad.toml").write_text('fields = "T"\n[bands]\nlmax = 1,5\n')
    with pytest.raises(mdmc.InputError, match=r"bad\.toml is not valid TOML.*line 3"):
        load_config(tmp_path / "bad.toml")


@pytest.mark.parametrize("key", ["hits_column", "ivar_hdu", "transfer_lmin", "noise_column"])
def test_a_key_is_not_ignored_for_want_of_its_file(toy, key):
    config = toy.config()
    config["channel"][0][key] = 1
    assert f"`{key}` describes a" in refusal(config)
