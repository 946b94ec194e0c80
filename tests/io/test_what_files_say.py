"""Headers that name a map's Stokes parameter, weights or unit, and pixels that belie a header."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.healpix.ordering import true_ordering
from mdmc_sphere.io.maps.reading import read_map, read_mask
from mdmc_sphere.io.text import read_text

SKY = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CDELT1": -0.05, "CDELT2": 0.05}
IQU = np.random.default_rng(0).standard_normal((3, 192))


@pytest.fixture
def save(tmp_path):
    def save(*hdus):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "sky.fits", overwrite=True)
        return tmp_path / "sky.fits"

    return save


def image(values, name=None, **cards):
    header = fits.Header(SKY | {"POLCCONV": "COSMO"} | cards)
    return fits.ImageHDU(values.reshape(12, 16), header, name=name)


def table(values, name=None, **cards):
    columns = values if isinstance(values, dict) else {"DATA": values}
    header = fits.Header({"ORDERING": "RING", "NSIDE": 4} | cards)
    return fits.BinTableHDU(Table(columns), header, name=name)


def flat(path, **options):
    sky = read_map(path, **options)
    return sky.planes.reshape(len(sky.planes), -1)


@pytest.mark.parametrize("make", [image, table])
@pytest.mark.parametrize(
    "labels",
    [
        [{"name": name} for name in "TQU"],
        [{"name": name} for name in ("TEMPERATURE", "STOKES Q", "U_STOKES")],
        [{"POLTYPE": name} for name in "TQU"],
        [{}, {"name": "Q"}, {"name": "U"}],
    ],
)
def test_stokes_parameters_in_hdus_of_their_own(save, make, labels):
    hdus = [make(values, **label) for values, label in zip(IQU, labels, strict=True)]
    path = save(hdus[1], make(np.abs(IQU[0]), "HITS"), hdus[2], hdus[0])
    for fields, rows in (("T", [0]), ("QU", [1, 2]), ("IQU", [0, 1, 2])):
        np.testing.assert_array_equal(flat(path, fields=fields), IQU[rows])


@pytest.mark.parametrize("make", [image, table])
def test_hdus_with_no_label_are_listed(save, make):
    path = save(*(make(values, POLCCONV="IAU") for values in IQU[::-1]))
    with pytest.raises(InputError, match=r"`hdu`.*a list for I, Q, U"):
        read_map(path, fields="IQU")
    np.testing.assert_array_equal(flat(path, fields="IQU", hdu=[3, 2, 1]), IQU * [[1], [1], [-1]])
    np.testing.assert_array_equal(flat(path, hdu=[3, 2, 1]), IQU[:1])
    for hdu in (1, [1, 1]):
        with pytest.raises(InputError, match="`hdu`"):
            read_map(path, fields="QU", hdu=hdu)


def test_an_image_of_q_alone_is_no_temperature(save):
    path = save(image(IQU[1], POLTYPE="Q"))
    with pytest.raises(InputError, match="no single temperature"):
        read_map(path)
    np.testing.assert_array_equal(flat(path, hdu=1), IQU[1:2])


@pytest.mark.parametrize("as_images", [True, False])
@pytest.mark.parametrize("n", [1, 3])
def test_weights_are_divided_out(save, as_images, n):
    root = np.random.default_rng(1).standard_normal((192, n, 6))
    weights = root @ root.mT
    weights[:5] = 0
    maps = dict(zip("TQU", np.einsum("pij,jp->ip", weights, IQU[:n]), strict=False))
    pairs = zip(*np.triu_indices(n), strict=True)
    entries = {"TQU"[i] + "TQU"[j]: weights[:, i, j] for i, j in pairs}
    if as_images:
        hdus = [image(values, POLTYPE=key, WEIGHTED=True) for key, values in maps.items()]
        hdus += [image(values, WTYPE=key, ISWEIGHT=True) for key, values in entries.items()]
    else:
        hdus = [table(maps | entries, WEIGHTED=True)]
    path, expected = save(*hdus), np.where(np.arange(192) < 5, np.nan, IQU)
    np.testing.assert_allclose(flat(path), expected[:1])
    np.testing.assert_allclose(flat(path, hdu=1), expected[:1])
    np.testing.assert_array_equal(flat(path, column="TT")[0], entries["TT"])
    if n == 3:
        np.testing.assert_allclose(flat(path, fields="QU"), expected[1:])
    if as_images:
        np.testing.assert_array_equal(flat(path, hdu=n + 1)[0], entries["TT"])
        with pytest.raises(InputError, match="WEIGHTED = T"):
            read_map(save(*hdus[:-1]))


@pytest.mark.parametrize(
    ("kind", "stated", "unit"),
    [("ANTENNA", "mK", "mK_RJ"), ("THERMO", "mK", "mK_CMB"), ("ANTENNA", "K_CMB", "K_CMB")],
)
def test_a_bare_kelvin_is_of_the_kind_that_the_header_names(save, kind, stated, unit):
    assert read_map(save(table(IQU[0], TEMPTYPE=kind, BUNIT=stated))).unit == unit


def test_a_wrong_ordering_is_named(toy, tmp_path):
    for values, read in ((toy.maps[0][0], read_map), (toy.maps[0][0] > 0, read_mask)):
        for stored, stated, right in (
            (hp.reorder(values, r2n=True), False, "NESTED"),
            (values, True, "RING"),
        ):
            path = toy.write(tmp_path / "sky.fits", stored, nest=stated)
            with pytest.warns(DataWarning, match=f'`ordering = "{right}"`'):
                read(path)
            assert true_ordering(read(path, ordering=right).values) is None


@pytest.mark.parametrize("nside", [4, 16, 128])
def test_noise_and_stripes_are_not_taken_for_a_wrong_ordering(nside):
    rng = np.random.default_rng(nside)
    z, noise = hp.pix2vec(nside, np.arange(12 * nside**2))[2], rng.normal(size=12 * nside**2)
    stripes = rng.normal(size=4 * nside)[np.unique(z, return_inverse=True)[1]]
    for values in (noise, z, 1.0 * (abs(z) > 0.3), stripes + 0.3 * noise, noise.cumsum(), 0 * z):
        assert true_ordering(values) is None


@pytest.mark.filterwarnings("error")
def test_a_stray_byte_changes_nothing_else(tmp_path):
    path, line = tmp_path / "sky.toml", 'name = "poussi\u00e8re #1"'
    path.write_bytes(b"# \xb5K\n" + line.encode() + b" # 5\xb0\n")
    assert read_text(path) == f"# \u00b5K\n{line} # 5\u00b0\n"
    path.write_bytes(b"# \xb5K\n" + line.encode("cp1252"))
    with pytest.warns(DataWarning, match="line 2 is not UTF-8"):
        assert read_text(path) == f"# \u00b5K\n{line}"
