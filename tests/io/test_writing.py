import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.io.maps.reading import inspect_map, read_map
from mdmc_sphere.io.maps.writing import write_alm, write_map
from mdmc_sphere.io.names import from_header_text

NAME = "poussi\u00e8re d'\u00e9t\u00e9 / " * 8
CARDS = {"COMPNAME": NAME, "FWHM": (np.float32(7.5), "[arcmin]"), "X": None}
CARDS |= {"ORDERING": "NESTED", "BSCALE": 2, "TSCAL1": 2}  # as if copied from an input


def random_map(geometry, fields, dtype):
    values = np.random.default_rng(0).standard_normal((len(fields), *geometry.shape)).astype(dtype)
    values[values > 2] = np.nan
    return Map(values, geometry, "uK_CMB")


def verified_header(path, hdu):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        return hdus[hdu].header


@pytest.mark.parametrize(
    ("nside", "fields", "dtype"), [(1, "T", "f8"), (6, "QU", "f4"), (128, "IQU", "f4")]
)
def test_healpy_opens_a_map_and_so_do_we(tmp_path, nside, fields, dtype):
    sky, path = random_map(Sphere(nside, "E"), fields, dtype), tmp_path / "sky.fits"
    write_map(path, sky, header=CARDS)
    expected = np.where(np.isnan(sky.values), np.array(hp.UNSEEN, dtype), sky.values)
    np.testing.assert_array_equal(hp.read_map(path, field=None), expected)
    header = verified_header(path, 1)
    assert from_header_text(header["COMPNAME"]) == NAME
    assert (header["POLCCONV"], header["ORDERING"], header["COORDSYS"]) == ("COSMO", "RING", "E")
    back = read_map(path, fields=fields)
    np.testing.assert_array_equal(back.values, sky.values, strict=True)
    assert (back.geometry, back.unit) == (sky.geometry, sky.unit)
    assert inspect_map(path, fields=fields).fwhm_arcmin == 7.5


@pytest.mark.parametrize("fields", ["T", "QU", "IQU"])
@pytest.mark.parametrize(
    "options", [{}, {"periodic": True, "frame": "G", "rotation_rad": 0.4, "mirrored": True}]
)
def test_a_patch_made_in_memory_reads_back_the_same(tmp_path, fields, options):
    sky = random_map(Patch((9, 14), (np.pi / 4000, np.pi / 3000), **options), fields, "f4")
    write_map(tmp_path / "sky.fits", sky, header=CARDS)
    back = read_map(tmp_path / "sky.fits", fields=fields)
    np.testing.assert_array_equal(back.values, sky.values, strict=True)
    assert (back.geometry, back.unit) == (sky.geometry, sky.unit)


@pytest.mark.parametrize("fields", ["T", "IQU"])
def test_a_patch_keeps_the_wcs_of_its_input(data, tmp_path, fields):
    source, path = data / "flat" / "irsa_dust_test.fits", tmp_path / "sky.fits"
    sky = random_map(read_map(source).geometry, fields, "f8")
    write_map(path, sky)
    np.testing.assert_array_equal(fits.getdata(path), sky.values)
    corners = [[0, 0], [201, 0], [0, 201]]
    np.testing.assert_allclose(
        WCS(verified_header(path, 0)).celestial.all_pix2world(corners, 0),
        WCS(fits.getheader(source)).all_pix2world(corners, 0),
        rtol=1e-12,
    )
    assert read_map(path, fields=fields).geometry == sky.geometry


@pytest.mark.parametrize(("lmax", "dtype"), [(2, "c16"), (500, "c8")])
def test_healpy_opens_alm(tmp_path, lmax, dtype):
    size, path = hp.Alm.getsize(lmax), tmp_path / "alm.fits"
    alms = np.random.default_rng(0).standard_normal((3, 2 * size)).view("c16").astype(dtype)
    modes = {f: Modes(alms["TEB".index(f)], Sphere(256, "G"), lmax, True, f) for f in "BTE"}
    write_alm(path, modes, unit="y", header={"COMPNAME": "tsz"})
    np.testing.assert_array_equal(hp.read_alm(path, hdu=(1, 2, 3)), alms)
    header = verified_header(path, "B")
    assert [header[key] for key in ("TUNIT2", "COORDSYS", "COMPNAME")] == ["y", "G", "tsz"]
    with pytest.raises(InputError, match="holds alm"):
        read_map(path)


def test_a_failed_write_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match="keyword"):
        write_map(tmp_path / "sky.fits", random_map(Sphere(2), "T", "f4"), header={"\u00e9": 1})
    assert not list(tmp_path.iterdir())
