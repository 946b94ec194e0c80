"""Maps and alm as FITS files that healpy and astropy open, written in pieces and atomically."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere._version import __version__
from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import FIELDS, Map, Modes
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.patch.wcs import wcs_of
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.fits.cards import BLOCK, Header, format_cards
from mdmc_sphere.io.fits.pixels import CHUNK_BYTES, UNSEEN
from mdmc_sphere.io.opening import PathLike
from mdmc_sphere.threads import slices

_COLUMNS = {"T": "TEMPERATURE", "I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}
_EMPTY_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
_EVERY_FILE = {
    "POLCCONV": ("COSMO", "sign convention of U"),
    "CREATOR": f"mdmc_sphere {__version__}",
    "LONGSTRN": ("OGIP 1.0", "long text goes on in CONTINUE cards"),
}
_LAYOUT = re.compile(r"SIMPLE|XTENSION|B(SCALE|ZERO|LANK)|(NAXIS|T(TYPE|FORM|SCAL|ZERO|DIM))\d+")
_FORMS = {"f4": "E", "f8": "D", "i4": "J", "i8": "K"}


def write_map(path: PathLike, sky: Map, *, header: Header | None = None) -> None:
    """Write a HEALPix table (RING, with UNSEEN for NaN), or an image with the patch's WCS.

    Parameters
    ----------
    path : path
        It appears whole or not at all, and replaces any file there.
    sky : Map
        Written in its own precision.
    header : mapping, optional
        Further cards, each a value or (value, comment); "HISTORY" and "COMMENT" take a list of
        lines. Any text will do: see `header_text`. Cards that describe the data are not replaced.

    Examples
    --------
    >>> import tempfile
    >>> from mdmc_sphere.io.maps.reading import read_map
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_map(f"{folder}/cmb.fits", Map(np.arange(48.0), Sphere(2, "G"), "uK_CMB"))
    ...     sky = read_map(f"{folder}/cmb.fits")
    >>> sky.geometry, sky.unit
    (Sphere(nside=2, frame='G'), 'uK_CMB')
    """
    geometry = sky.geometry
    with atomic_path(_checked(path)) as temporary, temporary.open("wb") as file:
        if isinstance(geometry, Sphere):
            repeat = 1024 if geometry.shape[0] % 1024 == 0 else 1
            write_hdu(file, _EMPTY_PRIMARY, ())
            cards = _with_extras(_healpix_cards(sky, geometry, repeat), header)
            write_hdu(file, cards, _healpix_rows(sky.planes, repeat))
        elif isinstance(geometry, Patch):
            cards = _with_extras(_image_cards(sky, geometry), header)
            write_hdu(file, cards, _image_rows(sky.planes))
        else:
            raise InputError(f"{path}: there is no file format for {geometry}.")


def write_alm(
    path: PathLike,
    modes: Sequence[Modes] | Mapping[str, Modes],
    *,
    unit: str | None = None,
    header: Header | None = None,
) -> None:
    """Write alm for ``healpy.read_alm``: one HDU for each field, in the order T, E, B.

    Each HDU is named for its field. `header` is as for `write_map`, and goes into each.
    """
    if isinstance(modes, Mapping):
        named = sorted(modes.items(), key=lambda item: FIELDS.index(item[0]))
    else:
        named = [(each.field, each) for each in modes]
    with atomic_path(_checked(path)) as temporary, temporary.open("wb") as file:
        write_hdu(file, _EMPTY_PRIMARY, ())
        for field, each in named:
            if not isinstance(each.geometry, Sphere):
                raise InputError(f"{path}: only modes on the sphere are alm. Write the map.")
            real = each.values.real.dtype.str[1:]
            index = "i4" if (each.lmax + 1) ** 2 < 2**31 else "i8"
            row = np.dtype([("INDEX", f">{index}"), ("REAL", f">{real}"), ("IMAG", f">{real}")])
            cards = _table_cards(row, len(each.values), ["l*l+l+m+1", unit, unit]) | {
                "EXTNAME": field,
                "MAX-LPOL": (each.lmax, "highest l"),
                "MAX-MPOL": (each.lmax, "highest m"),
                "NSIDE": (each.geometry.nside, "resolution of the matching map"),
                "PIXWIN": (each.pixel_window, "whether the alm carry its pixel window"),
                "COORDSYS": each.geometry.frame,
            }
            write_hdu(file, _with_extras(cards, header), _alm_rows(each, row))


def _checked(path: PathLike) -> PathLike:
    if os.fspath(path).lower().endswith((".gz", ".npy")):
        raise InputError(f"{path}: the output is plain FITS. Give it a name that ends in .fits.")
    return path


def _with_extras(own: dict[str, Any], extras: Header | None) -> dict[str, Any]:
    own = {keyword: entry for keyword, entry in (own | _EVERY_FILE).items() if entry is not None}
    for keyword, entry in (extras or {}).items():
        if not _LAYOUT.fullmatch(keyword.upper()):
            own.setdefault(keyword.upper(), entry)
    return own


def write_hdu(file: BinaryIO, cards: Header, pieces: Iterable[NDArray[Any]]) -> None:
    """Append a header and its data, which must be big-endian already."""
    file.write(format_cards(cards))
    for piece in pieces:
        file.write(piece.reshape(-1).view(np.uint8).data)
    file.write(bytes(-file.tell() % BLOCK))


def _table_cards(row: np.dtype[Any], n_rows: int, units: Sequence[str | None]) -> dict[str, Any]:
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": row.itemsize, "NAXIS2": n_rows, "PCOUNT": 0, "GCOUNT": 1}
    cards["TFIELDS"] = len(units)
    for n, (name, unit) in enumerate(zip(row.names or (), units, strict=True), 1):
        stored = row[name].base
        form = f"{row[name].itemsize // stored.itemsize}{_FORMS[stored.str[1:]]}"
        cards |= {f"TTYPE{n}": name, f"TFORM{n}": form, f"TUNIT{n}": unit}
    return cards


def _healpix_cards(sky: Map, sphere: Sphere, repeat: int) -> dict[str, Any]:
    stored = sky.values.dtype.newbyteorder(">")
    row = np.dtype([(_COLUMNS[letter], stored, (repeat,)) for letter in sky.fields])
    return _table_cards(row, sphere.shape[0] // repeat, [sky.unit] * len(sky.fields)) | {
        "EXTNAME": "MAP",
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": sphere.nside,
        "FIRSTPIX": 0,
        "LASTPIX": sphere.shape[0] - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "COORDSYS": sphere.frame,
        "BAD_DATA": (UNSEEN, "value of a missing pixel"),
        "POLAR": sky.fields != "T",
    }


def _healpix_rows(planes: Floats, repeat: int) -> Iterator[NDArray[Any]]:
    rows = planes.reshape(len(planes), -1, repeat).swapaxes(0, 1)
    step = CHUNK_BYTES // rows[0].nbytes
    buffer = np.empty(rows[:step].shape, planes.dtype.newbyteorder(">"))
    for part in slices(len(rows), step):
        values, piece = rows[part], buffer[: part.stop - part.start]
        piece[...] = values
        if np.isnan(values.min()):
            piece[np.isnan(values)] = UNSEEN
        yield piece


def _image_cards(sky: Map, patch: Patch) -> dict[str, Any]:
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": -8 * sky.values.itemsize}
    cards["NAXIS"] = sky.values.ndim
    cards |= {f"NAXIS{n}": size for n, size in enumerate(sky.values.shape[::-1], 1)}
    world = wcs_of(patch).to_header(relax=True)
    cards |= {keyword: world[keyword] for keyword in world if keyword not in ("", "COMMENT")}
    if sky.fields != "T":
        cards |= {"WCSAXES": 3, "CTYPE3": "STOKES", "CRPIX3": 1.0, "CDELT3": 1.0}
        cards["CRVAL3"] = (1.0 + "IQU".index(sky.fields[0]), "1 is I, 2 is Q, 3 is U")
    if patch.wcs is None:
        cards["PIXRAD1"] = (patch.pixel_rad[1], "[rad] pixel width; the position is arbitrary")
        cards["PIXRAD2"] = (patch.pixel_rad[0], "[rad] pixel height")
    return cards | {
        "BUNIT": sky.unit,
        "COORDSYS": patch.frame,
        "PERIODIC": (patch.periodic, "whether opposite edges join"),
    }


def _image_rows(planes: Floats) -> Iterator[NDArray[Any]]:
    for plane in planes:
        for part in slices(len(plane), 1 + CHUNK_BYTES // plane[0].nbytes):
            yield plane[part].astype(plane.dtype.newbyteorder(">"), order="C")


def _alm_rows(modes: Modes, row: np.dtype[Any]) -> Iterator[NDArray[Any]]:
    ell = np.arange(modes.lmax + 1)
    index_at_m0 = ell * ell + ell + 1
    buffer = np.empty(max(CHUNK_BYTES // row.itemsize, len(ell)), row)
    index = buffer["INDEX"]
    m = done = 0
    while m <= modes.lmax:
        size = 0
        while m <= modes.lmax and size + len(ell) - m <= len(buffer):
            index[size : size + len(ell) - m] = index_at_m0[m:] + m
            size, m = size + len(ell) - m, m + 1
        piece, values = buffer[:size], modes.values[done : done + size]
        piece["REAL"], piece["IMAG"] = values.real, values.imag
        done += size
        yield piece
