import gzip
import subprocess
import sys
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.io.maps.reading import inspect_map, read_map, read_mask

IQU = np.random.default_rng(0).standard_normal((3, 12 * 16**2)).astype(np.float32)
SKY = IQU[0]


def table(columns, *, name=None, **cards):
    """A HEALPix HDU written by astropy. A card set to None is left out."""
    arrays = [np.asarray(values) for values in columns.values()]
    dtype = [(key, a.dtype, a.shape[1:]) for key, a in zip(columns, arrays, strict=True)]
    hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, dtype=dtype), name=name)
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 16} | cards
    hdu.header.update({key: value for key, value in cards.items() if value is not None})
    return hdu


@pytest.fixture
def save(tmp_path):
    def save(*hdus, name="sky.fits"):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def as_healpy_reads(path, **options):
    values = hp.read_map(path, dtype=np.float64, **options)
    return np.where(hp.mask_bad(values), np.nan, values)


@pytest.mark.parametrize(
    ("pattern", "ours", "healpys", "frame", "unit"),
    [
        ("HFI_*", {}, {}, "G", "MJy/sr"),
        ("bayestar*", {}, {}, "C", "pix-1"),
        ("cds_*", {}, {}, "C", None),
        ("healpixf90_map*", {"fields": "IQU"}, {"field": None}, None, "uK_CMB"),
        ("healpixf90_mask*", {}, {}, None, None),
        ("julia_float*", {}, {}, None, None),
        ("julia_int*", {}, {}, None, None),
        ("julia_many*", {}, {"field": 1}, None, None),
        ("julia_many*", {"fields": "QU"}, {"field": (2, 3)}, None, None),
        ("justq*", {"fields": "QU"}, {"field": None}, None, None),
        ("partial*", {"fields": "IQU"}, {"field": None}, "G", "mK_CMB"),
        ("partial*", {"column": 1}, {"field": 1}, "G", "mK_CMB"),
        ("wmap*", {"fields": "IQU"}, {"field": None}, None, None),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_files_of_many_writers(data, pattern, ours, healpys, frame, unit):
    (path,) = data.glob(f"formats/{pattern}")
    sky = read_map(path, **ours)
    np.testing.assert_array_equal(sky.values, as_healpy_reads(path, **healpys))
    assert (sky.geometry.frame, sky.unit) == (frame, unit)


def test_a_file_that_says_both_partial_and_implicit(data):
    (path,) = data.glob("formats/hermes*")
    with pytest.raises(InputError, match=r"18 maps.*`hdu`"):
        read_map(path)
    stored = fits.getdata(path, 2)["TFLOAT"]
    expected = np.where(stored < -1e30, np.nan, stored)
    np.testing.assert_array_equal(read_map(path, hdu=2).values, expected)


@pytest.mark.parametrize(
    ("pattern", "options", "message"),
    [
        ("formats/justq*", {}, r"Q_POLARISATION.*U_POLARISATION.*no single temperature map"),
        ("formats/cds*", {"fields": "IQU"}, r"0 \(T\).*`fields`"),
        ("formats/julia_many*", {"column": "Empty"}, "constant"),
        ("pixel_windows/*16.fits", {}, "no map.*PIXEL WINDOW"),
        ("beams/*K1*", {}, "neither FITS nor .npy"),
        ("hard_fits/*5*", {}, "zip archive"),
    ],
)
def test_a_file_without_the_map_says_what_it_holds(data, pattern, options, message):
    (path,) = data.glob(pattern)
    with pytest.raises(InputError, match=message):
        read_map(path, **options)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize(("repeat", "name"), [(1, "a.fits"), (1024, "a.fits.gz"), (3072, "a.fits")])
def test_every_type_and_row_length(save, dtype, repeat, name):
    values = (100 + 20 * SKY).astype(dtype)
    stored = hp.reorder(values, r2n=True).reshape(-1, repeat).squeeze(1 if repeat == 1 else ())
    hdu = table({"HITS": stored.astype("i2"), "T": stored}, ORDERING="NESTED")
    sky = read_map(save(hdu, name=name))
    np.testing.assert_array_equal(sky.values, values)
    assert sky.values.dtype == np.result_type(dtype, "f4")


def test_scaled_integers_and_their_null(save):
    stored = np.arange(3072, dtype="i2")
    path = save(table({"T": stored}, TNULL1=7))
    fits.setval(path, "TSCAL1", value=0.5, ext=1)
    np.testing.assert_array_equal(read_map(path).values, np.where(stored == 7, np.nan, stored / 2))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_mark_of_a_missing_pixel_becomes_nan(save, dtype):
    marks = [
        np.float32(hp.UNSEEN),
        hp.UNSEEN,
        -hp.UNSEEN,
        1e-6 * hp.UNSEEN,
        np.nan,
        np.inf,
        -np.inf,
    ]
    for mark in [*marks, -999]:
        values = SKY.astype(dtype)
        values[5] = mark
        found = read_map(save(table({"T": values}, BAD_DATA=-999))).values
        np.testing.assert_array_equal(found, np.where(np.arange(3072) == 5, np.nan, SKY))


def test_partial_maps(save):
    pixels = np.random.default_rng(1).permutation(3072)[:500]
    expected = np.full(3072, np.nan)
    expected[hp.nest2ring(16, pixels)] = SKY[:500]
    columns = {"PIXEL": pixels, "SIGNAL": SKY[:500], "N_OBS": pixels, "SERROR": SKY[:500]}
    path = save(table(columns, ORDERING="NESTED", INDXSCHM="EXPLICIT"))
    np.testing.assert_array_equal(read_map(path).values, expected)
    for wrong, message in ((pixels + 3000, "no pixels at NSIDE"), (pixels // 2, "more than once")):
        with pytest.raises(InputError, match=message):
            read_map(save(table(columns | {"PIXEL": wrong}, INDXSCHM="EXPLICIT")))
    path = save(table({"T": SKY[100:200]}, OBJECT="PARTIAL", FIRSTPIX=100, LASTPIX=199))
    expected = np.where(np.arange(3072) // 100 == 1, SKY, np.nan)
    np.testing.assert_array_equal(read_map(path).values, expected)


def test_a_map_stored_as_a_line_of_pixels(save):
    hdu = fits.ImageHDU(SKY, fits.Header({"ORDERING": "RING", "BUNIT": "Kcmb"}))
    sky = read_map(save(hdu))
    np.testing.assert_array_equal(sky.values, SKY)
    assert sky.unit == "K_CMB"


def test_hdus_and_columns_by_name_or_number(save):
    beam = table({"BEAM": np.ones(48)}, ORDERING=None)
    path = save(
        table({"A": IQU[0], "B": IQU[1]}, name="ONE"), beam, table({"T": IQU[2]}, name="TWO")
    )
    for options, expected in (
        ({"hdu": "two"}, IQU[2]),
        ({"hdu": 1, "column": "b"}, IQU[1]),
        ({"hdu": "ONE", "column": 0}, IQU[0]),
        ({"hdu": 1, "column": [1, 0], "fields": "QU"}, IQU[1::-1]),
    ):
        np.testing.assert_array_equal(read_map(path, **options).values, expected)
    for options, message in (
        ({}, r"2 maps.*`hdu`.*1 \(ONE\), 3 \(TWO\)"),
        ({"hdu": 7}, "no HDU 7"),
        ({"hdu": 1}, r"0 \(A\), 1 \(B\).*`column`"),
        ({"hdu": 1, "column": "C"}, "no column 'C'"),
        ({"hdu": 1, "column": [0, 0], "fields": "QU"}, "each of Q, U"),
    ):
        with pytest.raises(InputError, match=message):
            read_map(path, **options)


@pytest.mark.parametrize("repeat", [1, 1024])
def test_one_column_of_ten_takes_the_memory_of_one(save, repeat):
    values = np.arange(12 * 256**2, dtype="f4").reshape(-1, repeat).squeeze()
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", *(f"{i}_COV" for i in "ABCDEF")]
    path = save(table({name: values + i for i, name in enumerate(names)}, NSIDE=256))
    tracemalloc.start()
    found = read_map(path, column="U_STOKES").values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, values.ravel() + 2)
    assert peak < 1.5 * values.nbytes
    np.testing.assert_array_equal(
        read_map(path, fields="QU").values[:, -1], values.max() + np.arange(1, 3)
    )


@pytest.mark.parametrize(
    ("stated", "frame"),
    [
        *[("G", "G"), ("GALACTIC", "G"), ("C", "C"), ("CEL", "C"), ("Q", "C"), ("equatorial", "C")],
        *[("E", "E"), ("Ecliptic", "E"), ("unknown", None), ("", None), (None, None)],
    ],
)
def test_frames(save, stated, frame):
    path = save(table({"T": SKY}, COORDSYS=stated))
    assert inspect_map(path).geometry == Sphere(16, frame)
    assert inspect_map(path, frame="galactic").geometry.frame == "G"


def test_a_strange_frame_is_not_guessed(save):
    path = save(table({"T": SKY}, COORDSYS="SUPERGAL"))
    with pytest.warns(DataWarning, match="`frame`"):
        assert inspect_map(path).geometry.frame is None
    with pytest.raises(InputError, match="`frame`"):
        inspect_map(path, frame="X")


def test_a_missing_ordering_must_be_supplied(save):
    path = save(table({"T": SKY}, ORDERING=None))
    with pytest.raises(InputError, match=r"sky\.fits.*ORDERING.*`ordering`"):
        inspect_map(path)
    np.testing.assert_array_equal(read_map(path, ordering="nest").values, hp.reorder(SKY, n2r=True))


@pytest.mark.parametrize(
    ("stated", "given", "sign"),
    [
        (None, None, 1),
        ("COSMO", None, 1),
        ("IAU", None, -1),
        (None, "iau", -1),
        ("IAU", "COSMO", 1),
    ],
)
def test_polarisation_convention(save, stated, given, sign):
    path = save(table(dict(zip("IQU", IQU, strict=True)), POLCCONV=stated))
    found = read_map(path, fields="IQU", polcconv=given).values
    np.testing.assert_array_equal(found, IQU * [[1], [1], [sign]])
    np.testing.assert_array_equal(read_map(path, polcconv=given).values, SKY)


def test_units_of_the_columns_must_agree(save):
    path = save(table(dict(zip("IQU", IQU, strict=True)), TUNIT1="K", TUNIT2="uK", TUNIT3="muK"))
    assert inspect_map(path, fields="QU").unit == "uK_CMB"
    assert inspect_map(path, fields="IQU", unit="mK_RJ").unit == "mK_RJ"
    with pytest.raises(InputError, match="different units"):
        inspect_map(path, fields="IQU")


@pytest.mark.parametrize(
    ("cards", "ghz", "arcmin"),
    [
        ({"FREQ": "143", "FWHM": (0.5, "[deg] beam")}, 143, 30),
        ({"FREQ": "408 MHz", "FWHM": (56.0, "arcmin")}, 0.408, 56),
        ({"RESTFRQ": 1.4e9, "BMAJ": 0.6}, 1.4, 36),
        ({"FREQ": "4.08D+02 MHz", "FWHM": "5.0D-01 deg"}, 0.408, 30),
        ({"FREQ": "K-band", "FWHM": 1.0}, None, None),
    ],
)
def test_hints_are_given_only_where_the_unit_is_clear(save, cards, ghz, arcmin):
    info = inspect_map(save(table({"T": SKY}, **cards)))
    assert (info.frequency_ghz, info.fwhm_arcmin) == pytest.approx((ghz, arcmin))


@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz"])
@pytest.mark.parametrize("kept", [0.05, 0.2, 0.7])
def test_a_truncated_file(save, name, kept):
    path = save(table({"T": SKY}), name=name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        inspect_map(path)


def test_a_flipped_bit_in_a_gzipped_file(save):
    path = save(table({"T": SKY}))
    packed = bytearray(gzip.compress(path.read_bytes(), compresslevel=0))
    packed[9000] ^= 1
    path.write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        read_map(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("nside", [32, 8192])
def test_a_header_that_claims_more_than_the_file_holds(save, pack, nside):
    path = save(table({"T": SKY}, NSIDE=nside))
    with pytest.raises(InputError, match=f"claims NSIDE = {nside}"):
        inspect_map(path)
    rows = [f"NAXIS2  = {n:20}".encode() for n in (3072, 12 * nside**2)]
    path.write_bytes(pack(path.read_bytes().replace(*rows)))
    with pytest.raises(InputError, match="truncated: its header claims"):
        inspect_map(path)


def test_any_damage_to_a_header_is_refused_or_harmless(save):
    path = save(table({"T": SKY}))
    whole = path.read_bytes()
    for start in range(2880, whole.index(b"END" + b" " * 77, 2880), 80):
        for value in (b"-1", b"0", b"1.5", b"'x'", b"", b"9" * 19):
            path.write_bytes(whole[: start + 10] + value.ljust(70) + whole[start + 80 :])
            try:
                found = read_map(path).values
            except InputError:
                continue
            np.testing.assert_array_equal(found, SKY)


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        ({"T": np.full(3072, 2.7)}, {}, "constant.*2.7"),
        ({"T": np.where(SKY > 0, 1.0, hp.UNSEEN)}, {}, "constant"),
        ({"T": np.full(3072, hp.UNSEEN)}, {}, "no valid pixel"),
        ({"UNIQ": np.arange(9), "P": SKY[:9]}, {"ORDERING": "NUNIQ"}, "multi-order"),
        ({"PIXEL": np.arange(9), "T": SKY[:9]}, {"NSIDE": 2**20}, "past the limit"),
        ({"T": SKY[:108]}, {"NSIDE": 3, "ORDERING": "NESTED"}, "no power of 2"),
        ({"T": SKY.astype("c8")}, {}, "real number"),
    ],
)
def test_unusable_maps_are_named(save, columns, cards, message):
    with pytest.raises(InputError, match=message):
        read_map(save(table(columns, **cards)))


def test_masks(save):
    keep = SKY > 0
    for stored in (keep, keep.astype("u1"), np.where(keep, 1.001, hp.UNSEEN)):
        mask = read_mask(save(table({"I_STOKES": SKY, "TMASK": stored})))
        np.testing.assert_array_equal(mask.values, keep)
    assert read_mask(save(table({"T": np.ones(3072)}))).values.all()
    for stored, message in ((0 * SKY, "empty mask"), (SKY, "not a mask"), (255 * keep, "0 to 255")):
        with pytest.raises(InputError, match=message):
            read_mask(save(table({"T": stored})))


def test_paths_that_are_no_file(save, tmp_path):
    save(table({"T": SKY}))
    (tmp_path / "empty.fits").touch()
    for name, message in (
        ("sky.fit", "Did you mean sky.fits"),
        (".", "folder"),
        ("empty.fits", "is empty"),
    ):
        with pytest.raises(InputError, match=message):
            read_map(tmp_path / name)


def test_npy_arrays(tmp_path):
    path = tmp_path / "sky.npy"
    np.save(path, np.asfortranarray(hp.reorder(IQU, r2n=True)).astype(">f4"))
    np.testing.assert_array_equal(read_map(path, fields="IQU", ordering="NESTED").values, IQU)
    np.testing.assert_array_equal(read_map(path, fields="QU", ordering="NESTED").values, IQU[1:])
    np.testing.assert_array_equal(read_map(path, column=2, ordering="NESTED").values, IQU[2])
    with pytest.raises(InputError, match="`column`"):
        read_map(path, ordering="RING")
    with pytest.raises(InputError, match="`ordering`"):
        read_map(path, column=0)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        read_map(path, column=0, ordering="RING")
    np.save(path, np.array([{"T": SKY}]))
    with pytest.raises(InputError, match="pickled"):
        read_map(path)


def test_reading_and_writing_do_not_import_healpy(save):
    path = save(table({"T": SKY}, ORDERING="NESTED"))
    code = (
        "import sys; from mdmc_sphere.io.maps import reading, writing;"
        "writing.write_map(sys.argv[1], reading.read_map(sys.argv[1]));"
        "sys.exit('healpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 0
