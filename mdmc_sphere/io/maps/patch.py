"""Flat patches in FITS images and bare arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.patch.patch import Patch, patch_from_wcs, wcs_of
from mdmc_sphere.geometry.wcs import FRAME_OF_AXIS, directions_at, to_j2000
from mdmc_sphere.io.fits.cards import number
from mdmc_sphere.io.fits.hdus import Hdu
from mdmc_sphere.io.maps.description import Request
from mdmc_sphere.io.maps.images import image_format
from mdmc_sphere.limits import check_limit

if TYPE_CHECKING:
    from astropy.wcs import WCS

_WIDEST_DEG = 60.0  # an image wider than this both ways is no flat patch
_DISTORTION = 0.05


def flat_patch(request: Request, hdu: Hdu, wcs: WCS | None, shape: tuple[int, int]) -> Patch:
    """Return the pixels of an image that is taken to be flat."""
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
    if request.flat is False:
        raise InputError(f"{path} is not in plate carree (CAR), so it is flat. Remove `flat`.")
    frame = FRAME_OF_AXIS.get(wcs.wcs.lngtyp)
    try:
        to_j2000(wcs)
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
    check_frame(request, frame)
    _warn_of_distortion(request, wcs, patch)
    return replace(patch, north=_north(request, hdu))


def _north(request: Request, hdu: Hdu) -> str | None:
    """What Q and U refer to. The South Pole Telescope's files say so by FLATPOL."""
    if "U" not in request.stokes:
        return None
    if request.north not in (None, "local", "centre"):
        raise InputError(f'{request.path}: `north` = {request.north!r}. Give "local" or "centre".')
    return request.north or {True: "centre", False: "local", None: None}.get(
        hdu.header.get("FLATPOL")
    )


def check_frame(request: Request, frame: str | None) -> None:
    """Refuse a `frame` other than that of the image's axes."""
    if frame is not None and request.choose_frame(frame) not in (frame, None):
        raise InputError(
            f"{request.path} is in the frame {frame} by its CTYPE, but `frame` = "
            f"{request.frame!r}. Remove the key."
        )


def sides_deg(wcs: WCS, shape: tuple[int, int]) -> Floats:
    """Return the width and height of an image in the plane of its projection."""
    return np.linalg.norm(wcs.pixel_scale_matrix, axis=0) * shape[::-1]


def is_too_wide(wcs: WCS, shape: tuple[int, int]) -> bool:
    """Tell whether an image can be no flat patch."""
    return bool(sides_deg(wcs, shape).min() > _WIDEST_DEG)


def _refuse_all_sky(request: Request, wcs: WCS, shape: tuple[int, int]) -> None:
    if is_too_wide(wcs, shape):
        width, height = sides_deg(wcs, shape)
        raise InputError(
            f"{request.path} is a projected all-sky or wide image ({wcs.wcs.ctype[0][5:8]}, "
            f"{width:.0f} by {height:.0f} degrees): too wide for a flat patch. Cut a smaller one, "
            "or give the map in HEALPix or plate carree (CAR), without `flat` or `periodic`."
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
            "the multipoles of a flat patch are inexact. Cut a smaller patch, use HEALPix, "
            "or, if the image is in plate carree (CAR), set `flat = false`.",
        )


def _of_array(request: Request, shape: tuple[int, ...]) -> Patch | None:
    if request.pixel_arcmin is None or len(shape) not in (2, 3):
        return None
    if request.ordering is not None:
        raise InputError(f"{request.path}: set `ordering` (HEALPix) or `pixel_arcmin`, not both.")
    check_limit("image_pixels", shape[-2] * shape[-1], source=request.path)
    frame = request.choose_frame()
    return Patch((shape[-2], shape[-1]), request.pixel_rad(), bool(request.periodic), frame=frame)


def world_cards(wcs: WCS) -> dict[str, Any]:
    """Return the header cards of world coordinates."""
    world = wcs.to_header(relax=True)
    return {keyword: world[keyword] for keyword in world if keyword not in ("", "COMMENT")}


def _cards(patch: Patch) -> dict[str, Any]:
    cards = world_cards(wcs_of(patch))
    if patch.wcs is None:
        cards["PIXRAD1"] = (patch.pixel_rad[1], "[rad] pixel width; the position is arbitrary")
        cards["PIXRAD2"] = (patch.pixel_rad[0], "[rad] pixel height")
    if patch.north is not None:
        cards["FLATPOL"] = (patch.north == "centre", "whether Q and U refer to one north")
    if cards["CTYPE1"].endswith("-CAR"):
        cards["FLATSKY"] = (True, "transformed as a flat patch")
    return cards | {"PERIODIC": (patch.periodic, "whether opposite edges join")}


FORMAT = image_format(Patch, geometry=flat_patch, cards=_cards, of_array=_of_array)
