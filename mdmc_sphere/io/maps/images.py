"""Maps in FITS images and cubes, whatever their projection: planes, Stokes axes and the WCS."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Geometry, Map
from mdmc_sphere.io.fits.cards import Header, number, quietly
from mdmc_sphere.io.fits.hdus import Hdu, write_hdu
from mdmc_sphere.io.fits.pixels import CHUNK_BYTES, Range, columns_of, float_type, read_columns
from mdmc_sphere.io.maps.description import (
    MapFormat,
    MapInfo,
    Request,
    StoredMap,
    label_of,
    stokes_letter,
    with_extras,
)
from mdmc_sphere.io.maps.hints import frequency_hint, fwhm_hint
from mdmc_sphere.limits import check_limit
from mdmc_sphere.threads import slices

if TYPE_CHECKING:
    from astropy.wcs import WCS

Locate: TypeAlias = Callable[[Request, Hdu, "WCS | None", tuple[int, int]], Geometry]

_SKY_AXIS = re.compile(r"(RA--|DEC-|.LON|.LAT)-")


def image_format(
    kind: type,
    *,
    geometry: Locate,
    cards: Callable[[Any], dict[str, Any]],
    holds: Callable[[Hdu], bool] = lambda hdu: True,
    of_array: Callable[[Request, tuple[int, ...]], Geometry | None] = lambda request, shape: None,
) -> MapFormat:
    """The format of the images that `holds` accepts, from their `geometry` and its `cards`."""

    def holds_image(hdu: Hdu) -> bool:
        is_image = hdu.kind == "IMAGE" and hdu.n_bytes > 0 and sum(n > 1 for n in hdu.shape) >= 2
        return is_image and holds(hdu)

    return MapFormat(kind, holds_image, partial(_open, geometry), partial(_write, cards), of_array)


def _open(locate: Locate, request: Request, hdus: Sequence[Hdu], primary: Hdu) -> StoredMap:
    """Prepare to read planes of one image or cube, or several images that are one map each."""
    hdu, path = hdus[0], request.path
    header = primary.header | hdu.header
    axes = _sky_axes(request, hdu)
    shape = hdu.shape[-axes[1]], hdu.shape[-axes[0]]
    check_limit("image_pixels", math.prod(shape), source=path)
    geometry = locate(request, hdu, _read_wcs(request, hdu, axes), shape)
    if request.ordering is not None:
        raise InputError(f"{path} is a projected image, not a HEALPix map. Remove `ordering`.")
    if len(hdus) > 1:
        planes, names = [(each, 0) for each in hdus], request.names_of(hdus)
    else:
        check_limit("planes", math.prod(hdu.shape) // math.prod(shape), source=path)
        names, label = _plane_names(hdu, axes), label_of(hdu)
        if names == [""] and request.hdu is None and stokes_letter(label) in ("Q", "U"):
            names = [label]
        planes = [(hdu, i) for i in range(len(names))]
    chosen = request.choose_columns(names, noun="planes")
    planes = [planes[i] for i in chosen]
    info = MapInfo(
        geometry,
        request.choose_unit(
            [each.header.get("BUNIT", header.get("BUNIT")) for each, _ in planes], header
        ),
        columns=tuple(names[i] for i in chosen),
        available=tuple(names),
        dtype=float_type(*(columns_of(each)[0].dtype for each, _ in planes)),
        hdu=planes[0][0].number,
        # Images come in both conventions, and nothing else in them tells which.
        polcconv=request.choose_polcconv(header, default=None),
        frequency_ghz=frequency_hint([hdu, primary]),
        fwhm_arcmin=fwhm_hint([hdu, primary]),
    )

    def fill(out: Floats) -> list[Range]:
        return [
            read_columns(each, columns_of(each), [values.reshape(-1)], plane=index)[0]
            for (each, index), values in zip(planes, out, strict=True)
        ]

    return StoredMap(info, fill)


def _sky_axes(request: Request, hdu: Hdu) -> tuple[int, int]:
    """The FITS numbers of the two axes on the sky."""
    long = [n for n in range(1, len(hdu.shape) + 1) if hdu.shape[-n] > 1]
    sky = [n for n in long if _SKY_AXIS.match(str(hdu.header.get(f"CTYPE{n}", "")).upper())]
    if sky not in ([], long[:2]):
        raise InputError(
            f"{request.path}: the first two axes of HDU {hdu} are not a pair on the sky. "
            "Check CTYPE, or save one plane."
        )
    return long[0], long[1]


def _plane_names(hdu: Hdu, axes: tuple[int, int]) -> list[str]:
    """I, Q and U along a Stokes axis; along no stated axis, planes have no name."""
    header = hdu.header
    others = [n for n in range(1, len(hdu.shape) + 1) if n not in axes]
    count = math.prod(hdu.shape[-n] for n in others)
    for n in others:
        if str(header.get(f"CTYPE{n}")).upper() == "STOKES" and hdu.shape[-n] == count:
            step, code = number(header, f"CDELT{n}", 1), number(header, f"CRVAL{n}", 0)
            # CRPIX defaults to 0, but those who give a Stokes code without it mean the first plane.
            origin = number(header, f"CRPIX{n}", int(code != 0))
            codes = code + step * (np.arange(1, count + 1) - origin)
            return [{1: "I", 2: "Q", 3: "U", 4: "V"}.get(round(code), "") for code in codes]
        if hdu.shape[-n] > 1 and (axis := header.get(f"CTYPE{n}")):
            return [f"{axis} {i}" for i in range(count)]
    is_stokes = "POLCCONV" in header or str(header.get("CTYPE1")).endswith("-CAR")  # pixell's way
    return list("IQU") if count == 3 and is_stokes else [""] * count


def _read_wcs(request: Request, hdu: Hdu, axes: tuple[int, int]) -> WCS | None:
    has_type = _SKY_AXIS.match(str(hdu.header.get(f"CTYPE{axes[0]}", "")).upper())
    # Without a scale, wcslib would quietly assume pixels of one degree.
    for n in axes:
        scales = (f"CDELT{n}", *(f"{m}{n}_{k}" for m in ("CD", "PC") for k in axes))
        if not (has_type and any(number(hdu.header, keyword) for keyword in scales)):
            return None
    from astropy.wcs import WCS

    try:
        with quietly():
            header = hdu.cards
            has_only_sky = axes == (1, 2) and len(hdu.shape) == 2 and "CTYPE3" not in header
            wcs = WCS(header) if has_only_sky else WCS(header, naxis=list(axes))
            wcs.wcs.set()
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports bad axes as all three
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{request.path}: its WCS is not valid ({cause}) Mend it.") from error
    return wcs


def _write(
    place: Callable[[Any], dict[str, Any]], file: BinaryIO, sky: Map, extras: Header
) -> None:
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": -8 * sky.values.itemsize}
    cards["NAXIS"] = sky.values.ndim
    cards |= {f"NAXIS{n}": size for n, size in enumerate(sky.values.shape[::-1], 1)}
    cards |= place(sky.geometry) | {"BUNIT": sky.unit, "COORDSYS": sky.geometry.frame}
    if sky.fields != "T":
        cards |= {"WCSAXES": 3, "CTYPE3": "STOKES", "CRPIX3": 1.0, "CDELT3": 1.0}
        cards["CRVAL3"] = (1.0 + "IQU".index(sky.fields[0]), "1 is I, 2 is Q, 3 is U")
    write_hdu(file, with_extras(cards, extras), _rows(sky.planes))


def _rows(planes: Floats) -> Iterator[np.ndarray]:
    for plane in planes:
        for part in slices(len(plane), 1 + CHUNK_BYTES // plane[0].nbytes):
            yield plane[part].astype(plane.dtype.newbyteorder(">"), order="C")
