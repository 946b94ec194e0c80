import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.patch.patch import wcs_of
from mdmc_sphere.io.maps.reading import inspect_map, read_map

CUBE = np.random.default_rng(0).standard_normal((3, 20, 30)).astype(np.float32)
IMAGE = CUBE[0]
AXES = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRPIX1": 15.5, "CRPIX2": 10.5, "CRVAL2": 40.0}
PLAIN = AXES | {"CDELT1": -0.02, "CDELT2": 0.03}
COS, SIN = np.cos(0.5), np.sin(0.5)


def image(values=IMAGE, cards=PLAIN, name=None):
    return fits.ImageHDU(values, fits.Header(cards), name=name)


@pytest.fixture
def save(tmp_path):
    def save(*hdus):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "sky.fits", overwrite=True)
        return tmp_path / "sky.fits"

    return save


@pytest.mark.parametrize(
    ("band", "microns", "arcsec"), [("s", 250, 6), ("m", 350, 10), ("l", 500, 14)]
)
def test_herschel(data, band, microns, arcsec):
    (path,) = data.glob(f"flat/hspirep{band}w*")
    sky = read_map(path)
    np.testing.assert_array_equal(sky.values, fits.getdata(path, "image"))
    np.testing.assert_allclose(sky.geometry.pixel_rad, np.radians(arcsec / 3600), rtol=1e-6)
    assert (sky.unit, sky.geometry.frame) == ("MJy/sr", "C")
    assert inspect_map(path).frequency_ghz == pytest.approx(299792.458 / microns, rel=1e-5)
    np.testing.assert_array_equal(read_map(path, hdu="error").values, fits.getdata(path, "error"))


def test_a_dust_cutout_with_a_flipped_axis(data):
    path = data / "flat" / "irsa_dust_test.fits"
    sky = read_map(path)
    np.testing.assert_array_equal(sky.values, fits.getdata(path))
    np.testing.assert_allclose(sky.geometry.pixel_rad, np.radians(0.025), rtol=0.01)
    assert (sky.unit, sky.geometry.mirrored) == ("mag E(B-V)", True)


@pytest.mark.parametrize(
    ("cards", "mirrored"),
    [
        (PLAIN, False),
        (PLAIN | {"CDELT1": 0.02}, True),
        (PLAIN | {"CDELT2": -0.03}, True),
        (PLAIN | {"CROTA2": 30.0}, False),
        (PLAIN | {"CUNIT1": "arcmin", "CDELT1": -1.2}, False),
        (AXES | {"CD1_1": -0.02, "CD2_2": 0.03}, False),
        (
            AXES
            | {"CD1_1": -0.02 * COS, "CD2_1": 0.02 * SIN, "CD1_2": 0.03 * SIN, "CD2_2": 0.03 * COS},
            False,
        ),
    ],
)
@pytest.mark.parametrize("extra_axes", [0, 2])
def test_ways_to_give_the_same_pixels(save, cards, mirrored, extra_axes):
    extra = (
        {"CTYPE3": "FREQ", "CRVAL3": 1e11, "CTYPE4": "STOKES", "CRVAL4": 1} if extra_axes else {}
    )
    sky = read_map(save(image(IMAGE[(None,) * extra_axes], cards | extra)))
    np.testing.assert_array_equal(sky.values, IMAGE)
    np.testing.assert_allclose(np.degrees(sky.geometry.pixel_rad), [0.03, 0.02], rtol=1e-6)
    assert (sky.geometry.frame, sky.geometry.mirrored) == ("G", mirrored)
    corner = WCS(fits.Header(cards)).all_pix2world(0, 0, 0)
    np.testing.assert_allclose(wcs_of(sky.geometry).all_pix2world(0, 0, 0), corner)


def test_scaled_and_tile_compressed_images(save):
    stored = np.arange(600, dtype="i2").reshape(20, 30)
    path = save(image(stored, PLAIN | {"BLANK": 3}))
    path.write_bytes(path.read_bytes().replace(b"CRPIX1  =", b"BZERO   ="))
    np.testing.assert_array_equal(
        read_map(path).values, np.where(stored == 3, np.nan, stored + 15.5)
    )
    path = save(fits.CompImageHDU(stored, fits.Header(PLAIN)))
    np.testing.assert_array_equal(read_map(path).values, stored)


def test_polarised_images_need_their_convention(save):
    path = save(image(CUBE, PLAIN | {"CTYPE3": "STOKES"}))
    np.testing.assert_array_equal(read_map(path).values, IMAGE)
    with pytest.raises(InputError, match="`polcconv`"):
        read_map(path, fields="IQU")
    expected = [CUBE[1], -CUBE[2]]
    np.testing.assert_array_equal(read_map(path, fields="QU", polcconv="IAU").values, expected)
    cards = PLAIN | {"POLCCONV": "IAU"}
    path = save(*(image(CUBE[i], cards, "IQU"[i]) for i in (2, 0, 1)))
    np.testing.assert_array_equal(read_map(path, fields="QU").values, expected)


def test_a_cube_of_frequencies_needs_a_plane_and_holds_no_polarisation(save):
    path = save(image(CUBE, PLAIN | {"CTYPE3": "FREQ"}))
    np.testing.assert_array_equal(read_map(path, column=2).values, CUBE[2])
    for fields in ("T", "IQU"):
        with pytest.raises(InputError, match=r"planes.*`column`"):
            read_map(path, fields=fields, polcconv="COSMO")


@pytest.mark.parametrize("projection", ["CEA", "MOL", "AIT"])
@pytest.mark.parametrize("options", [{}, {"ordering": "RING"}])
def test_an_all_sky_projection_is_named(save, projection, options):
    cards = PLAIN | {"CDELT1": -12, "CDELT2": 9, "CRVAL2": 0}
    cards |= {"CTYPE1": f"GLON-{projection}", "CTYPE2": f"GLAT-{projection}"}
    with pytest.raises(InputError, match=f"projected all-sky.*{projection}"):
        inspect_map(save(image(cards=cards)), **options)


def test_a_wide_patch_is_read_with_a_warning(save):
    with pytest.warns(DataWarning, match="corner pixels"):
        inspect_map(save(image(cards=PLAIN | {"CDELT1": -1.5, "CDELT2": 1.5})))


@pytest.mark.parametrize(
    ("cards", "options", "message"),
    [
        ({}, {}, "`pixel_arcmin`"),
        ({"ORDERING": "RING"}, {}, "HEALPix header but is an image"),
        (AXES, {}, "`pixel_arcmin`"),
        (PLAIN, {"pixel_arcmin": 5}, "by its header"),
        (PLAIN, {"frame": "C"}, "frame G"),
        (PLAIN, {"ordering": "RING"}, "not a HEALPix map"),
        (PLAIN | {"CTYPE2": "DEC--TAN"}, {}, "WCS is not valid"),
        (PLAIN | {"CTYPE2": "FREQ"}, {}, "not a pair on the sky"),
    ],
)
def test_doubtful_coordinates(save, cards, options, message):
    with pytest.raises(InputError, match=message):
        inspect_map(save(image(cards=cards)), **options)


def test_arrays_without_coordinates(save, tmp_path):
    np.save(tmp_path / "sky.npy", IMAGE)
    for path in (tmp_path / "sky.npy", save(image(cards={}))):
        sky = read_map(path, pixel_arcmin=(3, 2), periodic=True, frame="G")
        np.testing.assert_array_equal(sky.values, IMAGE)
        np.testing.assert_allclose(np.degrees(sky.geometry.pixel_rad) * 60, [3, 2])
        assert (sky.geometry.periodic, sky.geometry.frame) == (True, "G")
    np.save(tmp_path / "square.npy", np.eye(48))  # as wide as a map of nside 2
    with pytest.raises(InputError, match="`pixel_arcmin`"):
        read_map(tmp_path / "square.npy")
