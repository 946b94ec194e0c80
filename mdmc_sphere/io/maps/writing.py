"""Maps and alm as FITS files that healpy and astropy open, written in pieces and atomically."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import FIELDS, Map, Modes
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.fits.cards import Header
from mdmc_sphere.io.fits.hdus import EMPTY_PRIMARY, table_cards, write_hdu
from mdmc_sphere.io.fits.pixels import CHUNK_BYTES
from mdmc_sphere.io.maps.arrays import as_map
from mdmc_sphere.io.maps.description import with_extras
from mdmc_sphere.io.maps.formats import format_of
from mdmc_sphere.io.opening import PathLike


def write_map(path: PathLike, sky: Map, *, header: Header | None = None) -> None:
    """Write a HEALPix table (RING, with UNSEEN for NaN), or an image with the patch's WCS.

    Parameters
    ----------
    path : path
        It appears whole or not at all, and replaces any file there.
    sky : Map
        Or a HEALPix array, or an enmap. Written in its own precision.
    header : mapping, optional
        Further cards, each a value or (value, comment); "HISTORY" and "COMMENT" take a list of
        lines. Any text will do: see `header_text`. Cards that describe the data are not replaced.

    Examples
    --------
    >>> import tempfile
    >>> from mdmc_sphere import Sphere
    >>> from mdmc_sphere.io.maps.reading import read_map
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_map(f"{folder}/cmb.fits", Map(np.arange(48.0), Sphere(2, "G"), "uK_CMB"))
    ...     sky = read_map(f"{folder}/cmb.fits")
    >>> sky.geometry, sky.unit
    (Sphere(nside=2, frame='G'), 'uK_CMB')
    """
    sky = sky if isinstance(sky, Map) else as_map(sky, "`sky`")
    with atomic_path(_checked(path)) as temporary, temporary.open("wb") as file:
        format_of(sky.geometry).write(file, sky, header or {})


def beam_cards(fwhm_arcmin: float) -> dict[str, Any]:
    """A beam's width. HEALPix takes FWHM to be in degrees, whatever its comment says."""
    return {"FWHM": (fwhm_arcmin / 60, "[deg] beam"), "FWHMAMIN": (fwhm_arcmin, "[arcmin] beam")}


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
        write_hdu(file, EMPTY_PRIMARY, ())
        for field, each in named:
            if not pixels_of(each.geometry).spherical:
                raise InputError(f"{path}: only modes on the sphere are alm. Write the map.")
            real = each.values.real.dtype.str[1:]
            index = "i4" if (each.lmax + 1) ** 2 < 2**31 else "i8"
            row = np.dtype([("INDEX", f">{index}"), ("REAL", f">{real}"), ("IMAG", f">{real}")])
            cards = table_cards(row, len(each.values), ["l*l+l+m+1", unit, unit]) | {
                "EXTNAME": field,
                "MAX-LPOL": (each.lmax, "highest l"),
                "MAX-MPOL": (each.lmax, "highest m"),
                "NSIDE": (getattr(each.geometry, "nside", None), "resolution of the matching map"),
                "PIXWIN": (each.pixel_window, "whether the alm carry its pixel window"),
                "COORDSYS": each.geometry.frame,
            }
            write_hdu(file, with_extras(cards, header or {}), _alm_rows(each, row))


def _checked(path: PathLike) -> PathLike:
    if os.fspath(path).lower().endswith((".gz", ".npy")):
        raise InputError(f"{path}: the output is plain FITS. Give it a name that ends in .fits.")
    return path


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
