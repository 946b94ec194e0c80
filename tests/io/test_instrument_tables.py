import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.response import cmb_intensity, conversion_factor, response
from mdmc_sphere.io.tables.bandpasses import read_bandpass
from mdmc_sphere.io.tables.beams import read_beam
from mdmc_sphere.io.tables.transfers import read_transfer

ELL = np.arange(401)
BL = hp.gauss_beam(np.radians(1), 400)
GHZ = np.linspace(80, 120, 41)
TAU = np.exp(-(((GHZ - 100) / 10) ** 2))


@pytest.fixture
def save(tmp_path):
    def save(*columns, header="", name="table.txt"):
        np.savetxt(tmp_path / name, np.transpose(columns), header=header)
        return tmp_path / name

    return save


def test_wmap_and_hfi_beams(data):
    wmap, hfi = list(data.glob("beams/wmap*")), list(data.glob("beams/Bl_T*"))
    assert (len(wmap), len(hfi)) == (4, 7)
    for path in wmap:
        np.testing.assert_array_equal(read_beam(path).table, np.loadtxt(path)[:, 1])
    for path in hfi:
        beam, stored = read_beam(path), fits.getdata(path)
        for i, field in enumerate("TEB"):
            expected = stored.field(i if "TEB" in path.name else 0)
            np.testing.assert_array_equal(beam.transfer(np.arange(4002), field), [*expected, 0])


def test_lfi_beams_are_found_in_the_rimo(data):
    path = data / "bandpasses" / "LFI_RIMO_R3.31.fits"
    for ghz, name in ((28.4, "BEAMWF_030X030"), (44, "BEAMWF_044X044"), (70, "BEAMWF_070X070")):
        beam = read_beam(path, frequency_ghz=ghz)
        np.testing.assert_array_equal(beam.table, fits.getdata(path, name)["BL"])
        assert beam == read_beam(path, hdu=name)
    with pytest.raises(InputError, match=r"`beam_hdu` to one of 28 \(BEAMWF_030X030\)"):
        read_beam(path)


def test_a_radial_profile_is_never_a_beam(data, save):
    act = np.loadtxt(data / "beams" / "profile_AR1_2009_pixwin_130224.txt", max_rows=500)
    for path, kind in (
        (data / "beams" / "profile_AR1_2009_pixwin_130224.txt", None),
        (save(*act.T), "bl"),
        (save(*act[::-1].T, name="inwards.txt"), None),
        (save(ELL, BL, header="r[arcsec] response", name="whole.txt"), None),
        (save(ELL, BL, name="profile.txt"), None),
    ):
        with pytest.raises(InputError, match="radial profile"):
            read_beam(path, kind=kind)


@pytest.mark.parametrize("first", [0, 1, 2])
def test_a_beam_may_start_late_or_have_no_l(save, first):
    expected = np.where(first <= ELL, BL, BL[first])
    np.testing.assert_array_equal(read_beam(save(ELL[first:], BL[first:])).table, expected)
    np.testing.assert_array_equal(read_beam(save(BL[first:]), lmin=first or None).table, expected)


def test_beams_in_other_layouts(save, tmp_path):
    np.testing.assert_array_equal(read_beam(save(BL, ELL, header="b_l ell")).table, BL)
    np.testing.assert_array_equal(read_beam(save(ELL[::-1], BL[::-1], BL * 1e-3)).table, BL)
    np.testing.assert_allclose(read_beam(save(ELL[::10], BL[::10])).table, BL, atol=3e-4)
    np.testing.assert_allclose(read_beam(save(ELL, BL**2, header="l W_l"), kind="bl2").table, BL)
    beam = read_beam(save(BL, BL**2, BL**3), column=[0, 1, 2])
    np.testing.assert_array_equal(beam.table_b, BL**3)
    np.save(tmp_path / "beam.npy", BL)
    hp.write_cl(tmp_path / "beam.fits", BL)
    assert read_beam(tmp_path / "beam.npy") == read_beam(tmp_path / "beam.fits")
    with pytest.warns(DataWarning, match="starts at l = 10"):
        assert read_beam(save(ELL[10:], BL[10:])).transfer(100) == BL[100]


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ((ELL, BL, BL**2), "", "several columns.*`beam_column`"),
        ((ELL, BL**2), "l b_l^2", "square.*`beam_kind`"),
        ((ELL, BL * 2e-7), "", "Normalise"),
        ((GHZ, TAU), "", "does not look like a beam"),
        ((np.tile(ELL, 2), np.tile(BL, 2)), "", "more than once"),
        ((ELL, np.where(ELL == 7, np.nan, BL)), "", "line 8"),
        (([0, 1e12], [1, 0]), "", "past the limit"),
    ],
)
def test_doubtful_beams(save, columns, header, message):
    with pytest.raises(InputError, match=message):
        read_beam(save(*columns, header=header))


@pytest.mark.parametrize(
    ("ghz", "published", "tolerance"),
    [
        *[(100, 244.10, 0.004), (143, 371.73, 0.004), (217, 483.69, 0.004)],
        *[(353, 287.45, 0.004), (545, 58.04, 0.004), (857, 2.268, 0.01)],
    ],
)
def test_hfi_conversions_are_plancks(data, ghz, published, tolerance):
    band = read_bandpass(data / "bandpasses" / "HFI_RIMO_R3.00.fits", hdu=f"BANDPASS_F{ghz}")
    factor = conversion_factor(Channel("hfi", bandpass=band), "K_CMB", "MJy/sr")
    assert factor == pytest.approx(published, rel=tolerance)


@pytest.mark.parametrize(
    ("ghz", "published"),  # Planck 2013, as a quadratic in the spectral index (from fastcc)
    [
        (28.4, [-0.00302, 0.0131778, 0.98520]),
        (44.1, [-0.00169, 0.0079600, 0.99059]),
        (70.4, [-0.00325, 0.0152737, 0.98149]),
    ],
)
def test_lfi_colour_corrections_are_plancks(data, ghz, published):
    band = read_bandpass(data / "bandpasses" / "LFI_RIMO_R3.31.fits", frequency_ghz=ghz)
    frequency, weights = response(Channel("lfi", bandpass=band, unit="K_CMB"))
    for index in (-2, 0, 4):
        correction = 1 / (cmb_intensity(ghz) * (weights @ (frequency / ghz) ** index))
        assert correction == pytest.approx(np.polyval(published, index), rel=5e-4)


@pytest.mark.parametrize("pattern", ["HFI*.txt", "PA5*"])
def test_text_bandpasses(data, pattern):
    (path,) = data.glob(f"bandpasses/{pattern}")
    band, stored = read_bandpass(path), np.loadtxt(path)
    stored = stored[np.argsort(stored[:, 0], kind="stable")]
    np.testing.assert_array_equal([band.frequency_ghz, band.transmission], stored.T[:2])
    assert band.convention == "intensity"


def test_an_lfi_text_bandpass_says_which_convention_it_was_given(data):
    path = data / "bandpasses" / "LFI_BANDPASS_F030_reformat.txt"
    with pytest.warns(DataWarning, match="`bandpass_convention`"):
        band = read_bandpass(path)
    np.testing.assert_array_equal([band.frequency_ghz, band.transmission], np.loadtxt(path).T)
    assert band == read_bandpass(path, convention="rayleigh_jeans")


@pytest.mark.parametrize(
    ("axis", "header", "unit"),
    [
        (GHZ, "The 100 GHz band, near 3 mm", None),
        (GHZ * 1e9, "freq_Hz response", None),
        (GHZ * 1e3, "", "MHz"),
        (GHZ / 29.9792458, "wavenumber [cm^-1]  transmission", None),
        (299792.458 / GHZ, "wavelength (micron)  response", None),
    ],
)
def test_units_of_a_bandpass(save, axis, header, unit):
    band = read_bandpass(save(axis, TAU, header=header), unit=unit)
    np.testing.assert_allclose([band.frequency_ghz, band.transmission], [GHZ, TAU])


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ((GHZ, TAU), "WAVENUMBER TRANSMISSION", "`bandpass_unit`"),
        ((GHZ, TAU), "The first column is in microns", "`bandpass_unit`"),
        ((GHZ * 1e9, TAU), "", "`bandpass_unit`"),
        ((GHZ, TAU, TAU**2), "", "`bandpass_column`"),
        ((GHZ, 10 * np.log10(TAU)), "", "decibels"),
        ((TAU, GHZ), "", "frequency first"),
        ((TAU,), "", "one column"),
    ],
)
def test_doubtful_bandpasses(save, columns, header, message):
    with pytest.raises(InputError, match=message):
        read_bandpass(save(*columns, header=header))


def test_two_hdus_of_one_name_must_agree(tmp_path):
    hdus = [fits.BinTableHDU(np.rec.fromarrays([GHZ, TAU**n]), name="BAND") for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "bands.fits")
    with pytest.raises(InputError, match=r"differ.*`bandpass_hdu`"):
        read_bandpass(tmp_path / "bands.fits", hdu="BAND")
    np.testing.assert_array_equal(
        read_bandpass(tmp_path / "bands.fits", hdu=2).transmission, TAU**2
    )


def test_a_transfer_function_may_be_given_at_the_centres_of_bands(tmp_path):
    ell = np.arange(5.5, 300, 10)
    np.savetxt(tmp_path / "kept.txt", np.column_stack([ell, ell / 300, ell / 600]))
    transfer = read_transfer(tmp_path / "kept.txt", fields="EB")
    np.testing.assert_allclose(transfer.amplitude([30, 150], "B") ** 2, [0.05, 0.25])
