"""Flat patches in FITS images and bare arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.patch.patch import Patch, directions_at, patch_from_wcs, wcs_of
from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.maps.description import Request
from mdmc_sphere.io.maps.images import image_format
from mdmc_sphere.limits import check_limit

if TYPE_CHECKING:
    from astropy.wcs import WCS

_FRAMES = {"RA": "C", "GLON": "G", "ELON": "E"}
_WIDEST_DEG = 60.0  # an image wider than this both ways is no flat patch
_DISTORTION = 0.05


def _patch(request: Request, hdu: Hdu, wcs: WCS | None, shape: tuple[int, int]) -> Patch:
    path, header = request.path, hdu.header
    periodic = header.get("PERIODIC") is True if request.periodic is None else request.periodic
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
    _refuse_all_sky(request, wcs, shape)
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


def _of_array(request: Request, shape: tuple[int, ...]) -> Patch | None:
    if request.pixel_arcmin is None or len(shape) not in (2, 3):
        return None
    if request.ordering is not None:
        raise InputError(f"{request.path}: set `ordering` (HEALPix) or `pixel_arcmin`, not both.")
    check_limit("image_pixels", shape[-2] * shape[-1], source=request.path)
    frame = request.choose_frame()
    return Patch((shape[-2], shape[-1]), request.pixel_rad(), bool(request.periodic), frame=frame)


def _cards(patch: Patch) -> dict[str, Any]:
    world = wcs_of(patch).to_header(relax=True)
    cards = {keyword: world[keyword] for keyword in world if keyword not in ("", "COMMENT")}
    if patch.wcs is None:
        cards["PIXRAD1"] = (patch.pixel_rad[1], "[rad] pixel width; the position is arbitrary")
        cards["PIXRAD2"] = (patch.pixel_rad[0], "[rad] pixel height")
    return cards | {"PERIODIC": (patch.periodic, "whether opposite edges join")}


FORMAT = image_format(Patch, geometry=_patch, cards=_cards, of_array=_of_array)
