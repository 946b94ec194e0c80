"""HEALPix maps in FITS files: whole or partial, in a binary table or a one-dimensional image."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mdmc_sphere.arrays import Floats, Ints
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.healpix.ordering import true_ordering
from mdmc_sphere.geometry.healpix.rings import nside_of
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.io.fits.cards import Header, number
from mdmc_sphere.io.fits.hdus import EMPTY_PRIMARY, Hdu, plain_name, table_cards, write_hdu
from mdmc_sphere.io.fits.pixels import (
    CHUNK_BYTES,
    Range,
    columns_of,
    float_type,
    read_columns,
)
from mdmc_sphere.io.maps.description import MapFormat, MapInfo, Request, StoredMap, with_extras
from mdmc_sphere.io.maps.hints import frequency_hint, fwhm_hint
from mdmc_sphere.limits import check_limit
from mdmc_sphere.quantities import UNSEEN
from mdmc_sphere.threads import slices

_COLUMNS = {"T": "TEMPERATURE", "I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}


def _holds(hdu: Hdu) -> bool:
    """Whether the HDU declares a HEALPix map, or has the length of one."""
    if not hdu.n_bytes or hdu.kind == "TABLE" or (hdu.kind == "IMAGE" and len(hdu.shape) != 1):
        return False
    if "ORDERING" in hdu.header or _has_index(hdu):
        return True
    sizes = (hdu.shape[0] * column.repeat for column in columns_of(hdu))
    return any(nside_of(size) for size in sizes)


def _open(request: Request, hdus: Sequence[Hdu], primary: Hdu) -> StoredMap:
    """Check an HDU's header, and prepare to read the maps that `request` asks for."""
    if len(hdus) > 1:
        return _open_several(request, hdus, primary)
    hdu = hdus[0]
    path, header = request.path, primary.header | hdu.header
    _refuse_other_schemes(request, hdu)
    columns = columns_of(hdu)
    names = hdu.column_names or [""]
    # As in healpy, the column of pixel numbers does not count among the maps.
    skipped = int(_has_index(hdu))
    chosen = [i + skipped for i in request.choose_columns(names[skipped:])]
    wanted = [columns[i] for i in chosen]
    for i in [0] * skipped + chosen:
        if columns[i].dtype is None or not 0 < columns[i].repeat == wanted[0].repeat:
            raise InputError(
                f"{path}: the column {names[i]!r} does not hold one real number for each pixel. "
                "Set `column` to a map."
            )
    count = hdu.shape[0] * wanted[0].repeat
    nside, first = _extent(path, hdu, header, count)
    units = [header.get(f"TUNIT{i + 1}") or header.get("BUNIT") for i in chosen]
    info = MapInfo(
        Sphere(nside, request.choose_frame(header.get("COORDSYS"))),
        request.choose_unit(units, header),
        columns=tuple(names[i] for i in chosen),
        available=tuple(names[skipped:]),
        dtype=float_type(*(column.dtype for column in wanted)),
        hdu=hdu.number,
        ordering=request.choose_ordering(header.get("ORDERING"), nside),
        polcconv=request.choose_polcconv(header, default="COSMO"),
        frequency_ghz=frequency_hint([hdu, primary]),
        fwhm_arcmin=fwhm_hint([hdu, primary]),
    )

    def fill(out: Floats) -> list[Range]:
        if skipped or count < out.shape[1]:
            out[:] = np.nan
        if not skipped:
            return read_columns(hdu, wanted, list(out[:, first : first + count]))
        pixels, values = np.empty(count), np.empty((len(out), count), out.dtype)
        ranges = read_columns(hdu, [columns[0], *wanted], [pixels, *values])
        out[:, _checked_pixels(path, pixels, nside)] = values
        return ranges[1:]

    return StoredMap(info, fill)


def _open_several(request: Request, hdus: Sequence[Hdu], primary: Hdu) -> StoredMap:
    """I, Q and U, each in an HDU of its own."""
    names, single = request.names_of(hdus), replace(request, fields="T", column=0)
    chosen = request.choose_columns(names, noun="HDUs")
    parts = [_open(single, [hdus[i]], primary) for i in chosen]
    if len({(part.info.geometry.shape, part.info.ordering) for part in parts}) > 1:
        raise InputError(f"{request.path}: its I, Q and U differ in NSIDE or ORDERING. Match them.")
    info = replace(
        parts[0].info,
        unit=request.choose_unit([part.info.unit for part in parts], {}),
        columns=tuple(names[i] for i in chosen),
        available=tuple(names),
        dtype=max(part.info.dtype for part in parts),
        polcconv=request.choose_polcconv(primary.header | hdus[chosen[-1]].header, default="COSMO"),
    )
    return StoredMap(info, lambda out: [p.fill(out[i : i + 1])[0] for i, p in enumerate(parts)])


def warn_if_misordered(sky: Map, label: object, stated: str | None) -> None:
    """Warn if the pixels show another order than the file `stated`, or in memory than RING."""
    found = true_ordering(sky.planes[0]) if isinstance(sky.geometry, Sphere) else None
    if found == ("RING" if stated == "NESTED" else "NESTED"):
        mend = f'Set `ordering = "{found}"`.' if stated else "Give healpy.reorder(it, n2r=True)."
    elif found:
        mend = "It was reordered once too often: undo that with healpy.reorder."
    else:
        return
    warn(
        "wrong_ordering",
        f"{label} is read as {stated or 'RING'}, but its pixels fit together better in the other "
        f"order: it seems to be {'RING' if stated == 'NESTED' else 'NESTED'}. {mend}",
        severity="wrong",
    )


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


def _of_array(request: Request, shape: tuple[int, ...]) -> Sphere | None:
    nside = nside_of(shape[-1]) if len(shape) in (1, 2) else 0
    # An image can be 12 nside^2 pixels wide, but a stack of maps is far longer than it is deep.
    is_image = len(shape) == 2 and 4 * shape[0] > shape[1]
    if not nside or is_image or request.pixel_arcmin is not None:
        return None
    check_limit("nside", nside, source=request.path)
    return Sphere(nside, request.choose_frame())


def _write(file: BinaryIO, sky: Map, extras: Header) -> None:
    n_pixels = sky.geometry.shape[0]
    repeat = 1024 if n_pixels % 1024 == 0 else 1
    row = np.dtype([(_COLUMNS[letter], sky.values.dtype, (repeat,)) for letter in sky.fields])
    cards = table_cards(row, n_pixels // repeat, [sky.unit] * len(sky.fields)) | {
        "EXTNAME": "MAP",
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": nside_of(n_pixels),
        "FIRSTPIX": 0,
        "LASTPIX": n_pixels - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "COORDSYS": sky.geometry.frame,
        "BAD_DATA": (UNSEEN, "value of a missing pixel"),
        "POLAR": sky.fields != "T",
    }
    write_hdu(file, EMPTY_PRIMARY, ())
    write_hdu(file, with_extras(cards, extras), _rows(sky.planes, repeat))


def _rows(planes: Floats, repeat: int) -> Iterator[np.ndarray]:
    rows = planes.reshape(len(planes), -1, repeat).swapaxes(0, 1)
    step = CHUNK_BYTES // rows[0].nbytes
    buffer = np.empty(rows[:step].shape, planes.dtype.newbyteorder(">"))
    for part in slices(len(rows), step):
        values, piece = rows[part], buffer[: part.stop - part.start]
        piece[...] = values
        if np.isnan(values.min()):
            piece[np.isnan(values)] = UNSEEN
        yield piece


FORMAT = MapFormat(Sphere, _holds, _open, _write, _of_array)
