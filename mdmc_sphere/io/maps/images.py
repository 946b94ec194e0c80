"""Flat patches in FITS images and cubes."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.patch.wcs import directions_at, patch_from_wcs
from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.fits.pixels import Column, decode, float_type, read_columns
from mdmc_sphere.io.maps.description import MapInfo, Request, StoredMap
from mdmc_sphere.io.maps.hints import frequency_hint, fwhm_hint
from mdmc_sphere.io.opening import open_binary
from mdmc_sphere.limits import check_limit

if TYPE_CHECKING:
    from astropy.wcs import WCS

_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SKY_AXIS = re.compile(r"(RA--|DEC-|.LON|.LAT)-")
_FRAMES = {"RA": "C", "GLON": "G", "ELON": "E"}
_WIDEST_DEG = 60.0  # an image wider than this both ways is no flat patch
_DISTORTION = 0.05


def is_image(hdu: Hdu) -> bool:
    """Whether the HDU is an image with at least two axes longer than one."""
    return hdu.kind == "IMAGE" and hdu.n_bytes > 0 and sum(n > 1 for n in hdu.shape) >= 2


def image_column(hdu: Hdu) -> Column:
    """How an image's values are stored."""
    header = hdu.header
    return Column(
        np.dtype(_BITPIX.get(header.get("ZBITPIX", 0)) or _BITPIX[header["BITPIX"]]),
        scale=number(header, "BSCALE", 1.0),
        zero=number(header, "BZERO", 0.0),
        missing=number(header, "BLANK", number(header, "BAD_DATA")),
    )


def open_image(request: Request, hdus: Sequence[Hdu], primary: Hdu) -> StoredMap:
    """Prepare to read planes of one image or cube, or several images that are one map each."""
    hdu, path = hdus[0], request.path
    header = primary.header | hdu.header
    axes = _sky_axes(request, hdu)
    shape = hdu.shape[-axes[1]], hdu.shape[-axes[0]]
    check_limit("image_pixels", math.prod(shape), source=path)
    patch = _patch(request, hdu, axes, shape)
    if len(hdus) > 1:
        planes, names = [(each, 0) for each in hdus], [each.name for each in hdus]
    else:
        names = _plane_names(hdu, axes)
        planes = [(hdu, i) for i in range(len(names))]
    chosen = request.choose_columns(names, noun="planes")
    planes = [planes[i] for i in chosen]
    info = MapInfo(
        patch,
        request.choose_unit([each.header.get("BUNIT", header.get("BUNIT")) for each, _ in planes]),
        columns=tuple(names[i] for i in chosen),
        available=tuple(names),
        dtype=float_type([image_column(each) for each, _ in planes]).name,
        hdu=planes[0][0].number,
        # Images come in both conventions, and nothing else in them tells which.
        polcconv=request.choose_polcconv(header, default=None),
        frequency_ghz=frequency_hint([hdu, primary]),
        fwhm_arcmin=fwhm_hint([hdu, primary]),
    )

    def fill(out: Floats) -> list[tuple[float, float]]:
        pairs = zip(planes, out, strict=True)
        return [_read_plane(request, *plane, values.reshape(-1)) for plane, values in pairs]

    return StoredMap(info, fill)


def _read_plane(request: Request, hdu: Hdu, index: int, out: Floats) -> tuple[float, float]:
    column = image_column(hdu)
    if hdu.header.get("ZIMAGE"):
        from astropy.io import fits

        with open_binary(request.path) as file, fits.open(file, memmap=False) as opened:
            try:
                stored = opened[hdu.number].data.reshape(-1, out.size)[index]
            except MemoryError:
                raise
            except Exception as error:  # each of astropy's codecs fails in its own way
                raise InputError(
                    f"{request.path}: the compressed image in HDU {hdu} is damaged ({error}). "
                    "Copy or fetch it again."
                ) from error
        return decode(stored, Column(stored.dtype), out)
    offset = hdu.offset + index * out.size * column.stop
    return read_columns(request.path, [column], [out], offset=offset, row_bytes=column.stop)[0]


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
            step, origin = number(header, f"CDELT{n}", 1), number(header, f"CRPIX{n}", 1)
            codes = number(header, f"CRVAL{n}", 1) + step * (np.arange(1, count + 1) - origin)
            return [{1: "I", 2: "Q", 3: "U", 4: "V"}.get(round(code), "") for code in codes]
        if hdu.shape[-n] > 1 and (axis := header.get(f"CTYPE{n}")):
            return [f"{axis} {i}" for i in range(count)]
    return list("IQU") if count == 3 and "POLCCONV" in header else [""] * count


def _patch(request: Request, hdu: Hdu, axes: tuple[int, int], shape: tuple[int, int]) -> Patch:
    path, header = request.path, hdu.header
    periodic = header.get("PERIODIC") is True if request.periodic is None else request.periodic
    wcs = _read_wcs(request, hdu, axes)
    if wcs is not None:
        _refuse_all_sky(request, wcs, shape)
    if request.ordering is not None:
        raise InputError(f"{path} is a projected image, not a HEALPix map. Remove `ordering`.")
    if wcs is None:
        if request.pixel_arcmin is None and "ORDERING" in header:
            raise InputError(
                f"{path}: HDU {hdu} has a HEALPix header but is an image of {shape[0]} x "
                f"{shape[1]} pixels. Save the map as a table (healpy.write_map), or set "
                "`pixel_arcmin` if it is a flat patch."
            )
        if request.pixel_arcmin is None:
            raise InputError(
                f"{path}: HDU {hdu} is an image of {shape[0]} x {shape[1]} pixels with no sky "
                "coordinates (CTYPE, and CDELT or CD). Set `pixel_arcmin`."
            )
        return Patch(shape, request.pixel_rad(), periodic, frame=request.choose_frame())
    frame = _FRAMES.get(wcs.wcs.lngtyp)
    try:
        patch = patch_from_wcs(wcs, shape, periodic=periodic, frame=frame)
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None
    given = patch.pixel_rad if request.pixel_arcmin is None else request.pixel_rad()
    if not np.allclose(given, patch.pixel_rad, rtol=0.01, atol=0):
        height, width = np.degrees(patch.pixel_rad) * 60
        raise InputError(
            f"{path} has pixels of {height:.4g}' by {width:.4g}' by its header, "
            f"but `pixel_arcmin` = {request.pixel_arcmin}. Remove the key."
        )
    exact = number(header, "PIXRAD2", 0), number(header, "PIXRAD1", 0)
    if np.allclose(exact, patch.pixel_rad, rtol=1e-4, atol=0):
        # Written here from a patch that had no place on the sky: its WCS is only for viewers.
        frame = request.choose_frame(header.get("COORDSYS"))
        return replace(patch, pixel_rad=exact, wcs=None, frame=frame)
    if frame is not None and request.choose_frame(frame) not in (frame, None):
        raise InputError(
            f"{path} is in the frame {frame} by its CTYPE, but `frame` = {request.frame!r}. "
            "Remove the key, or reproject the image."
        )
    _warn_of_distortion(request, wcs, patch)
    return patch


def _read_wcs(request: Request, hdu: Hdu, axes: tuple[int, int]) -> WCS | None:
    has_type = _SKY_AXIS.match(str(hdu.header.get(f"CTYPE{axes[0]}", "")).upper())
    # Without a scale, wcslib would quietly assume pixels of one degree.
    for n in axes:
        scales = (f"CDELT{n}", *(f"{m}{n}_{k}" for m in ("CD", "PC") for k in axes))
        if not (has_type and any(number(hdu.header, keyword) for keyword in scales)):
            return None
    from astropy.io.fits import Header
    from astropy.utils.exceptions import AstropyWarning
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            header = Header.fromstring(re.sub(r"[^ -~]", " ", hdu.text))
            has_only_sky = axes == (1, 2) and len(hdu.shape) == 2 and "CTYPE3" not in header
            wcs = WCS(header) if has_only_sky else WCS(header, naxis=list(axes))
            wcs.wcs.set()
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports bad axes as all three
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{request.path}: its WCS is not valid ({cause}) Mend it.") from error
    return wcs


def _refuse_all_sky(request: Request, wcs: WCS, shape: tuple[int, int]) -> None:
    sides = np.linalg.norm(wcs.pixel_scale_matrix, axis=0) * shape[::-1]
    if sides.min() > _WIDEST_DEG:
        raise InputError(
            f"{request.path} is a projected all-sky or wide image ({wcs.wcs.ctype[0][5:8]}, "
            f"{sides[0]:.0f} by {sides[1]:.0f} degrees): not a HEALPix map, and too wide for a "
            "flat patch. Set `map` to the HEALPix original, or convert it "
            "(reproject.reproject_to_healpix)."
        )


def _warn_of_distortion(request: Request, wcs: WCS, patch: Patch) -> None:
    ny, nx = patch.shape
    x, y = np.array([[0, 0, nx - 1, nx - 1], [0, ny - 1, 0, ny - 1]])
    directions = directions_at(wcs, np.array([x, x, x + 1]), np.array([y, y + 1, y]))
    sides = np.linalg.norm(directions[:, 1:] - directions[:, :1], axis=0)
    change = np.abs(sides / np.array(patch.pixel_rad)[:, None] - 1).max()
    if not change < _DISTORTION:
        amount = f"by {change:.0%}" if np.isfinite(change) else "(some are off the sky)"
        warn(
            "distorted_patch",
            f"{request.path}: the corner pixels differ in size from the central one {amount}, so "
            "the multipoles of a flat patch are inexact. Cut a smaller patch, or use HEALPix.",
        )
