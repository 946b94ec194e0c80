"""Small files that would take unbounded time or memory are refused."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import mdmc_sphere as mdmc
from mdmc_sphere.io.maps import reading
from mdmc_sphere.limits import LIMITS

HEALPIX = {"ORDERING": "RING", "NSIDE": 2}


def written(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_what_follows_the_last_hdu_is_not_read_without_end(tmp_path, dtype):
    path = written(
        tmp_path / "a.fits", fits.ImageHDU(np.arange(48, dtype=dtype), fits.Header(HEALPIX))
    )
    plain = path.read_bytes()
    packed, zeros = gzip.compress(plain), gzip.compress(bytes(2**22))
    path.write_bytes(packed + zeros)
    np.testing.assert_array_equal(mdmc.read_map(path).values, np.arange(48))
    # The last member of the second makes the file's recorded size look right.
    for content in (packed + 4096 * zeros, packed + 4096 * zeros + packed, plain + bytes(2**25)):
        path.write_bytes(content)
        with pytest.raises(mdmc.InputError, match="after the last HDU"):
            mdmc.read_map(path)
    path.write_bytes(packed + bytes(2**21))
    with pytest.raises(mdmc.InputError, match="zero bytes"):
        mdmc.read_map(path)


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("hdus", 1, "HDUs"),
        ("header_bytes", 100, "headers"),
        ("planes", 4, "planes"),
        ("gzip_bytes", 6000, "decompressed"),
    ],
)
def test_limits_of_a_map_file(tmp_path, monkeypatch, limit, value, message):
    path = written(tmp_path / "a.fits.gz", fits.ImageHDU(np.arange(80.0).reshape(5, 4, 4)))
    assert mdmc.read_map(path, column=1, pixel_arcmin=1).values[0, 0] == 16
    monkeypatch.setitem(LIMITS, limit, value)
    with pytest.raises(mdmc.InputError, match=f"{message}.*past the limit"):
        mdmc.read_map(path, column=1, pixel_arcmin=1)


def test_a_partial_map_too_vast_for_memory(tmp_path, monkeypatch):
    rows = np.rec.fromarrays([np.arange(9), np.arange(9.0)], names="PIXEL,T")
    path = written(
        tmp_path / "a.fits", fits.BinTableHDU(rows, fits.Header(HEALPIX | {"NSIDE": 8192}))
    )
    monkeypatch.setattr(reading, "memory_bytes", lambda: 1e9)
    with pytest.raises(mdmc.InputError, match=r"would take 6\.44 GB"):
        mdmc.read_map(path)


def test_limits_of_tables(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "table_rows", 50)
    one_row = fits.BinTableHDU.from_columns([fits.Column("BL", "99E", array=np.ones((1, 99)))])
    (tmp_path / "long.txt").write_text("1\n" * 99)
    (tmp_path / "wide.txt").write_text(("1 " * 2000 + "\n") * 2)
    for path in (written(tmp_path / "a.fits", one_row), *tmp_path.glob("*.txt")):
        with pytest.raises(mdmc.InputError, match="past the limit"):
            mdmc.read_beam(path)
