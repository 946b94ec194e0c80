"""The shape and size of a geometry, for captions and figures."""

import math

from mdmc_sphere.geometry.base import Geometry
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch

_FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}


def sides_deg(geometry: Geometry) -> tuple[float, float] | None:
    """Return the height and width of a patch in degrees, or None for the sphere."""
    if not isinstance(geometry, Patch):
        return None
    height, width = (n * side for n, side in zip(geometry.shape, geometry.pixel_rad, strict=True))
    return math.degrees(height), math.degrees(width)


def describe_geometry(geometry: Geometry) -> str:
    """Return a few words that name the pixels.

    Examples
    --------
    >>> describe_geometry(Sphere(128, "G"))
    'HEALPix nside 128, Galactic'
    """
    frame = f", {_FRAMES.get(geometry.frame, geometry.frame)}" if geometry.frame else ""
    if isinstance(geometry, Sphere):
        return f"HEALPix nside {geometry.nside}{frame}"
    rows, columns = geometry.shape
    height, width = sides_deg(geometry) or (0, 0)
    return f"patch of {columns} x {rows} pixels, {width:.3g} x {height:.3g} deg{frame}"
