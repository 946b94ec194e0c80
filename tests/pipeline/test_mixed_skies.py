"""CAR channels in equatorial coordinates beside HEALPix ones in Galactic."""

import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.wcs import WCS
from pixell import curvedsky, enmap

import mdmc_sphere as mdmc
from mdmc_sphere.config.drafting import write_draft
from mdmc_sphere.geometry.harmonics import draw_modes, synthesise
from mdmc_sphere.geometry.patch.patch import patch_from_wcs
from mdmc_sphere.geometry.weighting import Weighting

LMAX, NSIDE = 60, 32
DUST = {"ground_a": 0.2, "ground_b": 1.0, "space_a": 0.1, "space_b": 3.0}
STRIP = np.s_[:, 25:82]  # of rows 1.5 degrees high: from -52.5 to 33 degrees
CL = 100 / (np.arange(LMAX + 1) + 5.0) ** 2

pytestmark = pytest.mark.usefixtures("threaded")


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Files made by pixell and healpy alone, and the true CMB in equatorial coordinates."""
    folder, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    cmb, dust = (
        curvedsky.rand_alm(np.eye(3)[..., None] * CL * (np.arange(LMAX + 1) > 1), seed=s)
        for s in (1, 2)
    )
    shape, wcs = enmap.fullsky_geometry(res=np.radians(1.5))
    for name, amount in DUST.items():
        path, alm = folder / f"{name}.fits", cmb + amount * dust
        if name.startswith("ground"):
            image = curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs))[STRIP]
            enmap.write_map(str(path), image + 0.2 * rng.standard_normal(image.shape))
        else:
            values = hp.alm2map(hp.Rotator(coord="CG").rotate_alm(alm), NSIDE)
            hp.write_map(path, values + 0.2 * rng.standard_normal(values.shape), coord="G")
    return folder, cmb


def configuration(folder, **keys):
    channels = [
        {"name": name, "map": folder / f"{name}.fits", "fwhm_arcmin": 0, "polcconv": "COSMO"}
        for name in DUST
    ]
    components = [
        {"name": "cmb", "mixing": [1, 1, 1, 1]},
        {"name": "dust", "mixing": list(DUST.values())},
    ]
    return {
        "channel": channels,
        "component": components,
        "pixel_window": False,
        "bands": {"edges": [2, 16, 30, 45, LMAX + 1]},
        "maps": {"filter": "unbiased"},
    } | keys


def run(config, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return mdmc.run(config, *arguments, **options)


def codes(result):
    return {each.code: each for each in result.warnings}


def error_of(result, expected):
    inside = result.trusted.values > 0
    difference = mdmc.Map(result.maps["cmb"].values - expected, result.geometry)
    left = Weighting(result.trusted).remove_offsets(difference).planes[:, inside]
    return left.std(axis=1) / np.reshape(expected, (len(left), *inside.shape))[:, inside].std(
        axis=1
    )


@pytest.fixture(scope="module")
def result(sky, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    return run(configuration(sky[0], fields="TEB"), folder, report=False), folder


def test_a_strip_and_a_galactic_sphere_give_one_map_that_pixell_opens(sky, result):
    found = enmap.read_map(str(result[1] / "maps" / "cmb.fits"))
    given = enmap.read_map(str(sky[0] / "ground_a.fits"))
    assert found.wcs.to_header() == given.wcs.to_header()
    np.testing.assert_array_equal(found, result[0].maps["cmb"].values)
    expected = curvedsky.alm2map(sky[1], enmap.zeros(given.shape, given.wcs))
    assert error_of(result[0], np.array(expected))[0] < 0.1
    # This sky has as much B as E, and a purified map lacks the B that could be either.
    whole = run(configuration(sky[0], fields="TEB", mask={"purify": False}))
    assert error_of(whole, np.array(expected)).max() < 0.1


def test_their_spectra_are_the_skys(result):
    for fit in result[0].fits.values():
        pulls = (
            fit.spectrum["cmb"]
            - fit.spectra.average(lambda ell: np.interp(ell, np.arange(LMAX + 1), CL, right=0))
        ) / fit.spectrum_error["cmb"]
        assert np.abs(pulls[1:]).max() < 3


def test_the_run_says_which_sky_it_used(result):
    text = codes(result[0])["different_footprints"]
    assert "ground_a, ground_b: 27,599; space_a, space_b: 41,253" in text


def test_the_stored_filter_gives_the_same_maps_again(sky, result):
    with warnings.catch_warnings(action="ignore"):
        again = mdmc.apply(result[1], sky[0] / "{channel}.fits").maps["cmb"]
    assert again.geometry == result[0].geometry
    np.testing.assert_allclose(again.values, result[0].maps["cmb"].values, atol=1e-4)


def test_the_outputs_go_on_the_pixels_of_the_channel_that_is_named(sky):
    result = run(configuration(sky[0], maps={"filter": "unbiased", "geometry": "space_b"}))
    assert result.geometry == mdmc.Sphere(NSIDE, "G")
    assert error_of(result, hp.alm2map(hp.Rotator(coord="CG").rotate_alm(sky[1][0]), NSIDE)) < 0.1
    with warnings.catch_warnings(action="ignore"):
        again = mdmc.apply(result, sky[0] / "{channel}.fits").maps["cmb"]
    np.testing.assert_allclose(again.values, result.maps["cmb"].values, atol=1e-4)


def test_a_map_with_no_frame_is_refused_beside_car_and_named_beside_healpix(sky, tmp_path):
    config = configuration(sky[0])
    for table, amount in zip(config["channel"], DUST.values(), strict=True):
        own = hp.alm2map(sky[1][0], NSIDE) + np.random.default_rng(int(10 * amount)).normal(
            size=12 * NSIDE**2
        )
        values = hp.read_map(table["map"]) if table["name"].startswith("space") else own
        hp.write_map(tmp_path / f"{table['name']}.fits", values)
    config["channel"][2]["map"] = tmp_path / "space_a.fits"
    with pytest.raises(mdmc.InputError, match=r"space_a\.fits does not state its frame"):
        mdmc.run(config)
    write_draft([table["map"] for table in config["channel"]], tmp_path / "a.toml", overwrite=False)
    assert (tmp_path / "a.toml").read_text().count("frame") == 1

    warning = codes(run(configuration(tmp_path)))["no_common_sky"]
    assert "of ground_a, ground_b and of space_a, space_b share no sky" in warning
    labelled = configuration(tmp_path)
    for table, frame in zip(labelled["channel"], "CCGG", strict=True):
        table["frame"] = frame
    assert "no_common_sky" not in codes(run(labelled))


def test_a_small_car_image_joins_the_sphere(sky):
    small = enmap.read_map(str(sky[0] / "ground_a.fits"))[0, 20:33, 100:113]
    whole = mdmc.read_map(sky[0] / "space_a.fits")
    with warnings.catch_warnings(action="ignore"):
        spectra = mdmc.spectral_matrices([small, whole], bands=[20, 61], pixel_window=False)
    (auto, cross), (_, other) = spectra.matrices[0]
    assert cross / np.sqrt(auto * other) > 0.95


def test_q_and_u_on_meridians_give_the_spectra_of_those_on_the_grid():
    wcs = WCS(
        {
            "CTYPE1": "RA---ZEA",
            "CTYPE2": "DEC--ZEA",
            "CRVAL2": -57.5,
            "CDELT1": -0.5,
            "CDELT2": 0.5,
            "CRPIX1": 30,
            "CRPIX2": 30,
        }
    )
    local = replace(patch_from_wcs(wcs, (60, 60), frame="C"), north="local")
    modes = draw_modes(local, lambda ell: 1, lmax=200, rng=0, field="E")
    found = []
    for patch in (local, replace(local, north="centre")):
        image = synthesise({"E": replace(modes, geometry=patch)})
        found.append(
            mdmc.spectral_matrices([image], bands=[50, 200], field="B", pixel_window=False).matrices
        )
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("limits", [{"lmin": 20}, {"lmax": 19}])
def test_splits_may_cover_only_some_of_the_bands(limits):
    noise = np.random.default_rng(0).normal(size=(3, 12 * 16**2))
    data, bands = [noise[0], mdmc.Splits(noise[1:])], [2, 20, 33]
    found, whole = (
        mdmc.spectral_matrices(
            data, [mdmc.Channel("a"), mdmc.Channel("b", **each)], bands
        ).differences[0]
        for each in (limits, {})
    )
    assert found.active.ravel().tolist() == ["lmax" in limits, "lmin" in limits]
    np.testing.assert_allclose(
        found.matrices[..., 0], whole.matrices[..., 0] * found.active, rtol=1e-3
    )


def test_a_small_cut_out_of_fine_pixels_is_refused_the_memory_for_its_alm(tmp_path):
    car = mdmc.Car.covering(0.5, lat_deg=(0, 0.5), lon_deg=(0, 0.5))
    for name in DUST:
        mdmc.write_map(tmp_path / f"{name}.fits", mdmc.Map(np.eye(60), car))
    with pytest.raises(mdmc.InputError, match="GB of memory"):
        mdmc.run(configuration(tmp_path, bands={}, run={"memory_gb": 4}))
