"""HEALPix maps in FITS files: whole or partial, in a binary table or a one-dimensional image."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.healpix.rings import nside_of
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu, plain_name
from mdmc_sphere.io.fits.pixels import Column, float_type, read_columns
from mdmc_sphere.io.maps.description import MapInfo, Request, StoredMap
from mdmc_sphere.io.maps.hints import frequency_hint, fwhm_hint
from mdmc_sphere.io.maps.images import image_column
from mdmc_sphere.limits import check_limit

_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHERS = {"L": "S1", "A": "V1", "X": "V1", "C": "V8", "M": "V16", "P": "V8", "Q": "V16"}


def is_healpix(path: Path, hdu: Hdu) -> bool:
    """Whether the HDU declares a HEALPix map, or has the length of one."""
    if not hdu.n_bytes or hdu.kind == "TABLE" or (hdu.kind == "IMAGE" and len(hdu.shape) != 1):
        return False
    if "ORDERING" in hdu.header or _has_index(hdu):
        return True
    sizes = (hdu.shape[0] * column.repeat for column in _columns(path, hdu)[0])
    return any(nside_of(size) for size in sizes)


def open_healpix(request: Request, hdu: Hdu, primary: Hdu) -> StoredMap:
    """Check an HDU's header, and prepare to read the maps that `request` asks for."""
    path, header = request.path, primary.header | hdu.header
    _refuse_other_schemes(request, hdu)
    columns, row_bytes = _columns(path, hdu)
    names = hdu.column_names or [""]
    # As in healpy, the column of pixel numbers does not count among the maps.
    skipped = int(_has_index(hdu))
    chosen = [i + skipped for i in request.choose_columns(names[skipped:])]
    wanted = [columns[i] for i in chosen]
    for i in [0] * skipped + chosen:
        if columns[i].dtype.kind == "V" or not 0 < columns[i].repeat == wanted[0].repeat:
            raise InputError(
                f"{path}: the column {names[i]!r} does not hold one real number for each pixel. "
                "Set `column` to a map."
            )
    count = hdu.shape[0] * wanted[0].repeat
    nside, first = _extent(path, hdu, header, count)
    units = [header.get(f"TUNIT{i + 1}") or header.get("BUNIT") for i in chosen]
    info = MapInfo(
        Sphere(nside, request.choose_frame(header.get("COORDSYS"))),
        request.choose_unit(units),
        columns=tuple(names[i] for i in chosen),
        available=tuple(names[skipped:]),
        dtype=float_type(wanted).name,
        hdu=hdu.number,
        ordering=request.choose_ordering(header.get("ORDERING"), nside),
        polcconv=request.choose_polcconv(header, default="COSMO"),
        frequency_ghz=frequency_hint([hdu, primary]),
        fwhm_arcmin=fwhm_hint([hdu, primary]),
    )
    read = partial(read_columns, path, offset=hdu.offset, row_bytes=row_bytes)

    def fill(out: Floats) -> list[tuple[float, float]]:
        if skipped or count < out.shape[1]:
            out[:] = np.nan
        if not skipped:
            return read(wanted, list(out[:, first : first + count]))
        pixels, values = np.empty(count), np.empty((len(out), count), out.dtype)
        ranges = read([columns[0], *wanted], [pixels, *values])
        out[:, _checked_pixels(path, pixels, nside)] = values
        return ranges[1:]

    return StoredMap(info, fill)


def _has_index(hdu: Hdu) -> bool:
    """Whether the first column numbers the pixels. OBJECT = PARTIAL is no guide to that."""
    names = hdu.column_names
    if str(hdu.header.get("INDXSCHM")).strip().upper() == "EXPLICIT":
        return len(names) > 1
    is_named = len(names) > 1 and plain_name(names[0]) in ("PIXEL", "PIX", "IPIX", "HPXPIX")
    return is_named and "NSIDE" in hdu.header


def _refuse_other_schemes(request: Request, hdu: Hdu) -> None:
    scheme = str(hdu.header.get("INDXSCHM", "IMPLICIT")).strip().upper()
    ordering = str(hdu.header.get("ORDERING")).upper()
    if ordering in ("NUNIQ", "RANGE") or scheme in ("SPARSE", "LOCAL"):
        raise InputError(
            f"{request.path} holds a multi-order or sparse map. Save it at a single nside."
        )
    if request.pixel_arcmin is not None:
        raise InputError(f"{request.path} is a HEALPix map, not an image. Remove `pixel_arcmin`.")


def _columns(path: Path, hdu: Hdu) -> tuple[list[Column], int]:
    """Every column's place in a row, and the length of a row."""
    header = hdu.header
    if hdu.kind == "IMAGE":
        column = image_column(hdu)
        return [column], column.stop
    columns, start = [], 0
    for n in range(1, len(hdu.column_names) + 1):
        form = re.match(r"\s*(\d*)([BIJKEDLAXCMPQ])", str(header.get(f"TFORM{n}", "")).upper())
        if form is None:
            raise InputError(f"{path} is damaged: HDU {hdu} has no valid TFORM{n}.")
        repeat = int(form[1] or 1)
        column = Column(
            np.dtype((_NUMBERS | _OTHERS)[form[2]]),
            start,
            -(-repeat // 8) if form[2] == "X" else repeat,
            scale=number(header, f"TSCAL{n}", 1.0),
            zero=number(header, f"TZERO{n}", 0.0),
            missing=number(header, f"TNULL{n}", number(header, "BAD_DATA")),
        )
        columns.append(column)
        start = column.stop
    if len(hdu.shape) != 2 or start != hdu.shape[1]:
        raise InputError(f"{path} is damaged: the columns of HDU {hdu} do not fill its rows.")
    return columns, start


def _extent(path: Path, hdu: Hdu, header: dict[str, object], count: int) -> tuple[int, int]:
    """The nside, and the pixel that the first of `count` stored values belongs to."""
    nside = number(header, "NSIDE", 0 if _has_index(hdu) else nside_of(count))
    if nside < 1 or nside % 1:
        raise InputError(
            f"{path}: HDU {hdu} has {count:,} values and no valid NSIDE, so it is no HEALPix map. "
            "Add NSIDE to its header, or set `hdu` to another."
        )
    nside = int(nside)
    check_limit("nside", nside, source=path)
    n_pixels = 12 * nside**2
    if count == n_pixels or (_has_index(hdu) and count < n_pixels):
        return nside, 0
    first, last = int(number(header, "FIRSTPIX", 0)), int(number(header, "LASTPIX", -1))
    is_partial = str(header.get("OBJECT")).strip().upper() == "PARTIAL"
    if is_partial and 0 <= first <= last < n_pixels and last - first + 1 == count:
        return nside, first
    raise InputError(
        f"{path}: the header claims NSIDE = {nside}, which is {n_pixels:,} pixels, but HDU {hdu} "
        f"holds {count:,}. Mend NSIDE, or add a PIXEL column if the map is partial."
    )


def _checked_pixels(path: Path, numbers: Floats, nside: int) -> Ints:
    if not ((numbers >= 0) & (numbers < 12 * nside**2) & (numbers % 1 == 0)).all():
        raise InputError(
            f"{path}: its first column holds numbers that are no pixels at NSIDE = {nside}. "
            "Mend NSIDE or INDXSCHM in the header."
        )
    pixels = numbers.astype(np.int64)
    if not (np.diff(pixels) > 0).all() and not np.diff(np.sort(pixels)).all():
        raise InputError(f"{path} lists a pixel more than once. Keep one row for each pixel.")
    return pixels
