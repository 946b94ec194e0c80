"""Valid FITS that is seldom met."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mdmc_sphere.io.fits.hdus import scan_hdus
from mdmc_sphere.io.maps.reading import read_map, read_mask

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.05, "CDELT2": 0.05}
HEALPIX = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4}
COUNTS = np.random.default_rng(0).integers(1, 100, 192)


@pytest.fixture(params=["sky.fits", "sky.fits.gz"])
def save(tmp_path, request):
    def save(*hdus):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / request.param, overwrite=True)
        return tmp_path / request.param

    return save


def table(columns, **cards):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update(HEALPIX | cards)
    return hdu


@pytest.mark.parametrize("dtype", ["u2", "u4", "u8"])
def test_unsigned_integers(save, dtype):
    flags = (COUNTS % 2).astype(dtype)
    np.testing.assert_array_equal(read_mask(save(table({"MASK": flags}))).values, flags)
    pixels = np.arange(0, 192, 3, dtype=dtype)
    path = save(table({"PIXEL": pixels, "T": COUNTS[::3]}, INDXSCHM="EXPLICIT"))
    expected = np.where(np.arange(192) % 3, np.nan, COUNTS)
    np.testing.assert_array_equal(read_map(path).values, expected)


def test_a_mask_packed_in_bits(save):
    bits = fits.Column("MASK", "16X", array=(COUNTS > 50).reshape(-1, 16))
    hdu = fits.BinTableHDU.from_columns([bits], fits.Header(HEALPIX))
    np.testing.assert_array_equal(read_mask(save(hdu)).values, COUNTS > 50)


def test_tile_compression(save):
    line = fits.CompImageHDU(COUNTS.astype("i4"), fits.Header(HEALPIX), name="SIGNAL")
    path = save(line, fits.ImageHDU(np.ones(192), name="HITS"))
    np.testing.assert_array_equal(read_map(path).values, COUNTS)
    cube = COUNTS.reshape(3, 8, 8).astype("i4")
    path = save(fits.CompImageHDU(cube, fits.Header(SKY | {"BAD_DATA": int(cube[1, 0, 0])})))
    expected = np.where(cube[1] == cube[1, 0, 0], np.nan, cube[1])
    np.testing.assert_array_equal(read_map(path, column=1).values, expected)


@pytest.mark.parametrize("axis", [{}, {"CRVAL3": 0.0}, {"CRVAL3": 1.0}, {"CRVAL3": 2, "CRPIX3": 2}])
def test_ways_to_count_a_stokes_axis(save, axis):
    cube = COUNTS.reshape(3, 8, 8).astype("f4")
    path = save(fits.ImageHDU(cube, fits.Header(SKY | {"CTYPE3": "STOKES"} | axis)))
    np.testing.assert_array_equal(read_map(path, fields="IQU", polcconv="COSMO").values, cube)


def test_files_with_one_header_share_nothing(tmp_path):
    for name in "ab":
        fits.writeto(tmp_path / name, np.zeros((2, 2)), fits.Header({"BUNIT": "K"}))
    [first] = scan_hdus(tmp_path / "a")
    first.header["BUNIT"] = first.cards["BUNIT"] = "mK"
    [second] = scan_hdus(tmp_path / "b")
    assert (second.path.name, second.header["BUNIT"], second.cards["BUNIT"]) == ("b", "K", "K")
