"""World coordinates of flat patches."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.patch.patch import Patch

if TYPE_CHECKING:
    from astropy.wcs import WCS

# The cosine between the pixel axes above which |l| would be wrong by more than half a percent.
_MAX_SKEW = 0.01


def patch_from_wcs(
    wcs: WCS, shape: tuple[int, int], *, periodic: bool = False, frame: str | None = None
) -> Patch:
    """Describe an image, (ny, nx), by the size and orientation of its central pixel.

    They are measured on the sky, so they hold for any projection and for a cutout far from the
    projection's reference point.
    """
    if wcs.naxis != 2 or not wcs.has_celestial:
        raise InputError("the image has no pair of sky axes: check CTYPE1 and CTYPE2")
    centre, along_x, along_y, north = _local_axes(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)
    dx, dy = float(np.linalg.norm(along_x)), float(np.linalg.norm(along_y))
    if not (dx > 0 and dy > 0):
        raise InputError("the image's centre is not on the sky: check CRPIX and CDELT or CD")
    skew = along_x @ along_y / (dx * dy)
    if abs(skew) > _MAX_SKEW:
        raise InputError(
            f"the image's axes meet at {math.degrees(math.acos(skew)):.1f} degrees on the sky, "
            "not at a right angle: reproject it about its own centre"
        )
    return Patch(
        shape,
        # Images on one grid should compare equal, whatever the rounding in their headers.
        (float(f"{dy:.9g}"), float(f"{dx:.9g}")),
        periodic=periodic,
        wcs=wcs.to_header_string(relax=True),
        frame=frame,
        rotation_rad=round(math.atan2(-north @ along_x / dx, north @ along_y / dy), 8) + 0.0,
        mirrored=bool(np.cross(along_x, along_y) @ centre > 0),
    )


def wcs_of(patch: Patch) -> WCS:
    """Return the patch's world coordinates: a tangent plane at (0, 0) if it has none."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS, FITSFixedWarning

    if patch.wcs is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FITSFixedWarning)
            return WCS(Header.fromstring(patch.wcs, sep="\n" if "\n" in patch.wcs else ""))
    wcs = WCS(naxis=2)
    initial = (patch.frame or "C")[0].upper()
    ecliptic = initial == "E" and not (patch.frame or "").lower().startswith("eq")
    axes = (
        ("GLON", "GLAT") if initial == "G" else ("ELON", "ELAT") if ecliptic else ("RA--", "DEC-")
    )
    wcs.wcs.ctype = [f"{axis}-TAN" for axis in axes]
    wcs.wcs.crpix = [(n + 1) / 2 for n in patch.shape[::-1]]
    cos, sin = math.cos(patch.rotation_rad), math.sin(patch.rotation_rad)
    east = np.array([cos, sin]) * (1 if patch.mirrored else -1)
    matrix = np.array([east, [-sin, cos]]) * np.degrees(patch.pixel_rad[::-1])
    wcs.wcs.cdelt = np.degrees(patch.pixel_rad[::-1]) * [1 if patch.mirrored else -1, 1]
    wcs.wcs.pc = matrix / wcs.wcs.cdelt[:, None]
    return wcs


def pixel_directions(patch: Patch) -> Floats:
    """Return unit vectors to the pixel centres, (3, ny, nx)."""
    y, x = np.indices(patch.shape, dtype=float)
    return directions_at(wcs_of(patch), x, y)


def same_grid(first: Patch, second: Patch) -> bool:
    """Tell whether two patches have the same pixels, to a hundredth of a pixel."""
    if first.shape != second.shape:
        return False
    drift = np.abs(np.divide(first.pixel_rad, second.pixel_rad) - 1) * first.shape
    if drift.max() > 0.01:
        return False
    if first.wcs is None or second.wcs is None or first.wcs == second.wcs:
        turn = abs(math.remainder(first.rotation_rad - second.rotation_rad, math.tau))
        return first.mirrored == second.mirrored and turn * max(first.shape) < 0.01
    y, x = np.array([[0, 0, 1, 1, 0.5], [0, 1, 0, 1, 0.5]]) * (np.array(first.shape)[:, None] - 1)
    apart = directions_at(wcs_of(first), x, y) - directions_at(wcs_of(second), x, y)
    return not np.any(np.abs(apart) > 0.01 * min(first.pixel_rad))


def turn_of_north(patch: Patch) -> float:
    """Return the largest angle, in radians, between north at the centre and at a corner."""
    if patch.wcs is None:
        return 0.0
    wcs, (dy, dx), turns = wcs_of(patch), patch.pixel_rad, []
    for y, x in itertools.product(*((0, size - 1) for size in patch.shape)):
        _, along_x, along_y, north = _local_axes(wcs, x, y)
        angle = math.atan2(-north @ along_x / dx, north @ along_y / dy)
        turns.append(abs(math.remainder(angle - patch.rotation_rad, math.tau)))
    return float(np.fmax.reduce(turns, initial=0))


def _local_axes(wcs: WCS, x: float, y: float) -> tuple[Floats, Floats, Floats, Floats]:
    """At one pixel: its direction, the steps to the next column and row, and north."""
    steps = 0.5 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    centre, right, left, up, down = directions_at(wcs, x + steps[0], y + steps[1]).T
    longitude = math.atan2(centre[1], centre[0])  # on a pole, any meridian will do
    north = np.cross(centre, [-math.sin(longitude), math.cos(longitude), 0])
    return centre, right - left, up - down, north


def directions_at(wcs: WCS, x: Floats, y: Floats) -> Floats:
    """Return unit vectors to the places (x, y), in pixels from 0: (3, *x.shape)."""
    world = np.radians(wcs.all_pix2world(x, y, 0))
    lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
