"""Faults that only the pixels show are named, by a run and by its stages alike."""

import tomllib

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import mdmc_sphere as mdmc
from mdmc_sphere.config.drafting import write_draft
from mdmc_sphere.config.loading import load_config
from mdmc_sphere.errors import recorded_warnings
from mdmc_sphere.geometry.screening import fading
from mdmc_sphere.pipeline.inputs.files import open_inputs, read_fill_mask
from mdmc_sphere.pipeline.solving import plan_run

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")

HEIGHT = np.abs(hp.pix2vec(32, np.arange(12288))[2])
TAPER = np.sin(np.pi / 2 * np.clip((HEIGHT - 0.2) / 0.6, 0, 1)) ** 2


def measured(maps, channels=None, **options):
    with recorded_warnings() as doubts:
        spectra = mdmc.spectral_matrices(
            maps, channels, [10, 30, 60], pixel_window=False, **options
        )
    return spectra.matrices, {doubt.code: doubt for doubt in doubts}


def with_maps(toy, folder, maps, **changes):
    config = toy.config(**changes)
    for table, values in zip(config["channel"], maps, strict=False):
        table["map"] = toy.write(folder / f"{table['name']}.fits", values)
    return config


@pytest.mark.parametrize("field", ["T", "E"])
def test_a_mask_already_in_the_maps_is_divided_out(toy, field):
    sky = toy.maps[0]
    expected, codes = measured([sky * (TAPER > 0)], mask=TAPER, field=field)
    assert not codes.keys() & {"premultiplied", "tapered_twice"}
    for declared in (None, True):
        found, codes = measured([sky * TAPER], mask=TAPER, field=field, premultiplied=declared)
        np.testing.assert_allclose(found, expected, rtol=1e-5)
        assert ("premultiplied" in codes) == (declared is None)
    assert measured([sky * TAPER], mask=TAPER, field=field, premultiplied=False)[0][0] < expected[0]


def test_another_taper_in_the_maps_is_flagged_and_left(toy):
    for taper, mask in (
        (TAPER**2, TAPER),
        (np.sqrt(TAPER) ** 3, TAPER),
        (TAPER, hp.ud_grade(TAPER, 64)),
    ):
        codes = measured([toy.maps[0] * taper], mask=mask)[1]
        assert (codes["tapered_twice"].severity, "premultiplied" in codes) == ("wrong", False)
    with pytest.raises(mdmc.InputError, match="needs the mask"):
        measured([toy.maps[0]], premultiplied=True)


def test_a_narrow_taper_shows_on_a_real_sky_that_brightens_towards_it(data):
    sky = mdmc.read_map(data / "sky" / "p857_dgsm_128_1deg.fits").values
    height = np.abs(np.dot([0.3, 0, 1], hp.pix2vec(128, np.arange(sky.size))))
    taper = np.clip((height - 0.1) / 0.015, 0, 1)
    assert (fading(sky * (taper > 0), taper)[0], fading(sky * taper, taper)[0]) == (False, True)


def test_a_run_and_its_filter_take_premultiplied_maps(toy, tmp_path):
    mask = {"map": toy.write(tmp_path / "mask.fits", 0.8 * TAPER, column_units=None)}
    expected = mdmc.run(toy.config(mask=mask))
    config = with_maps(toy, tmp_path, [sky * 0.8 * TAPER for sky in toy.maps], mask=mask)
    config["channel"] = [table | {"premultiplied": True} for table in config["channel"]]
    mdmc.run(config, tmp_path / "out", report=False)
    kept, paths = TAPER > 0, [table["map"] for table in config["channel"]]
    for found in (mdmc.load_result(tmp_path / "out"), mdmc.apply(tmp_path / "out", paths)):
        np.testing.assert_allclose(
            found.maps["cmb"].values[kept], expected.maps["cmb"].values[kept], atol=0.05
        )


def test_a_hot_pixel_is_named_and_the_unit_is_not_blamed(toy):
    channels = [mdmc.Channel(name, unit="uK_CMB") for name in toy.names]
    maps = [sky[0].copy() for sky in toy.maps]
    maps[0][2000] = -1e8
    codes = measured(maps, channels)[1]
    assert ("pixel 2000" in codes["hot_pixel"], "suspect_unit" in codes) == (True, False)
    assert "hot_pixel" not in measured(maps, channels, mask=np.arange(12288) > 2500)[1]


def test_the_stages_make_the_checks_of_a_run(toy):
    channels = [mdmc.Channel(name, unit="uK_CMB") for name in toy.names]
    maps = [sky[0] for sky in toy.maps]
    assert not measured(maps, channels)[1]
    assert not measured([1e-3 * noise[0] for noise in toy.noise], channels)[1]
    assert "'a'" in measured([1e-6 * maps[0], *maps[1:]], channels)[1]["suspect_unit"]
    assert "NESTED" in measured([hp.reorder(maps[0], r2n=True)])[1]["wrong_ordering"]
    with pytest.raises(mdmc.InputError, match="same map is given twice"):
        measured([maps[0], maps[0]])
    alms = [hp.map2alm(sky, lmax=64, iter=0) for sky in maps]
    assert "'a'" in measured([1e6 * alms[0], *alms[1:]], channels)[1]["suspect_unit"]
    with pytest.raises(mdmc.InputError, match="same alm are given twice"):
        measured([alms[0], alms[0]])


def test_missing_beams_and_units_are_reported_in_one_round(toy, tmp_path):
    config = toy.config()
    for table in config["channel"][:2]:
        table["map"] = toy.write(tmp_path / f"{table['name']}.fits", HEIGHT, column_units=None)
    del config["channel"][2]["fwhm_arcmin"]
    with pytest.raises(
        mdmc.InputError, match=r"(?s)'c': no beam.*'a' has no unit.*'b' has no unit"
    ):
        mdmc.run(config)


@pytest.mark.parametrize("key", ["mask", "hits"])
def test_a_finer_mask_or_depth_counts_against_the_memory(toy, tmp_path, key):
    rows = np.rec.fromarrays([np.arange(9), np.ones(9)], names="PIXEL,T")
    path = tmp_path / "vast.fits"
    fits.BinTableHDU(rows, fits.Header({"ORDERING": "RING", "NSIDE": 4096})).writeto(path)
    config = toy.config(run={"memory_gb": 0.5}, mask={"map": path} if key == "mask" else None)
    config["channel"] = [
        table | {"hits": path if key == "hits" else None} for table in config["channel"]
    ]
    with pytest.raises(mdmc.InputError, match=r"`memory_gb` allows.*vast\.fits"):
        mdmc.run(config)


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{a = " * 20 + "1" + "}" * 20,
        "a." * 500_000 + "a = 1",
        "[" + '"a" . ' * 200_000 + "a]",
        "a = [" + "1," * 200_000 + "]",
        f'a = "{"x" * 5000}"',
        "#" * 2**22,
    ],
    ids=range(7),
)
def test_a_configuration_has_limits(tmp_path, text):
    (tmp_path / "sky.toml").write_text(text)
    with pytest.raises(mdmc.InputError, match="past the limit"):
        load_config(tmp_path / "sky.toml")


def test_a_dictionary_that_holds_itself_is_refused():
    config = {}
    config["fit"] = config
    with pytest.raises(mdmc.InputError, match="nesting"):
        load_config(config)


def test_the_psb_map_gets_the_bandpass_of_its_own_bolometers(toy, data, tmp_path):
    rimo, config = data / "bandpasses" / "HFI_RIMO_R3.00.fits", toy.config()
    path = toy.write(tmp_path / "HFI_SkyMap_353-psb_2048_R3.01_full.fits", toy.maps[3])
    config["channel"][3] |= {"map": path, "frequency_ghz": 353, "bandpass": rimo}
    channel = plan_run(load_config(config)).inputs.sources[3].channel
    assert channel.bandpass == mdmc.read_bandpass(rimo, hdu="BANDPASS_PSB353")


def test_init_tells_masks_and_hits_from_maps_and_asks_only_what_is_needed(toy, tmp_path):
    others = {"cut": toy.mask, "apod": TAPER, "sat_nhits": 100 * TAPER}
    paths = [tmp_path / f"{name}.fits" for name in others]
    for path, values in zip(paths, others.values(), strict=True):
        toy.write(path, values, column_units=None)
    paths += [toy.folder / f"{name}.fits" for name in toy.names]
    assert write_draft(paths, tmp_path / "draft.toml", overwrite=False) == 4  # the beams
    draft = tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))
    assert draft["mask"]["map"] == "cut.fits"
    assert [table["name"] for table in draft["channel"]] == list(toy.names)


@pytest.mark.parametrize(("name", "stated"), [("5yr_{}", False), ("set_{}", True)])
def test_init_takes_no_frequency_for_the_number_of_a_split(toy, tmp_path, name, stated):
    paths = {ghz: tmp_path / f"{name.format(ghz)}.fits" for ghz in (27, 93)}
    for ghz, path in paths.items():
        toy.write(path, TAPER[:768] * ghz, extra_header=[("FREQ", ghz)] * stated)
    write_draft([*paths.values()], tmp_path / "draft.toml", overwrite=False)
    assert len(tomllib.loads((tmp_path / "draft.toml").read_text("utf-8"))["channel"]) == 2


@pytest.mark.parametrize(
    ("of_map", "of_hits", "frame"), [(None, "G", "G"), (None, None, "C"), ("G", "G", "C")]
)
def test_hits_and_fill_masks_take_a_channels_keys_unless_their_headers_differ(
    toy, tmp_path, of_map, of_hits, frame
):
    hits = toy.write(tmp_path / "hits.fits", TAPER, coord=of_hits, column_units=None)
    sky = toy.write(tmp_path / "a.fits", toy.maps[0][0], coord=of_map, nest=True)
    channel = {"name": "a", "map": sky, "fwhm_arcmin": 0, "hits": hits}
    channel |= {"frame": "C", "ordering": "NESTED"}
    config = {"channel": [channel], "component": [{"name": "sky"}], "maps": {"mask": hits}}
    config = load_config(config).config
    for found in (open_inputs(config, []).sources[0].depth(), read_fill_mask(config)):
        assert found.geometry.frame == frame
        np.testing.assert_allclose(found.values, TAPER, atol=1e-7)
