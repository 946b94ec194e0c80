"""Whatever healpy, astropy and pixell hand to users gives what plain numbers would."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

import mdmc_sphere as mdmc
from mdmc_sphere.config.loading import load_config

SKY = np.random.default_rng(0).normal(size=(3, 768))
HOLE = np.arange(768) // 8 == 40
CHANNEL = mdmc.Channel("a", unit="uK_CMB", frequency_ghz=100)


def power(item, channel=CHANNEL, bands=(4, 16), **options):
    options = {"pixel_window": False} | options
    return mdmc.spectral_matrices([item], [channel], bands, **options).matrices[:, 0, 0]


@pytest.mark.parametrize(
    "holed",
    [
        np.ma.array(SKY, mask=[HOLE] * 3),
        [np.ma.array(plane, mask=HOLE) for plane in SKY],
        hp.ma(np.where(HOLE, hp.UNSEEN, SKY)),
        np.where(HOLE, 1e-6 * hp.UNSEEN, SKY).tolist(),
        mdmc.Map(np.where(HOLE, -hp.UNSEEN, SKY).astype(">f8"), mdmc.Sphere(8)),
        Masked(SKY * u.uK, HOLE).to(u.K),
        (np.where(HOLE, hp.UNSEEN, SKY) * u.uK).to(u.mK),
        [np.where(HOLE, np.inf, SKY[0]) * u.uK, SKY[1] * 1e-6 * u.K, SKY[2] * u.uK],
        NDData(SKY * 1e-3, unit=u.mK, mask=np.array([HOLE] * 3)),
    ],
    ids=range(9),
)
def test_every_form_of_a_map_with_a_hole(holed):
    np.testing.assert_allclose(power(holed), power(np.where(HOLE, np.nan, SKY)), rtol=1e-6)


def test_a_quantity_is_converted_to_its_channels_unit():
    per_kelvin = (1 * u.K).to(u.MJy / u.sr, u.thermodynamic_temperature(100 * u.GHz, 2.7255 * u.K))
    intensity, expected = SKY[0] * 1e-6 * per_kelvin, power(SKY[0])
    rayleigh_jeans = intensity.to_value(u.K, u.brightness_temperature(100 * u.GHz))
    pysm = rayleigh_jeans * u.def_unit("K_RJ")
    for item in (intensity, intensity.si, Column(SKY[0], unit="uK"), pysm):
        np.testing.assert_allclose(power(item), expected, rtol=1e-6)
    np.testing.assert_allclose(
        power(SKY[0] * 1e-3 * u.mK, mdmc.Channel("a", unit="uK_RJ")), expected
    )
    alm = hp.map2alm(SKY[0])
    np.testing.assert_allclose(power(alm * 1e-6 * u.K), power(alm))
    pair = mdmc.spectral_matrices([SKY[0] * u.uK, SKY[1] * 1e-6 * u.K], bands=[4, 16]).matrices
    np.testing.assert_allclose(pair, mdmc.spectral_matrices(SKY[:2], bands=[4, 16]).matrices)
    np.testing.assert_allclose(mdmc.Map(SKY * u.mK, mdmc.Sphere(8), u.uK).values, 1e3 * SKY)


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (SKY[0] * u.Jy / u.beam, "solid angle"),
        ([SKY[0] * u.K, SKY[1], SKY[2]], "differ in shape or unit"),
        ("sky.fits", "read_map"),
        (np.ones(768), "constant"),
        (np.full(768, hp.UNSEEN), "no valid pixel"),
    ],
    ids=range(5),
)
def test_what_is_no_map_is_refused(item, message):
    with pytest.raises(mdmc.InputError, match=message):
        power(item)


def test_an_image_brings_its_coordinates(tmp_path):
    enmap = pytest.importorskip("pixell.enmap")
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1, "CDELT2": 0.1}
    wcs, values = WCS(fits.Header(cards)), SKY[0].reshape(16, 48)
    _, car = enmap.geometry(np.radians([[-32, 48], [0, -48]]), res=np.radians(2), proj="car")
    for image, bands in (
        (enmap.enmap(values, wcs), (400, 1200)),
        (enmap.enmap(values, car), (20, 60)),
    ):
        enmap.write_map(str(tmp_path / "sky.fits"), image)
        expected = power(mdmc.read_map(tmp_path / "sky.fits"), bands=bands)
        np.testing.assert_allclose(power(image, bands=bands), expected)
        np.testing.assert_allclose(power(NDData(values, wcs=image.wcs), bands=bands), expected)
        mdmc.write_map(tmp_path / "sky.fits", image)
        np.testing.assert_array_equal(enmap.read_map(str(tmp_path / "sky.fits")), values)


@given(st.integers(20, 110), st.integers(12, 110), st.integers(12, 110))
def test_alm_with_any_mmax_are_laid_out_rightly(lmax, mmax, band_limit):
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = np.random.default_rng(lmax).normal(size=(2, len(ell)))
    alm = (real + 1j * imaginary * (m > 0)) * (ell > 1) * (ell <= band_limit)
    np.testing.assert_allclose(power(alm[m <= mmax], bands=(2, 12)), power(alm, bands=(2, 12)))


def test_bands_past_mmax_are_flagged():
    with pytest.warns(mdmc.DataWarning, match="ends at m = 10"):
        power(hp.map2alm(SKY[0], lmax=20, mmax=10))


def test_arguments_are_converted_to_the_unit_in_their_name(toy):
    assert mdmc.Beam.gaussian(0.5 * u.deg).fwhm_arcmin == pytest.approx(30)
    assert mdmc.Channel("a", frequency_ghz=3 * u.mm).frequency_ghz == pytest.approx(99.930819)
    assert mdmc.Channel("a", unit=u.MJy / u.sr).unit == "MJy/sr"
    assert mdmc.Bandpass(Column([400, 416], unit="MHz"), [1, 1]).centre_ghz == pytest.approx(0.408)
    assert mdmc.Patch((4, 4), [1, 2] * u.deg).pixel_rad == pytest.approx(np.radians([1, 2]))
    law = mdmc.emission_law("dust", [CHANNEL], temperature_k=2e4 * u.mK, reference_ghz=0.3 * u.THz)
    expected = mdmc.emission_law("dust", [CHANNEL], temperature_k=20, reference_ghz=300)
    np.testing.assert_allclose(law.mixing(), expected.mixing())
    tapered = power(SKY[0], mask=~HOLE, apodize_deg=0.3 * u.rad)
    np.testing.assert_allclose(tapered, power(SKY[0], mask=~HOLE, apodize_deg=np.degrees(0.3)))
    config = toy.config(maps={"fwhm_arcmin": 2 * u.deg})
    config["channel"][0] |= {"frequency_ghz": 7e10 * u.Hz, "unit": u.mK}
    loaded = load_config(config).config
    assert (loaded.maps.fwhm_arcmin, loaded.channel[0].unit) == (pytest.approx(120), "mK")
    assert loaded.channel[0].frequency_ghz == pytest.approx(70)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mdmc.Beam.gaussian(5 * u.K),
        lambda: mdmc.Beam(MaskedColumn([1, 1, 0.5], mask=[0, 1, 0])),
        lambda: mdmc.Bandpass([90, 110], np.ma.array([1, 1], mask=[0, 1])),
        lambda: mdmc.Channel("a", lmax=100 / u.deg),
        lambda: mdmc.Channel("a", frequency_ghz="143 GHz"),
        lambda: mdmc.Component("cmb", spectrum=[1, 2] * u.K**2),
        lambda: mdmc.SpectralMatrices([[[1]]] * u.K**2, [9]),
        lambda: mdmc.Template(SKY[0] * u.K),
        lambda: mdmc.Map(SKY * u.K, mdmc.Sphere(8), "MJy/sr"),
    ],
)
def test_other_quantities_and_masked_entries_are_refused(make):
    with pytest.raises(mdmc.InputError):
        make()


def test_numbers_serve_as_names_and_numpys_as_columns(tmp_path):
    spectra = mdmc.spectral_matrices({100: SKY[0]}, [mdmc.Channel(100)], [4, 16])
    assert spectra.channels == (mdmc.Channel(100).name,) == ("100",)
    hp.write_map(tmp_path / "a.fits", SKY, dtype=float)
    assert mdmc.read_map(tmp_path / "a.fits", column=np.int64(2)).values[0] == SKY[2, 0]
