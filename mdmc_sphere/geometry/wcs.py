"""FITS world coordinates: where an image's pixels lie on today's sky."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, ignoring
from mdmc_sphere.geometry.frames import ASTROPY, axes_in, rotate_directions

if TYPE_CHECKING:
    from astropy.wcs import WCS

FRAME_OF_AXIS = {"GLON": "G", "RA": "C", "ELON": "E"}
_CYLINDRICAL = ("CAR", "CEA", "MER")


def axis_names(frame: str | None) -> tuple[str, str]:
    """Return how CTYPE1 and CTYPE2 begin in a frame; with none, as in the equatorial."""
    name = (frame or "C").upper()
    if name.startswith("E") and not name.startswith("EQ"):
        return "ELON", "ELAT"
    return ("GLON", "GLAT") if name.startswith("G") else ("RA--", "DEC-")


def read_wcs(text: str) -> WCS:
    """Return the world coordinates in the text of a FITS header."""
    from astropy.io.fits import Header
    from astropy.wcs import WCS, FITSFixedWarning

    with ignoring(FITSFixedWarning):
        return WCS(Header.fromstring(text, sep="\n" if "\n" in text else ""))


def to_j2000(wcs: WCS) -> Floats | None:
    """Return the rotation from an image's own equinox to today's frame, or None if it is that."""
    world = wcs.wcs
    world.set()
    system, equinox = world.radesys.strip(), float(world.equinox)
    if world.lngtyp not in ("RA", "ELON") or system in ("", "ICRS"):
        return None
    if system not in ("FK4", "FK4-NO-E", "FK5"):
        raise InputError(
            f"the image's coordinates (RADESYS = {system}) are not fixed on the sky: "
            "convert them to ICRS"
        )
    return (
        None if (system, equinox) == ("FK5", 2000) else _precession(world.lngtyp, system, equinox)
    )


@lru_cache(maxsize=8)
def _precession(axis: str, system: str, equinox: float) -> Floats:
    from astropy.coordinates import FK5, BarycentricMeanEcliptic, FK4NoETerms
    from astropy.time import Time

    # FK4's terms of aberration move no place by as much as half an arcsecond.
    kind, year = (FK5, "jyear") if system == "FK5" else (FK4NoETerms, "byear")
    kind = BarycentricMeanEcliptic if axis == "ELON" else kind
    return axes_in(
        kind(equinox=Time(equinox, format=year, scale="tt")), ASTROPY[FRAME_OF_AXIS[axis]]
    )


def directions_at(wcs: WCS, x: Floats, y: Floats) -> Floats:
    """Return unit vectors, in the image's own coordinates, to places in pixels from 0: (3, ...)."""
    world = np.radians(_centred(wcs, np.mean(x), np.mean(y)).all_pix2world(x, y, 0))
    lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def j2000_directions(wcs: WCS, x: Floats, y: Floats) -> Floats:
    """As `directions_at`, for the equinox that the frames "C" and "E" stand for."""
    directions, precession = directions_at(wcs, x, y), to_j2000(wcs)
    return directions if precession is None else np.tensordot(precession, directions, 1)


def pixel_to_pixel(
    source: WCS, x: Floats, y: Floats, target: WCS, shape: tuple[int, ...]
) -> Floats:
    """Return the rows and columns, (2, ...), at which places fall on an image of this `shape`."""
    axes = source.wcs.lngtyp, target.wcs.lngtyp
    if not (set(axes) <= set(FRAME_OF_AXIS) or axes[0] == axes[1] != "TLON"):
        raise InputError(
            f"images in the coordinates {axes[0]} and {axes[1]} cannot be regridded, as only "
            "equatorial, Galactic and ecliptic ones are converted: give them on one grid"
        )
    directions = rotate_directions(j2000_directions(source, x, y), *map(FRAME_OF_AXIS.get, axes))
    if (precession := to_j2000(target)) is not None:
        directions = np.tensordot(precession.T, directions, 1)
    first, second, third = directions
    world = np.degrees([np.arctan2(second, first), np.arctan2(third, np.hypot(first, second))])
    centred = _centred(target, shape[1] / 2, shape[0] / 2)
    return np.array(centred.world_to_pixel_values(*world[:: 1 if target.wcs.lng == 0 else -1]))[
        ::-1
    ]


def is_upright(wcs: WCS) -> bool:
    """Tell whether a cylindrical projection has the sky's own equator and north pole."""
    world = wcs.wcs
    world.set()
    return abs(world.crval[world.lat]) <= 1e-9 and not world.lonpole % 360 and world.latpole > 0


def _centred(wcs: WCS, x: Any, y: Any) -> WCS:
    """The same coordinates, with a cylinder's seam moved opposite to a place if it is near it.

    A cut-out keeps the reference of the whole sky, and wcslib stops half a turn from that.
    """
    world = wcs.wcs
    world.set()
    if world.ctype[world.lng][5:8] not in _CYLINDRICAL or not is_upright(wcs):
        return wcs
    scale, along = wcs.pixel_scale_matrix, np.eye(2)[world.lng]
    turn = along @ scale @ (np.array([x, y]) + 1 - world.crpix)
    if abs(turn) < 90:
        return wcs
    moved = wcs.deepcopy()
    moved.wcs.crval = world.crval + turn * along
    moved.wcs.crpix = world.crpix + np.linalg.solve(scale, turn * along)
    return moved
